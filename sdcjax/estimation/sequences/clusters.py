"""k-means on frames, within each of many groups at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

_RESTARTS, _PASSES = 5, 10


class Frames(NamedTuple):
    """Standardised sequences end to end, and then padding."""

    points: Float[Array, "frames features"]
    classes: Int[Array, " frames"]
    """-1 in the padding."""
    firsts: Int[Array, " frames"]
    ends: Int[Array, " frames"]
    """Where each frame's sequence starts and ends."""
    sample: Int[Array, " some"]
    """The frames on which k-means finds its centres."""


def kmeans(
    key: PRNGKeyArray,
    points: Float[Array, "frames features"],
    sample: Int[Array, " some"],
    groups: Int[Array, " frames"],
    count: int,
    size: int,
) -> Int[Array, " frames"]:
    """Each point's cluster, of `size` in each of `count` groups; -1 where its group is -1.

    The centres are the best of a few runs from k-means++. A group with too few different points
    leaves its last clusters empty.
    """
    if size == 1:
        return jnp.minimum(groups, 0)
    some, owners = points[sample], groups[sample]

    def distances(centres: Array, x: Array, owners: Array) -> Float[Array, "frames clusters"]:
        if count > 1:
            return jnp.sum((x[:, None] - centres[owners]) ** 2, axis=-1)
        products = jnp.matmul(x, centres[0].T, precision="highest")
        return (
            jnp.sum(x**2, axis=1)[:, None] - 2 * products + jnp.sum(centres[0] ** 2, axis=1)[None]
        )

    def seed(nearest: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        # The greatest Gumbel-perturbed logarithm is a draw in proportion to the squared distance.
        odds = jnp.log(nearest + 1e-30) + jax.random.gumbel(key, nearest.shape, nearest.dtype)
        top = odds == jax.ops.segment_max(odds, owners, count)[owners]
        centres = some[
            jax.ops.segment_max(jnp.where(top, jnp.arange(len(some)), 0), owners, count).clip(0)
        ]
        squares = jnp.sum((some - centres[owners]) ** 2, axis=1)
        return jnp.where(nearest < 1e30, jnp.minimum(nearest, squares), squares), centres

    def move(_: Array, centres: Array) -> Array:
        members = jnp.where(
            owners < 0, -1, owners * size + distances(centres, some, owners).argmin(1)
        )
        sums = jax.ops.segment_sum(
            jnp.pad(some, ((0, 0), (1, 0)), constant_values=1), members, count * size
        )
        counts, totals = jnp.split(sums.reshape(count, size, -1), [1], axis=-1)
        return jnp.where(counts > 0, totals / jnp.maximum(counts, 1), centres)

    def run(key: PRNGKeyArray) -> tuple[Array, Array]:
        seeds = lax.scan(seed, jnp.full(len(some), 1e30, some.dtype), jax.random.split(key, size))[
            1
        ]
        centres = lax.fori_loop(0, _PASSES, move, seeds.swapaxes(0, 1))
        return centres, jax.ops.segment_sum(distances(centres, some, owners).min(1), owners, count)

    centres, scatters = lax.map(run, jax.random.split(key, _RESTARTS))
    # Runs often find the same clusters in another order. Rounding must not choose among them.
    as_good = scatters <= (1 + 1e-4) * scatters.min(axis=0, keepdims=True)
    best = centres[as_good.argmax(axis=0), jnp.arange(count)]
    return jnp.where(groups < 0, -1, distances(best, points, groups).argmin(1)).astype(jnp.int32)


def neighbourhoods(frames: Frames, clusters: Array, size: int, window: int) -> Array:
    """The square root of each cluster's share of the frames around each frame."""
    totals = jnp.cumsum(jax.nn.one_hot(jnp.append(-1, clusters), size, dtype=jnp.int32), axis=0)
    places = jnp.arange(len(clusters))
    first = jnp.maximum(places - window // 2, frames.firsts)
    last = jnp.clip(places + (window + 1) // 2, first + 1, jnp.maximum(frames.ends, first + 1))
    return jnp.sqrt((totals[last] - totals[first]) / (last - first)[:, None]).astype(
        frames.points.dtype
    )
