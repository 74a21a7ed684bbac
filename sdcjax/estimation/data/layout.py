"""Sorts a corpus's utterances into batches of a few shapes."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from sdcjax.estimation.data.batches import Batch, Sizes, filled, stacked
from sdcjax.estimation.data.padding import round_up
from sdcjax.hmm import Graph

_MAX_SHAPES, _KEPT_PARTS = 6, 4


class Batching(NamedTuple):
    """How large the batches of a kind of pass should be."""

    frames: int
    cells: int
    """Frames × nodes or, if the pass is pruned, nodes and jumps."""
    worth_compiling: float
    """Over a training, so much padding costs as much as a new shape."""
    pruned: bool = False
    """A pruned step passes over padding, where another works on every cell."""
    fitted: bool = False
    """Whether the rows are a power of two, and no more than a small corpus fills."""


UNPRUNED = Batching(2**13, 2**22, 1e7)
PRUNED = Batching(2**15, 2**22, 1e6, pruned=True)
"""Such a step has mainly its statistics to hand over, so it takes larger batches."""
ACCELERATED = Batching(2**17, 2**26, 1e9, fitted=True)
"""On a GPU each step of a scan has a large fixed cost, which more utterances share."""


class _Plan(NamedTuple):
    members: np.ndarray
    sizes: Sizes
    rows: int


class Layout:
    """`members[i]` lists the utterances in the rows of batch `i`.

    Sizes are rounded up to a coarse ladder, so that a corpus, and others like it, need only a few
    compilations. Nothing is worked out until a batch is asked for.
    """

    def __init__(
        self,
        lengths: Int[np.ndarray, " utterances"],
        graphs: Sequence[Graph],
        batching: Batching = UNPRUNED,
        part_of: "tuple[Layout, np.ndarray] | None" = None,
    ) -> None:
        self._lengths, self._graphs = lengths, graphs
        self._batching, self._part_of = batching, part_of
        self._stacked: dict[int, tuple[np.ndarray, Graph]] = {}
        self._parts: dict[tuple[int, ...], Layout] = {}

    def take(self, utterances: tuple[int, ...]) -> "Layout":
        """The layout of some of the utterances, in the same shapes. The latest few are kept."""
        if (part := self._parts.get(utterances)) is None:
            chosen = np.array(utterances, int)
            part = Layout(self._lengths, self._graphs, self._batching, (self, chosen))
            self._parts = dict([*self._parts.items(), (utterances, part)][-_KEPT_PARTS:])
        return part

    @functools.cached_property
    def members(self) -> list[np.ndarray]:
        return [plan.members for plan in self._plans]

    def batch(self, arrays: Sequence[np.ndarray], index: int) -> Batch:
        members, sizes, rows = self._plans[index]
        if index not in self._stacked:
            self._stacked[index] = stacked([self._graph(i) for i in members], sizes, rows)
        return filled([arrays[i] for i in members], self._stacked[index], sizes.frames)

    def _graph(self, index: int) -> Graph:
        if self._part_of is None:
            return self._graphs[index]
        whole, chosen = self._part_of
        return whole._graph(chosen[index])

    @functools.cached_property
    def _buckets(self) -> list[_Plan]:
        if self._part_of is None:
            pairs = zip(self._lengths, self._graphs, strict=True)
            return _buckets(np.array([Sizes.of(*pair) for pair in pairs]), self._batching)
        whole, chosen = self._part_of
        return [_Plan(np.flatnonzero(np.isin(chosen, b.members)), *b[1:]) for b in whole._buckets]

    @functools.cached_property
    def _plans(self) -> list[_Plan]:
        plans = []
        for bucket, sizes, rows in self._buckets:
            for start in range(0, len(bucket), rows):
                plans.append((start > 0, _Plan(bucket[start : start + rows], sizes, rows)))
        # One batch of each shape goes first, so that threads compile them side by side.
        return [plan for _, plan in sorted(plans, key=lambda pair: pair[0])]


def rows_for(sizes: Sizes, batching: Batching, utterances: int = 1) -> int:
    """How many utterances of these sizes a batch takes, if there are so many in all."""
    cells = sizes.nodes + sizes.jumps if batching.pruned else sizes.frames * sizes.nodes
    rows = min(batching.frames // sizes.frames, batching.cells // cells)
    if batching.fitted:
        return min(2 ** (max(rows, 1).bit_length() - 1), 2 ** (utterances - 1).bit_length())
    return max(1, rows)


def _buckets(needs: Int[np.ndarray, "utterances 4"], batching: Batching) -> list[_Plan]:
    """Shapes with their utterances. The shape that saves most is added, while that pays."""
    rounded = np.vectorize(round_up)(needs)
    kinds, kind_of, counts = np.unique(rounded, axis=0, return_inverse=True, return_counts=True)
    quantiles = np.quantile(rounded, [0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1], axis=0, method="higher")
    shapes = np.array(list(itertools.product(*map(np.unique, quantiles.T))))
    frames, selected, nodes, jumps = shapes.T
    work = frames + nodes + jumps if batching.pruned else frames * (2 * selected + nodes + jumps)
    costs = np.where((kinds <= shapes[:, None]).all(axis=-1), work[:, None] * counts, np.inf)
    chosen = [len(shapes) - 1]
    while len(chosen) < _MAX_SHAPES:
        savings = np.maximum(costs[chosen].min(axis=0) - costs, 0).sum(axis=1)
        if savings.max() < batching.worth_compiling:
            break
        chosen.append(int(savings.argmax()))
    choice = costs[chosen].argmin(axis=0)[kind_of]
    buckets = [np.flatnonzero(choice == index) for index in np.unique(choice)]
    sized = [(bucket, Sizes(*rounded[bucket].max(axis=0).tolist())) for bucket in buckets]
    return [_Plan(bucket, sizes, rows_for(sizes, batching, len(bucket))) for bucket, sizes in sized]
