"""Splitting Gaussians by entropy (Bub and Höge, 1998), and merging others to pay for it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sdcjax.emissions.model import Mixtures
from sdcjax.emissions.stats import TINY

_MIN_VARIANCE = 0.01
"""Of the Gaussian's own. A few frames that happen to agree are no reason to split."""


class Evidence(NamedTuple):
    """The frames that each Gaussian has been given since it was last split."""

    frames: Float[Array, "states components"]
    mean: Float[Array, "states components features"]
    variance: Float[Array, "states components features"]


def entropy_gain(
    mixtures: Mixtures, evidence: Evidence, simplified: Bool[Array, ""] | bool = False
) -> Float[Array, "states components"]:
    """The bits by which a split would lower each Gaussian's entropy, to compare with C or C′.

    The simplified gain is `Σ log₂(σ / σˢ)`, where σ is the frames' deviation about the Gaussian's
    mean and σˢ that about their own. The full gain takes off the bit that chooses between the
    children, and the cost of estimating twice the means from the same frames.
    """
    variance = jnp.maximum(evidence.variance, _MIN_VARIANCE * mixtures.variances)
    ratio = 1 + (evidence.mean - mixtures.means) ** 2 / variance
    gain = jnp.sum(jnp.log2(ratio), axis=-1) / 2
    cost = 1 + ratio.shape[-1] / jnp.maximum(evidence.frames, TINY) * math.log2(math.e) / 2
    return jnp.where(evidence.frames > 0, gain - jnp.where(simplified, 0, cost), -jnp.inf)


def split(
    mixtures: Mixtures,
    parent: Bool[Array, "states components"],
    child: Bool[Array, "states components"],
    means: Float[Array, "states components features"],
) -> Mixtures:
    """Copies each state's `parent`, if it has one, to `child`, with half the weight.

    The parent keeps its mean and the child takes the parent's row of `means`.
    """
    source = jnp.arange(len(parent)), jnp.argmax(parent, axis=1)
    log_weights = mixtures.log_weights - math.log(2) * parent
    copies = log_weights, means, mixtures.variances
    halved = mixtures._replace(log_weights=log_weights)
    return _put(halved, child, Mixtures(*(field[source] for field in copies)))


def cheapest_pairs(
    mixtures: Mixtures, allowed: Bool[Array, "states components"]
) -> tuple[Float[Array, " states"], Int[Array, " states"], Int[Array, " states"]]:
    """Each state's least loss from merging two `allowed` Gaussians, in nats a frame, and the two.

    The loss is infinite for a state that has no such pair.
    """
    first, second = np.triu_indices(allowed.shape[1], 1)

    def cheapest(state: tuple[Mixtures, Array]) -> tuple[Array, Array, Array]:
        gaussians, free = state
        a, b = (Mixtures(*(field[side] for field in gaussians)) for side in (first, second))
        apart = _entropy(gaussians)
        loss = _entropy(_moment_matched(a, b)) - apart[first] - apart[second]
        loss = jnp.where(free[first] & free[second], loss, jnp.inf)
        best = jnp.argmin(loss)
        return loss[best], jnp.asarray(first)[best], jnp.asarray(second)[best]

    return jax.lax.map(cheapest, (mixtures, allowed))


def merge(
    mixtures: Mixtures,
    kept: Bool[Array, "states components"],
    dropped: Bool[Array, "states components"],
) -> Mixtures:
    """Merges each state's `dropped` Gaussian, if it has one, into `kept`, by matching moments."""
    states = jnp.arange(len(kept))
    a, b = (
        Mixtures(*(field[states, jnp.argmax(side, axis=1)] for field in mixtures))
        for side in (kept, dropped)
    )
    merged = _put(mixtures, kept, _moment_matched(a, b))
    return merged._replace(log_weights=jnp.where(dropped, -jnp.inf, merged.log_weights))


def _moment_matched(a: Mixtures, b: Mixtures) -> Mixtures:
    log_weights = jnp.logaddexp(a.log_weights, b.log_weights)
    share = jnp.exp(b.log_weights - jnp.maximum(log_weights, -1e30))[..., None]
    gap = b.means - a.means
    variances = (1 - share) * a.variances + share * b.variances + share * (1 - share) * gap**2
    return Mixtures(log_weights, a.means + share * gap, variances)


def _entropy(gaussians: Mixtures) -> Array:
    """Times the weight, and up to a constant that cancels in a merge."""
    return jnp.exp(gaussians.log_weights) * jnp.sum(jnp.log(gaussians.variances), axis=-1) / 2


def _put(mixtures: Mixtures, slots: Bool[Array, "states components"], new: Mixtures) -> Mixtures:
    """Writes each state's one Gaussian of `new` where `slots` says."""
    return Mixtures(
        jnp.where(slots, new.log_weights[:, None], mixtures.log_weights),
        jnp.where(slots[..., None], new.means[:, None], mixtures.means),
        jnp.where(slots[..., None], new.variances[:, None], mixtures.variances),
    )
