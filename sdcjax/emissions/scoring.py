"""The log-likelihood of each state at each frame, for any kind of emissions."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.emissions.model import Emissions, Mixtures, Scorer, SubspaceMixtures, select_states
from sdcjax.emissions.tiles import check_shapes
from sdcjax.errors import InputError


@functools.partial(jax.jit, static_argnames="exact")
def state_log_likelihoods(
    emissions: Scorer, features: Float[Array, "*batch frames features"], *, exact: bool = False
) -> Float[Array, "*batch frames states"]:
    """log p(frame | state). A state whose components are all masked scores -inf; NaN stays NaN.

    On a CPU, all but the smallest SDCHMMs are scored with a rounded table, to within about
    0.02 nats. `exact=True` keeps float32 throughout, and takes two to three times as long.
    """
    if isinstance(emissions, SubspaceMixtures):
        return emissions.state_log_likelihoods(features, exact)
    if isinstance(emissions, Mixtures):
        return emissions.state_log_likelihoods(features)
    return _score_own(emissions, features)


def selected_log_likelihoods(
    emissions: Scorer, features: Float[Array, "frames features"], states: Int[Array, " selected"]
) -> Float[Array, "frames selected"]:
    """The scores of `states` alone, without rounding. Gaussians of other states cost nothing."""
    if isinstance(emissions, Emissions):
        return state_log_likelihoods(select_states(emissions, states), features, exact=True)
    return state_log_likelihoods(emissions, features)[:, states]


def count_states(emissions: Scorer, features: Float[Any, "*batch frames features"]) -> int:
    """How many states `emissions` score. Nothing is computed."""
    if isinstance(emissions, Emissions):
        check_shapes(emissions, features)
        return len(emissions.log_weights)
    return state_log_likelihoods.eval_shape(emissions, features).shape[-1]


def _score_own(emissions: Scorer, features: Array) -> Array:
    name = type(emissions).__name__
    if not callable(getattr(emissions, "state_log_likelihoods", None)):
        raise InputError(f"emissions of type {name} need a method state_log_likelihoods(features)")
    frames = features.reshape(math.prod(features.shape[:-1]), features.shape[-1])
    scores = emissions.state_log_likelihoods(frames)
    if jnp.ndim(scores) != 2 or len(scores) != len(frames):
        raise InputError(
            f"{name}.state_log_likelihoods gave shape {jnp.shape(scores)} for features "
            f"{frames.shape}; it must give [frames, states]"
        )
    return scores.reshape(*features.shape[:-1], scores.shape[-1])
