"""What the words of a grammar's sentence stand for: its rule, and each filling of its tags."""

from collections.abc import Sequence
from typing import NamedTuple

from sdcjax.language._expansions import AMOUNTS


class Role(NamedTuple):
    """What a word of a grammar is, beside its tags."""

    rule: str = ""
    """If it begins a sentence, that sentence's public rule."""
    reopened: tuple[str, ...] = ()
    """The tags that it fills anew, though the word before may have them too."""
    in_number: bool = False
    """Whether it is a tagged word of a range."""
    new_number: bool = False
    """Whether it begins a number, though the word before may be in one."""


class Match(NamedTuple):
    """One filling of a tag."""

    name: str
    text: str
    value: int | str
    """An integer if the words are one number of a range, and otherwise the text."""


def matches(
    words: Sequence[str], slots: Sequence[Sequence[str]], roles: Sequence[Role]
) -> tuple[Match, ...]:
    """Each filling of a tag in a sentence, by first word, and of nested tags the outer first."""
    found: list[tuple[str, list[int]]] = []
    filling: dict[str, list[int]] = {}
    for at, (tags, role) in enumerate(zip(slots, roles, strict=True)):
        filling = {tag: [] if tag in role.reopened else filling.get(tag, []) for tag in tags}
        for tag, places in filling.items():
            found += [] if places else [(tag, places)]
            places.append(at)

    def match(name: str, places: list[int]) -> Match:
        said, one = [words[at] for at in places], all(roles[at].in_number for at in places)
        one &= not any(roles[at].new_number for at in places[1:])
        return Match(name, " ".join(said), number(said) if one else " ".join(said))

    return tuple(match(*each) for each in found)


def number(words: Sequence[str]) -> int:
    """The value of a number as a range spells it."""
    sign, total, group = 1, 0, 0
    for amount in (AMOUNTS[word.lower()] for word in words):
        if amount < 0:
            sign = -1
        elif amount <= 100:
            group = group * 100 if amount == 100 else group + amount
        else:
            total, group = total + group * amount, 0
    return sign * (total + group)
