"""Spreads a pass over threads, over the devices of a mesh, and over the mesh's processes.

Each process takes every n-th batch and shards its rows over its own devices. Only the totals cross
between processes, once a pass.
"""

import collections
import concurrent.futures
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sdcjax.native import usable_cores
from sdcjax.sharding import on_shards

T = TypeVar("T")
R = TypeVar("R")

_THREADS = min(8, usable_cores())


def runs_on_cpu(mesh: Mesh | None) -> bool:
    """Whether a pass over `mesh`, or else on the default device, runs on a CPU."""
    return (mesh.local_devices[0] if mesh else jax.device_put(0).device).platform == "cpu"


def threads_for(mesh: Mesh | None) -> int:
    """Two keep an accelerator busy, and each further one would hold a batch in its memory."""
    return _THREADS if runs_on_cpu(mesh) else 2


def in_threads(
    function: Callable[[T], R], items: Iterable[T], ahead: int = 4, threads: int | None = None
) -> Iterator[R]:
    """`map`, a few items at a time. A scan's steps are too small for XLA to spread over cores.

    Each thread may run `ahead` items past a slow one, whose results wait in memory.
    """
    threads = threads or _THREADS
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def as_in_this_thread(item: T) -> R:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(item)

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        running: collections.deque[concurrent.futures.Future[R]] = collections.deque()
        for item in items:
            running.append(pool.submit(as_in_this_thread, item))
            if len(running) > ahead * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def in_advance(function: Callable[[int], R], stop: int) -> Callable[[int], R]:
    """`function`, for calls that count up to `stop`. Threads work on the next ones meanwhile."""
    waiting: dict[int, Iterator[R]] = {}

    def call(number: int) -> R:
        # The first call is made alone, since it may prepare what the others share.
        coming = waiting.pop(number, None)
        result = next(coming) if coming else function(number)
        if number + 1 < stop:
            waiting[number + 1] = coming or in_threads(function, range(number + 1, stop), ahead=1)
        return result

    return call


def is_mine(index: int, mesh: Mesh | None) -> bool:
    """Whether the item at `index` falls to this process."""
    if mesh is None or not mesh.is_multi_process:
        return True
    return index % jax.process_count() == jax.process_index()


def sum_over_processes(tree: T, mesh: Mesh | None) -> T:
    """The sum of every process's NumPy arrays, the same to the last bit in all of them."""
    if mesh is None or not mesh.is_multi_process:
        return tree

    def add(array: np.ndarray) -> np.ndarray:
        # Sent as bytes, because JAX would round float64 to float32.
        parts = multihost_utils.process_allgather(np.ravel(array).view(np.uint8))
        return parts.view(array.dtype).sum(axis=0, dtype=array.dtype).reshape(array.shape)

    return jax.tree.map(add, tree)


@functools.cache
def over_devices(
    function: Callable[[Any, Any], R], mesh: Mesh | None, add: bool
) -> Callable[..., R]:
    """`function(model, batch)` with the batch's rows sharded; results are added or joined."""
    if mesh is None or mesh.local_mesh.size == 1:
        return function
    rows = NamedSharding(Mesh(np.array(mesh.local_devices), "rows"), PartitionSpec("rows"))

    def shard(model: Any, batch: Any) -> tuple:
        return (function(model, batch), None) if add else (None, function(model, batch))

    def run(model: Any, batch: Any) -> R:
        batch = jax.device_put(batch.padded(rows.mesh.size), rows)
        return on_shards(shard, jax.device_get(model), batch)[0 if add else 1]

    return run
