"""The forward pass, and the backward pass as its gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax.hmm._trellis import (
    IMPOSSIBLE,
    Weights,
    arc_weights,
    check_shapes,
    finite,
    or_impossible,
    shifted,
)
from sdcjax.hmm.graph import Graph


class Posteriors(NamedTuple):
    """What an utterance says of each state. All zero if no path fits it."""

    log_likelihood: Float[Array, ""]
    occupancy: Float[Array, "frames states"]
    """The probability of being in each state at each frame; zero past the length."""
    stays: Float[Array, " states"]
    """The expected number of self-loops taken."""


def forward(
    log_likelihoods: Float[Array, "frames states"],
    graph: Graph,
    self_loop: Float[Array, " states"],
    length: Int[Array, ""] | int | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of the first `length` frames over all paths; -inf if there is none."""
    check_shapes(log_likelihoods, self_loop)
    return _forward(log_likelihoods, arc_weights(graph, self_loop), graph, length)


def forward_backward(
    log_likelihoods: Float[Array, "frames states"],
    graph: Graph,
    self_loop: Float[Array, " states"],
    length: Int[Array, ""] | int | None = None,
) -> Posteriors:
    """State posteriors and self-loop counts.

    The derivative of the log-likelihood by any log weight is the expected number of times that a
    path uses it, so the backward recursion is the transposed scan that `jax.grad` derives.
    """
    check_shapes(log_likelihoods, self_loop)
    total, (occupancy, counts) = jax.value_and_grad(_forward, argnums=(0, 1))(
        log_likelihoods, arc_weights(graph, self_loop), graph, length
    )
    return Posteriors(total, occupancy, jnp.zeros_like(self_loop).at[graph.states].add(counts.stay))


def _forward(
    log_likelihoods: Array, weights: Weights, graph: Graph, length: Array | int | None
) -> Array:
    frames = jnp.arange(len(log_likelihoods))
    live = frames < (len(frames) if length is None else length)
    emitted = finite(jnp.where(live[:, None], log_likelihoods, 0.0)).T[graph.states].T

    # Recomputing a step's few exponentials is quicker than storing them for every frame.
    @jax.checkpoint
    def step(alpha: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        first, live, emitted = frame
        scores = jnp.where(first, weights.initial, _sum_over_arcs(alpha, weights, graph)) + emitted
        scale = lax.stop_gradient(jnp.max(scores))
        return jnp.where(live, finite(scores - scale), alpha), jnp.where(live, scale, 0.0)

    nowhere = jnp.full_like(weights.initial, IMPOSSIBLE)
    alpha, scales = lax.scan(step, nowhere, (frames == 0, live, emitted))
    return or_impossible(jnp.sum(scales) + jax.nn.logsumexp(alpha + weights.final))


def _sum_over_arcs(alpha: Array, weights: Weights, graph: Graph) -> Array:
    """The log-sum-exp over the arcs into each node."""
    stay, advance = alpha + weights.stay, shifted(alpha) + weights.advance
    jump = alpha[graph.jump_from] + weights.jump
    peak = lax.stop_gradient(jnp.maximum(stay, advance).at[graph.jump_to].max(jump))
    total = jnp.exp(stay - peak) + jnp.exp(advance - peak)
    return peak + jnp.log(total.at[graph.jump_to].add(jnp.exp(jump - peak[graph.jump_to])))
