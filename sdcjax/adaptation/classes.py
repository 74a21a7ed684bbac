"""Regression classes: groups of similar states, as many as the adaptation speech can support."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from sdcjax.adaptation._checks import check_stats
from sdcjax.emissions.model import Emissions, Mixtures, as_mixtures
from sdcjax.emissions.stats import TINY, Stats

_STEPS = 6
_SHARPNESS = 6.0
"""Nats by which a membership falls over a Gaussian's usual squared distance to its class."""


@jax.jit(static_argnames="capacity")
def regression_classes(
    emissions: Emissions, stats: Stats, capacity: int = 16, min_frames: float = 1000.0
) -> Bool[Array, "capacity states"]:
    """A partition of the states, for `mllr`. The rows that are not needed mark no state.

    From one class, that with the most frames is cut in two by 2-means on the states' means, for as
    long as it has twice `min_frames`. States without frames go with those that they resemble.
    """
    check_stats(emissions, stats)
    mixtures, frames = as_mixtures(emissions), jnp.sum(stats.occupancy, axis=1)
    points = jnp.sum(jnp.exp(mixtures.log_weights)[..., None] * _standardised(mixtures), axis=1)

    def cut(row: Array, classes: Array) -> Array:
        sizes = jnp.sum(classes * frames[None], axis=1) * (jnp.sum(classes, axis=1) > 1)
        members = classes[jnp.argmax(sizes)]
        moved = _far_half(points, members) & (jnp.max(sizes) >= 2 * min_frames)
        return (classes & ~moved[None]).at[row].set(moved)

    return lax.fori_loop(1, capacity, cut, jnp.zeros((capacity, len(points)), bool).at[0].set(True))


@jax.jit
def soft_classes(mixtures: Mixtures, stats: Stats) -> Float[Array, "states components classes"]:
    """How far each Gaussian belongs to each of `regression_classes`, by its distance from them."""
    classes = regression_classes(mixtures, stats, min_frames=0.0)
    weights, points = jnp.exp(mixtures.log_weights)[..., None], _standardised(mixtures)
    shares = classes / jnp.maximum(jnp.sum(classes, axis=1, keepdims=True), 1)
    with jax.default_matmul_precision("highest"):
        centres = shares.astype(points.dtype) @ jnp.sum(weights * points, axis=1)
        lengths = jnp.where(jnp.any(classes, axis=1), jnp.sum(centres**2, axis=1), jnp.inf)
        distances = jnp.sum(points**2, -1, keepdims=True) - 2 * points @ centres.T
    distances += lengths[None, None]
    usual = jnp.mean(jnp.min(distances, axis=-1), where=jnp.isfinite(mixtures.log_weights))
    return jax.nn.softmax(-_SHARPNESS * distances / jnp.maximum(usual, 1e-2))


def _standardised(mixtures: Mixtures) -> Float[Array, "states components features"]:
    """The means about their average, in deviations of a typical Gaussian."""
    weights = jnp.exp(mixtures.log_weights)[..., None] / len(mixtures.means)
    centre, variance = (jnp.sum(weights * x, axis=(0, 1), keepdims=True) for x in mixtures[1:])
    return (mixtures.means - centre) / jnp.sqrt(variance)


def _far_half(
    points: Float[Array, "states features"], members: Bool[Array, " states"]
) -> Bool[Array, " states"]:
    """One of two clusters of the `members`. The first cut runs through their centre."""

    def centre(chosen: Array) -> Array:
        return jnp.sum(points * chosen[:, None], 0, keepdims=True) / (jnp.sum(chosen) + TINY)

    def beyond(origin: Array, direction: Array) -> Array:
        return members & (jnp.sum((points - origin) * direction, axis=1) > 0)

    def refine(_: Array, half: Array) -> Array:
        near, far = centre(members & ~half), centre(half)
        return beyond((near + far) / 2, far - near)

    offsets = points - centre(members)
    farthest = offsets[jnp.argmax(members * jnp.sum(offsets**2, axis=1))]
    return lax.fori_loop(0, _STEPS, refine, beyond(centre(members), farthest[None]))
