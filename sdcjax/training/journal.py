"""What a long recipe has done so far, so that it can go on after a kill or serve a second run."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from sdcjax.progress import progress

logger = logging.getLogger(__name__)

State = TypeVar("State")
Arrays = dict[str, np.ndarray]

_SECONDS_BETWEEN_SAVES = 10


class Journal:
    """Named groups of arrays, in memory. `formats.journal.JournalFolder` keeps them on disk.

    A name must say all that its entry depends on, but for the speech and the parent model.
    """

    def __init__(self) -> None:
        self._entries: dict[str, Arrays] = {}

    def read(self, name: str) -> Arrays | None:
        return self._entries.get(name)

    def write(self, name: str, arrays: Arrays) -> None:
        self._entries[name] = arrays

    def named(self, name: str, make: Callable[[], Mapping[str, Any]]) -> Arrays:
        """What `make` gave the first time."""
        if (arrays := self.read(name)) is None:
            self.write(name, arrays := {key: np.asarray(each) for key, each in make().items()})
        return arrays

    def arrays(self, name: str, make: Callable[[], Iterable[Any]]) -> list[np.ndarray]:
        """Like `named`, for a list."""
        return list(self.named(name, lambda: _numbered(make())).values())

    def loop(
        self, name: str, label: str, state: State, step: Callable[[State, int], State], count: int
    ) -> State:
        """The pytree `state` after `step(state, n)` for each n below `count`, with progress."""
        leaves, structure = jax.tree.flatten(state)
        done, *kept = (self.read(name) or _numbered([0])).values()
        if list(map(np.shape, kept)) == list(map(np.shape, leaves)):
            state, first = jax.tree.unflatten(structure, jax.device_put(kept)), int(done)
        else:
            first = 0
        if 0 < first < count:
            logger.info("%s: resuming after step %d of %d", label, first, count)
        saved = time.monotonic()
        for n in progress(range(first, count), label):
            state = step(state, n)
            if n + 1 == count or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                self.write(name, _numbered([n + 1, *jax.tree.leaves(state)]))
                saved = time.monotonic()
        return state


def _numbered(arrays: Iterable[Any]) -> Arrays:
    return {str(index): np.asarray(array) for index, array in enumerate(arrays)}
