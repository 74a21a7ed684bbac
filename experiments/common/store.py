"""Costly results on disk, under `$SDCJAX_CACHE/studies`, named by a hash of all that made them.

That includes the code: the library's for the entries that studies share, and the running study's
too for those of its own.
"""

import contextlib
import dataclasses
import fcntl
import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from sdcjax import HMM, Example, InputError, Lexicon, Recognizer, cache, load_model, save_model
from sdcjax.files import cache_dir
from sdcjax.formats import acoustic
from sdcjax.formats.archive import Arrays, read_archive, write_archive
from sdcjax.plugins import study_code

from . import code

logger = logging.getLogger("sdcjax.experiments")

RECIPE = 1
"""Part of every hash: raising it has everything computed again."""

_FORMAT = 1
_OF_PARENTS = {"parent", "stats", "errors"}
_SHARED = _OF_PARENTS | {"correlation", "conversion", "alignment", "direct"}

T = TypeVar("T")


def digest(*parts: object) -> str:
    """A hash of `RECIPE` and the contents of arrays, examples, models, options and containers."""
    hashed = hashlib.sha256()
    for piece in _pieces((RECIPE, parts)):
        hashed.update(piece)
    return hashed.hexdigest()[:32]


def path_of(kind: str, key: object) -> Path:
    """Where the entry lies, or will."""
    source = code.of_library(kind in _OF_PARENTS), kind in _SHARED or study_code.get()
    return cache_dir(f"studies/{kind}") / f"{digest(key, source)}.npz"


def arrays(kind: str, key: object, make: Callable[[], Mapping[str, Any]]) -> Arrays:
    """The named arrays that `make` gives. `key` must hold everything that they depend on."""

    def write(path: Path) -> None:
        write_archive(path, kind, _FORMAT, {}, {n: np.asarray(a) for n, a in make().items()})

    def read(path: Path) -> Arrays:
        with read_archive(path, kind, _FORMAT) as (_, members):
            return members

    return _fetch(path_of(kind, key), read, write)


def model(kind: str, key: object, make: Callable[[], HMM]) -> HMM:
    """Like `arrays`, for an acoustic model."""
    return acoustic.decode(arrays(kind, key, lambda: acoustic.encode(make())))


def labels(
    key: object, make: Callable[[], list[np.ndarray]], kind: str = "labels"
) -> list[np.ndarray]:
    """Like `arrays`, for each utterance's states."""

    def joined() -> Arrays:
        each = make()
        return {"states": np.concatenate(each), "ends": np.cumsum(list(map(len, each)))}

    found = arrays(kind, key, joined)
    return np.split(found["states"], found["ends"][:-1])


def recognizer(kind: str, key: object, make: Callable[[], Recognizer]) -> Recognizer:
    """Like `arrays`, for a recogniser. The entry is an ordinary model file."""
    return _fetch(path_of(kind, key), load_model, lambda path: save_model(path, make()))


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Lets one process at a time work on `path`. The lock goes when its holder dies."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.with_name(f".{path.name}.lock").open("a")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            logger.info("Waiting for another process to finish %s", path)
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError:
            pass  # A cluster's file system may have no locks. Only time is lost: writes are atomic.
        yield


def _fetch(path: Path, read: Callable[[Path], T], write: Callable[[Path], None]) -> T:
    """Even a new entry is read from its file, so that the first run and the next see the same."""
    with contextlib.suppress(InputError):
        return read(cache.used(path))
    with locked(path):
        if path.exists():
            try:
                return read(path)
            except InputError as error:
                logger.warning("%s; computing it again", error)
        write(path)
        return read(path)


def _pieces(value: object) -> Iterator[bytes]:
    if isinstance(value, str) and (of_plugin := getattr(value, "code", None)):
        value = str(value), of_plugin
    elif hasattr(value, "state_log_likelihoods") and (own := code.of_class(type(value))):
        value = own, jax.tree.leaves(value)
    elif isinstance(value, Example):
        value = value.id, value.speaker, value.key
    elif isinstance(value, Lexicon):
        value = repr(dict(value.pronunciations))
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, np.generic):
        value = value.item()

    if isinstance(value, np.ndarray | jax.Array):
        yield f"array {value.dtype} {value.shape}".encode()
        yield np.asarray(value).tobytes()
    elif isinstance(value, list | tuple | range):
        yield b"("
        for item in value:
            yield from _pieces(item)
        yield b")"
    elif isinstance(value, str | bytes | int | float | None):
        yield f"{value!a},".encode()
    else:
        raise TypeError(f"a {type(value).__name__} cannot be part of a key")
