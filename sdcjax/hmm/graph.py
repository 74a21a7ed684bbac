"""The sparse graph of state sequences that an utterance may follow."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from sdcjax.errors import InputError

STOP = np.inf
"""As a node's `final` weight: a sequence may just stop there, at no cost and without leaving."""


class Graph(NamedTuple):
    """Nodes that each emit from one model state, and weighted arcs. -inf means "no arc".

    Every node has a self-loop. The model's probability `p` of staying in the node's state weighs
    it, and `1 - p` weighs every way out: an arc, or a `final` weight other than `STOP`. Speech
    graphs are mostly chains, so arcs from node `i - 1` to `i` are kept as a diagonal, which costs a
    shift where the remaining jumps cost a gather and a scatter.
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
    states = _indices("states", states)
    sources, targets = _indices("sources", sources), _indices("targets", targets)
    log_weights, initial, final = (np.asarray(x, _float()) for x in (log_weights, initial, final))
    if not (np.all(log_weights < np.inf) and np.all(initial < np.inf)) or np.isnan(final).any():
        raise InputError("log_weights, initial and final must be logarithms: finite or -inf")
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
    if states.min() < 0:
        raise InputError(f"states are numbered from 0, but one is {states.min()}")
    steps = np.flatnonzero(targets == sources + 1)
    diagonal = steps[np.unique(targets[steps], return_index=True)[1]]
    advance = np.full(len(states), -np.inf, initial.dtype)
    advance[targets[diagonal]] = log_weights[diagonal]
    jumps = (np.delete(x, diagonal) for x in (sources, targets, log_weights))
    return Graph(states, initial, final, advance, *jumps)


def chain_graph(states: ArrayLike) -> Graph:
    """The left-to-right graph that passes through `states` in order, and leaves the last."""
    nodes = np.arange(np.size(states))
    start = np.where(nodes == 0, 0.0, -np.inf)
    return make_graph(states, nodes[:-1], nodes[1:], np.zeros_like(nodes[1:]), start, start[::-1])


def ergodic_graph(
    start: ArrayLike, transitions: ArrayLike
) -> tuple[Graph, Float[np.ndarray, " states"]]:
    """The graph and self-loop probabilities of a textbook HMM, which may stop in any state.

    `start` and each row of `transitions` must sum to one. A zero forbids its transition.
    """
    start, transitions = np.asarray(start, np.float64), np.asarray(transitions, np.float64)
    if start.ndim != 1 or transitions.shape != 2 * start.shape:
        raise InputError(
            f"start {start.shape} must be [states] and transitions {transitions.shape} "
            "must be [states, states]"
        )
    rows = np.vstack([transitions, start])
    totals = rows.sum(axis=1, keepdims=True)
    for row in np.flatnonzero(~np.all((rows >= 0) & (abs(totals - 1) <= 1e-3), axis=1)):
        name = f"transitions[{row}]" if row < len(start) else "start"
        raise InputError(f"{name} must be probabilities that sum to one, but is {rows[row]}")
    transitions, start = (rows / totals)[:-1], (rows / totals)[-1]
    away = transitions - np.diag(np.diag(transitions))
    sources, targets = np.nonzero(away)
    weights = np.log(away[sources, targets] / away.sum(axis=1)[sources])
    with np.errstate(divide="ignore"):
        initial = np.log(start)
    states, final = np.arange(len(start)), np.full(len(start), STOP)
    # Rounding must not shut a way out that is open.
    most = np.where(away.any(axis=1), 1 - np.finfo(_float()).epsneg, 1)
    self_loop = np.minimum(np.diag(transitions), most).astype(_float())
    return make_graph(states, sources, targets, weights, initial, final), self_loop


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
    return float(np.min(frames_to_end(graph)[np.isfinite(graph.initial)], initial=np.inf))


def frames_to_end(graph: Graph) -> Float[np.ndarray, " nodes"]:
    """The fewest frames in which a path from each node can end, with that node's own."""
    from scipy.sparse import coo_array, csgraph  # Slow to import, and seldom needed.

    steps, jumps = np.flatnonzero(np.isfinite(graph.advance)), np.isfinite(graph.jump)
    sources = np.concatenate([steps - 1, graph.jump_from[jumps]]).astype(np.int32)
    targets = np.concatenate([steps, graph.jump_to[jumps]]).astype(np.int32)
    arcs = coo_array((np.ones(len(sources)), (targets, sources)), shape=(len(graph.states),) * 2)
    if not len(ends := np.flatnonzero(graph.final > -np.inf)):
        return np.full(len(graph.states), np.inf)
    return 1 + csgraph.dijkstra(arcs.tocsr(), indices=ends, unweighted=True, min_only=True)


def _indices(name: str, values: ArrayLike) -> Int[np.ndarray, "..."]:
    array = np.asarray(values)
    if array.dtype.kind not in "iu" and (array.dtype.kind != "f" or np.any(array % 1 != 0)):
        raise InputError(f"{name} must be whole numbers")
    return array.astype(np.int32)


def _float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)
