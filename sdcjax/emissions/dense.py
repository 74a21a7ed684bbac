"""Scores plain mixtures: a diagonal Gaussian's log density is linear in [x, x²]."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sdcjax.emissions.model import Mixtures

LOG_2PI = math.log(2 * math.pi)


def component_log_likelihoods(
    mixtures: Mixtures, features: Float[Array, "frames features"]
) -> Float[Array, "frames states components"]:
    """log(weight × density) of every Gaussian at every frame; -inf where it is masked."""
    log_weights, means, variances = mixtures
    live = ~jnp.isneginf(log_weights)[..., None]
    centre = jnp.sum(jnp.where(live, means, 0), axis=(0, 1)) / jnp.maximum(jnp.sum(live), 1)
    centre = jax.lax.stop_gradient(centre)
    means, features = means - centre, features - centre
    slopes = jnp.concatenate([means / variances, -0.5 / variances], axis=-1)
    offsets = log_weights - 0.5 * jnp.sum(means**2 / variances + jnp.log(variances) + LOG_2PI, -1)
    powers = jnp.concatenate([features, features**2], axis=-1)
    return offsets + jnp.einsum("td,smd->tsm", powers, slopes, precision="highest")


def log_sum_exp(scores: Array, axis: int) -> Array:
    """Like `jax.nn.logsumexp`, but where every term is -inf the gradient is zero, not NaN."""
    peak = jax.lax.stop_gradient(jnp.max(scores, axis))
    empty = jnp.isneginf(peak)
    total = jnp.sum(jnp.exp(scores - jnp.expand_dims(jnp.where(empty, 0, peak), axis)), axis)
    return peak + jnp.log(jnp.where(empty, 1, total))
