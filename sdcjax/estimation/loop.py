"""The one training loop. A step takes a state and returns the next state with some information.

A schedule is any iterable of steps, usually a list of `functools.partial`s. To change a recipe,
change its list.
"""

import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, Protocol, TypeVar

from sdcjax.progress import progress

logger = logging.getLogger(__name__)

State = TypeVar("State")
Step = Callable[[State], tuple[State, Any]]
Keep = Callable[[State, list[Any], bool], None]
"""Takes a state, the information of all steps so far, and whether the loop has ended."""


class Resumable(Protocol):
    """What `run_steps` asks of a journal."""

    def resume(
        self, state: State, schedule: Sequence[Step[State]]
    ) -> tuple[State, list[Any], Keep[State]]:
        """How far this loop came before, and the function that keeps its further progress."""
        ...


def iterate(state: State, schedule: Iterable[Step[State]]) -> Iterator[tuple[State, Any]]:
    """The state and the information after each step. A step runs only when it is asked for."""
    for step in schedule:
        state, info = step(state)
        yield state, info


def run_steps(
    state: State,
    schedule: Iterable[Step[State]],
    until: Callable[[list[Any]], bool] | None = None,
    *,
    journal: Resumable | None = None,
    label: str | None = None,
) -> tuple[State, list[Any]]:
    """The last state, and each step's information. It stops early once `until` holds of those.

    With a `journal`, the same call goes on from where a killed one stopped; its `schedule` must be
    finite. With a `label`, commands show the progress.
    """
    infos: list[Any] = []
    keep: Keep[State] | None = None
    if journal is not None:
        state, infos, keep = journal.resume(state, schedule := list(schedule))
        if infos and (len(infos) == len(schedule) or (until and until(infos))):
            return state, infos
        if infos:
            logger.info(
                "Resuming after pass %d of %d (%s)", len(infos), len(schedule), label or "loop"
            )
    total = len(schedule) if isinstance(schedule, Sized) else None
    steps: Iterable = iterate(state, itertools.islice(schedule, len(infos), None))
    if label:
        steps = progress(steps, label, total and total - len(infos))
    for state, info in steps:
        infos.append(info)
        ended = bool(until and until(infos)) or len(infos) == total
        if keep:
            keep(state, infos, ended)
        if ended:
            break
    return state, infos


def best_of(
    candidates: Iterable[State],
    measure: Callable[[State], float],
    min_gain: float = 0.0,
    patience: float = 1,
    at_least: int = 0,
) -> tuple[State, int, float]:
    """Early stopping: the candidate that measures highest, with its place and that measure.

    No more are drawn once `patience` in a row have each failed to beat the best before them by
    `min_gain`, provided that `at_least` have followed the first.
    """
    best, gained = None, 0
    for place, candidate in enumerate(candidates):
        value, most = measure(candidate), best[2] if best else -math.inf
        if best is None or value > most:
            best = candidate, place, value
        if value > most + min_gain:
            gained = place
        elif place - gained >= patience and place >= at_least:
            break
    if best is None:
        raise ValueError("there is no candidate to choose")
    return best
