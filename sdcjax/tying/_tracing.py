"""Lets one piece of code run on the host when its input is at hand, and in JAX when it is traced.

On the host it has float64, can refuse bad values, and compiles nothing but the steps that it calls.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sdcjax.errors import InputError
from sdcjax.progress import progress

State = TypeVar("State")

AnyArray = Any
"""A NumPy array on the host, or a JAX one where the input is traced."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf of `trees` is traced, else `numpy`."""
    return jnp if is_traced(*trees) else np


def require(condition: Any, message: str) -> None:
    """An `InputError` unless `condition` holds. A traced condition cannot be known, and passes."""
    if not is_traced(condition) and not condition:
        raise InputError(message)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, xs: Any, label: str, traced: bool
) -> tuple[State, Any]:
    """`lax.scan` with one number out of each step. On the host it shows its progress."""
    if traced:
        return lax.scan(step, state, xs)
    outputs = []
    for x in progress(xs, label):
        state, output = step(state, x)
        outputs.append(output)
    return state, np.array(outputs)


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State, traced: bool
) -> State:
    if traced:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def total(values: Any) -> Any:
    xp = namespace(values)
    return xp.sum(xp.asarray(values))


def bincount(bins: Any, weights: Any, length: int) -> Any:
    if is_traced(bins, weights):
        return jnp.bincount(bins, weights, length=length)
    return np.bincount(bins, weights, minlength=length)
