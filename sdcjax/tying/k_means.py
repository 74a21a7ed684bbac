"""The modified k-means of Mak, Bocchieri and Barnard (1997), Algorithm 2."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import TINY, Stats
from sdcjax.errors import InputError
from sdcjax.tying.distances import Distance, Gaussian, bhattacharyya
from sdcjax.tying.maximum_likelihood import converge
from sdcjax.tying.projection import (
    VARIANCE_FLOOR,
    Moments,
    Projection,
    TyingInfo,
    one_cluster,
)
from sdcjax.tying.size import Counts, check_counts
from sdcjax.tying.steps import move_step
from sdcjax.tying.streams import Streams

_GMM_PASSES = 10
_MAX_FRAMES = 100_000
"""More frames than this are thinned evenly: the mixture is only a starting point."""


def kmeans(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    num_prototypes: Counts = 64,
    *,
    distance: Distance = bhattacharyya,
    key: PRNGKeyArray | None = None,
    frames: Float[ArrayLike, "frames features"] | None = None,
    variance_floor: float = VARIANCE_FLOOR,
) -> tuple[HMM, TyingInfo]:
    """Clusters the model's own Gaussians by `distance`. `stats` only weights them.

    The first prototypes are a Gaussian mixture over all features, projected onto the streams. It
    is fitted to `frames`, or else to the model's Gaussians, from a start drawn with `key` (seed 0
    if None). Rows that end up empty are filled by splitting, so every method gets the same size.
    """
    projection = Projection(cdhmm, stats, streams, variance_floor)
    counts = check_counts(cdhmm, len(projection.streams), num_prototypes)
    gaussians, members, rows = projection.gaussians, projection.members(), int(counts.max())
    clusters = one_cluster(members, rows)

    data, share = gaussians, projection.share
    if frames is not None:
        data = _as_points(frames, rows, gaussians.means.shape[1])
        share = np.full(len(data.means), 1 / len(data.means))
    whole = (tuple(range(gaussians.means.shape[1])),)
    mixture = _fit_mixture(
        jax.random.key(0) if key is None else key,
        projection.scale.project(data, whole),
        share.astype(np.float32),
        rows,
        members.floor,
        capacity=clusters.prototypes.mean.shape[1],
    )
    start = projection.scale.project(projection.scale.restore(mixture, whole), projection.streams)
    clusters = clusters._replace(prototypes=start, rows=jax.device_put(counts))
    clusters, first = move_step(members, clusters, 1, 0.0, distance=distance)
    if not np.isfinite(first).all():
        raise InputError("distance gave NaN or infinity")
    rounds, distortions = zip(*converge(members, clusters, counts, distance), strict=True)
    return projection.tie(rounds[-1], rows, [np.sum(np.asarray(first)), *distortions])


def _as_points(frames: ArrayLike, least: int, dimension: int) -> Moments:
    """Frames are Gaussians without variance."""
    points = np.asarray(frames)
    if points.ndim != 2 or points.shape[1] != dimension or len(points) < least:
        raise InputError(
            f"frames must be [{least} or more, {dimension}] for {least} prototypes of a model "
            f"with {dimension} features, not {list(points.shape)}"
        )
    if not np.isfinite(points).all():
        raise InputError("frames hold NaN or infinity")
    if len(points) > _MAX_FRAMES:
        points = points[np.linspace(0, len(points) - 1, max(least, _MAX_FRAMES)).astype(int)]
    return Moments(points, np.zeros_like(points))


@functools.partial(jax.jit, static_argnames="capacity")
def _fit_mixture(
    key: PRNGKeyArray, data: Gaussian, share: Array, rows: int, floor: Array, capacity: int
) -> Gaussian:
    """EM for `rows` components on the one stream of `data`. Other rows are the global Gaussian."""
    means, variances = data.mean[0], data.variance[0]
    moments = jnp.concatenate([means, variances + means**2], axis=1)
    active = jnp.arange(capacity) < rows

    def em_pass(_: Array, mixture: tuple[Array, Gaussian]) -> tuple[Array, Gaussian]:
        weights, (mean, variance) = mixture
        natural = jnp.concatenate([mean / variance, -0.5 / variance], axis=1)
        constant = jnp.log(weights) - jnp.sum(jnp.log(variance) + mean**2 / variance, axis=1) / 2
        counts = share[:, None] * jax.nn.softmax(moments @ natural.T + constant, where=active)
        weights = counts.sum(axis=0) + TINY
        first, second = jnp.split(counts.T @ moments / weights[:, None], 2, axis=1)
        variance = jnp.where(active[:, None], jnp.maximum(second - first**2, floor), 1)
        return weights, Gaussian(first, variance)

    # The greatest Gumbel-perturbed log shares are a sample without replacement.
    order = jnp.argsort(-jnp.log(share) - jax.random.gumbel(key, share.shape, share.dtype))
    seeds = means[jnp.resize(order, (capacity,))]
    start = jnp.ones_like(seeds[:, 0]), Gaussian(seeds, jnp.ones_like(seeds))
    _, (mean, variance) = lax.fori_loop(0, _GMM_PASSES, em_pass, start)
    return Gaussian(mean[None], variance[None])
