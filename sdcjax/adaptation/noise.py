"""What added noise and a new channel do to Gaussians over cepstra, Δ and ΔΔ.

In each band of the filterbank powers add, so a Gaussian below the noise collapses onto it and one
above stays. This is the vector Taylor series of Moreno, Raj and Stern (ICASSP 1996). It has some 40
unknowns where an affine transform has 1,560, so seconds of speech are enough to find them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from sdcjax.emissions.model import Mixtures
from sdcjax.emissions.stats import TINY, Moments

_GAUSSIANS = 512
"""Only this many of the most heard are fitted."""
_STEPS, _LONGEST_STEP = 6, 4.0
_FLOOR = -6.0
"""The noise that the model is taken to hold already, in nats from each band's average level."""
_SOFTNESS = 2.2
"""Nats over which a mean sinks into the noise. It is above 1 since a Gaussian's frames spread."""
_DEVIATION, _BANDWIDTH = 3.0, 3.0
"""Of the prior on the noise's level, in nats, and of its correlation, in bands."""
_NOISE_FRAMES = 3.0
"""The frames that a narrow Gaussian of the model counts for in the noise's variance."""


class Filterbank(NamedTuple):
    """Linear maps between a third of the features and the bands' natural log powers."""

    to_bands: Float[ArrayLike, "cepstra bands"]
    to_cepstra: Float[ArrayLike, "bands cepstra"]


@jax.jit
def compensate(
    mixtures: Mixtures,
    heard: Moments,
    weights: Float[Array, "states components"],
    filterbank: Filterbank,
) -> Mixtures:
    """`mixtures` in the noise and channel that best explain the means that were `heard`.

    `weights` are the independent frames behind those. Without any, nothing changes.
    """
    live = jnp.isfinite(mixtures.log_weights).reshape(-1, 1, 1)
    to_bands, to_cepstra = (jnp.asarray(x, mixtures.means.dtype) for x in filterbank)
    cepstra, bands = to_bands.shape
    means, variances, seen, scatter = (
        x.reshape(-1, 3, cepstra) for x in (*mixtures[1:], heard.mean, heard.scatter)
    )
    typical = jnp.mean(variances, axis=0, where=live, keepdims=True)
    levels = _dot(means - jnp.mean(means, axis=0, where=live, keepdims=True), to_bands)
    weights, top = lax.top_k(weights.ravel(), min(_GAUSSIANS, weights.size))
    weights = weights[:, None, None]

    def move(levels: Array, unknowns: Array) -> tuple[Array, Array]:
        """How far the means go, and the share of each band that is now noise."""
        rise, channel = jnp.split(unknowns[None], [bands], axis=1)
        old = (_FLOOR - levels[:, 0]) / _SOFTNESS
        new = old + rise / _SOFTNESS
        masked = jax.nn.sigmoid(new) - jax.nn.sigmoid(old)
        static = _SOFTNESS * (jax.nn.softplus(new) - jax.nn.softplus(old))
        shifts = jnp.concatenate([static[:, None], -masked[:, None] * levels[:, 1:]], axis=1)
        return _dot(shifts, to_cepstra).at[:, 0].add(channel * jnp.sqrt(typical[:, 0])), masked

    def misfit(unknowns: Array) -> Array:
        errors = seen[top] - means[top] - move(levels[top], unknowns)[0]
        return jnp.ravel(errors * jnp.sqrt(weights / variances[top]))

    prior = jnp.asarray(_prior_precision(bands, cepstra), means.dtype)

    def gauss_newton(_: Array, unknowns: Array) -> Array:
        slopes = jax.jacfwd(misfit)(unknowns)
        gradient = _dot(misfit(unknowns), slopes) + _dot(prior, unknowns)
        step = jnp.linalg.solve(_dot(slopes.T, slopes) + prior, gradient)
        return unknowns - step / jnp.maximum(1, jnp.max(jnp.abs(step)) / _LONGEST_STEP)

    unknowns = lax.fori_loop(0, _STEPS, gauss_newton, jnp.zeros(len(prior), means.dtype))
    shifts, masked = move(levels, unknowns)

    # Speech and noise each give a feature variance through the bands that they fill.
    reach = to_cepstra**2 / jnp.sum(to_cepstra**2, axis=0, keepdims=True)
    speech = _dot((1 - masked) ** 2, reach)[:, None] * variances
    share = _dot(masked**2, reach)[:, None]
    spread = scatter[top] / jnp.maximum(heard.count.ravel()[top], TINY)[:, None, None]
    spread += (seen - means - shifts)[top] ** 2
    noise = narrow = typical / 2
    for _ in range(3):
        total = speech[top] + share[top] * noise
        votes = weights * share[top] * noise / total
        explained = noise * jnp.sum(votes * spread / total, axis=0, keepdims=True)
        frames = jnp.sum(votes, axis=0, keepdims=True)
        noise = (explained + _NOISE_FRAMES * narrow) / (frames + _NOISE_FRAMES)
    new = means + shifts, speech + share * noise
    return Mixtures(mixtures.log_weights, *(x.reshape(mixtures.means.shape) for x in new))


def _prior_precision(bands: int, cepstra: int) -> np.ndarray:
    """For the noise's rise in each band, which is smooth, and the channel in deviations."""
    apart = np.arange(bands)[:, None] - np.arange(bands)
    covariance = 0.5 + np.exp(-((apart / _BANDWIDTH) ** 2) / 2) + 0.05 * np.eye(bands)
    precision = np.eye(bands + cepstra)
    precision[:bands, :bands] = np.linalg.inv(_DEVIATION**2 * covariance)
    return precision


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
