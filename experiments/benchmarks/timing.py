"""Times a call, with the first run's compilation apart from the steady state."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jax.experimental.compilation_cache import compilation_cache

T = TypeVar("T")


class Timing(NamedTuple):
    seconds: float
    """Wall time of one call in the steady state."""
    cpu_seconds: float
    """The same call's CPU time, summed over this process's threads."""
    compile_seconds: float
    """How much longer the first call took."""


def measure(call: Callable[[], object], repeats: int = 5, min_seconds: float = 0.05) -> Timing:
    """The fastest of `repeats` samples after a first call. JAX results are waited for.

    A sample repeats the call for `min_seconds`, as the CPU time of other threads is only brought up
    to date every few milliseconds.
    """
    first, _ = _sample(call, 0)
    seconds, cpu_seconds = min(_sample(call, min_seconds) for _ in range(repeats))
    return Timing(seconds, cpu_seconds, max(first - seconds, 0))


def measure_once(call: Callable[[], T]) -> tuple[T, Timing]:
    """The result and the time of one call that is too long to repeat, compiling included."""
    results = []
    seconds, cpu_seconds = _sample(lambda: results.append(jax.block_until_ready(call())), 0)
    return results[0], Timing(seconds, cpu_seconds, 0)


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


def _sample(call: Callable[[], object], min_seconds: float) -> tuple[float, float]:
    calls, start, cpu_start = 0, time.perf_counter(), time.process_time()
    while calls == 0 or time.perf_counter() - start < min_seconds:
        jax.block_until_ready(call())
        calls += 1
    return (time.perf_counter() - start) / calls, (time.process_time() - cpu_start) / calls
