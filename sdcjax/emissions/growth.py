"""Where training starts, and how mixtures grow from there."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures
from sdcjax.errors import InputError

_OFFSET = 0.2
"""How far a split moves each child's mean, in standard deviations."""
_SELF_LOOP = 0.6


def flat_start(mean: ArrayLike, variance: ArrayLike, num_states: int) -> HMM:
    """A CDHMM whose states all have the same single Gaussian."""
    means, variances = (
        jnp.tile(jnp.asarray(x, jnp.float32), (num_states, 1, 1)) for x in (mean, variance)
    )
    log_weights = jnp.zeros((num_states, 1), jnp.float32)
    return HMM(
        Mixtures(log_weights, means, variances), jnp.full(num_states, _SELF_LOOP, jnp.float32)
    )


@jax.jit(static_argnames="capacity")
def split_mixtures(
    key: PRNGKeyArray, mixtures: Mixtures, targets: Int[ArrayLike, " states"], capacity: int
) -> Mixtures:
    """Splits each state's heaviest components until it has its target, at most doubling it.

    The result has room for `capacity` components, so that its shape need not change as it grows.
    """
    live = jnp.sum(jnp.isfinite(mixtures.log_weights), axis=1, keepdims=True)
    size = jnp.clip(jnp.asarray(targets)[..., None], live, jnp.minimum(2 * live, capacity))
    slot = jnp.arange(capacity)
    rank = slot % jnp.maximum(live, 1)
    parent = jnp.take_along_axis(jnp.argsort(-mixtures.log_weights, axis=1), rank, axis=1)
    states = jnp.arange(len(live))[:, None]
    log_weights, means, variances = (field[states, parent] for field in mixtures)

    splits = rank < size - live
    direction = jax.random.rademacher(key, means.shape, means.dtype)[states, rank]
    side = jnp.where(slot < live, 1, -1) * splits
    return Mixtures(
        jnp.where(slot < size, log_weights - jnp.log(2) * splits, -jnp.inf),
        means + _OFFSET * side[..., None] * direction * jnp.sqrt(variances),
        variances,
    )


def tying_only(sdchmm: HMM, mean: ArrayLike, variance: ArrayLike) -> HMM:
    """An SDCHMM that keeps nothing of `sdchmm` but its streams, its links and their number.

    All prototypes are alike and the weights uniform, so its first E-step shares each frame equally
    among a state's components. That is the bootstrap of direct training.
    """
    emissions = sdchmm.emissions
    if not isinstance(emissions, SubspaceMixtures):
        raise InputError("a CDHMM has no tying structure: convert it to an SDCHMM first")
    live = jnp.isfinite(emissions.log_weights)
    blank = emissions._replace(
        log_weights=jnp.log(live / jnp.maximum(jnp.sum(live, axis=1, keepdims=True), 1)),
        means=jnp.full(emissions.means.shape, mean, jnp.float32),
        variances=jnp.full(emissions.means.shape, variance, jnp.float32),
    )
    return HMM(blank, jnp.full(len(live), _SELF_LOOP, jnp.float32))
