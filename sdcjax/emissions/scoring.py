"""The log-likelihood of each state at each frame, for any kind of emissions."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.compiling import jit_any
from sdcjax.emissions.model import Emissions, Mixtures, Scorer, SubspaceMixtures, select_states
from sdcjax.emissions.tiles import check_shapes
from sdcjax.errors import InputError
from sdcjax.sharding import on_shards


@functools.partial(jit_any, static_argnames="exact")
def state_log_likelihoods(
    emissions: Scorer, features: Float[Array, "*batch frames features"], *, exact: bool = False
) -> Float[Array, "*batch frames states"]:
    """log p(frame | state). A state whose components are all masked scores -inf; NaN stays NaN.

    On a CPU, all but the smallest SDCHMMs are scored with a rounded table, to within about
    0.02 nats. `exact=True` keeps float32 throughout, and takes two to three times as long.
    """
    return on_shards(lambda model, x: (None, _score(model, x, exact)), emissions, features)[1]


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
    return jax.eval_shape(functools.partial(state_log_likelihoods, emissions), features).shape[-1]


def _score(emissions: Scorer, features: Array, exact: bool) -> Array:
    if isinstance(emissions, SubspaceMixtures):
        return emissions.state_log_likelihoods(features, exact)
    if isinstance(emissions, Mixtures):
        return emissions.state_log_likelihoods(features)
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
