"""The modified k-means of Mak, Bocchieri and Barnard (1997), Algorithm 2."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from sdcjax.emissions.model import HMM, keeping_graph
from sdcjax.emissions.stats import TINY, Stats
from sdcjax.errors import InputError
from sdcjax.sharding import varying_as
from sdcjax.tying.checks import is_traced, require
from sdcjax.tying.distances import Distance, Gaussian, bhattacharyya
from sdcjax.tying.maximum_likelihood import converge
from sdcjax.tying.moments import Scale
from sdcjax.tying.projection import VARIANCE_FLOOR, Projection, TyingInfo, shared_capacity
from sdcjax.tying.size import Counts, counts_within
from sdcjax.tying.steps import Clusters, Members, move_step, one_cluster
from sdcjax.tying.streams import Streams

_GMM_PASSES = 10
_MAX_FRAMES = 100_000
"""More frames than this are thinned evenly: the mixture is only a starting point."""


@keeping_graph
def kmeans(
    cdhmm: HMM,
    stats: Stats | None,
    streams: int | Streams,
    num_prototypes: Counts = 64,
    *,
    distance: Distance = bhattacharyya,
    key: PRNGKeyArray | None = None,
    frames: Float[ArrayLike, "frames features"] | None = None,
    variance_floor: float = VARIANCE_FLOOR,
    weighted: bool = True,
    capacity: int | None = None,
) -> tuple[HMM, TyingInfo]:
    """Clusters the model's own Gaussians by `distance`. `stats` only weights them.

    The first prototypes are a Gaussian mixture over all features, projected onto the streams. It
    is fitted to `frames`, or else to the model's Gaussians, from a start drawn with `key` (seed 0
    if None). Rows that end up empty are filled by splitting, so every method gets the same size.

    With `weighted=False` all unmasked Gaussians count alike, so that the quantisation error of the
    parameters is minimised: the MLDC letter's baseline. The loss is still measured on `stats`.
    `capacity` is as in `mldc`.
    """
    projection = Projection(cdhmm, stats, streams, variance_floor, weighted=weighted)
    counts, rows = counts_within(cdhmm, len(projection.table), num_prototypes, capacity)
    members, scale = projection.members(), projection.scale
    data, share = projection.gaussians, members.share
    if frames is not None:
        data = _as_points(frames, rows, data.mean.shape[1])
        share = jax.device_put(np.full(len(data.mean), 1 / len(data.mean), projection.dtype))
    key = jax.random.key(0) if key is None else key
    empty = one_cluster(members, capacity or shared_capacity(rows))
    given = key, members, empty, scale, projection.table, data, share, counts
    clusters, first = _first_move(*given, distance=distance)
    require(jnp.isfinite(first), "distance gave NaN or infinity")
    clusters, last = converge(members, clusters, counts, distance)
    return projection.tie(clusters, rows, [first, last])


def _as_points(frames: ArrayLike, least: int, dimension: int) -> Gaussian:
    """Frames are Gaussians without variance."""
    points: Any = frames if is_traced(frames) else np.asarray(frames)
    if points.ndim != 2 or points.shape[1] != dimension or len(points) < least:
        raise InputError(
            f"frames must be [{least} or more, {dimension}] for {least} prototypes of a model "
            f"with {dimension} features, not {list(points.shape)}"
        )
    require(is_traced(points) or np.isfinite(points).all(), "frames hold NaN or infinity")
    if len(points) > _MAX_FRAMES:
        points = points[np.linspace(0, len(points) - 1, max(least, _MAX_FRAMES)).astype(int)]
    return Gaussian(points, 0 * points)


@jax.jit(static_argnames="distance")
def _first_move(
    key: PRNGKeyArray,
    members: Members,
    empty: Clusters,
    scale: Scale,
    table: Array,
    data: Gaussian,
    share: Array,
    counts: Array,
    distance: Distance,
) -> tuple[Clusters, Float[Array, ""]]:
    """Links the members to the projections of a mixture over all the features of `data`."""
    members, scale, data, share = lax.stop_gradient((members, scale, data, share))
    whole, capacity = jnp.arange(data.mean.shape[1])[None], empty.prototypes.mean.shape[1]
    scaled = scale.project(data, whole, share.dtype)
    mixture = _fit_mixture(key, scaled, share, counts.max(), members.floor, capacity)
    # The mixture is already scaled, and only its features are to be laid out.
    unit = Scale(jnp.zeros_like(scale.mean), jnp.ones_like(scale.mean))
    clusters = empty._replace(prototypes=unit.project(mixture, table, share.dtype), rows=counts)
    clusters, losses = move_step(members, clusters, 1, 0.0, distance=distance)
    return clusters, losses.sum()


def _fit_mixture(
    key: PRNGKeyArray, data: Gaussian, share: Array, rows: Array, floor: Array, capacity: int
) -> Gaussian:
    """EM for `rows` components on the one stream of `data`. Other rows are the global Gaussian."""
    means, variances = data.mean[0], data.variance[0]
    moments = jnp.concatenate([means, variances + means**2], axis=1)
    active = jnp.arange(capacity) < rows
    product = functools.partial(jnp.matmul, precision="highest")

    def em_pass(_: Array, mixture: tuple[Array, Gaussian]) -> tuple[Array, Gaussian]:
        weights, (mean, variance) = mixture
        natural = jnp.concatenate([mean / variance, -0.5 / variance], axis=1)
        constant = jnp.log(weights) - jnp.sum(jnp.log(variance) + mean**2 / variance, axis=1) / 2
        scores = product(moments, natural.T) + jnp.where(active, constant, -jnp.inf)[None]
        counts = share[:, None] * jax.nn.softmax(scores)
        weights = counts.sum(axis=0) + TINY
        first, second = jnp.split(product(counts.T, moments) / weights[:, None], 2, axis=1)
        variance = jnp.where(active[:, None], jnp.maximum(second - first**2, floor), 1)
        return weights, Gaussian(first, variance)

    # The greatest Gumbel-perturbed log shares are a sample without replacement.
    order = jnp.argsort(-jnp.log(share) - jax.random.gumbel(key, share.shape, share.dtype))
    seeds = means[jnp.resize(order, (capacity,))]
    start = jnp.ones_like(seeds[:, 0]), Gaussian(seeds, jnp.ones_like(seeds))
    return lax.fori_loop(0, _GMM_PASSES, em_pass, varying_as(start, share, rows))[1]
