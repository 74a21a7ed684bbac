"""What the forward pass and the Viterbi search share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from sdcjax.errors import InputError
from sdcjax.hmm.graph import Graph

IMPOSSIBLE = -1e30
"""Stands in for -inf, whose differences and gradients are NaN."""


class Weights(NamedTuple):
    """A graph's log weights with the model's transition probabilities folded in."""

    initial: Float[Array, " nodes"]
    final: Float[Array, " nodes"]
    stay: Float[Array, " nodes"]
    advance: Float[Array, " nodes"]
    jump: Float[Array, " jumps"]


def finite(x: ArrayLike) -> Array:
    return jnp.maximum(x, IMPOSSIBLE)


def or_impossible(score: Array) -> Array:
    return jnp.where(score > IMPOSSIBLE / 2, score, -jnp.inf)


def shifted(x: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """Each node's predecessor on the diagonal."""
    return jnp.pad(x[:-1], (1, 0), constant_values=IMPOSSIBLE)


def _log(p: Array) -> Array:
    return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), IMPOSSIBLE)


def arc_weights(graph: Graph, self_loop: Float[Array, " states"]) -> Weights:
    stay = jnp.asarray(self_loop)[graph.states]
    leave = _log(1 - stay)
    return Weights(
        initial=finite(graph.initial),
        final=finite(graph.final + leave),
        stay=_log(stay),
        advance=finite(graph.advance + shifted(leave)),
        jump=finite(graph.jump + leave[graph.jump_from]),
    )


def check_shapes(log_likelihoods: Array, self_loop: Array) -> None:
    if jnp.ndim(log_likelihoods) != 2 or jnp.shape(log_likelihoods)[1:] != jnp.shape(self_loop):
        raise InputError(
            f"log_likelihoods {jnp.shape(log_likelihoods)} must be [frames, states] and "
            f"self_loop {jnp.shape(self_loop)} must be [states]; use jax.vmap for a batch"
        )
