"""Utterances of different lengths, padded into batches of a few shapes."""

import copy
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, DTypeLike

from sdcjax.emissions.stats import is_constant
from sdcjax.errors import InputError
from sdcjax.hmm import Graph, pad_graph

logger = logging.getLogger(__name__)

_BATCH_FRAMES = 2**13
_BATCH_CELLS = 2**22
"""A batch's frames × nodes table is kept to this size, unless one utterance exceeds it."""
_MAX_SHAPES = 6
_WORTH_COMPILING = 1e7
"""Over a training, this much padding (frames × nodes) takes as long as compiling one more shape."""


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
        rows = (0, -len(self.lengths) % multiple)
        return jax.tree.map(lambda x: np.pad(x, [rows] + [(0, 0)] * (x.ndim - 1)), self)


class _Shape(NamedTuple):
    frames: int
    selected: int
    nodes: int
    jumps: int


def make_batch(features: Sequence[ArrayLike], graphs: Sequence[Graph]) -> Batch:
    """One batch of all the utterances, in order. Each has features `[frames, features]`."""
    arrays = _checked(features, graphs)
    needs = [_needs(len(array), graph) for array, graph in zip(arrays, graphs, strict=True)]
    shape = _Shape(*np.maximum(np.max(needs, axis=0), (1, 1, 1, 0)).tolist())
    return _fill(arrays, _stack(graphs, shape, len(graphs)), shape.frames)


def make_batches(features: Sequence[ArrayLike], graphs: Sequence[Graph]) -> "Batches":
    """The utterances sorted into batches of similar lengths."""
    arrays = _checked(features, graphs)
    return Batches(arrays.__getitem__, [len(array) for array in arrays], graphs)


class Batches:
    """A sequence of batches that loads features only when a batch is asked for.

    Sizes are rounded up to a coarse ladder, so that a corpus, and others like it, need only a few
    compilations. `members[i]` lists the utterances in the rows of batch `i`.
    """

    def __init__(
        self, load: Callable[[int], np.ndarray], lengths: Sequence[int], graphs: Sequence[Graph]
    ) -> None:
        self._load, self.lengths, self._graphs = load, np.asarray(lengths), graphs
        needs = np.array([_needs(*pair) for pair in zip(lengths, graphs, strict=True)])
        self._plan(_buckets(needs))

    def subset(self, utterances: Sequence[int]) -> "Batches":
        """Some of the utterances, numbered afresh, in shapes that are already compiled."""
        chosen, part = np.asarray(utterances, int), copy.copy(self)
        part._load = lambda index: self._load(chosen[index])
        part._graphs, part.lengths = [self._graphs[i] for i in chosen], self.lengths[chosen]
        part._plan([(np.flatnonzero(np.isin(chosen, b)), shape) for b, shape in self._buckets])
        return part

    def _plan(self, buckets: list[tuple[np.ndarray, _Shape]]) -> None:
        self._buckets = buckets
        self._stacked: dict[int, tuple[np.ndarray, Graph]] = {}
        plans = []
        for bucket, shape in buckets:
            rows = max(1, min(_BATCH_FRAMES, _BATCH_CELLS // shape.nodes) // shape.frames)
            for start in range(0, len(bucket), rows):
                plans.append((start > 0, bucket[start : start + rows], (shape, rows)))
        # One batch of each shape goes first, so that threads compile them side by side.
        plans.sort(key=lambda plan: plan[0])
        self.members = [members for _, members, _ in plans]
        self._layouts = [layout for _, _, layout in plans]

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: int) -> Batch:
        members, (shape, rows) = self.members[index], self._layouts[index]
        if index not in self._stacked:
            self._stacked[index] = _stack([self._graphs[i] for i in members], shape, rows)
        return _fill([self._load(i) for i in members], self._stacked[index], shape.frames)

    def __iter__(self) -> Iterator[Batch]:
        return (self[index] for index in range(len(self)))


def _round_up(size: int) -> int:
    """The next of 16, 32, 48, 64, 80, 96, 112, 128, 160, 192, ..."""
    step = max(16, 2 ** (math.ceil(math.log2(max(size, 1))) - 3))
    return max(1, -(-int(size) // step)) * step


def _buckets(needs: Int[np.ndarray, "utterances 4"]) -> list[tuple[np.ndarray, _Shape]]:
    """Shapes with their utterances. The shape that saves most is added, while that pays."""
    rounded = np.vectorize(_round_up)(needs)
    kinds, kind_of, counts = np.unique(rounded, axis=0, return_inverse=True, return_counts=True)
    quantiles = np.quantile(rounded, [0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1], axis=0, method="higher")
    shapes = np.array(list(itertools.product(*map(np.unique, quantiles.T))))
    frames, selected, nodes, jumps = shapes.T
    work = frames * (2 * selected + nodes + jumps)
    costs = np.where((kinds <= shapes[:, None]).all(axis=-1), work[:, None] * counts, np.inf)
    chosen = [len(shapes) - 1]
    while len(chosen) < _MAX_SHAPES:
        savings = np.maximum(costs[chosen].min(axis=0) - costs, 0).sum(axis=1)
        if savings.max() < _WORTH_COMPILING:
            break
        chosen.append(int(savings.argmax()))
    choice = costs[chosen].argmin(axis=0)[kind_of]
    buckets = [np.flatnonzero(choice == index) for index in np.unique(choice)]
    return [(bucket, _Shape(*rounded[bucket].max(axis=0).tolist())) for bucket in buckets]


def _needs(length: int, graph: Graph) -> _Shape:
    return _Shape(length, len(np.unique(graph.states)), len(graph.states), len(graph.jump))


def _stack(graphs: Sequence[Graph], shape: _Shape, rows: int) -> tuple[np.ndarray, Graph]:
    states = np.zeros((rows, shape.selected), np.int32)
    padded = []
    for row, graph in enumerate(graphs):
        used, local = np.unique(graph.states, return_inverse=True)
        states[row, : len(used)] = used
        local_graph = graph._replace(states=local.astype(np.int32))
        padded.append(pad_graph(local_graph, shape.nodes, shape.jumps))
    padded += padded[:1] * (rows - len(padded))
    return states, Graph(*(np.stack(field) for field in zip(*padded, strict=True)))


def _fill(arrays: Sequence[np.ndarray], stacked: tuple[np.ndarray, Graph], frames: int) -> Batch:
    rows = len(stacked[0])
    features = aligned_zeros((rows, frames, arrays[0].shape[1]), _float_type(arrays[0]))
    lengths = np.zeros(rows, np.int32)
    for row, array in enumerate(arrays):
        features[row, : len(array)], lengths[row] = array, len(array)
    return Batch(features, lengths, *stacked)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.zeros` at a multiple of 64 bytes, which JAX takes on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _float_type(array: np.ndarray) -> np.dtype:
    """float32, unless the array is float64 and JAX is set to keep that."""
    return jax.dtypes.canonicalize_dtype(np.float64 if array.dtype == np.float64 else np.float32)


def _checked(features: Sequence[ArrayLike], graphs: Sequence[Graph]) -> list[np.ndarray]:
    if len(features) != len(graphs):
        raise InputError(
            f"features has {len(features)} utterances and graphs has {len(graphs)}: "
            "give a graph for each"
        )
    return checked_features(features)


def checked_features(features: Sequence[ArrayLike]) -> list[np.ndarray]:
    """Finite arrays `[frames, features]` of one width and one type of float."""
    if not (given := [np.asarray(array) for array in features]):
        raise InputError("features is empty: give at least one utterance")
    arrays = [np.asarray(array, _float_type(given[0])) for array in given]
    for index, array in enumerate(arrays):
        if array.ndim != 2 or array.shape[1:] != arrays[0].shape[1:]:
            raise InputError(
                f"features[{index}] has shape {array.shape}; every utterance must be "
                "[frames, features], with the same number of features. Put a single one in a list"
            )
        if not np.isfinite(array).all():
            raise InputError(f"features[{index}] holds NaN or infinite values")
    if given[0].dtype.itemsize > arrays[0].dtype.itemsize:
        _warn_of_rounding(given)
    return arrays


def _warn_of_rounding(given: list[np.ndarray]) -> None:
    """Names a feature, such as a timestamp, that varies as it was given but not in float32."""
    if not (spans := [(x.min(axis=0), x.max(axis=0)) for x in given if len(x)]):
        return
    low, high = np.min(spans, axis=(0, 1)).astype(float), np.max(spans, axis=(0, 1)).astype(float)
    varies = high - low > 1e-13 * abs(high)
    if (lost := np.flatnonzero(varies & is_constant(high, ((high - low) / 6) ** 2))).size:
        logger.warning(
            "Feature %d varies by only %.3g around %.3g, which float32 cannot resolve. "
            "Subtract its mean first.",
            *(lost[0], (high - low)[lost[0]], high[lost[0]]),
        )
