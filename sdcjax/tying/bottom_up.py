"""Agglomerative clustering: the O(G²) scheme that Mak, Bocchieri and Barnard (1997) replace."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.tying.distances import Gaussian, euclidean
from sdcjax.tying.projection import (
    VARIANCE_FLOOR,
    Projection,
    TyingInfo,
    one_cluster,
)
from sdcjax.tying.size import Counts, check_counts
from sdcjax.tying.steps import Clusters, Members, merge
from sdcjax.tying.streams import Streams


def agglomerative(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    num_prototypes: Counts = 64,
    *,
    variance_floor: float = VARIANCE_FLOOR,
) -> tuple[HMM, TyingInfo]:
    """Merges the cluster of least occupancy with the partner that adds least scatter, and repeats.

    The added scatter is `n₁n₂/(n₁+n₂) ‖μ₁−μ₂‖²`, with features scaled to a global variance of 1.
    """
    return _cluster(cdhmm, stats, streams, [num_prototypes], variance_floor)[0]


def agglomerative_path(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    sizes: Iterable[int],
    *,
    variance_floor: float = VARIANCE_FLOOR,
) -> dict[int, tuple[HMM, TyingInfo]]:
    """What `agglomerative` gives for each of `sizes`, from one run."""
    sizes = sorted(set(sizes))
    return dict(zip(sizes, _cluster(cdhmm, stats, streams, sizes, variance_floor), strict=True))


def _cluster(
    cdhmm: HMM, stats: Stats | None, streams: Streams, sizes: Sequence[Counts], floor: float
) -> list[tuple[HMM, TyingInfo]]:
    projection = Projection(cdhmm, stats, streams, floor)
    wanted = [check_counts(cdhmm, len(projection.streams), size) for size in sizes]
    members = projection.members()
    absorbed, partners, scatter = map(np.asarray, _all_merges(members))
    results = []
    for counts in wanted:
        merges = len(projection.share) - counts
        links = np.array([_cut(*tree) for tree in zip(absorbed, partners, merges, strict=True)])
        start = one_cluster(members, counts.max())
        clusters = start._replace(links=jax.device_put(links), rows=jax.device_put(counts))
        total = sum(added[:done].sum() for added, done in zip(scatter, merges, strict=True))
        results.append(projection.tie(_merge_all(members, clusters), counts.max(), [total]))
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
        costs = pull * euclidean(Gaussian(means.T, means.T), Gaussian(mean, mean))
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


def _cut(absorbed: np.ndarray, partners: np.ndarray, merges: int) -> np.ndarray:
    """The links after the first `merges` merges of one stream."""
    root = np.arange(len(absorbed) + 1)
    root[absorbed[:merges]] = partners[:merges]
    while not np.array_equal(root, root[root]):
        root = root[root]
    return np.unique(root, return_inverse=True)[1].astype(np.int32)


@jax.jit
def _merge_all(members: Members, clusters: Clusters) -> Clusters:
    def one_stream(gaussians: Gaussian, links: Array, fallback: Gaussian) -> Gaussian:
        return merge(members._replace(gaussians=gaussians), links, fallback)

    merged = jax.vmap(one_stream)(members.gaussians, clusters.links, clusters.prototypes)
    return clusters._replace(prototypes=merged)
