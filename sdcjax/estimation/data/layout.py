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

# An unpruned step works on every cell of a batch's frames × nodes, padding included. A pruned one
# passes over padding, and has mainly its statistics to hand over, so it takes larger batches.
_BATCH_FRAMES, _BATCH_CELLS, _PRUNED_FRAMES = 2**13, 2**22, 2**15
_WORTH_COMPILING, _WORTH_COMPILING_PRUNED = 1e7, 1e6
"""Over a training, so many cells, or frames and nodes, of padding cost as much as a new shape."""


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
        pruned: bool = False,
        part_of: "tuple[Layout, np.ndarray] | None" = None,
    ) -> None:
        self._lengths, self._graphs, self._pruned, self._part_of = lengths, graphs, pruned, part_of
        self._stacked: dict[int, tuple[np.ndarray, Graph]] = {}
        self._parts: dict[tuple[int, ...], Layout] = {}

    def take(self, utterances: tuple[int, ...]) -> "Layout":
        """The layout of some of the utterances, in the same shapes. The latest few are kept."""
        if (part := self._parts.get(utterances)) is None:
            chosen = np.array(utterances, int)
            part = Layout(self._lengths, self._graphs, self._pruned, (self, chosen))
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
    def _buckets(self) -> list[tuple[np.ndarray, Sizes]]:
        if self._part_of is None:
            pairs = zip(self._lengths, self._graphs, strict=True)
            return _buckets(np.array([Sizes.of(*pair) for pair in pairs]), self._pruned)
        whole, chosen = self._part_of
        return [(np.flatnonzero(np.isin(chosen, each)), sizes) for each, sizes in whole._buckets]

    @functools.cached_property
    def _plans(self) -> list[_Plan]:
        plans = []
        for bucket, sizes in self._buckets:
            rows = rows_for(sizes, self._pruned)
            for start in range(0, len(bucket), rows):
                plans.append((start > 0, _Plan(bucket[start : start + rows], sizes, rows)))
        # One batch of each shape goes first, so that threads compile them side by side.
        return [plan for _, plan in sorted(plans, key=lambda pair: pair[0])]


def rows_for(sizes: Sizes, pruned: bool) -> int:
    """How many utterances of these sizes a batch takes."""
    if pruned:
        return max(
            1, min(_PRUNED_FRAMES // sizes.frames, _BATCH_CELLS // (sizes.nodes + sizes.jumps))
        )
    return max(1, min(_BATCH_FRAMES, _BATCH_CELLS // sizes.nodes) // sizes.frames)


def _buckets(
    needs: Int[np.ndarray, "utterances 4"], pruned: bool
) -> list[tuple[np.ndarray, Sizes]]:
    """Shapes with their utterances. The shape that saves most is added, while that pays."""
    rounded = np.vectorize(round_up)(needs)
    kinds, kind_of, counts = np.unique(rounded, axis=0, return_inverse=True, return_counts=True)
    quantiles = np.quantile(rounded, [0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1], axis=0, method="higher")
    shapes = np.array(list(itertools.product(*map(np.unique, quantiles.T))))
    frames, selected, nodes, jumps = shapes.T
    work = frames + nodes + jumps if pruned else frames * (2 * selected + nodes + jumps)
    costs = np.where((kinds <= shapes[:, None]).all(axis=-1), work[:, None] * counts, np.inf)
    chosen = [len(shapes) - 1]
    while len(chosen) < _MAX_SHAPES:
        savings = np.maximum(costs[chosen].min(axis=0) - costs, 0).sum(axis=1)
        if savings.max() < (_WORTH_COMPILING_PRUNED if pruned else _WORTH_COMPILING):
            break
        chosen.append(int(savings.argmax()))
    choice = costs[chosen].argmin(axis=0)[kind_of]
    buckets = [np.flatnonzero(choice == index) for index in np.unique(choice)]
    return [(bucket, Sizes(*rounded[bucket].max(axis=0).tolist())) for bucket in buckets]
