"""An `.npz` of arrays under a JSON header with a kind and a version. Nothing is pickled."""

import contextlib
import json
import math
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sdcjax.errors import InputError
from sdcjax.files import PathLike, atomic, expanded
from sdcjax.outputs import replacing

MAX_BYTES = 2**30
"""The most that an archive's arrays, or a model expanded from them, may take in memory."""

Arrays = dict[str, np.ndarray]


class Unusable(InputError):
    """Inside `read_archive`, refuses a file that is sound but needs more than the caller gave."""


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    compress: bool = True,
    own_name: bool = False,
) -> None:
    """Writes the archive atomically, at exactly `path`.

    Under an `own_name`, which no user would give, it also replaces a file that is damaged.
    """
    text = json.dumps({"format": f"sdcjax {kind}", "version": version, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    # NumPy 2.0 would store `allow_pickle=False` as one more array.
    if pickled := [name for name, array in members.items() if np.asarray(array).dtype.hasobject]:
        raise ValueError(f"{pickled[0]} holds Python objects, which an archive cannot")
    with (atomic if own_name else replacing)(path) as partial, partial.open("wb") as file:
        (np.savez_compressed if compress else np.savez)(file, **members)


@contextlib.contextmanager
def read_archive(path: PathLike, kind: str, version: int) -> Iterator[tuple[Any, Arrays]]:
    """Yields the header and the arrays. What goes wrong in the block is blamed on the file."""
    arrays = _read_arrays(path, kind)
    arrays.pop("allow_pickle", None)  # sdcjax 0.1.0 wrote this under NumPy 2.0.
    try:
        header = json.loads(arrays.pop("header").tobytes())
        found, written = header["format"], int(header["version"])
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{path}: not an sdcjax {kind}: it has no sdcjax header") from None
    if found != f"sdcjax {kind}":
        raise InputError(f"{path}: not an sdcjax {kind}: its header says {found!r}")
    if written > version:
        raise InputError(
            f"{path}: its format version {written} is newer than this sdcjax reads ({version}). "
            "Upgrade sdcjax."
        )
    try:
        yield header, arrays
    except Unusable as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: the {kind} is inconsistent: {error} is missing") from error
    except (
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise InputError(f"{path}: the {kind} is inconsistent: {error}") from error


def kind_of(path: PathLike) -> str | None:
    """What an archive says that it holds, or None for any other file."""
    with contextlib.suppress(Exception), zipfile.ZipFile(expanded(path)) as archive:
        if (member := archive.getinfo("header.npy")).file_size <= MAX_BYTES:
            header = json.loads(_read_array(archive, member).tobytes())
            return header["format"].removeprefix("sdcjax ")
    return None


def require(condition: object, problem: str) -> None:
    """Inside `read_archive`, refuses the file unless `condition` holds."""
    if not condition:
        raise InputError(problem)


def _read_arrays(path: PathLike, kind: str) -> Arrays:
    try:
        with zipfile.ZipFile(expanded(path)) as archive:
            members = archive.infolist()
            size = sum(member.file_size for member in members)
            require(size <= MAX_BYTES, f"it unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}")
            return {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: cut short, damaged or not an sdcjax {kind} ({error})") from error
    except Exception as error:  # A damaged array's header raises whatever Python's parser does.
        raise InputError(f"{path}: cannot be loaded as an sdcjax {kind}: {error}") from error


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        require(np.lib.format.read_magic(file) == (1, 0), f"{member.filename} has a foreign layout")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        # NumPy would allocate whatever the header claims before it reads a byte.
        size = math.prod(shape) * max(dtype.itemsize, 1)
        require(size <= member.file_size, f"{member.filename} is shorter than its shape {shape}")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    if dtype.kind == "U":  # Python fails with a SystemError on a character past Unicode's last.
        codes = np.frombuffer(array.tobytes(), f"{dtype.byteorder}u4")
        require((codes <= sys.maxunicode).all(), f"{member.filename} is not valid text")
    return array
