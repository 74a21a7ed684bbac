"""The best path through a graph."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax.hmm._trellis import (
    IMPOSSIBLE,
    Weights,
    finite,
    nan_if_any,
    or_impossible,
    prepare,
    shifted,
)
from sdcjax.hmm.graph import Graph

_MAX_CELLS = 2**24
"""A larger frames × nodes table is not stored whole, but recomputed a chunk at a time."""


def viterbi(
    log_likelihoods: Float[Array, "frames states"],
    graph: Graph,
    self_loop: Float[Array, " states"],
    length: Int[Array, ""] | int | None = None,
) -> tuple[Float[Array, ""], Int[Array, " frames"]]:
    """The best path's log-likelihood and its node at each frame.

    Nodes are -1 past `length`. If no path fits, the score is -inf and all nodes are -1.
    """
    log_likelihoods, weights, live = prepare(log_likelihoods, graph, self_loop, length)
    num_frames, num_nodes = len(log_likelihoods), len(graph.states)
    end = jnp.sum(live)

    def step(best: Array, frame: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        time, emitted = frame
        scores = jnp.where(time == 0, weights.initial, arriving(best, graph, weights))
        scores += emitted[graph.states]
        scale = jnp.where(time < end, jnp.max(scores), 0.0)
        return jnp.where(time < end, finite(scores - scale), best), (best, scale)

    def step_back(node: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        time, before = frame
        source = best_source(node, before, graph, weights)
        return jnp.where(time < end, source, node), jnp.where(time < end, node, -1)

    nowhere = jnp.full_like(weights.initial, IMPOSSIBLE)
    if num_frames * num_nodes <= _MAX_CELLS:
        times = jnp.arange(num_frames)
        best, history = lax.scan(step, nowhere, (times, log_likelihoods))
        table, scales = history
        last = jnp.argmax(best + weights.final)
        _, nodes = lax.scan(step_back, last, (times, table), reverse=True)
    else:
        size = math.isqrt(num_frames)
        times = jnp.arange(-(-num_frames // size) * size).reshape(-1, size)

        def search(start: Array, times: Array) -> tuple[Array, tuple[Array, ...]]:
            return lax.scan(step, start, (times, jnp.take(log_likelihoods, times, 0, mode="clip")))

        def chunk(start: Array, times: Array) -> tuple[Array, tuple[Array, ...]]:
            best, (_, scales) = search(start, times)
            return best, (start, jnp.sum(scales))

        def chunk_back(node: Array, saved: tuple[Array, Array]) -> tuple[Array, Array]:
            start, times = saved
            _, (table, _) = search(start, times)
            return lax.scan(step_back, node, (times, table), reverse=True)

        best, history = lax.scan(chunk, nowhere, times)
        starts, scales = history
        last = jnp.argmax(best + weights.final)
        nodes = lax.scan(chunk_back, last, (starts, times), reverse=True)[1].ravel()[:num_frames]
    by_node = jnp.sum(0 * log_likelihoods, axis=0)[graph.states]
    score = jnp.sum(scales) + jnp.max(best + weights.final) + nan_if_any(by_node, *weights)
    score = or_impossible(score)
    return score, jnp.where(jnp.isfinite(score), nodes, -1).astype(jnp.int32)


def arriving(best: Float[Array, " nodes"], graph: Graph, weights: Weights) -> Array:
    """The best score with which a path reaches each node, one frame after `best`."""
    along = jnp.maximum(best + weights.stay, shifted(best) + weights.advance)
    return along.at[graph.jump_to].max(best[graph.jump_from] + weights.jump)


def best_source(
    node: Array, before: Float[Array, " nodes"], graph: Graph, weights: Weights
) -> Array:
    """Where that path came from. Back-pointers would cost an argmax for every node."""
    sources = jnp.concatenate([jnp.stack([node, jnp.maximum(node - 1, 0)]), graph.jump_from])
    jumps = jnp.where(graph.jump_to == node, weights.jump, -jnp.inf)
    arcs = jnp.concatenate([jnp.stack([weights.stay[node], weights.advance[node]]), jumps])
    return sources[jnp.argmax(before[sources] + arcs)].astype(node.dtype)
