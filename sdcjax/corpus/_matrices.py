"""Ready-made features: NumPy, HTK and Sphinx files, and Kaldi archives. None can run code."""

import mmap
import re
import struct
import threading
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sdcjax.errors import InputError
from sdcjax.text import read_bytes

SUFFIXES = (".npy", ".htk", ".mfc", ".mfcc", ".fea", ".fbank", ".plp", ".ark")
_KALDI = re.compile(rb"\0B[FDC][MV]|(\xef\xbb\xbf)?\s*\[")
_HTK_COMPRESSED, _HTK_CHECKSUM = 0o2000, 0o10000
_HTK_NOT_FLOATS = (0, 5, 10)  # Waveforms, integer reflection coefficients, VQ indices.
_PARSER = threading.Lock()
"""NumPy reads a header with `ast`, which is not safe in threads: see `_cache`."""


class Matrix(NamedTuple):
    """A file's features, and what it says about them."""

    values: Float[np.ndarray, "frames features"]
    format: str
    frames_per_second: float = 100


def holds_features(path: Path, offset: int | None = None) -> bool:
    return offset is not None or path.suffix.lower() in SUFFIXES


def read_matrix(path: Path, offset: int | None = None, sphinx_width: int = 13) -> Matrix:
    """Reads a feature file. Sphinx's format does not record its width, so that must be given.

    With an `offset` it is Kaldi's, though at 0 it may also be of another format.
    """
    if offset or (offset == 0 and (_KALDI.match(read_bytes(path, 64)) or not holds_features(path))):
        matrix = Matrix(_read_kaldi(path, offset), "kaldi")
    elif path.suffix.lower() == ".ark":
        raise InputError(f"{path}: name the Kaldi data folder whose feats.scp indexes this archive")
    elif not read_bytes(path, limit=1):
        raise InputError(f"{path}: the file is empty")
    elif path.suffix.lower() == ".npy":
        matrix = Matrix(_read_numpy(path), "numpy")
    else:
        matrix = _read_headed(path, sphinx_width)
    values = matrix.values
    if values.ndim != 2 or values.dtype.kind not in "fiu" or not values.size:
        raise InputError(
            f"{path}: expected numbers of shape [frames, features], "
            f"found {values.dtype}{list(values.shape)}"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(values, np.float32, order="C")
    if not np.isfinite(values).all():
        raise InputError(f"{path}: holds features that are NaN or infinite")
    return matrix._replace(values=values)


def _read_numpy(path: Path) -> np.ndarray:
    try:
        # Mapping checks the declared shape against the file's size, and cannot unpickle.
        with _PARSER:
            return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # A damaged header raises whatever Python's parser does.
        raise InputError(f"{path}: not a whole .npy array of numbers: {error}") from error


def _read_headed(path: Path, sphinx_width: int) -> Matrix:
    """HTK and Sphinx share the suffix `.mfc`; only one of their headers fits the file's size."""
    data = read_bytes(path)
    for order in "<>":
        if len(data) >= 4 and 4 + 4 * struct.unpack_from(f"{order}i", data)[0] == len(data):
            values = np.frombuffer(data, f"{order}f4", offset=4)
            if len(values) % sphinx_width:
                raise InputError(f"{path}: {len(values)} numbers are not frames of {sphinx_width}")
            return Matrix(values.reshape(-1, sphinx_width), "sphinx")
    for order in "><":
        if (matrix := _parse_htk(data, order)) is not None:
            return matrix
    raise InputError(f"{path}: neither an HTK nor a Sphinx feature file, or cut short")


def _parse_htk(data: bytes, order: str) -> Matrix | None:
    if len(data) < 12:
        return None
    rows, period, row_bytes, kind = struct.unpack_from(f"{order}iihH", data)
    body = data[12 : len(data) - (2 if kind & _HTK_CHECKSUM else 0)]
    item = 2 if kind & _HTK_COMPRESSED else 4
    if min(rows, period, row_bytes) <= 0 or rows * row_bytes != len(body) or row_bytes % item:
        return None
    if kind & 0o77 in _HTK_NOT_FLOATS or (item == 2 and rows < 4):
        return None
    width = row_bytes // item
    if kind & _HTK_COMPRESSED:  # A scale and a bias for each column take up the first four rows.
        scale, bias = np.frombuffer(body, f"{order}f4", 2 * width).reshape(2, width)
        with np.errstate(all="ignore"):
            values = (np.frombuffer(body, f"{order}i2").reshape(rows, width)[4:] + bias) / scale
    else:
        values = np.frombuffer(body, f"{order}f4").reshape(rows, width)
    return Matrix(values, "htk", 1e7 / period)


def _read_kaldi(path: Path, offset: int) -> np.ndarray:
    """Calls kaldiio's binary parser directly: its general loader runs pipes and unpickles."""
    from kaldiio import matio

    read_bytes(path, limit=0)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            file.seek(offset)
            if (head := _KALDI.match(file.read(64))) and head[0].startswith(b"\0B"):
                file.seek(offset)
                return matio.read_matrix_or_vector(file)
            if head:
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                    first = offset + head.end()
                    text = data[first : max(data.find(b"]", first), first)]
                return np.loadtxt(text.replace(b";", b"\n").splitlines(), ndmin=2)
    except Exception as error:  # kaldiio reports damage by assertions and whatever NumPy raises.
        raise InputError(f"{path}: the matrix at byte {offset} is damaged or cut short") from error
    raise InputError(f"{path}: there is no Kaldi matrix at byte {offset}")
