"""The M-step, for a CDHMM and for an SDCHMM whose links stay as they are."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.emissions.model import HMM, Emissions, Mixtures, check_gaussian, keeping_graph
from sdcjax.emissions.stats import (
    TINY,
    Moments,
    Stats,
    central_moments,
    is_constant,
    pool_over,
    prototype_moments,
)
from sdcjax.errors import InputError
from sdcjax.names import named
from sdcjax.records import Record

PARAMETERS = ("weights", "means", "variances", "transitions")

_MIN_WEIGHT = 1e-5
"""A component that missed one training set may still serve another."""
UNSEEN = 1e-30
"""The probability of a transition that was allowed but never taken. Zero would forbid it."""
_MOST_SPREAD = 100
"""The floor is a share of at most this many times the variance that is usual within a Gaussian."""


@named("UpdateOptions")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UpdateOptions:
    """How statistics become parameters. The defaults give maximum likelihood above the floor."""

    variance_floor: float = 0.01
    """No variance falls below this fraction of the global variance.

    Where outliers or distant states make that over 100 times the variance within most Gaussians,
    it is a fraction of 100 times theirs, so that it does not flatten them.
    """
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


@named("UpdateInfo")
@dataclasses.dataclass(frozen=True)
class UpdateInfo(Record):
    """What an update saw. It unpacks into its first three fields."""

    log_likelihood: Float[Array, ""]
    """Per frame counted, of the model that gave the statistics; -inf if all were skipped."""
    frames: Float[Array, ""]
    starved: Int[Array, ""]
    """The Gaussians or prototypes that had no data and kept their values."""
    _: dataclasses.KW_ONLY
    skipped: Float[Array, ""] | float = 0.0
    """The sequences that no path fits."""


@keeping_graph
@jax.jit
def update(
    model: HMM, stats: Stats, options: UpdateOptions | None = None
) -> tuple[HMM, UpdateInfo]:
    """Re-estimates `model` from its statistics.

    An SDCHMM's prototypes pool the statistics of all Gaussians linked to them (Mak and Bocchieri,
    2001). Nothing else sets it apart from a CDHMM. A self-loop of 0 or 1 is structure, and stays.
    """
    options = options or UpdateOptions()
    emissions = check_gaussian(model.emissions)
    shape = *emissions.log_weights.shape, emissions.means.shape[-1]
    if stats.first.shape != shape:
        raise InputError(
            f"stats has {stats.first.shape} states, components and features, but model has {shape}"
        )
    means, variances, starved = _gaussians(emissions, central_moments(stats), options)

    def choose(name: str, new: Array, old: Array) -> Array:
        return old if name in options.fixed else new.astype(jnp.result_type(old, jnp.float32))

    emissions = emissions._replace(
        log_weights=choose("weights", _weights(emissions, stats, options), emissions.log_weights),
        means=choose("means", means, emissions.means),
        variances=choose("variances", variances, emissions.variances),
    )
    self_loop = choose("transitions", _self_loop(model.self_loop, stats, options), model.self_loop)
    per_frame = stats.log_likelihood / jnp.maximum(stats.frames, TINY)
    per_frame = jnp.where((stats.frames == 0) & (stats.skipped > 0), -jnp.inf, per_frame)
    info = UpdateInfo(per_frame, stats.frames, starved, skipped=stats.skipped)
    return HMM(emissions, self_loop), info


def _gaussians(
    emissions: Emissions, moments: Moments, options: UpdateOptions
) -> tuple[Array, Array, Int[Array, ""]]:
    """New means and variances, and how many Gaussians or prototypes keep their old ones."""
    states = pool_over(moments, 1)
    whole = pool_over(states._replace(count=states.count[..., 0]), 0)
    frames = jnp.maximum(whole.count, TINY)
    overall = whole.mean, whole.scatter / frames, jnp.sum(states.scatter, 0, keepdims=True) / frames
    if isinstance(emissions, Mixtures):
        count, means, scatter = moments._replace(count=moments.count[..., None])
        live = jnp.isfinite(emissions.log_weights)[..., None]
        starved = jnp.sum(live & (count < options.min_occupancy))
        narrowest = jnp.min(emissions.variances, (0, 1), keepdims=True, initial=jnp.inf, where=live)
    else:
        count, means, scatter = prototype_moments(emissions, moments)
        overall = overall[0][0], overall[1][0], overall[2][0]
        widths = jnp.sum(emissions.stream_of[:, None] == emissions.stream_of[None], axis=1)
        starved = jnp.round(jnp.sum((count < options.min_occupancy) / widths[None])).astype(int)
        narrowest = jnp.min(emissions.variances, axis=0, keepdims=True)
    global_mean, global_variance, within_state = overall

    if "means" in options.fixed:
        scatter += count * (means - emissions.means) ** 2
    variances = scatter + options.variance_prior * within_state
    variances /= jnp.maximum(count + options.variance_prior, TINY)
    floor = _floor(count, scatter, emissions.variances, global_variance, options.variance_floor)
    dtype = jnp.result_type(emissions.means, jnp.float32)
    rounding = (jnp.finfo(dtype).eps * means) ** 2
    variances = jnp.maximum(variances, floor)
    # A constant feature has no variance to learn. Made alike in all Gaussians, it favours none.
    constant = is_constant(global_mean, global_variance, dtype)
    means = jnp.where(constant, global_mean, means)
    variances = jnp.maximum(variances, jnp.where(constant, narrowest, rounding))
    unseen = count < options.min_occupancy
    return (
        jnp.where(unseen, emissions.means, means),
        jnp.where(unseen, emissions.variances, variances),
        starved,
    )


def _floor(count: Array, scatter: Array, old: Array, overall: Array, share: float) -> Array:
    """Each feature's least variance: a `share` of the `overall` one, unless that is too coarse.

    It is if the Gaussians of a third of the frames ask for less. One that is collapsing onto a
    single value asks to stay as it is, or a feature of a few levels would lose its floor.
    """
    total = functools.partial(jnp.sum, axis=tuple(range(old.ndim - 1)), keepdims=True)
    within = scatter / jnp.maximum(count, TINY)
    asked = jnp.where(within > old / 100, share * _MOST_SPREAD * within, old)
    lower = (asked < share * overall) & (asked > 0)
    votes = jnp.where(lower, count, 0)
    agreed = total(votes * jnp.log(jnp.where(lower, asked, 1))) / jnp.maximum(total(votes), TINY)
    return jnp.where(3 * total(votes) > total(count), jnp.exp(agreed), share * overall)


def _weights(emissions: Emissions, stats: Stats, options: UpdateOptions) -> Array:
    visits = jnp.sum(stats.occupancy, axis=1, keepdims=True)
    kept = (visits < options.min_occupancy) | jnp.isneginf(emissions.log_weights)
    counts = jnp.maximum(stats.occupancy + options.weight_prior, _MIN_WEIGHT * visits)
    total = jnp.maximum(jnp.sum(counts, axis=1, keepdims=True, where=~kept), TINY)
    return jnp.where(kept, emissions.log_weights, jnp.log(jnp.where(kept, 1, counts / total)))


def _self_loop(old: Array, stats: Stats, options: UpdateOptions) -> Array:
    chances = jnp.sum(stats.occupancy, axis=1) - stats.stops
    kept = (chances < options.min_occupancy) | (old == 0) | (old == 1)
    prior = options.weight_prior
    new = (stats.stays + prior) / jnp.where(kept, 1, chances + 2 * prior)
    return jnp.where(kept, old, jnp.clip(new, UNSEEN, 1 - jnp.finfo(jnp.float32).epsneg))
