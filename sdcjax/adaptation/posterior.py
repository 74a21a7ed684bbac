"""Maximum a posteriori adaptation (Gauvain and Lee, 1994), for a CDHMM or an SDCHMM."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from sdcjax.adaptation._checks import check_stats
from sdcjax.emissions.model import HMM, Mixtures, keeping_graph
from sdcjax.emissions.stats import TINY, Moments, Stats, central_moments, prototype_moments


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MapOptions:
    """How many frames the present value of each parameter is worth. `math.inf` holds it fixed."""

    mean_prior: float = 10.0
    """For a Gaussian."""
    prototype_prior: float = 100.0
    """For the mean of a prototype, which many Gaussians share."""
    variance_prior: float = math.inf
    weight_prior: float = 50.0
    """For a state."""


@keeping_graph
@jax.jit
def map_adapt(model: HMM, stats: Stats, options: MapOptions | None = None) -> HMM:
    """Moves each parameter towards its estimate from `stats`, the further the more frames it has.

    An SDCHMM's prototypes pool the frames of the Gaussians linked to them, and its links stay.
    What has no frames keeps its value exactly, and so do the transitions.
    """
    options, emissions = options or MapOptions(), model.emissions
    check_stats(emissions, stats)
    heard = Moments(*(x.astype(emissions.means.dtype) for x in central_moments(stats)))
    if isinstance(emissions, Mixtures):
        count, seen, scatter = heard.count[..., None], heard.mean, heard.scatter
        mean_prior = options.mean_prior
    else:
        count, seen, scatter = prototype_moments(emissions, heard)
        mean_prior = options.prototype_prior

    def blend(old: Array, total: Array, count: Array, prior: float) -> Array:
        return old + (total - count * old) / jnp.maximum(count + prior, TINY)

    share, offset = count / jnp.maximum(count + mean_prior, TINY), seen - emissions.means
    means = emissions.means + share * offset
    # The prior's frames lie about the old mean, so they too spread further about the new one.
    scatter += count * (1 - share) * offset**2
    variances = blend(emissions.variances, scatter, count, options.variance_prior)

    visits = jnp.sum(heard.count, axis=1, keepdims=True)
    weights = blend(jnp.exp(emissions.log_weights), heard.count, visits, options.weight_prior)
    moves = jnp.isfinite(emissions.log_weights) & (visits > 0) & jnp.isfinite(options.weight_prior)
    emissions = emissions._replace(
        log_weights=jnp.where(moves, jnp.log(jnp.maximum(weights, TINY)), emissions.log_weights),
        means=means,
        variances=jnp.maximum(variances, 0.01 * emissions.variances),
    )
    return model._replace(emissions=emissions)
