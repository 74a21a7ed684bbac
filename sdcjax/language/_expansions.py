"""The right-hand sides of a grammar's rules, and the English words for a range of numbers."""

import bisect
import collections
import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Word:
    text: str
    place: str


@dataclasses.dataclass(frozen=True)
class Reference:
    rule: str
    place: str
    """A file and a line."""

    @property
    def source(self) -> str:
        return self.place.rpartition(":")[0]


@dataclasses.dataclass(frozen=True)
class Chain:
    """One part after another. With no parts it is saying nothing."""

    parts: Sequence["Expansion"]


@dataclasses.dataclass(frozen=True)
class Choice:
    """Any one of the parts. With no parts it cannot be said."""

    parts: Sequence["Expansion"]
    weights: Sequence[float] | None = None
    """If there are any, each part as a whole is as likely as its share of them."""


@dataclasses.dataclass(frozen=True)
class Repeat:
    """The part once or more."""

    part: "Expansion"


@dataclasses.dataclass(frozen=True)
class Tagged:
    part: "Expansion"
    slot: str


@dataclasses.dataclass(frozen=True)
class Numbers:
    """Any of the values, which `numbers` spells out only if the grammar has room for them."""

    values: range
    place: str


Expansion = Word | Reference | Chain | Choice | Repeat | Tagged | Numbers

LARGEST_NUMBER = 999_999_999
_SMALL = (
    *("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"),
    *("eleven", "twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen"),
    *("eighteen", "nineteen"),
)
_TENS = ["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"]
_SCALES = {1_000_000: "million", 1000: "thousand", 100: "hundred"}
AMOUNTS = {word: n for n, word in [*enumerate(_SMALL), *_SCALES.items()]} | {
    **{word: 20 + 10 * n for n, word in enumerate(_TENS)},
    **{"a": 1, "and": 0, "minus": -1},
}
"""What each word of a number stands for."""


def optional(part: Expansion) -> Expansion:
    return Choice([part, Chain([])])


def numbers(values: range, place: str) -> Expansion:
    """The rising `values` as they are spoken: "minus two", "(a | one) hundred [and] two"."""
    split = bisect.bisect_left(values, 0)
    negative, rest = values[:split][::-1], values[split:]
    parts = [_natural(rest, place)] if rest else []
    if negative:
        sizes = range(-negative.start, -negative.stop, values.step)
        parts.append(Chain([Word("minus", place), _natural(sizes, place)]))
    return Choice(parts)


def _natural(values: Sequence[int], place: str, first: bool = True) -> Expansion:
    """Counts of a scale that the same remainders follow share them, so a million takes no time."""
    scale = next((scale for scale in _SCALES if values[-1] >= scale), None)
    if scale is None:
        return Choice([Chain([Word(word, place) for word in _below_hundred(n)]) for n in values])
    counts: dict[Sequence[int], list[int]] = collections.defaultdict(list)
    start = bisect.bisect_left(values, scale)
    parts = [_natural(values[:start], place, first)] if start else []
    while start < len(values):
        count = values[start] // scale
        stop = bisect.bisect_left(values, (count + 1) * scale)
        counts[_less(values[start:stop], count * scale)].append(count)
        start = stop
    for remainders, alike in counts.items():
        exact = remainders[0] == 0
        endings: list[Expansion] = [Chain([])] * exact
        if rest := remainders[exact:]:
            endings.append(Chain([optional(Word("and", place)), _natural(rest, place, False)]))
        many = Choice([_natural(alike, place, first), *[Word("a", place)] * (first and 1 in alike)])
        parts.append(Chain([many, Word(_SCALES[scale], place), Choice(endings)]))
    return Choice(parts)


def _less(values: Sequence[int], amount: int) -> Sequence[int]:
    if isinstance(values, range):
        return range(values.start - amount, values.stop - amount, values.step)
    return tuple(value - amount for value in values)


def _below_hundred(value: int) -> list[str]:
    if value < len(_SMALL):
        return [_SMALL[value]]
    tens, ones = divmod(value, 10)
    return [_TENS[tens - 2], *[_SMALL[ones]] * (ones > 0)]
