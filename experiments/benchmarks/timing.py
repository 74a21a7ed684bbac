"""Times calls. Rivals take turns, so that a machine's slow spell falls on all of them."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
from jax.experimental.compilation_cache import compilation_cache

T = TypeVar("T")

_MIN_SECONDS = 0.1
"""A turn repeats its call this long: other threads' CPU time is only updated now and then."""


class Timing(NamedTuple):
    seconds: float
    """The median wall time of one call in the steady state."""
    cpu_seconds: float
    """The median CPU time, summed over threads."""
    compile_seconds: float = 0.0
    """How much longer the first call took."""
    turns: tuple[tuple[float, float], ...] = ()
    """The wall and CPU time in each round."""


def take_turns(
    calls: Mapping[str, Callable[[], object]], rounds: int = 5, warm_up: bool = True
) -> dict[str, Timing]:
    """Times each call once a round. JAX results are waited for.

    A call that returns a `Timing`, such as one that runs a process, has timed itself.
    """
    first = {name: _turn(call, 0)[0] if warm_up else 0 for name, call in calls.items()}
    table = [[_turn(call, _MIN_SECONDS) for call in calls.values()] for _ in range(rounds)]
    timings = {}
    for name, turns in zip(calls, zip(*table, strict=True), strict=True):
        seconds, cpu_seconds = map(statistics.median, zip(*turns, strict=True))
        timings[name] = Timing(seconds, cpu_seconds, max(first[name] - seconds, 0), turns)
    return timings


def measure(call: Callable[[], object], repeats: int = 5) -> Timing:
    """The time of a call that has no rival."""
    return take_turns({"": call}, repeats)[""]


def measure_once(call: Callable[[], T]) -> tuple[T, Timing]:
    """The result and the time of one call that is too long to repeat, compiling included."""
    results = []
    seconds, cpu_seconds = _turn(lambda: results.append(jax.block_until_ready(call())), 0)
    return results[0], Timing(seconds, cpu_seconds)


@contextlib.contextmanager
def compiling_afresh() -> Iterator[None]:
    """Hides the programs compiled so far, in memory and on disk, so that first calls compile."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        jax.clear_caches()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()


def _turn(call: Callable[[], object], min_seconds: float) -> tuple[float, float]:
    calls, start, cpu_start = 0, time.perf_counter(), time.process_time()
    while calls == 0 or time.perf_counter() - start < min_seconds:
        if isinstance(result := jax.block_until_ready(call()), Timing):
            return result.seconds, result.cpu_seconds
        calls += 1
    return (time.perf_counter() - start) / calls, (time.process_time() - cpu_start) / calls
