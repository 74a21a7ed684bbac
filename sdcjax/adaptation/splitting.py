"""Splitting Gaussians by entropy (Bub and Höge, 1998), and merging others to pay for it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sdcjax.adaptation.evidence import Evidence
from sdcjax.emissions.model import Mixtures
from sdcjax.emissions.stats import TINY

_MIN_VARIANCE = 0.01
"""Of the Gaussian's own. A few frames that happen to agree are no reason to split."""
_MIN_MODE = 5.0
"""Fewer frames are outliers, not a mode."""
_CUT = -math.log2(1 - 2 / math.pi) / 2
"""The 0.73 bits gained by cutting one Gaussian in half, along one feature; other cuts gain less."""
_MARGIN = 2.0
"""Over √L, about two standard errors of the gain of such a cut, in bits."""
_VARIANCE_PRIOR = 100.0
"""The frames that a parent's variance counts for in its children's."""


def entropy_gain(
    mixtures: Mixtures, evidence: Evidence, simplified: Bool[Array, ""] | bool = False
) -> Float[Array, "states components"]:
    """The bits by which a split would lower each Gaussian's entropy, to compare with C or C′.

    The simplified gain is `Σ log₂(σ / σˢ)`, where σ is the frames' deviation over both modes and σˢ
    that within them, less what L frames gain by chance. It is zero unless that beats cutting a
    single Gaussian in two. The full gain takes off the bit that chooses between the children, and
    the cost of estimating twice the means from the same frames.
    """
    floor, frames = _MIN_VARIANCE * mixtures.variances, jnp.maximum(evidence.remembered, 1)
    ratio = jnp.maximum(evidence.variance, floor) / jnp.maximum(evidence.within, floor)
    estimation = ratio.shape[-1] / frames * math.log2(math.e) / 2
    gain = jnp.sum(jnp.log2(ratio), axis=-1) / 2 - estimation - _MARGIN / jnp.sqrt(frames)
    # Sub-means choose their frames, and so may gain over twice what a blind division would.
    lesser = frames * jnp.minimum(evidence.modes.share, 1 - evidence.modes.share)
    gain = jnp.where((gain > _CUT + 1.25 * estimation) & (lesser >= _MIN_MODE), gain, 0)
    return jnp.where(evidence.frames > 0, gain - jnp.where(simplified, 0, 1 + estimation), -jnp.inf)


def split(
    mixtures: Mixtures,
    parent: Bool[Array, "states components"],
    child: Bool[Array, "states components"],
    evidence: Evidence,
    keep_mean: Bool[Array, ""] | bool = False,
) -> Mixtures:
    """Divides each state's `parent`, if it has one, between its own place and `child`.

    The two take the modes' means and shares, and a variance nearer to that within the modes. With
    `keep_mean` they take the parent's mean and the frames', half the weight, and its variance.
    """
    source = jnp.arange(len(parent)), jnp.argmax(parent, axis=1)
    old, seen = jax.tree.map(lambda field: field[source], (mixtures, evidence))
    trust = (seen.remembered / (seen.remembered + _VARIANCE_PRIOR))[:, None]
    variances = old.variances + jnp.where(keep_mean, 0, trust * (seen.within - old.variances))
    share = jnp.where(keep_mean, 0.5, jnp.clip(seen.modes.share, TINY, 1 - 1e-6))
    means = jnp.where(keep_mean, jnp.stack([old.means, seen.mean]), seen.sub_means)
    for slots, part, mean in zip((parent, child), (1 - share, share), means, strict=True):
        mixtures = _put(mixtures, slots, Mixtures(old.log_weights + jnp.log(part), mean, variances))
    return mixtures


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
