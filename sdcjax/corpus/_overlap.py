"""Finding the speech that two lists of utterances share, under whatever names."""

import collections
import contextlib
import functools
import hashlib
import math
import os
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

from sdcjax.corpus.utterance import Utterance
from sdcjax.errors import InputError
from sdcjax.text import fold_word, read_bytes

_MARGIN = 0.25
"""Neighbouring segments may share so many seconds, which are mostly pause."""


def repeated(utterances: Iterable[Utterance], others: Iterable[Utterance]) -> set[Utterance]:
    """Those whose speech one of `others` has too: in the same file, or in a copy of it."""
    sides = [{u: status for u in side if (status := _status(u))} for side in (utterances, others)]
    # A copy is sought only among files of the same size and words, so that few are read.
    looks = [{u: (s.st_size, _words(u)) for u, s in side.items()} for side in sides]
    alike = set(looks[0].values()) & set(looks[1].values())

    def keys(side: int, each: Utterance) -> Iterator[Hashable]:
        yield sides[side][each].st_dev, sides[side][each].st_ino, each.offset
        if looks[side][each] in alike:
            with contextlib.suppress(OSError, InputError):
                yield content_hash(each.path), looks[side][each], each.offset

    candidates = collections.defaultdict(list)
    for other in sides[1]:
        for key in keys(1, other):
            candidates[key].append(other)
    return {
        each
        for each in sides[0]
        if any(_overlap(each, other) for key in keys(0, each) for other in candidates.get(key, ()))
    }


def content_hash(path: Path) -> str:
    read_bytes(path, limit=0)
    status = path.stat()
    return _file_hash(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _status(utterance: Utterance) -> os.stat_result | None:
    try:
        return os.stat(utterance.path)
    except (OSError, ValueError):  # `load_examples` reports it by name.
        return None


def _words(utterance: Utterance) -> str:
    return "".join(filter(str.isalnum, fold_word("".join(utterance.words))))


def _overlap(one: Utterance, other: Utterance) -> bool:
    if None not in (one.channel, other.channel) and one.channel != other.channel:
        return False
    ends = [math.inf if each.end is None else each.end for each in (one, other)]
    shortest = min(ends[0] - one.start, ends[1] - other.start)
    return min(ends) - max(one.start, other.start) > min(_MARGIN, shortest / 2)


@functools.lru_cache(maxsize=256)
def _file_hash(path: Path, *version: int) -> str:
    """Remembered while the file's `version` holds, as many segments share a long recording."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
