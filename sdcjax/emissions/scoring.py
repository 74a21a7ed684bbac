"""The log-likelihood of each state at each frame, for either kind of emissions."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sdcjax.emissions import dense
from sdcjax.emissions.model import Emissions, as_mixtures
from sdcjax.errors import InputError


@jax.jit
def state_log_likelihoods(
    emissions: Emissions, features: Float[Array, "*batch frames features"]
) -> Float[Array, "*batch frames states"]:
    """log p(frame | state). A state whose components are all masked scores -inf."""
    if features.ndim < 2 or features.shape[-1] != emissions.means.shape[-1]:
        raise InputError(
            f"features has shape {features.shape}, but emissions needs "
            f"[..., frames, {emissions.means.shape[-1]}]"
        )
    *batch, width = features.shape
    frames = jnp.reshape(features, (math.prod(batch), width))
    scores = dense.log_sum_exp(dense.component_log_likelihoods(as_mixtures(emissions), frames), -1)
    return scores.reshape(*batch, scores.shape[-1])
