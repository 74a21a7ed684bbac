"""Where training starts, and how mixtures grow from there."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures, keeping_graph
from sdcjax.emissions.stats import is_constant
from sdcjax.errors import InputError

_OFFSET = 0.2
"""How far a split moves each child's mean, in standard deviations."""
_SELF_LOOP = 0.6


def flat_start(mean: ArrayLike, variance: ArrayLike, num_states: int) -> HMM:
    """A CDHMM whose states all have the same single Gaussian.

    A constant feature, whose variance is zero or mere rounding, gets a variance of one.
    """
    mean, variance = _gaussian(mean, variance)
    if mean.ndim > 1 or num_states < 1:
        raise InputError(
            f"mean {mean.shape} must be [features], and num_states ({num_states}) at least 1"
        )
    means, variances = (jnp.tile(x, (num_states, 1, 1)) for x in (mean, variance))
    mixtures = Mixtures(jnp.zeros((num_states, 1), mean.dtype), means, variances)
    return HMM(mixtures, jnp.full(num_states, _SELF_LOOP, mean.dtype))


def _gaussian(mean: ArrayLike, variance: ArrayLike) -> tuple[Array, Array]:
    mean, variance = jnp.asarray(mean), jnp.asarray(variance)
    dtype = jnp.result_type(mean, variance, jnp.float32)
    mean, variance = (x.astype(dtype) for x in jnp.broadcast_arrays(mean, variance))
    return mean, jnp.where(is_constant(mean, variance), 1, variance)


@jax.jit(static_argnames="capacity")
def split_mixtures(
    key: PRNGKeyArray, mixtures: Mixtures, targets: Int[ArrayLike, " states"], capacity: int
) -> Mixtures:
    """Splits each state's heaviest components until it has its target, at most doubling it.

    The result has room for `capacity` components, so that its shape need not change as it grows.
    """
    live = jnp.sum(jnp.isfinite(mixtures.log_weights), axis=1, keepdims=True)
    size = jnp.clip(jnp.reshape(targets, (-1, 1)), live, jnp.minimum(2 * live, capacity))
    slot = jnp.arange(capacity)[None]
    rank = slot % jnp.maximum(live, 1)
    parent = jnp.take_along_axis(jnp.argsort(-mixtures.log_weights, axis=1), rank, axis=1)
    states = jnp.arange(len(live))[:, None]
    log_weights, means, variances = (field[states, parent] for field in mixtures)

    splits = rank < size - live
    direction = jax.random.rademacher(key, means.shape, means.dtype)[states, rank]
    side = (jnp.where(slot < live, 1, -1) * splits).astype(means.dtype)
    return Mixtures(
        jnp.where(slot < size, log_weights - math.log(2) * abs(side), -jnp.inf),
        means + _OFFSET * side[..., None] * direction * jnp.sqrt(variances),
        variances,
    )


@keeping_graph
def tying_only(sdchmm: HMM, mean: ArrayLike, variance: ArrayLike) -> HMM:
    """An SDCHMM that keeps nothing of `sdchmm` but its streams, its links and their number.

    All prototypes are alike and the weights uniform, so its first E-step shares each frame equally
    among a state's components. That is the bootstrap of direct training.
    """
    emissions = sdchmm.emissions
    if not isinstance(emissions, SubspaceMixtures):
        raise InputError("a CDHMM has no tying structure: convert it to an SDCHMM first")
    live = jnp.isfinite(emissions.log_weights)
    dtype = jnp.result_type(emissions.means)
    means, variances = (
        jnp.full(emissions.means.shape, x, dtype) for x in _gaussian(mean, variance)
    )
    weights = live.astype(dtype) / jnp.maximum(jnp.sum(live, axis=1, keepdims=True, dtype=dtype), 1)
    blank = emissions._replace(log_weights=jnp.log(weights), means=means, variances=variances)
    return HMM(blank, jnp.full(len(live), _SELF_LOOP, dtype))
