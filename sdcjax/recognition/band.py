"""Viterbi through a long graph that runs from left to right, in time and memory linear in frames.

Only a band of nodes around the best one is searched, and it moves on after each block of frames.
Only nodes from which the end can still be reached count. A graph that fits is searched exactly.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax.estimation.data.padding import pad_frames, round_up
from sdcjax.hmm import Graph, pad_graph
from sdcjax.hmm._trellis import IMPOSSIBLE, arc_weights, finite
from sdcjax.hmm.graph import frames_to_end
from sdcjax.hmm.viterbi import arriving, best_source

BLOCK = 128
"""Frames between two moves of the band."""
_NARROWEST = 128
_AHEAD = 384
"""The band keeps at least so many nodes ahead of the best one, for the words of the next block."""
_KEPT_BLOCKS = 32
"""Earlier blocks are searched again on the way back."""

Scores = Callable[[int], Float[np.ndarray, "block states"]]
"""Gives the log-likelihoods of a block by its number. The last block may be short."""


class BestPath(NamedTuple):
    score: float
    nodes: Int[np.ndarray, " frames"]


def best_path(
    scores: Scores,
    length: int,
    graph: Graph,
    self_loop: Float[np.ndarray, " states"],
    width: int,
    beam: float,
) -> BestPath | None:
    """The best path over `length` frames in a band of `width` nodes, or None if there is none.

    As far as it has room, the band keeps the earlier nodes that are within `beam` nats of the best.
    """
    while True:
        found = _search(scores, length, graph, self_loop, width, beam)
        if found or width >= len(graph.states):
            return found
        width *= 4  # It was too narrow for the words of one block.


def _search(
    scores: Scores, length: int, graph: Graph, self_loop: np.ndarray, width: int, beam: float
) -> BestPath | None:
    width = min(width, _power_of_two(len(graph.states)))
    ahead = min(max(_AHEAD, width * 3 // 8), width * 3 // 4)
    order = np.argsort(graph.jump_to, stable=True)
    graph = Graph(*graph[:4], *(field[order] for field in graph[4:]))
    needed = np.pad(frames_to_end(graph), (0, width), constant_values=np.inf)
    band = functools.lru_cache(1)(functools.partial(_band, graph, width))
    starts: list[tuple[int, np.ndarray]] = [(0, np.full(width, IMPOSSIBLE, np.float32))]

    @functools.lru_cache(_KEPT_BLOCKS)
    def sweep(block: int) -> tuple[Array, Array, Array]:
        (low, best), emitted = starts[block], scores(block)
        padded = pad_frames(emitted, BLOCK)
        return _sweep(band(low), self_loop, best, padded, block == 0, len(emitted))

    total, blocks = 0.0, -(-length // BLOCK)
    for block in range(blocks):
        low, (best, gain) = starts[block][0], jax.device_get(sweep(block)[:2])
        in_time = needed[low : low + width] <= 1 + max(length - (block + 1) * BLOCK, 0)
        node = int(np.where(in_time, best, -np.inf).argmax())
        if not (in_time[node] and min(best[node], gain) > IMPOSSIBLE / 2):
            return None
        rear = int(np.argmax(best >= best[node] - beam))
        move = max(rear, node + ahead - width)
        move = max(min(move, len(graph.states) - width - low), 0)
        total += float(gain)
        starts.append((low + move, np.pad(best[move:], (0, move), constant_values=IMPOSSIBLE)))

    ends = np.asarray(_ending(band(low), self_loop, best))
    if not ends.max() > IMPOSSIBLE / 2:
        return None
    node, pieces = low + int(ends.argmax()), []
    for block in reversed(range(blocks)):
        low, frames = starts[block][0], min(length - block * BLOCK, BLOCK)
        before, nodes = _trace(band(low), self_loop, sweep(block)[2], node - low, frames)
        node = low + int(before)
        pieces.append(low + np.asarray(nodes)[:frames])
    return BestPath(total + float(ends.max()), np.concatenate(pieces[::-1]))


def _band(graph: Graph, width: int, low: int) -> Graph:
    """So many nodes from `low` on, with the jumps among them. `graph.jump_to` is sorted."""
    jumps = np.arange(*np.searchsorted(graph.jump_to, np.array([low, low + width], np.int32)))
    jumps = jumps[(low <= graph.jump_from[jumps]) & (graph.jump_from[jumps] < low + width)]
    ends = ((field[jumps] - low).astype(np.int32) for field in graph[4:6])
    part = Graph._make([*(field[low:][:width] for field in graph[:4]), *ends, graph.jump[jumps]])
    return jax.device_put(pad_graph(part, width, _power_of_two(max(len(jumps), width // 2))))


@jax.jit
def _sweep(
    band: Graph, self_loop: Array, best: Array, emitted: Array, first: Array, frames: Array
) -> tuple[Float[Array, " nodes"], Float[Array, ""], Float[Array, "block nodes"]]:
    """The scores after a block, what was taken off them, and those before each frame."""
    weights = arc_weights(band, self_loop, jnp.float32)

    def step(best: Array, frame: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        time, emitted = frame
        scores = jnp.where(first & (time == 0), weights.initial, arriving(best, band, weights))
        scores += emitted[band.states]
        scale = jnp.where(time < frames, scores.max(), 0)
        return jnp.where(time < frames, finite(scores - scale), best), (scale, best)

    best, history = lax.scan(step, best, (jnp.arange(BLOCK), finite(emitted)))
    scales, table = history
    return best, scales.sum(), table


@jax.jit
def _ending(band: Graph, self_loop: Array, best: Array) -> Float[Array, " nodes"]:
    return best + arc_weights(band, self_loop, jnp.float32).final


@jax.jit
def _trace(
    band: Graph, self_loop: Array, table: Array, node: Array, frames: Array
) -> tuple[Int[Array, ""], Int[Array, " block"]]:
    """From the `node` of a block's last frame: the one before its first, and those between."""
    weights = arc_weights(band, self_loop, jnp.float32)

    def step(node: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        time, before = frame
        return jnp.where(time < frames, best_source(node, before, band, weights), node), node

    return lax.scan(step, jnp.asarray(node, jnp.int32), (jnp.arange(BLOCK), table), reverse=True)


def _power_of_two(size: int) -> int:
    return max(round_up(size, rungs=1), _NARROWEST)
