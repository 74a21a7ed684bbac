"""The sparse graph of state sequences that an utterance may follow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csgraph

from sdcjax.errors import InputError


class Graph(NamedTuple):
    """Nodes that each emit from one model state, and weighted arcs. -inf means "no arc".

    Every node has a self-loop. The model's probability `p` of staying in the node's state weighs
    it, and `1 - p` weighs every way out, the end of the utterance included. Speech graphs are
    mostly chains, so arcs from node `i - 1` to `i` are kept as a diagonal, which costs a shift
    where the remaining jumps cost a gather and a scatter.
    """

    states: Int[np.ndarray, " nodes"]
    initial: Float[np.ndarray, " nodes"]
    final: Float[np.ndarray, " nodes"]
    advance: Float[np.ndarray, " nodes"]
    """The log weight of the arc into each node from the one before it."""
    jump_from: Int[np.ndarray, " jumps"]
    jump_to: Int[np.ndarray, " jumps"]
    jump: Float[np.ndarray, " jumps"]


def make_graph(
    states: ArrayLike,
    sources: ArrayLike,
    targets: ArrayLike,
    log_weights: ArrayLike,
    initial: ArrayLike,
    final: ArrayLike,
) -> Graph:
    """A graph from a list of arcs, and each node's log weights for starting and ending there."""
    states, sources, targets = (np.asarray(x, np.int32) for x in (states, sources, targets))
    log_weights, initial, final = (np.asarray(x, np.float32) for x in (log_weights, initial, final))
    if not states.shape == initial.shape == final.shape or states.ndim != 1 or not len(states):
        raise InputError(
            f"states {states.shape}, initial {initial.shape} and final {final.shape} "
            "must have one entry for each of at least one node"
        )
    if not sources.shape == targets.shape == log_weights.shape:
        raise InputError(
            f"sources {sources.shape}, targets {targets.shape} and log_weights "
            f"{log_weights.shape} must have one entry for each arc"
        )
    if np.any(np.minimum(sources, targets) < 0) or np.any(
        np.maximum(sources, targets) >= len(states)
    ):
        raise InputError(f"sources and targets must name nodes from 0 to {len(states) - 1}")
    steps = np.flatnonzero(targets == sources + 1)
    diagonal = steps[np.unique(targets[steps], return_index=True)[1]]
    advance = np.full(len(states), -np.inf, np.float32)
    advance[targets[diagonal]] = log_weights[diagonal]
    jumps = (np.delete(x, diagonal) for x in (sources, targets, log_weights))
    return Graph(states, initial, final, advance, *jumps)


def chain_graph(states: ArrayLike) -> Graph:
    """The left-to-right graph that passes through `states` in order."""
    nodes = np.arange(np.size(states))
    start = np.where(nodes == 0, 0.0, -np.inf)
    return make_graph(states, nodes[:-1], nodes[1:], np.zeros_like(nodes[1:]), start, start[::-1])


def ergodic_graph(
    start: ArrayLike, transitions: ArrayLike
) -> tuple[Graph, Float[np.ndarray, " states"]]:
    """The graph and self-loop probabilities of a textbook HMM, which may end in any state."""
    transitions = np.asarray(transitions, np.float64)
    # The way out of an absorbing state is not quite shut, so that an utterance can end there.
    self_loop = np.minimum(np.diag(transitions), 1 - 1e-6).astype(np.float32)
    leave = np.log1p(-self_loop.astype(np.float64))
    sources, targets = np.nonzero(transitions - np.diag(np.diag(transitions)))
    weights = np.log(transitions[sources, targets]) - leave[sources]
    with np.errstate(divide="ignore"):
        initial = np.log(np.asarray(start, np.float64))
    return make_graph(np.arange(len(leave)), sources, targets, weights, initial, -leave), self_loop


def pad_graph(graph: Graph, nodes: int, jumps: int) -> Graph:
    """The same graph with unreachable nodes and impassable jumps added, ready for stacking."""

    def pad(field: np.ndarray, size: int) -> np.ndarray:
        padded = np.full(size, -np.inf if field.dtype.kind == "f" else 0, field.dtype)
        padded[: len(field)] = field
        return padded

    sizes = [nodes] * 4 + [jumps] * 3
    return Graph(*(pad(np.asarray(field), size) for field, size in zip(graph, sizes, strict=True)))


def min_frames(graph: Graph) -> float:
    """The frames of the shortest complete path, or inf if there is none."""
    steps, jumps = np.flatnonzero(np.isfinite(graph.advance)), np.isfinite(graph.jump)
    sources = np.concatenate([steps - 1, graph.jump_from[jumps]]).astype(np.int32)
    targets = np.concatenate([steps, graph.jump_to[jumps]]).astype(np.int32)
    arcs = coo_array((np.ones(len(sources)), (sources, targets)), shape=(len(graph.states),) * 2)
    starts = np.flatnonzero(np.isfinite(graph.initial))
    if not len(starts):
        return np.inf
    hops = csgraph.dijkstra(arcs.tocsr(), indices=starts, unweighted=True, min_only=True)
    return 1 + float(np.min(hops[np.isfinite(graph.final)], initial=np.inf))
