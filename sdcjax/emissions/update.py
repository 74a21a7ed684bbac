"""The M-step, for a CDHMM and for an SDCHMM whose links stay as they are."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.emissions.stats import TINY, Stats, global_moments, pool_prototypes
from sdcjax.errors import InputError

PARAMETERS = ("weights", "means", "variances", "transitions")

_MIN_WEIGHT = 1e-5
"""A component that missed one training set may still serve another."""
_MIN_TRANSITION = 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UpdateOptions:
    """How statistics become parameters. The defaults give maximum likelihood."""

    variance_floor: float = 0.01
    """No variance falls below this fraction of the global variance."""
    min_occupancy: float = 1e-3
    """A Gaussian, prototype or state with fewer frames keeps its value."""
    weight_prior: float = 0.0
    """Frames added to each mixture weight, and to staying in and to leaving each state."""
    variance_prior: float = 0.0
    """Frames, of the average variance within a state, added to each variance."""
    fixed: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    """What to leave as it is: any of "weights", "means", "variances" and "transitions"."""

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.fixed) - set(PARAMETERS)):
            raise InputError(f"cannot hold {unknown} fixed: choose from {', '.join(PARAMETERS)}")


class UpdateInfo(NamedTuple):
    log_likelihood: Float[Array, ""]
    """Per frame, of the model that gave the statistics."""
    frames: Float[Array, ""]
    starved: Int[Array, ""]
    """The Gaussians or prototypes that had no data and kept their values."""


@jax.jit
def update(
    model: HMM, stats: Stats, options: UpdateOptions | None = None
) -> tuple[HMM, UpdateInfo]:
    """Re-estimates `model` from its statistics.

    An SDCHMM's prototypes pool the statistics of all Gaussians linked to them (Mak and Bocchieri,
    2001). Nothing else sets it apart from a CDHMM.
    """
    options = options or UpdateOptions()
    emissions = model.emissions
    if stats.occupancy.shape != emissions.log_weights.shape:
        raise InputError(
            f"stats has {stats.occupancy.shape} states and components, "
            f"but model has {emissions.log_weights.shape}"
        )
    live = jnp.isfinite(emissions.log_weights)
    if isinstance(emissions, Mixtures):
        count, first, second = stats.occupancy[..., None], stats.first, stats.second
        starved = jnp.sum(live & (stats.occupancy < options.min_occupancy))
    else:
        count, first, second = pool_prototypes(emissions, stats)
        widths = jnp.sum(emissions.stream_of[:, None] == emissions.stream_of, axis=1)
        starved = jnp.round(jnp.sum((count < options.min_occupancy) / widths)).astype(int)

    seen = count >= options.min_occupancy
    means = first / jnp.maximum(count, TINY)
    means = emissions.means if "means" in options.fixed else means
    scatter = second - 2 * means * first + count * means**2
    variances = scatter + options.variance_prior * _within_state_variance(stats)
    variances /= jnp.maximum(count + options.variance_prior, TINY)
    variances = jnp.maximum(variances, options.variance_floor * global_moments(stats)[1])

    visits = jnp.sum(stats.occupancy, axis=1)
    visited = visits >= options.min_occupancy
    counts = stats.occupancy + options.weight_prior
    counts = jnp.where(live, jnp.maximum(counts, _MIN_WEIGHT * visits[:, None]), 0)
    log_weights = jnp.log(counts / jnp.maximum(jnp.sum(counts, axis=1, keepdims=True), TINY))
    stay = (stats.stays + options.weight_prior) / (visits + 2 * options.weight_prior + TINY)
    stay = jnp.clip(stay, _MIN_TRANSITION, 1 - _MIN_TRANSITION)

    def choose(name: str, enough: Array, new: Array, old: Array) -> Array:
        return old if name in options.fixed else jnp.where(enough, new, old)

    emissions = emissions._replace(
        log_weights=choose("weights", visited[:, None], log_weights, emissions.log_weights),
        means=choose("means", seen, means, emissions.means),
        variances=choose("variances", seen, variances, emissions.variances),
    )
    info = UpdateInfo(stats.log_likelihood / jnp.maximum(stats.frames, TINY), stats.frames, starved)
    return HMM(emissions, choose("transitions", visited, stay, model.self_loop)), info


def _within_state_variance(stats: Stats) -> Float[Array, " features"]:
    count, first = jnp.sum(stats.occupancy, axis=1), jnp.sum(stats.first, axis=1)
    scatter = jnp.sum(stats.second, axis=1) - first**2 / jnp.maximum(count, TINY)[:, None]
    return jnp.sum(scatter, axis=0) / jnp.maximum(jnp.sum(count), TINY)
