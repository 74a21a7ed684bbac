"""Costly results in journals under `$SDCJAX_CACHE/studies`, named by a hash of what made them.

That includes the code: the library's for the entries that studies share, and the running study's
too for those of its own.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sdcjax import HMM, Recognizer
from sdcjax.files import cache_dir
from sdcjax.formats.archive import Arrays
from sdcjax.formats.journal import JournalFolder, locked
from sdcjax.plugins import study_code
from sdcjax.training.fingerprints import fingerprint

from .running import code

__all__ = ["arrays", "digest", "journal", "kept", "labels", "locked", "model", "recognizer"]

RECIPE = 1
"""Part of every hash: raising it has everything computed again."""

_OF_PARENTS = {"parent", "stats", "errors"}
_SHARED = _OF_PARENTS | {"correlation", "conversion", "alignment", "direct"}

T = TypeVar("T")


def digest(*parts: object) -> str:
    """A hash of `RECIPE` and the contents of arrays, examples, models, options and containers."""
    return fingerprint(RECIPE, parts)


def journal(kind: str) -> JournalFolder:
    """The entries of one kind that today's code has made."""
    source = code.of_library(kind in _OF_PARENTS), kind in _SHARED or study_code.get()
    return JournalFolder(cache_dir(f"studies/{kind}"), digest(source))


def kept(kind: str, key: object, make: Callable[[], T]) -> T:
    """What `make` gives, computed once. `key` must hold everything that it depends on."""
    return journal(kind).once(digest(key), make)


def path_of(kind: str, key: object) -> Path:
    """Where the entry lies, or will."""
    return journal(kind).path(digest(key))


def arrays(kind: str, key: object, make: Callable[[], Mapping[str, Any]]) -> Arrays:
    """`kept`, with each value of a mapping as an array."""
    return kept(kind, key, lambda: {name: np.asarray(each) for name, each in make().items()})


def labels(key: object, make: Callable[[], list[np.ndarray]], kind: str = "labels") -> list:
    """`kept`, for each utterance's states."""
    return kept(kind, key, make)


model: Callable[[str, object, Callable[[], HMM]], HMM] = kept
recognizer: Callable[[str, object, Callable[[], Recognizer]], Recognizer] = kept
