"""Context trees: which tied state models a phone's HMM state between two neighbours."""

import dataclasses
import enum
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from sdcjax.errors import InputError
from sdcjax.names import named

SILENCE = "SIL"
"""Phone 0 of every tree."""
GARBAGE = "+GARBAGE+"
"""The phone that stands for words the lexicon lacks. As a neighbour it counts as silence."""
STATES_PER_PHONE = 3
"""Only a default. `ContextTree.lengths` says how many states each phone of a model has."""
ABSENT = np.iinfo(np.int32).min
"""In `ContextTree.roots`, it pads the row of a phone that has fewer states than the longest."""

LEFT, PHONE, RIGHT, WORD_POSITION, HMM_STATE = range(5)
"""The columns of an array of contexts."""


class WordPosition(enum.IntEnum):
    """Where a phone stands in its word. Silence and garbage are `SINGLE`."""

    BEGIN = 0
    INTERNAL = 1
    END = 2
    SINGLE = 3


PLACES = "_B", "_I", "_E", "_S"
"""What Kaldi appends to a phone for each `WordPosition`."""


def word_positions(length: int) -> list[int]:
    """The `WordPosition` of each phone in a word of `length` phones."""
    if length == 1:
        return [WordPosition.SINGLE]
    return [WordPosition.BEGIN, *[WordPosition.INTERNAL] * (length - 2), WordPosition.END]


@named("ContextTree")
@dataclasses.dataclass(frozen=True, eq=False)
class ContextTree:
    """One binary decision tree for each phone and HMM state.

    `roots` and `children` hold a question's index, or `~state` (a negative number) for a leaf.
    Question `q` asks whether `members[q, context[subjects[q]]]`, and leads to `children[q, 0]` on
    no and `children[q, 1]` on yes. Children come after their parents. Several leaves may name the
    same tied state. A phone's HMM states run from left to right, each with a self-loop.
    """

    phones: tuple[str, ...]
    roots: Int[np.ndarray, "phones longest"]
    subjects: Int[np.ndarray, " questions"]
    """`LEFT`, `RIGHT` or `WORD_POSITION`."""
    members: Bool[np.ndarray, "questions values"]
    """There are `max(len(phones), 4)` values, so that a row can also be a set of word positions."""
    children: Int[np.ndarray, "questions 2"]
    cross_word: bool = False
    """If false, a neighbour in another word counts as silence."""

    @functools.cached_property
    def num_states(self) -> int:
        """The number of tied states."""
        return ~int(min(self.roots[self._present].min(), self.children.min(initial=0))) + 1

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " phones"]:
        """The number of HMM states of each phone."""
        return self._present.sum(axis=1)

    @property
    def num_roots(self) -> int:
        """The number of HMM states of all phones, which is that of tied states in monophones."""
        return int(self.lengths.sum())

    @functools.cached_property
    def phone_index(self) -> dict[str, int]:
        """The number of each phone."""
        return {phone: index for index, phone in enumerate(self.phones)}

    @functools.cached_property
    def plain_phones(self) -> tuple[str, ...]:
        """`phones` as a lexicon writes them, without Kaldi's marks of the place in a word."""
        marked = {
            p[:-2] for p in self.phones if all(p[:-2] + m in self.phone_index for m in PLACES)
        }
        return tuple(p[:-2] if p[:-2] in marked and p[-2:] in PLACES else p for p in self.phones)

    def spell(self, phones: Sequence[str]) -> tuple[int, ...] | None:
        """The numbers of a word's phones, or None if one is missing. `AH` may stand for `AH_B`."""
        index, places = self.phone_index, word_positions(len(phones))
        phones = [self._stressed.get(phone, phone) for phone in phones]
        names = [p if p in index else p + PLACES[at] for p, at in zip(phones, places, strict=True)]
        return tuple(map(index.__getitem__, names)) if all(map(index.__contains__, names)) else None

    @property
    def garbage(self) -> int | None:
        """The number of the garbage phone, if there is one."""
        return self.phone_index.get(GARBAGE)

    @property
    def state_phones(self) -> Int[np.ndarray, " states"]:
        """The phone of each tied state."""
        return np.nonzero(self._present)[0][self.state_roots]

    @property
    def state_positions(self) -> Int[np.ndarray, " states"]:
        """The HMM state, counted from 0, of each tied state."""
        return np.nonzero(self._present)[1][self.state_roots]

    @functools.cached_property
    def state_roots(self) -> Int[np.ndarray, " states"]:
        """Each tied state's number in `without_context()`: the last, if several roots share it."""
        # Questions count from the front and leaves, being negative, from the back.
        owner = np.full(len(self.subjects) + self.num_states, -1)
        np.maximum.at(owner, self.roots[self._present], np.arange(self.num_roots))
        for question, children in enumerate(self.children):
            owner[children] = np.maximum(owner[children], owner[question])
        return owner[::-1][: self.num_states].copy()

    def without_context(self) -> "ContextTree":
        """The monophones of the same phones and lengths."""
        return _monophones(self.phones, self.lengths)

    def lookup(
        self,
        left: ArrayLike,
        phone: ArrayLike,
        right: ArrayLike,
        word_position: ArrayLike,
        hmm_state: ArrayLike,
    ) -> Int[np.ndarray, "..."]:
        """The tied states of contexts, seen or not. Arguments broadcast: `lookup(*contexts.T)`.

        An HMM state that only longer phones have gives -1.
        """
        columns = np.broadcast_arrays(
            *map(np.asarray, (left, phone, right, word_position, hmm_state))
        )
        contexts = self.visible(np.stack(columns, axis=-1).reshape(-1, 5))
        at = self.roots[contexts[:, PHONE], contexts[:, HMM_STATE]]
        while (rows := np.flatnonzero(at >= 0)).size:
            questions = at[rows]
            answers = self.members[questions, contexts[rows, self.subjects[questions]]]
            at[rows] = self.children[questions, answers.astype(int)]
        return np.where(at == ABSENT, -1, ~at).reshape(columns[0].shape)

    def phone_states(
        self, left: ArrayLike, phone: ArrayLike, right: ArrayLike, word_position: ArrayLike
    ) -> Int[np.ndarray, "... longest"]:
        """All the tied states of phones in context, with -1 after the last of a shorter phone."""
        left, phone, right, at = (
            np.expand_dims(column, -1) for column in (left, phone, right, word_position)
        )
        return self.lookup(left, phone, right, at, np.arange(self.roots.shape[1]))

    def visible(self, contexts: Int[np.ndarray, "contexts 5"]) -> Int[np.ndarray, "contexts 5"]:
        """`contexts` with silence in place of the neighbours that this tree does not see."""
        contexts = contexts.astype(np.int32)
        position = contexts[:, WORD_POSITION]
        for side, edge in ((LEFT, WordPosition.BEGIN), (RIGHT, WordPosition.END)):
            hidden = contexts[:, side] == self.phone_index.get(GARBAGE, 0)
            if not self.cross_word:
                hidden |= (position == edge) | (position == WordPosition.SINGLE)
            contexts[hidden, side] = 0
        return contexts

    @functools.cached_property
    def triphone(self) -> Callable[[int, int, int, int], tuple[int, ...]]:
        """`triphone(left, phone, right, word_position)`: one phone's tied states, memoised.

        Graph building asks for one triphone at a time, where `lookup`'s overhead would dominate.
        """
        roots = [row[row != ABSENT].tolist() for row in self.roots]
        subjects = self.subjects.tolist()
        members, children = self.members.tolist(), self.children.tolist()
        cross_word, garbage = self.cross_word, self.garbage

        @functools.cache
        def triphone(left: int, phone: int, right: int, position: int) -> tuple[int, ...]:
            first = position in (WordPosition.BEGIN, WordPosition.SINGLE)
            last = position in (WordPosition.END, WordPosition.SINGLE)
            left = 0 if left == garbage or (first and not cross_word) else left
            right = 0 if right == garbage or (last and not cross_word) else right
            context, states = (left, phone, right, position), []
            for at in roots[phone]:
                while at >= 0:
                    at = children[at][members[at][context[subjects[at]]]]
                states.append(~at)
            return tuple(states)

        return triphone

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Copies and pickles leave the caches behind.
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The tree as arrays that `np.savez` stores without pickling."""
        return {f.name: np.asarray(getattr(self, f.name)) for f in dataclasses.fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "ContextTree":
        """The inverse of `to_arrays`. Raises `InputError` if the arrays are not a tree."""
        for name, kinds in _KINDS.items():
            _require(name in arrays, f"it has no {name}")
            _require(arrays[name].dtype.kind in kinds, f"{name} has the wrong type")
        count, size = arrays["phones"].size, arrays["subjects"].size
        longest = max(arrays["roots"].shape[1:], default=0) or 1
        shapes = (count,), (count, longest), (size,), (size, max(count, 4)), (size, 2), ()
        for name, shape in zip(_KINDS, shapes, strict=True):
            _require(arrays[name].shape == shape, f"{name} should have shape {shape}")
        phones = tuple(arrays["phones"].tolist())
        _require(phones[:1] == (SILENCE,), f"the first phone must be {SILENCE}")
        _require(len(set(phones)) == count, "a phone is listed twice")
        roots, subjects, children = arrays["roots"], arrays["subjects"], arrays["children"]
        _require(np.isin(subjects, (LEFT, RIGHT, WORD_POSITION)).all(), "a question is unknown")
        present = roots != ABSENT
        gapless = present[:, 0].all() and (present[:, 1:] <= present[:, :-1]).all()
        _require(gapless, "a phone lacks one of its states")
        branches = np.concatenate([roots[present], children.ravel()])
        _require(
            (branches < size).all() and (branches >= -branches.size).all(),
            "a branch is out of range",
        )
        forward = (children < 0) | (children > np.arange(size)[:, None])
        _require(forward.all(), "a question comes before its parent")
        roots, subjects, children = (a.astype(np.int32) for a in (roots, subjects, children))
        tree = cls(phones, roots, subjects, arrays["members"], children, bool(arrays["cross_word"]))
        _require((tree.state_roots >= 0).all(), "a tied state cannot be reached")
        _require((roots[[0, tree.garbage or 0]] < 0).all(), "silence or garbage depends on context")
        return tree

    @functools.cached_property
    def _stressed(self) -> dict[str, str]:
        """For a lexicon without stress, a stand-in for each vowel that comes only with it."""
        plain = set(self.plain_phones)
        vowels = {
            p[:-1]: p for mark in "201" for p in plain if re.fullmatch(f"[AEIOU][A-Z]{mark}", p)
        }
        return {bare: vowel for bare, vowel in vowels.items() if bare not in plain}

    @property
    def _present(self) -> Bool[np.ndarray, "phones longest"]:
        return self.roots != ABSENT


_KINDS = {
    "phones": "U",
    "roots": "i",
    "subjects": "iu",
    "members": "b",
    "children": "i",
    "cross_word": "b",
}


def _require(condition: bool | np.bool_, problem: str) -> None:
    if not condition:
        raise InputError(f"the context tree is inconsistent: {problem}")


def monophones(
    phones: Iterable[str],
    garbage: bool = False,
    states_per_phone: int | Mapping[str, int] = STATES_PER_PHONE,
    silence_states: int = STATES_PER_PHONE,
) -> ContextTree:
    """The tree without questions. Its states are numbered phone by phone.

    Silence comes first, then `phones` in their order, then the garbage phone if it is asked for.
    `states_per_phone` may map phones to their numbers of states; those that it omits have three.
    """
    names = tuple(dict.fromkeys([SILENCE, *phones, *([GARBAGE] if garbage else [])]))
    if not isinstance(states_per_phone, Mapping):
        states_per_phone = dict.fromkeys(names[1:], states_per_phone)
    given = {SILENCE: silence_states, **states_per_phone}
    for name, length in given.items():
        if name not in names:
            raise InputError(f"states_per_phone names {name!r}, which is none of the phones")
        if not isinstance(length, int | np.integer) or length < 1:
            raise InputError(f"{name} needs a whole number of states, at least 1, not {length!r}")
    return _monophones(names, np.array([given.get(name, STATES_PER_PHONE) for name in names]))


def _monophones(phones: tuple[str, ...], lengths: Int[np.ndarray, " phones"]) -> ContextTree:
    roots = np.full((len(phones), lengths.max()), ABSENT, np.int32)
    roots[np.arange(lengths.max()) < lengths[:, None]] = ~np.arange(lengths.sum())
    return ContextTree(
        phones,
        roots,
        subjects=np.zeros(0, np.int32),
        members=np.zeros((0, max(len(phones), 4)), bool),
        children=np.zeros((0, 2), np.int32),
    )
