"""Agglomerative clustering: the O(G²) scheme that Mak, Bocchieri and Barnard (1997) replace."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax.emissions.model import HMM, keeping_graph
from sdcjax.emissions.stats import Stats
from sdcjax.tying.distances import Gaussian, euclidean
from sdcjax.tying.projection import VARIANCE_FLOOR, Projection, TyingInfo, shared_capacity
from sdcjax.tying.size import Counts, check_counts
from sdcjax.tying.steps import Members, linked_clusters
from sdcjax.tying.streams import Streams


@keeping_graph
def agglomerative(
    cdhmm: HMM,
    stats: Stats | None,
    streams: int | Streams,
    num_prototypes: Counts = 64,
    *,
    variance_floor: float = VARIANCE_FLOOR,
) -> tuple[HMM, TyingInfo]:
    """Merges the cluster of least occupancy with the partner that adds least scatter, and repeats.

    The added scatter is `n₁n₂/(n₁+n₂) ‖μ₁−μ₂‖²`, with features scaled to a global variance of 1.
    """
    return _cluster(cdhmm, stats, streams, [num_prototypes], variance_floor)[0]


@keeping_graph
def agglomerative_path(
    cdhmm: HMM,
    stats: Stats | None,
    streams: int | Streams,
    sizes: Iterable[int],
    *,
    variance_floor: float = VARIANCE_FLOOR,
) -> dict[int, tuple[HMM, TyingInfo]]:
    """What `agglomerative` gives for each of `sizes`, from one run."""
    sizes = sorted(set(sizes))
    return dict(zip(sizes, _cluster(cdhmm, stats, streams, sizes, variance_floor), strict=True))


def _cluster(
    cdhmm: HMM, stats: Stats | None, streams: int | Streams, sizes: Sequence[Counts], floor: float
) -> list[tuple[HMM, TyingInfo]]:
    projection = Projection(cdhmm, stats, streams, floor)
    wanted = [check_counts(cdhmm, len(projection.table), size) for size in sizes]
    members = projection.members()
    absorbed, partners, scatter = _all_merges(lax.stop_gradient(members))
    results = []
    for counts in wanted:
        done = np.arange(scatter.shape[1])[None] < len(projection.share) - counts[:, None]
        links = _cut(absorbed, partners, done)
        clusters = linked_clusters(members, links, shared_capacity(counts.max()))
        added = jnp.sum(scatter, where=done)
        results.append(projection.tie(clusters, counts.max(), [added]))
    return results


@jax.jit
def _all_merges(
    members: Members,
) -> tuple[
    Int[Array, "streams merges"], Int[Array, "streams merges"], Float[Array, "streams merges"]
]:
    """Every merge, in order: the cluster absorbed, its partner and the scatter added."""

    def merge_smallest(state: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        share, means = state  # An absorbed cluster has an infinite share.
        smallest = _argmin(share)
        own, mean = share[smallest], means[:, smallest]
        share = share.at[smallest].set(jnp.inf)
        pull = jnp.where(own > 0, share / (share + own), 1)
        costs = pull * euclidean(Gaussian(means.T, means.T), Gaussian(mean[None], mean[None]))
        partner = _argmin(jnp.where(share < jnp.inf, costs, jnp.inf))
        merged = mean + pull[partner] * (means[:, partner] - mean)
        state = share.at[partner].add(own), means.at[:, partner].set(merged)
        return state, (smallest, partner, own * costs[partner])

    def one_stream(means: Array) -> tuple:
        return lax.scan(merge_smallest, (members.share, means.T), length=len(means) - 1)[1]

    return lax.map(one_stream, members.gaussians.mean)


def _argmin(values: Array) -> Array:
    """Two plain reductions vectorise on a CPU, where `jnp.argmin` does not."""
    places = jnp.arange(len(values), dtype=values.dtype)
    return jnp.min(jnp.where(values == jnp.min(values), places, jnp.inf)).astype(jnp.int32)


@jax.jit
@jax.vmap
def _cut(absorbed: Array, partners: Array, done: Array) -> Int[Array, " gaussians"]:
    """The links after the merges that are `done`."""
    gaussians = jnp.arange(len(absorbed) + 1, dtype=jnp.int32)
    parent = gaussians.at[absorbed].set(jnp.where(done, partners, absorbed))
    root = lax.fori_loop(0, len(gaussians).bit_length(), lambda _, up: up[up], parent)
    return (jnp.cumsum(root == gaussians) - 1)[root]
