"""Seeded subsets of examples. None depends on the order in which the examples are given."""

import collections
import hashlib
import itertools
import logging
from collections.abc import Iterable, Sequence

from sdcjax.corpus.examples import Example
from sdcjax.errors import InputError

_log = logging.getLogger(__name__)


def minutes(examples: Iterable[Example]) -> float:
    """How much speech there is."""
    return sum(example.seconds for example in examples) / 60


def take_minutes(examples: Sequence[Example], minutes: float, seed: int = 0) -> list[Example]:
    """Whole utterances, from each speaker in turn, whose total is nearest to `minutes`.

    There is always at least one. For one seed, a smaller subset is a prefix of a larger.
    """
    available = sum(example.seconds for example in examples) / 60
    if not minutes > 0:
        raise InputError(f"minutes must be above 0, not {minutes:g}")
    # Asking for the total as it is printed, to two decimals, means everything.
    if minutes > available + 0.005 or not examples:
        raise InputError(f"{minutes:g} minutes were asked for, but there are only {available:.2f}")
    rounds = itertools.zip_longest(*_by_speaker(examples, seed))
    taken: list[Example] = []
    remaining = 60 * minutes
    for example in filter(None, itertools.chain.from_iterable(rounds)):
        if taken and example.seconds > 2 * remaining:
            break
        taken.append(example)
        remaining -= example.seconds
    return taken


def hold_out_speakers(
    examples: Sequence[Example], fraction: float = 0.1, seed: int = 0
) -> tuple[list[Example], list[Example]]:
    """Splits into the rest and about `fraction` of the speakers, at least one.

    With fewer than four speakers a whole one is too much to lose, and that fraction of the
    utterances is held out instead. Of a single utterance, nothing is held out.
    """
    if not 0 < fraction < 1:
        raise InputError(f"the fraction to hold out must be between 0 and 1, not {fraction:g}")
    groups = _by_speaker(examples, seed)
    if len(groups) < 4:
        _log.info("Too few speakers (%d) to hold one out; holding out utterances", len(groups))
        groups = [[e] for turn in itertools.zip_longest(*groups) for e in turn if e is not None]
    count = min(max(1, round(fraction * len(groups))), len(groups) - 1)
    return _partition(examples, groups[:count])


def speaker_folds(
    examples: Sequence[Example], folds: int, seed: int = 0
) -> list[tuple[list[Example], list[Example]]]:
    """For cross-validation: `folds` pairs of (rest, held out). Each speaker is held out once."""
    groups = _by_speaker(examples, seed)
    if not 2 <= folds <= len(groups):
        raise InputError(f"folds must be from 2 to the {len(groups)} speakers, not {folds}")
    return [_partition(examples, groups[fold::folds]) for fold in range(folds)]


def _by_speaker(examples: Iterable[Example], seed: int) -> list[list[Example]]:
    """Each speaker's examples, with both levels shuffled."""

    def rank(name: str) -> bytes:
        return hashlib.sha256(f"{seed} {name!a}".encode()).digest()

    groups = collections.defaultdict(list)
    for example in sorted(examples, key=lambda example: rank(example.id)):
        groups[example.speaker].append(example)
    return [groups[speaker] for speaker in sorted(groups, key=rank)]


def _partition(
    examples: Sequence[Example], groups: Iterable[list[Example]]
) -> tuple[list[Example], list[Example]]:
    held_out = set(itertools.chain.from_iterable(groups))
    return [e for e in examples if e not in held_out], [e for e in examples if e in held_out]
