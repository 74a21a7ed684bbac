"""Lists of paths with a fixed length: merging, pruning and extending them without sorting.

An unused place scores -inf. Choices are made on stopped gradients, so a score's derivative is that
of the best path.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_BINS = 128
_BUCKETS_A_PLACE = 48


class Paths(NamedTuple):
    scores: Float[Array, "*places"]
    records: Int[Array, "*places"]
    """The last word or pause that each has finished, or -1."""
    fits: Float[Array, "*places"] | None
    """Summed since then, if confidences are wanted."""


def nowhere(shape: tuple[int, ...], fits: bool) -> Paths:
    """Unused places."""
    zeros = jnp.zeros(shape, jnp.float32)
    return Paths(zeros - jnp.inf, jnp.full(shape, -1, jnp.int32), zeros if fits else None)


def rows(table: Any, index: Int[Array, "*places"]) -> Any:
    """`table[index]` of each array, for an index that is known to be in range."""
    unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda x: x.at[index].get(**unchecked), table)


def taken(paths: Paths, index: Int[Array, " places"]) -> Paths:
    """The paths at `index`, where -1 leaves a place unused."""
    found = rows(paths, jnp.maximum(index, 0))
    return found._replace(scores=jnp.where(index >= 0, found.scores, -jnp.inf))


def better(first: Paths, second: Paths) -> Paths:
    """The better of two at each place."""
    wins = second.scores > first.scores
    return jax.tree.map(lambda old, new: jnp.where(wins, new, old), first, second)


def joined(*lists: Any, axis: int = 0) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *lists)


def winners(keys: Int[Array, " paths"], scores: Array, size: int) -> Int[Array, " size"]:
    """For each key from 0 to `size`, the best path that has it, or -1. Other keys are ignored."""
    scores = lax.stop_gradient(scores)
    keys = jnp.where((scores > -jnp.inf) & (keys >= 0), keys, size)
    best = jnp.full(size, -jnp.inf, scores.dtype).at[keys].max(scores, mode="drop")
    wins = scores == rows(best, jnp.minimum(keys, size - 1))
    numbers = jnp.arange(len(keys), dtype=jnp.int32)
    return jnp.full(size, -1, jnp.int32).at[jnp.where(wins, keys, size)].max(numbers, mode="drop")


def buckets(size: int, places: int) -> int:
    """How many winners to seek among `size` keys. In a vast network, some keys share one."""
    return min(size, _BUCKETS_A_PLACE * places)


def within(
    scores: Array, floor: Array | float, room: int, sizes: Array | int = 1
) -> Bool[Array, " paths"]:
    """The best scores above `floor` whose `sizes` fit in `room`, as nearly as a histogram tells."""
    scores = lax.stop_gradient(scores)
    alive, best = scores > floor, jnp.max(scores)
    span = best - jnp.min(scores, where=alive, initial=jnp.inf)
    depth = jnp.minimum((best - scores) * (_BINS / (span + 1e-6)), _BINS - 1)
    bins = jnp.where(alive, depth, _BINS).astype(jnp.int32)
    counts = jnp.zeros(_BINS, jnp.int32).at[bins].add(sizes, mode="drop")
    return bins < jnp.maximum(jnp.sum(jnp.cumsum(counts) <= room), 1)


def places_of(chosen: Bool[Array, " paths"], room: int) -> Int[Array, " room"]:
    """The numbers of the first `room` chosen ones, and then -1."""
    ranks = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, room)
    numbers = jnp.arange(len(chosen), dtype=jnp.int32)
    return jnp.full(room, -1, jnp.int32).at[ranks].set(numbers, mode="drop")


def best_of_each(
    keys: Int[Array, " paths"], scores: Array, size: int, room: int, floor: Array
) -> Int[Array, " places"]:
    """The best path with each key from 0 to `size`; without room for all, the best of those."""
    if room >= size:
        return winners(keys, scores, size) if size else jnp.zeros(0, jnp.int32)
    count = buckets(size, len(keys))
    slots = jnp.where((keys >= 0) & (keys < size), keys % count, count)
    won = rows(winners(slots, scores, count), jnp.minimum(slots, count - 1)) == jnp.arange(
        len(keys)
    )
    return places_of(within(jnp.where(won, scores, -jnp.inf), floor, room), room)


def spread(counts: Int[Array, " paths"], room: int) -> tuple[Array, Array]:
    """`jnp.repeat` of each path's number by its count, or -1; and which repeat each place is."""
    ends, place = jnp.cumsum(counts, dtype=jnp.int32), jnp.arange(room, dtype=jnp.int32)
    owners = jnp.cumsum(jnp.zeros(room, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)
    starts = rows(ends - counts, jnp.minimum(owners, len(counts) - 1))
    return jnp.where(place < ends[-1], owners, -1), place - starts
