"""The Gaussians that get clustered: their weights, their moments, and the features' scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax.emissions.model import (
    HMM,
    Emissions,
    Mixtures,
    SubspaceMixtures,
    as_mixtures,
    hmm_of,
    keeping_graph,
)
from sdcjax.emissions.stats import TINY, Moments, Stats, from_moments, is_constant
from sdcjax.errors import InputError
from sdcjax.tying.distances import Gaussian

PRIOR_FRAMES = 1.0
"""Frames drawn from each Gaussian itself and added to its statistics.

A Gaussian that saw a frame or none is then linked by its parameters, not by noise.
"""

_STAND_IN_FRAMES = 1000.0


def gaussian_emissions(model: HMM) -> Emissions:
    """The model's emissions, or an `InputError` if they are of a user's own kind."""
    if not isinstance(emissions := hmm_of(model).emissions, Mixtures | SubspaceMixtures):
        raise InputError(f"this needs Gaussian mixtures, not {type(emissions).__name__} emissions")
    return emissions


@keeping_graph
def stand_in_stats(model: HMM) -> Stats:
    """Statistics for a model without its data: as if every state had emitted 1,000 frames."""
    log_weights, means, variances = map(jnp.asarray, as_mixtures(gaussian_emissions(model)))
    occupancy = _STAND_IN_FRAMES * jnp.exp(log_weights)
    stats = from_moments(Moments(occupancy, means, occupancy[..., None] * variances))
    return stats._replace(stays=occupancy.sum(axis=1) * model.self_loop)


def weighted_gaussians(
    emissions: Emissions,
    occupancy: Float[Array, "states components"] | None,
    seen: Moments | None = None,
    prior_frames: float = PRIOR_FRAMES,
) -> tuple[Float[Array, " gaussians"], Gaussian]:
    """Shares of the occupancy, and the Gaussians of the model, refitted to any frames `seen`.

    A masked Gaussian has no share, and the moments of an unmasked one in place of its own.
    """
    log_weights, means, variances = as_mixtures(emissions)
    live = ~jnp.isneginf(log_weights).ravel()
    rows, dtype = jnp.where(live, jnp.arange(live.size), jnp.argmax(live)), float_type(emissions)

    def unmasked(values: Array) -> Array:
        return jnp.asarray(values, dtype).reshape(live.size, -1)[rows]

    gaussians, prior = (
        Gaussian(unmasked(means), unmasked(variances)),
        jnp.maximum(prior_frames, TINY),
    )
    count = unmasked(_STAND_IN_FRAMES * jnp.exp(log_weights) if occupancy is None else occupancy)
    if seen is not None:
        frames = Moments(jnp.where(live[:, None], count, 0), *map(unmasked, seen[1:]))
        gaussians = _refitted(gaussians, frames, prior)
    weights = jnp.where(live, count[:, 0] + prior, 0).astype(dtype)
    return weights / weights.sum(), gaussians


def float_type(emissions: Emissions) -> np.dtype:
    """That of the SDCHMM which is made of `emissions`."""
    return jnp.result_type(np.float32, emissions.means)


class Scale(NamedTuple):
    """The global mean and variance, which clustering maps to 0 and 1."""

    mean: Float[Array, "1 features"]
    variance: Float[Array, "1 features"]

    @classmethod
    def of(cls, share: Float[Array, " gaussians"], gaussians: Gaussian) -> "Scale":
        # Sums about one of the means are exact for a constant feature, whatever its offset.
        origin = gaussians.mean[jnp.argmax(share)][None]
        mean = origin + average(share, gaussians.mean - origin)
        return cls(mean, average(share, gaussians.variance + (gaussians.mean - mean) ** 2))

    def project(
        self, gaussians: Gaussian, table: Int[Array, "streams width"], dtype: Any = np.float32
    ) -> Gaussian:
        """Scaled, and laid out as [streams, rows, width]. Padding is the same for every row."""

        def lay_out(values: Array, padding: float) -> Array:
            padded = jnp.pad(values.astype(dtype).T, ((0, 1), (0, 0)), constant_values=padding)
            return padded[table].mT

        return Gaussian(
            lay_out((gaussians.mean - self.mean) / jnp.sqrt(self.variance), 0),
            lay_out(gaussians.variance / self.variance, 1),
        )

    def restore(self, projected: Gaussian, table: Int[Array, "streams width"]) -> Gaussian:
        """The inverse of `project`."""
        stream, place = locate(table, self.mean.size)
        mean, variance = (jnp.asarray(x)[stream, :, place].T for x in projected)
        return Gaussian(mean * jnp.sqrt(self.variance) + self.mean, variance * self.variance)


def locate(table: Int[Array, "streams width"], dimension: int) -> tuple[Array, Array]:
    """The stream of each feature, and its place there."""
    return jnp.divmod(jnp.argsort(table.ravel())[-dimension:], table.shape[1])


def average(
    share: Float[Array, " rows"], values: Float[Array, "rows features"]
) -> Float[Array, "1 features"]:
    """`share @ values`, which an accelerator would round to a few digits."""
    return (share[:, None] * values).sum(axis=0, keepdims=True)


def _refitted(gaussians: Gaussian, seen: Moments, prior: Array) -> Gaussian:
    """The moments of the frames `seen`, pooled with `prior` frames of `gaussians`."""
    part = seen.count / (seen.count + prior)
    shift = seen.mean - gaussians.mean
    within = seen.scatter / jnp.maximum(seen.count, TINY)
    variance = part * within + (1 - part) * (gaussians.variance + part * shift**2)
    # Frames say nothing about the variance of a constant feature: each refit would shrink it.
    frames = Scale.of(seen.count[:, 0] / (seen.count.sum() + TINY), Gaussian(seen.mean, within))
    variance = jnp.where(is_constant(*frames), gaussians.variance, variance)
    return Gaussian(gaussians.mean + part * shift, variance)
