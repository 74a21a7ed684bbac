"""The forward pass, and the backward pass as its gradient."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sdcjax.hmm._trellis import (
    IMPOSSIBLE,
    Weights,
    finite,
    is_dense,
    nan_if_any,
    or_impossible,
    prepare,
    shifted,
    throughout,
)
from sdcjax.hmm.graph import Graph

_HEADROOM = 16.0
"""Both factors of a matrix product are raised by this many nats, away from underflow."""
_LEAST_WEIGHT = math.log(1e-38)
"""With no transition less likely, what still underflows cannot matter. EM leaves none below it."""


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
    return _forward(*prepare(log_likelihoods, graph, self_loop, length), graph)


def forward_backward(
    log_likelihoods: Float[Array, "frames states"],
    graph: Graph,
    self_loop: Float[Array, " states"],
    length: Int[Array, ""] | int | None = None,
) -> Posteriors:
    """State posteriors and self-loop counts."""
    total, occupancy, counts = expected_counts(log_likelihoods, graph, self_loop, length)
    stays = jax.ops.segment_sum(counts.stay, graph.states, len(self_loop))
    return Posteriors(total, occupancy, stays)


def expected_counts(
    log_likelihoods: Float[Array, "frames states"],
    graph: Graph,
    self_loop: Float[Array, " states"],
    length: Int[Array, ""] | int | None = None,
) -> tuple[Float[Array, ""], Float[Array, "frames states"], Weights]:
    """The log-likelihood, the state posteriors, and how often a path takes each arc.

    The derivative of the log-likelihood by any log weight is the expected number of times that a
    path uses it, so the backward recursion is the transposed scan that `jax.grad` derives.
    """
    scores, weights, live = prepare(log_likelihoods, graph, self_loop, length)
    total, (occupancy, counts) = jax.value_and_grad(_forward, (0, 1))(scores, weights, live, graph)
    return total, occupancy, counts


def _forward(scores: Array, weights: Weights, live: Bool[Array, " frames"], graph: Graph) -> Array:
    emitted = scores.T[graph.states].T

    def run(propagate: Callable[[Array], Array]) -> Array:
        # Recomputing a step's few exponentials is quicker than storing them for every frame.
        @jax.checkpoint
        def step(alpha: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            first, live, emitted = frame
            scores = jnp.where(first, weights.initial, propagate(alpha)) + emitted
            scale = lax.stop_gradient(jnp.max(scores))
            return jnp.where(live, finite(scores - scale), alpha), jnp.where(live, scale, 0.0)

        nowhere = jnp.full_like(weights.initial, IMPOSSIBLE)
        alpha, scales = lax.scan(step, nowhere, (jnp.arange(len(live)) == 0, live, emitted))
        ends = alpha + weights.final
        peak = lax.stop_gradient(jnp.max(ends))
        return jnp.sum(scales) + peak + jnp.log(jnp.sum(jnp.exp(ends - peak)))

    by_arcs = functools.partial(run, lambda alpha: sum_over_arcs(alpha, weights, graph))
    if is_dense(graph):
        matrix, safe = _transition_matrix(weights, graph)
        by_matrix = functools.partial(run, lambda alpha: _sum_by_matrix(alpha, matrix))
        total = lax.cond(throughout(safe), by_matrix, by_arcs)
    else:
        total = by_arcs()
    return or_impossible(total + nan_if_any(emitted, *weights))


def sum_over_arcs(alpha: Array, weights: Weights, graph: Graph) -> Array:
    """The log-sum-exp over the arcs into each node."""
    stay, advance = alpha + weights.stay, shifted(alpha) + weights.advance
    jump = alpha[graph.jump_from] + weights.jump
    peak = lax.stop_gradient(jnp.maximum(stay, advance).at[graph.jump_to].max(jump))
    total = jnp.exp(stay - peak) + jnp.exp(advance - peak)
    return peak + jnp.log(total.at[graph.jump_to].add(jnp.exp(jump - peak[graph.jump_to])))


def _sum_by_matrix(alpha: Array, matrix: Float[Array, "nodes nodes"]) -> Array:
    total = jnp.matmul(jnp.exp(alpha + _HEADROOM), matrix, precision="highest")
    reached = total > 0
    total = jnp.where(reached, total, 1)
    # This is log(total), in a form whose second derivative does not overflow.
    size = lax.stop_gradient(total)
    logarithm = (jnp.log(size) - 2 * _HEADROOM) + jnp.log1p((total - size) / size)
    return jnp.where(reached, logarithm, IMPOSSIBLE)


def _transition_matrix(weights: Weights, graph: Graph) -> tuple[Array, Bool[Array, ""]]:
    """The raised probabilities between all nodes, and whether a product with them is exact.

    It is if the best node leads to every other. Otherwise the only way on may lie thousands of nats
    behind, which only logarithms can hold.
    """
    stay, advance, jump = (jnp.exp(each + _HEADROOM) for each in weights[2:])
    matrix = (
        (jnp.diag(stay) + jnp.diag(advance[1:], 1)).at[graph.jump_from, graph.jump_to].add(jump)
    )
    arrivals = weights.advance.at[graph.jump_to].max(weights.jump)
    used = jnp.maximum(weights.initial, arrivals) > IMPOSSIBLE / 2
    least = math.exp(_LEAST_WEIGHT + _HEADROOM)
    return matrix, jnp.all(matrix > least, where=used[:, None] & used[None])
