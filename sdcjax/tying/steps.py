"""The split and move steps of subspace clustering, compiled once for a capacity.

Each step is written for one stream. A CPU takes the streams in turn, so that one stops when it has
converged and its Gaussians stay in the cache. An accelerator takes them all at once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax import kernels
from sdcjax.errors import InputError
from sdcjax.sharding import varying_as
from sdcjax.tying.distances import Distance, Gaussian, cross_entropy
from sdcjax.tying.search import UNCHECKED, in_blocks, search, take

_SPLIT_REFINEMENTS = 3
"""Two-means passes over a proposed split, after its first cut."""


class Members(NamedTuple):
    """A model's Gaussians, projected onto streams that are padded to one width."""

    gaussians: Gaussian
    """[streams, gaussians, width]"""
    share: Float[Array, " gaussians"]
    """Each Gaussian's part of the total occupancy. A masked component has none."""
    floor: Float[Array, ""]
    """The least variance of a prototype."""


class Clusters(NamedTuple):
    """The codebooks of all streams. Stream `k` uses rows 0 to `rows[k] − 1`."""

    prototypes: Gaussian
    """[streams, capacity, width]"""
    links: Int[Array, "streams gaussians"]
    rows: Int[Array, " streams"]


def one_cluster(members: Members, capacity: int) -> Clusters:
    """Every member in row 0, and room for `capacity` prototypes, all the global Gaussian so far."""
    if capacity < 1:
        raise InputError(f"capacity must be at least 1, not {capacity}")
    streams, gaussians, width = members.gaussians.mean.shape
    zeros = np.zeros((streams, capacity, width), members.gaussians.mean.dtype)
    links, rows = np.zeros((streams, gaussians), np.int32), np.ones(streams, np.int32)
    return Clusters(Gaussian(*jax.device_put((zeros, zeros + 1))), *jax.device_put((links, rows)))


@functools.partial(jax.jit, static_argnames="capacity")
def linked_clusters(
    members: Members, links: Int[ArrayLike, "streams gaussians"], capacity: int
) -> Clusters:
    """The clusters that `links` make, each prototype with the pooled moments of its members.

    The links are those of `Clusters`, or an SDCHMM's `[states, components, streams]`.
    """
    given, shape = jnp.shape(links), members.gaussians.mean.shape[:2]
    links = jnp.asarray(links, jnp.int32)
    links = links.reshape(-1, given[-1]).T if len(given) == 3 else links
    if links.shape != shape:
        raise InputError(f"links has shape {given}, but members has {shape} streams and Gaussians")

    def one_stream(stream: tuple[Gaussian, Array, Gaussian]) -> Gaussian:
        return merge(members._replace(gaussians=stream[0]), *stream[1:])

    empty = one_cluster(members, capacity).prototypes
    prototypes = _each_stream(one_stream, (members.gaussians, links, empty))
    return Clusters(prototypes, links, links.max(axis=1) + 1)


@functools.partial(jax.jit, static_argnames="distance")
def move_step(
    members: Members,
    clusters: Clusters,
    max_moves: Int[ArrayLike, ""] = 8,
    tolerance: Float[ArrayLike, ""] = 3e-3,
    distance: Distance = cross_entropy,
) -> tuple[Clusters, Float[Array, " streams"]]:
    """Links members to their nearest prototypes and merges each cluster, up to `max_moves` times.

    A stream stops once a move gains no more than `tolerance` of its distortion: the mean distance
    to the prototypes, beyond that from each member to a prototype of its own. Returns it too.
    """

    def settle(stream: tuple[Gaussian, Clusters]) -> tuple[Clusters, Array]:
        gaussians, start = stream
        own = gaussians._replace(variance=jnp.maximum(gaussians.variance, members.floor))
        least = jax.vmap(distance)(gaussians, own)
        blocks, moments = in_blocks(gaussians), _moments(gaussians, members.share)

        def distortion(distances: Array) -> Array:
            return jnp.dot(members.share, distances - least, precision="highest")

        def move(state: tuple) -> tuple:
            moves, old, _, before = state
            distances, links = search(blocks, len(least), old.prototypes, old.rows, distance)
            prototypes = _pool(moments, links, old.prototypes, members.floor)
            return moves + 1, Clusters(prototypes, links, old.rows), before, distortion(distances)

        def gaining(state: tuple) -> Array:
            moves, _, before, after = state
            return (moves < max_moves) & ((moves < 2) | (before - after > tolerance * after))

        unknown = jnp.full((), jnp.inf, least.dtype)
        settled = lax.while_loop(
            gaining, move, varying_as((jnp.int32(0), start, unknown, unknown), least)
        )[1]
        return settled, distortion(_linked(distance, gaussians, settled.prototypes, settled.links))

    return _each_stream(settle, (members.gaussians, clusters))


@functools.partial(jax.jit, static_argnames="distance")
def split_step(
    members: Members,
    clusters: Clusters,
    count: Int[ArrayLike, " *streams"],
    distance: Distance = cross_entropy,
) -> Clusters:
    """Fills the empty rows below `count` by splitting the clusters that gain most from it.

    A cluster splits at most once, and only for a gain, so rows may stay empty. `count` is one
    number or one for each stream, and stops at the capacity.
    """

    def split(stream: tuple[Gaussian, Clusters, Array]) -> Clusters:
        gaussians, (prototypes, links, _), count = stream
        halves, side, gain, share = _propose_splits(
            members._replace(gaussians=gaussians), prototypes, links, distance
        )
        rows = jnp.arange(len(gain), dtype=links.dtype)
        empty, earlier = (rows < count) & (share == 0), rows[None] < rows[:, None]
        # The cluster with the i-th greatest gain sends its second half to the i-th empty row.
        other, own = gain[None], gain[:, None]
        rank = jnp.sum((other > own) | (other == own) & earlier, axis=1)
        vacancy = jnp.sum(empty[None] & earlier, axis=1)
        sends = (own > 0) & empty[None] & (rank[:, None] == vacancy[None])
        target = jnp.max(jnp.where(sends, rows[None], -1), axis=1)
        source = jnp.max(jnp.where(sends, rows[:, None], -1), axis=0)

        changed = ((source >= 0) | (target >= 0))[:, None]
        halves = take(halves, jnp.where(source >= 0, 2 * source + 1, 2 * rows))
        prototypes = jax.tree.map(functools.partial(jnp.where, changed), halves, prototypes)
        target = take(target, links)
        return Clusters(prototypes, jnp.where(side & (target >= 0), target, links), count)

    count = jnp.minimum(jnp.asarray(count, jnp.int32), clusters.prototypes.mean.shape[1])
    counts = jnp.broadcast_to(count, len(clusters.rows))
    return _each_stream(split, (members.gaussians, clusters, counts))


def used_rows(clusters: Clusters, share: Float[Array, " gaussians"]) -> Int[Array, " streams"]:
    """How many prototypes of each stream have a member with a share."""
    capacity = clusters.prototypes.mean.shape[1]
    shares = jax.vmap(lambda links: jax.ops.segment_sum(share, links, capacity))(clusters.links)
    return jnp.sum(shares > 0, axis=1, dtype=jnp.int32)


@jax.custom_jvp
def as_pooled(members: Members, clusters: Clusters) -> Clusters:
    """`clusters` after a move, with the derivative of prototypes that pool their `members`.

    A search for links has no derivative, and its loops would refuse to pass one. So it runs on
    members whose gradient is stopped, and this puts that back.
    """
    return clusters


@as_pooled.defjvp
def _differentiate_pooling(primals: tuple, tangents: tuple) -> tuple[Clusters, Clusters]:
    members, clusters = primals

    def pooled(members: Members) -> Gaussian:
        merge_all = jax.vmap(merge, (Members(0, None, None), 0, 0))  # type: ignore[arg-type]
        return merge_all(members, clusters.links, lax.stop_gradient(clusters.prototypes))

    return clusters, tangents[1]._replace(prototypes=jax.jvp(pooled, (members,), tangents[:1])[1])


def nearest(
    gaussians: Gaussian, prototypes: Gaussian, count: Array, distance: Distance
) -> Int[Array, " gaussians"]:
    """For each Gaussian of one stream, the nearest of the first `count` prototypes."""
    return search(in_blocks(gaussians), len(gaussians.mean), prototypes, count, distance)[1]


def merge(members: Members, links: Int[Array, " gaussians"], fallback: Gaussian) -> Gaussian:
    """Matches the moments of each cluster of one stream. An empty cluster keeps its `fallback`."""
    return _pool(_moments(members.gaussians, members.share), links, fallback, members.floor)


def _each_stream(function: Callable[[Any], Any], streams: Any) -> Any:
    return kernels.by_platform(lambda n: lax.map(function, streams, batch_size=n), None, 0)


def _moments(gaussians: Gaussian, share: Array) -> Float[Array, "gaussians moments"]:
    mean, variance = gaussians
    return share[:, None] * jnp.hstack([jnp.ones_like(mean[:, :1]), mean, variance + mean**2])


def _pool(moments: Array, links: Array, fallback: Gaussian, floor: Array) -> Gaussian:
    sums = jax.ops.segment_sum(moments, links, len(fallback.mean))
    used = sums[:, :1] > 0
    first, second = jnp.split(sums[:, 1:] / jnp.where(used, sums[:, :1], 1), 2, axis=1)
    merged = Gaussian(first, jnp.maximum(second - first**2, floor))
    return jax.tree.map(functools.partial(jnp.where, used), merged, fallback)


def _propose_splits(
    members: Members, prototypes: Gaussian, links: Array, distance: Distance
) -> tuple[Gaussian, Array, Array, Array]:
    """The halves (rows 2n and 2n + 1), each member's side, and each cluster's gain and share."""
    gaussians, share, floor = members
    capacity, moments = len(prototypes.mean), _moments(gaussians, share)
    pool = functools.partial(jax.ops.segment_sum, segment_ids=links, num_segments=capacity)

    # The first cut is across the mean or variance in which the members differ most. In these
    # coordinates, where the Fisher information is 1, a squared length is twice a loss in nats.
    parent = take(prototypes, links)
    offset = (gaussians.mean - parent.mean) * lax.rsqrt(parent.variance)
    stretch = (gaussians.variance / parent.variance + offset**2 - 1) * 0.5**0.5
    scores = share[:, None] * jnp.concatenate([offset, stretch], axis=1)
    pull = pool(jnp.concatenate([jnp.maximum(scores, 0), jnp.maximum(-scores, 0)], axis=1))
    axis = jnp.argmax(jnp.minimum(*jnp.split(pull, 2, axis=1)), axis=1)
    side = scores.at[jnp.arange(len(links)), take(axis, links)].get(**UNCHECKED) > 0

    def refine(_: Array, state: tuple[Gaussian, Array, Array]) -> tuple[Gaussian, Array, Array]:
        halves, _, side = state
        halves = _pool(moments, 2 * links + side, halves, floor)
        left, right = (_linked(distance, gaussians, halves, 2 * links + i) for i in (0, 1))
        return halves, jnp.minimum(left, right), right < left

    twins = jax.tree.map(lambda rows: jnp.repeat(rows, 2, axis=0), prototypes)
    whole = jax.vmap(distance)(gaussians, parent)
    halves, halved, side = lax.fori_loop(0, _SPLIT_REFINEMENTS, refine, (twins, whole, side))
    # Rounding can show a gain where every member went the same way.
    gain, left, right = pool(share[:, None] * jnp.stack([whole - halved, ~side, side], axis=1)).T
    return halves, side, jnp.where((left > 0) & (right > 0), gain, 0), left + right


def _linked(distance: Distance, gaussians: Gaussian, prototypes: Gaussian, links: Array) -> Array:
    return jax.vmap(distance)(gaussians, take(prototypes, links))
