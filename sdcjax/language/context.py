"""Context trees: which tied state models a phone's HMM state between two neighbours."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from sdcjax.errors import InputError

SILENCE = "SIL"
"""Phone 0 of every tree."""
GARBAGE = "+GARBAGE+"
"""The phone that stands for words the lexicon lacks. As a neighbour it counts as silence."""
STATES_PER_PHONE = 3

LEFT, PHONE, RIGHT, WORD_POSITION, HMM_STATE = range(5)
"""The columns of an array of contexts."""


class WordPosition(enum.IntEnum):
    """Where a phone stands in its word. Silence and garbage are `SINGLE`."""

    BEGIN = 0
    INTERNAL = 1
    END = 2
    SINGLE = 3


@dataclasses.dataclass(frozen=True, eq=False)
class ContextTree:
    """One binary decision tree for each phone and HMM state.

    `roots` and `children` hold a question's index, or `~state` (a negative number) for a leaf.
    Question `q` asks whether `members[q, context[subjects[q]]]`, and leads to `children[q, 0]` on
    no and `children[q, 1]` on yes. Children come after their parents. Several leaves under one
    root may name the same tied state.
    """

    phones: tuple[str, ...]
    roots: Int[np.ndarray, "phones 3"]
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
        return ~int(min(self.roots.min(), self.children.min(initial=0))) + 1

    @functools.cached_property
    def phone_index(self) -> dict[str, int]:
        """The number of each phone."""
        return {phone: index for index, phone in enumerate(self.phones)}

    @property
    def garbage(self) -> int | None:
        """The number of the garbage phone, if there is one."""
        return self.phone_index.get(GARBAGE)

    @property
    def state_phones(self) -> Int[np.ndarray, " states"]:
        """The phone of each tied state."""
        return self._state_roots // STATES_PER_PHONE

    @property
    def state_positions(self) -> Int[np.ndarray, " states"]:
        """The HMM state, 0 to 2, of each tied state."""
        return self._state_roots % STATES_PER_PHONE

    def lookup(
        self,
        left: ArrayLike,
        phone: ArrayLike,
        right: ArrayLike,
        word_position: ArrayLike,
        hmm_state: ArrayLike,
    ) -> Int[np.ndarray, "..."]:
        """The tied states of contexts, seen or not. Arguments broadcast: `lookup(*contexts.T)`."""
        columns = np.broadcast_arrays(
            *map(np.asarray, (left, phone, right, word_position, hmm_state))
        )
        contexts = self.visible(np.stack(columns, axis=-1).reshape(-1, 5))
        at = self.roots[contexts[:, PHONE], contexts[:, HMM_STATE]]
        while (rows := np.flatnonzero(at >= 0)).size:
            questions = at[rows]
            answers = self.members[questions, contexts[rows, self.subjects[questions]]]
            at[rows] = self.children[questions, answers.astype(int)]
        return (~at).reshape(columns[0].shape)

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
        """`triphone(left, phone, right, word_position)`: one phone's three tied states, memoised.

        Graph building asks for one triphone at a time, where `lookup`'s overhead would dominate.
        """
        roots, subjects = self.roots.tolist(), self.subjects.tolist()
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
        shapes = (count,), (count, STATES_PER_PHONE), (size,), (size, max(count, 4)), (size, 2), ()
        for name, shape in zip(_KINDS, shapes, strict=True):
            _require(arrays[name].shape == shape, f"{name} should have shape {shape}")
        phones = tuple(arrays["phones"].tolist())
        _require(phones[:1] == (SILENCE,), f"the first phone must be {SILENCE}")
        _require(len(set(phones)) == count, "a phone is listed twice")
        roots, subjects, children = arrays["roots"], arrays["subjects"], arrays["children"]
        _require(np.isin(subjects, (LEFT, RIGHT, WORD_POSITION)).all(), "a question is unknown")
        branches = np.concatenate([roots.ravel(), children.ravel()])
        _require(
            (branches < size).all() and (branches >= -branches.size).all(),
            "a branch is out of range",
        )
        forward = (children < 0) | (children > np.arange(size)[:, None])
        _require(forward.all(), "a question comes before its parent")
        roots, subjects, children = (a.astype(np.int32) for a in (roots, subjects, children))
        tree = cls(phones, roots, subjects, arrays["members"], children, bool(arrays["cross_word"]))
        _require((tree._state_roots >= 0).all(), "a tied state cannot be reached")
        _require((roots[[0, tree.garbage or 0]] < 0).all(), "silence or garbage depends on context")
        return tree

    @functools.cached_property
    def _state_roots(self) -> Int[np.ndarray, " states"]:
        """For each tied state, `3 * phone + HMM state`."""
        # Questions count from the front and leaves, being negative, from the back.
        owner = np.full(len(self.subjects) + self.num_states, -1)
        owner[self.roots.ravel()] = np.arange(self.roots.size)
        for question, children in enumerate(self.children):
            owner[children] = np.maximum(owner[children], owner[question])
        return owner[::-1][: self.num_states].copy()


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


def monophones(phones: Iterable[str], garbage: bool = False) -> ContextTree:
    """The tree without questions: state `3 * phone + position`.

    Silence comes first, then `phones` in their order, then the garbage phone if it is asked for.
    """
    names = tuple(dict.fromkeys([SILENCE, *phones, *([GARBAGE] if garbage else [])]))
    states = np.arange(len(names) * STATES_PER_PHONE, dtype=np.int32)
    return ContextTree(
        names,
        roots=~states.reshape(-1, STATES_PER_PHONE),
        subjects=np.zeros(0, np.int32),
        members=np.zeros((0, max(len(names), 4)), bool),
        children=np.zeros((0, 2), np.int32),
    )
