"""Inference in a band of nodes that follows the best path, a block of frames at a time.

Only the band is scored, and nothing is done past the utterance's length. The loops have no reverse
derivative. The caller is told how likely a path was lost, and can then turn to the whole graph.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax.hmm._trellis import IMPOSSIBLE, Weights, arc_weights, finite, or_impossible
from sdcjax.hmm.forward import sum_over_arcs
from sdcjax.hmm.graph import Graph
from sdcjax.hmm.viterbi import arriving, best_source
from sdcjax.sharding import varying_as

BLOCK, WIDTH = 32, 224
_AHEAD = 144
"""The band keeps so many nodes ahead of the best one. Copies of phones in context take most."""
_JUMPS = 128

Scorer = Callable[[Int[Array, ""], Int[Array, " width"]], Float[Array, "block width"]]
"""From a block's first frame and the states of the band's nodes to their log-likelihoods."""


class Sweep(NamedTuple):
    """A pass from the first frame to the last."""

    total: Float[Array, ""]
    lost: Float[Array, ""]
    """How near to the best a path was when it left the band, as a log ratio."""
    lows: Int[Array, " blocks+1"]
    """Each block's first node."""
    before: Float[Array, "blocks block width"]
    """The band's scores before each frame."""
    scores: Float[Array, " width"]


class Banded(NamedTuple):
    """A graph of more than `WIDTH` nodes, with its jumps in the order of their targets."""

    graph: Graph
    weights: Weights
    order: Int[Array, " jumps"]
    nearest: Int[Array, " nodes"]
    farthest: Int[Array, " nodes"]
    """The lowest and the highest node that each leads to."""

    @classmethod
    def of(cls, graph: Graph, self_loop: Array, dtype: Any) -> "Banded":
        nodes, padding = jnp.arange(len(graph.states), dtype=jnp.int32), (0, _JUMPS)
        jump = jnp.pad(graph.jump, padding, constant_values=-jnp.inf)
        sources, targets = (jnp.pad(x, padding).astype(jnp.int32) for x in graph[4:6])
        used = jump > -jnp.inf
        order = jnp.argsort(targets := jnp.where(used, targets, len(nodes)))
        onward = nodes + (jnp.append(graph.advance[1:], -jnp.inf) > -jnp.inf)
        reached = jnp.where(used, targets, sources)
        ends = nodes.at[sources].min(reached), onward.at[sources].max(reached)
        graph = Graph._make(
            [*map(jnp.asarray, graph[:4]), sources[order], targets[order], jump[order]]
        )
        return cls(graph, arc_weights(graph, self_loop, dtype), order, *ends)

    def at(self, low: Array) -> tuple[Graph, Weights, Array]:
        """The band from node `low` on, and its first jump."""
        first = jnp.sum(self.graph.jump_to < low, dtype=jnp.int32)
        nodes = (lax.dynamic_slice_in_dim(x, low, WIDTH) for x in self.weights[:4])
        jumps = *self.graph[4:6], self.weights.jump
        sources, targets, jump = (lax.dynamic_slice_in_dim(x, first, _JUMPS) for x in jumps)
        inside = (sources >= low) & (jnp.maximum(sources, targets) < low + WIDTH)
        sources, targets = (jnp.where(inside, x - low, 0) for x in (sources, targets))
        states = lax.dynamic_slice_in_dim(self.graph.states, low, WIDTH)
        band = Graph._make([states, None, None, None, sources, targets, None])
        return band, Weights._make([*nodes, jnp.where(inside, jump, IMPOSSIBLE)]), first

    def edge(self, low: Array, first: Array) -> Array:
        """The nodes of the band with an arc that it lacks."""
        near, far = (lax.dynamic_slice_in_dim(x, low, WIDTH) for x in (self.nearest, self.farthest))
        beyond = (
            jnp.asarray(self.graph.jump_to)
            .at[first + _JUMPS]
            .get(mode="fill", fill_value=len(self.nearest))
        )
        return (near < low) | (far >= jnp.minimum(low + WIDTH, beyond))


def sweep(banded: Banded, score: Scorer, length: Array, frames: int, best: bool) -> Sweep:
    """The sum over the paths that stay in the band or, if `best`, the best of them."""
    initial, dtype = banded.weights.initial, banded.weights.initial.dtype

    def sweep_block(block: Array, state: Sweep) -> Sweep:
        low, start = state.lows[block], block * BLOCK
        band, weights, first = banded.at(low)

        def step(scores: Array, frame: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            time, emitted = frame
            arrived = (
                arriving(scores, band, weights) if best else sum_over_arcs(scores, weights, band)
            )
            new = jnp.where(time == 0, weights.initial, arrived) + emitted
            scale = jnp.where(time < length, new.max(), 0)
            return jnp.where(time < length, finite(new - scale), scores), (scores, scale)

        emitted = score(start, jnp.asarray(band.states)).astype(dtype)
        times = start + jnp.arange(BLOCK, dtype=jnp.int32)
        found: tuple[Array, tuple[Array, Array]] = lax.scan(
            step, state.scores, (times, finite(emitted))
        )
        scores, (before, scales) = found
        move = jnp.argmax(scores).astype(jnp.int32) + _AHEAD - WIDTH
        move = jnp.clip(move, 0, len(initial) - WIDTH - low) * (start + BLOCK < length)
        left = jnp.max(scores, where=jnp.arange(WIDTH) < move, initial=IMPOSSIBLE)
        lost = jnp.max(before, where=banded.edge(low, first)[None], initial=IMPOSSIBLE)
        # A NaN counts as a loss, so that the definition says what comes of it.
        lost = jnp.where(jnp.isnan(emitted).any(), 0, jnp.maximum(lost, left))
        return Sweep(
            state.total + scales.sum(),
            jnp.maximum(state.lost, lost),
            state.lows.at[block + 1].set(low + move),
            lax.dynamic_update_index_in_dim(state.before, before, block, 0),
            _moved(scores, move, IMPOSSIBLE),
        )

    blocks = -(-frames // BLOCK)
    nothing = jnp.zeros((blocks, BLOCK, WIDTH), dtype), jnp.full(WIDTH, IMPOSSIBLE, dtype)
    elsewhere = jnp.where(initial[WIDTH:].max() > IMPOSSIBLE / 2, 0, IMPOSSIBLE).astype(dtype)
    start = Sweep(jnp.zeros((), dtype), elsewhere, jnp.zeros(blocks + 1, jnp.int32), *nothing)
    state = lax.fori_loop(jnp.int32(0), _blocks(length), sweep_block, varying_as(start, length))
    ends = state.scores + banded.at(state.lows[_blocks(length)])[1].final
    total = state.total + (ends.max() if best else jax.nn.logsumexp(ends))
    return state._replace(total=or_impossible(total), scores=ends)


def posteriors(
    banded: Banded, state: Sweep, length: Array
) -> tuple[Float[Array, "blocks block width"], Weights]:
    """The occupancy of each block's band, and how often each arc of the graph is taken.

    A node's posterior divides among the arcs into it as the derivative of their sum does.
    """

    def trace_block(step: Array, found: tuple) -> tuple:
        block, (mass, occupancy, counts) = _blocks(length) - 1 - step, found
        low = state.lows[block]
        band, weights, first = banded.at(low)

        def step_back(
            carry: tuple[Array, Weights], frame: tuple[Array, Array]
        ) -> tuple[tuple, Array]:
            (mass, taken), (time, before) = carry, frame
            here = jnp.where(time < length, mass / mass.sum(), 0)
            shares = jax.vjp(lambda x, arcs: sum_over_arcs(x, arcs, band), before, weights)[1]
            back, arcs = shares(jnp.where(time > 0, here, 0))
            arcs = arcs._replace(initial=jnp.where(time == 0, here, 0))
            return (jnp.where(time < length, back, mass), jax.tree.map(jnp.add, taken, arcs)), here

        frames = block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32), state.before[block]
        carry = _moved(mass, low - state.lows[block + 1], 0), jax.tree.map(jnp.zeros_like, weights)
        (mass, taken), here = lax.scan(step_back, carry, frames, reverse=True)
        counts = Weights(*map(_added, counts, taken, [*4 * [low], first]))
        return mass, lax.dynamic_update_index_in_dim(occupancy, here, block, 0), counts

    ending, counts = jax.nn.softmax(state.scores), jax.tree.map(jnp.zeros_like, banded.weights)
    counts = counts._replace(
        final=_added(counts.final, ending * (length > 0), state.lows[_blocks(length)])
    )
    start = varying_as((ending, jnp.zeros_like(state.before), counts), length)
    _, occupancy, counts = lax.fori_loop(jnp.int32(0), _blocks(length), trace_block, start)
    jumps = jnp.zeros_like(counts.jump).at[banded.order].set(counts.jump)
    return occupancy, counts._replace(jump=jumps[:-_JUMPS])


def best_nodes(banded: Banded, state: Sweep, length: Array) -> Int[Array, " frames"]:
    """The node at each frame of a `best` sweep's path, and -1 past its length."""

    def trace_block(step: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        block, (node, nodes) = _blocks(length) - 1 - step, found
        band, weights, _ = banded.at(low := state.lows[block])

        def step_back(node: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
            time, before = frame
            source = best_source(node, before, band, weights)
            return jnp.where(time < length, source, node), jnp.where(time < length, low + node, -1)

        frames = block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32), state.before[block]
        node, some = lax.scan(step_back, node - low, frames, reverse=True)
        return low + node, lax.dynamic_update_index_in_dim(nodes, some, block, 0)

    last = state.lows[_blocks(length)] + jnp.argmax(state.scores).astype(jnp.int32)
    start = varying_as((last, jnp.full(state.before.shape[:2], -1, jnp.int32)), length)
    return lax.fori_loop(jnp.int32(0), _blocks(length), trace_block, start)[1].ravel()


def _blocks(length: Array) -> Int[Array, ""]:
    return -(-length.astype(jnp.int32) // BLOCK)


def _moved(values: Float[Array, " width"], nodes: Array, fill: float) -> Array:
    """`values` as a band sees them that starts so many `nodes` later."""
    return lax.dynamic_slice_in_dim(
        jnp.pad(values, WIDTH, constant_values=fill), WIDTH + nodes, WIDTH
    )


def _added(total: Array, part: Array, start: Array) -> Array:
    added = lax.dynamic_slice_in_dim(total, start, len(part)) + part
    return lax.dynamic_update_slice_in_dim(total, added, start, 0)
