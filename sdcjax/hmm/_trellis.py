"""What the forward pass and the Viterbi search share."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from sdcjax.errors import InputError
from sdcjax.hmm.graph import STOP, Graph
from sdcjax.sharding import varying_as

IMPOSSIBLE = -1e30
"""Stands in for -inf, whose differences and gradients are NaN."""


class Weights(NamedTuple):
    """A number for each way to start, end or move: its log weight, or how often it was taken."""

    initial: Float[Array, " nodes"]
    final: Float[Array, " nodes"]
    stay: Float[Array, " nodes"]
    advance: Float[Array, " nodes"]
    jump: Float[Array, " jumps"]


def finite(x: ArrayLike) -> Array:
    return jnp.maximum(x, IMPOSSIBLE)


def or_impossible(score: Array) -> Array:
    return jnp.where(score < IMPOSSIBLE / 2, -jnp.inf, score)


def shifted(x: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """Each node's predecessor on the diagonal."""
    return jnp.pad(x[:-1], (1, 0), constant_values=IMPOSSIBLE)


def _log(p: Array) -> Array:
    """NaN below zero, and a safe gradient at zero."""
    return jnp.where(p == 0, IMPOSSIBLE, jnp.log(jnp.where(p == 0, 1, p)))


def arc_weights(graph: Graph, self_loop: Float[Array, " states"], dtype: DTypeLike) -> Weights:
    """A graph's log weights with the model's transition probabilities folded in."""
    stay = of_states(self_loop, graph.states)
    leave = _log(1 - stay)
    weights = Weights(
        initial=jnp.asarray(graph.initial),
        final=jnp.where(graph.final == STOP, 0, graph.final + leave),
        stay=_log(stay),
        advance=graph.advance + shifted(leave),
        jump=graph.jump + leave[graph.jump_from],
    )
    return Weights(*(finite(field).astype(dtype) for field in weights))


def of_states(values: Float[Array, " states"], states: Int[ArrayLike, "..."]) -> Array:
    """`values[states]`. Under jit, where nothing can be raised, an unknown state gives NaN."""
    values = jnp.asarray(values, jnp.result_type(values, jnp.float32))
    return values.at[states].get(mode="fill", wrap_negative_indices=False)


def prepare(
    log_likelihoods: Float[Array, "frames states"],
    graph: Graph,
    self_loop: Float[Array, " states"],
    length: Int[Array, ""] | int | None,
) -> tuple[Array, Weights, Bool[Array, " frames"]]:
    """Checked arguments in one type of float: scores free of padding, weights, and real frames."""
    if jnp.ndim(log_likelihoods) != 2 or jnp.shape(log_likelihoods)[1:] != jnp.shape(self_loop):
        raise InputError(
            f"log_likelihoods {jnp.shape(log_likelihoods)} must be [frames, states] and "
            f"self_loop {jnp.shape(self_loop)} must be [states]; use jax.vmap for a batch"
        )
    frames = len(log_likelihoods)
    check_values(graph.states, self_loop, length, frames)
    dtype = jnp.result_type(log_likelihoods, self_loop, jnp.float32)
    live = jnp.arange(frames) < (frames if length is None else length)
    scores = finite(jnp.where(live[:, None], log_likelihoods, 0)).astype(dtype)
    return varying_as((scores, arc_weights(graph, self_loop, dtype), live), graph)


def nan_if_any(*arrays: Array) -> Float[Array, ""]:
    """Zero, or NaN if an array holds one. A search's maxima could drop it on the way."""
    found = functools.reduce(jnp.logical_or, (jnp.any(jnp.isnan(array)) for array in arrays))
    return jnp.where(found, jnp.nan, 0).astype(arrays[0].dtype)


def check_values(states: Any, self_loop: Any, lengths: Any, frames: int) -> None:
    """Refuses states, self-loops and lengths that are out of range. Traced ones cannot be read."""
    limits = (
        ("the graph's states", states, len(self_loop) - 1, "the model's last state"),
        ("self_loop", self_loop, 1, "as probabilities"),
        ("lengths", lengths, frames, "the number of frames"),
    )
    for name, values, most, reason in limits:
        if values is not None and not isinstance(values, jax.core.Tracer):
            values = np.asarray(values)
            if len(wrong := values[(values < 0) | (values > most)]):
                raise InputError(f"{name} must be from 0 to {most} ({reason}), not {wrong[0]}")


def is_dense(graph: Graph) -> bool:
    """Whether there are so many jumps that a matrix of all pairs of nodes is quicker."""
    return len(graph.jump) >= max(len(graph.states) ** 2 / 3, 16)


@jax.custom_batching.custom_vmap
def throughout(holds: Bool[Array, ""]) -> Bool[Array, ""]:
    """`holds`, for all that `vmap` maps over. On a batched condition `cond` would run both ways."""
    return holds


throughout.def_vmap(lambda size, batched, holds: (throughout(jnp.all(holds)), False))
