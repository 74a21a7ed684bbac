"""Utterances of different lengths, each with its graph, padded into one batch."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from sdcjax.errors import InputError
from sdcjax.estimation.data.checks import checked_features, float_type
from sdcjax.estimation.data.padding import aligned_zeros, pad_frames
from sdcjax.hmm import Graph, pad_graph


class Batch(NamedTuple):
    """Padded utterances with their graphs. An utterance of length zero only fills a row."""

    features: Float[np.ndarray, "utterances frames features"]
    lengths: Int[np.ndarray, " utterances"]
    states: Int[np.ndarray, "utterances selected"]
    """The model states that each utterance's graph uses. Only these are scored."""
    graphs: Graph
    """Stacked along a first axis. Their `states` index the utterance's row of `states`."""

    def padded(self, multiple: int) -> "Batch":
        """The batch with empty utterances added, up to a multiple of rows."""
        rows = len(self.lengths) + -len(self.lengths) % multiple
        return jax.tree.map(lambda x: pad_frames(x, rows), self)


class Sizes(NamedTuple):
    """What an utterance needs of a batch, or what a batch has room for in each row."""

    frames: int
    selected: int
    nodes: int
    jumps: int

    @classmethod
    def of(cls, length: int, graph: Graph) -> "Sizes":
        return cls(length, len(np.unique(graph.states)), len(graph.states), len(graph.jump))


def make_batch(
    features: Sequence[ArrayLike], graphs: Sequence[Graph], like: Batch | None = None
) -> Batch:
    """One batch of all the utterances, in order. Each has features `[frames, features]`.

    It is as small as can be, or has the shapes of the batch `like`, so that the two stack.
    """
    arrays = checked_with_graphs(features, graphs)
    needs = [Sizes.of(len(array), graph) for array, graph in zip(arrays, graphs, strict=True)]
    rows, sizes = len(arrays), Sizes(*np.maximum(np.max(needs, axis=0), (1, 1, 1, 0)).tolist())
    if like is not None:
        room = [
            x.shape[1] for x in (like.features, like.states, like.graphs.states, like.graphs.jump)
        ]
        names = "utterances", "frames", "states in a graph", "nodes", "jumps"
        for name, needed, most in zip(
            names, (rows, *sizes), (len(like.lengths), *room), strict=True
        ):
            if needed > most:
                raise InputError(f"this needs {needed} {name}, and the batch `like` has {most}")
        if (widths := (arrays[0].shape[1], like.features.shape[2]))[0] != widths[1]:
            raise InputError("this has {} features, and the batch `like` has {}".format(*widths))
        rows, sizes = len(like.lengths), Sizes(*room)
    return filled(arrays, stacked(graphs, sizes, rows), sizes.frames)


def stacked(graphs: Sequence[Graph], sizes: Sizes, rows: int) -> tuple[np.ndarray, Graph]:
    """The `states` and the `graphs` of a batch."""
    states = np.zeros((rows, sizes.selected), np.int32)
    padded = []
    for row, graph in enumerate(graphs):
        used, local = np.unique(graph.states, return_inverse=True)
        states[row, : len(used)] = used
        local_graph = graph._replace(states=local.astype(np.int32))
        padded.append(pad_graph(local_graph, sizes.nodes, sizes.jumps))
    padded += padded[:1] * (rows - len(padded))
    return states, Graph(*(np.stack(field) for field in zip(*padded, strict=True)))


def filled(arrays: Sequence[np.ndarray], graphs: tuple[np.ndarray, Graph], frames: int) -> Batch:
    """The batch of `arrays`, and what `stacked` made of their graphs."""
    rows = len(graphs[0])
    features = aligned_zeros((rows, frames, arrays[0].shape[1]), float_type(arrays[0]))
    lengths = np.zeros(rows, np.int32)
    for row, array in enumerate(arrays):
        features[row, : len(array)], lengths[row] = array, len(array)
    return Batch(features, lengths, *graphs)


def checked_with_graphs(features: Sequence[ArrayLike], graphs: Sequence[Graph]) -> list[np.ndarray]:
    """`checked_features`, of which each must have a graph."""
    if len(arrays := checked_features(features)) != len(graphs):
        raise InputError(
            f"features has {len(arrays)} utterances and graphs has {len(graphs)}: "
            "give a graph for each"
        )
    return arrays
