"""What a long recipe has done so far, so that it can go on after a kill or serve a second run."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

from sdcjax.estimation.loop import Keep
from sdcjax.training.fingerprints import fingerprint

Arguments = ParamSpec("Arguments")
State = TypeVar("State")

_SECONDS_BETWEEN_SAVES = 10


class Journal:
    """Keeps the results of pure functions, in memory. A `JournalFolder` keeps them on disk.

    An entry's key is the `fingerprint` of the function and its arguments, so a result is used again
    only where nothing that it depends on has changed:

        model = journal.call(fit_mixtures, data, mixtures=8)
        model, infos = run_steps(model, schedule, journal=journal)
    """

    def __init__(self) -> None:
        self._entries: dict[str, Any] = {}

    def call(
        self,
        function: Callable[Arguments, State],
        /,
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> State:
        """`function(*arguments, **keywords)`, computed only the first time."""
        key = fingerprint(function, arguments, keywords)
        return self.once(key, lambda: function(*arguments, **keywords))

    def resume(self, state: State, schedule: Sequence[Any]) -> tuple[State, list[Any], Keep[State]]:
        """For `run_steps`. The loop is known by its first state and its steps."""
        return self.loop((state, schedule)).resume(state, schedule)

    def loop(
        self,
        inputs: object,
        stored: Callable[[Any], Any] = lambda state: state,
        restored: Callable[[Any], Any] = lambda value: value,
    ) -> "Loop":
        """The journal to give `run_steps` where a loop needs more said of it.

        Args:
            inputs: The values that its result depends on.
            stored: What to keep of a state, if it holds more than can or need be stored.
            restored: Makes a state of that again.
        """
        return Loop(self, inputs, stored, restored)

    def descent(self, inputs: object, like: Any) -> "Loop":
        """`loop` for an optimiser's state, of which only the arrays are kept."""
        structure = jax.tree.structure(like)
        return self.loop(
            inputs, jax.tree.leaves, lambda x: jax.tree.unflatten(structure, jax.tree.leaves(x))
        )

    def once(self, key: str, make: Callable[[], State]) -> State:
        """The entry `key`, which `make` gives if there is none."""
        with self.reserved(key):
            if (entry := self.read(key)) is None:
                self.write(key, entry := (make(),))
        return entry[0]

    def read(self, key: str) -> Any:
        """What was last written under `key`, or None."""
        return self._entries.get(key)

    def write(self, key: str, value: object) -> None:
        self._entries[key] = value

    def reserved(self, key: str) -> contextlib.AbstractContextManager[None]:
        """A block in which no other process computes `key`."""
        return contextlib.nullcontext()

    def fingerprint(self) -> None:
        """No result depends on the journal that its function was given."""


class Loop(NamedTuple):
    """One loop's place in a journal. It is written after the first step, the last, and between."""

    journal: Journal
    inputs: object
    stored: Callable[[Any], Any]
    restored: Callable[[Any], Any]

    def key(self, steps: int) -> str:
        return fingerprint(self.inputs, steps)

    def resume(self, state: State, schedule: Sequence[Any]) -> tuple[State, list[Any], Keep[State]]:
        key, saved = self.key(len(schedule)), -math.inf

        def keep(state: State, infos: list[Any], ended: bool) -> None:
            nonlocal saved
            if ended or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                self.journal.write(key, (len(infos), self.stored(state), list(infos)))
                saved = time.monotonic()

        if (entry := self.journal.read(key)) is None:
            return state, [], keep
        return self.restored(entry[1]), list(entry[2]), keep
