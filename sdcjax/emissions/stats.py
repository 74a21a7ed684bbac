"""The sufficient statistics of one E-step. Every estimator is a function of these."""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sdcjax.emissions.model import SubspaceMixtures, feature_links

TINY = 1e-10
"""Keeps divisions by an occupancy finite."""


class Stats(NamedTuple):
    """Sums over frames, weighted by each Gaussian's posterior γ. `a + b` pools two sets.

    The moments are taken about zero, so features should be roughly centred: in float32 a variance
    loses two digits for every factor of ten between the features' mean and their deviation.
    """

    occupancy: Float[Array, "states components"]
    """Σ γ"""
    first: Float[Array, "states components features"]
    """Σ γ x"""
    second: Float[Array, "states components features"]
    """Σ γ x²"""
    stays: Float[Array, " states"]
    """How often each state's self-loop was taken."""
    log_likelihood: Float[Array, ""]
    frames: Float[Array, ""]

    def __add__(self, other: "Stats") -> "Stats":  # type: ignore[override]
        return jax.tree.map(operator.add, self, other)


def global_moments(stats: Stats) -> tuple[Float[Array, " features"], Float[Array, " features"]]:
    """The mean and variance of all frames. The variance is positive even for constant features."""
    total = jnp.maximum(jnp.sum(stats.occupancy), TINY)
    mean = jnp.sum(stats.first, axis=(0, 1)) / total
    return mean, jnp.maximum(jnp.sum(stats.second, axis=(0, 1)) / total - mean**2, 1e-6)


def pool_prototypes(
    emissions: SubspaceMixtures, stats: Stats
) -> tuple[Float[Array, "prototypes features"], ...]:
    """Occupancy, first and second moments, each summed over the Gaussians linked to a prototype."""
    index = feature_links(emissions), jnp.arange(emissions.stream_of.shape[0])
    zeros = jnp.zeros_like(emissions.means)
    occupancy = jnp.broadcast_to(stats.occupancy[..., None], stats.first.shape)
    return tuple(zeros.at[index].add(sums) for sums in (occupancy, stats.first, stats.second))
