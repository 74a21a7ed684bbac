"""Gradient descent on Gaussians, with any Optax optimiser and any loss.

The optimiser sees how far each parameter has moved, in units in which one step size suits them
all. So variances stay positive, weights sum to one, and no result depends on a feature's scale.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from sdcjax.compiling import arrays_only, with_all_leaves
from sdcjax.emissions.dense import log_sum_exp
from sdcjax.emissions.model import Emissions
from sdcjax.names import named

if TYPE_CHECKING:
    import optax


@named("Moves")
class Moves(NamedTuple):
    log_weights: Array
    """In nats."""
    means: Array
    """In the standard deviations of the start."""
    log_variances: Array
    """In nats."""


@named("Descent")
class Descent(NamedTuple):
    start: PyTree
    """Emissions of either kind, or any pytree of emissions and arrays."""
    moves: PyTree
    """The optimiser's parameters: `Moves` in place of emissions, and other floats as they are."""
    optimiser_state: optax.OptState


def start_descent(start: PyTree, optimiser: optax.GradientTransformation) -> Descent:
    """The state before the first step."""
    start = jax.tree.map(jnp.asarray, arrays_only(start))
    moves = _each(_unmoved, start)
    return Descent(start, moves, optimiser.init(moves))


def descended(state: Descent) -> PyTree:
    """What is trained, as it now is."""
    return with_all_leaves(_each(_moved, state.start, state.moves))


def descent_step(
    state: Descent, loss: Callable[[Any], Array], optimiser: optax.GradientTransformation
) -> tuple[Descent, Float[Array, ""]]:
    """One step down `loss(emissions)`, and the loss before it. Links stay as they are."""
    import optax  # Importing it with the module would slow the start of every command.

    def at(moves: PyTree) -> Array:
        return loss(descended(state._replace(moves=moves)))

    value, gradient = jax.value_and_grad(at)(state.moves)
    # A line search asks for the loss itself; other optimisers ignore it.
    updates, optimiser_state = optax.with_extra_args_support(optimiser).update(
        gradient, state.optimiser_state, state.moves, value=value, grad=gradient, value_fn=at
    )
    return Descent(state.start, optax.apply_updates(state.moves, updates), optimiser_state), value


def _unmoved(start: Emissions | Array) -> Moves | Array | None:
    if isinstance(start, Emissions):
        return Moves(*map(jnp.zeros_like, start[:3]))
    return start if jnp.issubdtype(start.dtype, jnp.floating) else None


def _moved(start: Emissions | Array, moves: Any) -> Emissions | Array:
    if not isinstance(start, Emissions):
        return start if moves is None else moves
    log_weights = start.log_weights + moves.log_weights
    total = log_sum_exp(log_weights, axis=-1)[:, None]
    return start._replace(
        log_weights=log_weights - jnp.where(jnp.isneginf(total), 0, total),
        means=start.means + moves.means * jnp.sqrt(start.variances),
        variances=start.variances * jnp.exp(moves.log_variances),
    )


def _each(function: Callable[..., Any], start: PyTree, *rest: PyTree) -> PyTree:
    return jax.tree.map(function, start, *rest, is_leaf=lambda node: isinstance(node, Emissions))
