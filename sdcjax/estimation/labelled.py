"""Frames whose states are known, sorted into blocks of one state each.

With the alignment held fixed a pass scores one state a frame, not a graph's worth, which is why
most passes of a training are of this kind.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sdcjax.errors import InputError

Labels = Sequence[Int[np.ndarray, " frames"]]
"""Each utterance's state at each frame. An utterance with no labels is left out."""

_BLOCK = 32
_WINDOW_FRAMES = 2**18
"""Frames sorted together. A set no larger than this stays in memory from pass to pass."""


class Blocks(NamedTuple):
    features: Float[np.ndarray, "blocks frames features"]
    weights: Float[np.ndarray, "blocks frames"]
    """One for a frame, zero for padding."""
    states: Int[np.ndarray, " blocks"]


class LabelledFrames:
    """An iterable of equally shaped `Blocks`, streamed from `load(utterance)`.

    `counts` has each state's frames, and `stays` those that follow a frame of the same state.
    """

    def __init__(self, load: Callable[[int], np.ndarray], labels: Labels, num_states: int) -> None:
        self._load, self._labels, self._num_states = load, labels, num_states
        # Each batch returns statistics for every state, so many states call for large batches.
        self._rows = 512 if num_states <= 512 else 4096
        used = np.flatnonzero([len(states) for states in labels])
        starts = np.cumsum([0, *(len(labels[i]) for i in used.tolist())])[:-1]
        self._windows = np.split(used, np.flatnonzero(np.diff(starts // _WINDOW_FRAMES)) + 1)
        self.counts, self.stays = np.zeros(num_states, int), np.zeros(num_states)
        for window in self._windows if len(used) else []:
            states = np.concatenate([labels[i] for i in window])
            if not 0 <= states.min() <= states.max() < num_states:
                raise InputError(f"labels must name states from 0 to {num_states - 1}")
            repeated = np.concatenate([labels[i][1:][np.diff(labels[i]) == 0] for i in window])
            self.counts += np.bincount(states, minlength=num_states)
            self.stays += np.bincount(repeated, minlength=num_states)

    def __iter__(self) -> Iterator[Blocks]:
        if len(self._windows) == 1:
            return iter(self._kept)
        return (blocks for window in self._windows for blocks in self._sort(window))

    @functools.cached_property
    def _kept(self) -> list[Blocks]:
        return list(self._sort(self._windows[0])) if len(self._windows[0]) else []

    def _sort(self, window: np.ndarray) -> Iterator[Blocks]:
        states = np.concatenate([self._labels[i] for i in window])
        counts = np.bincount(states, minlength=self._num_states)
        sizes = -(-counts // _BLOCK)
        padding = np.cumsum(sizes * _BLOCK - counts) - (sizes * _BLOCK - counts)
        order = np.argsort(states, kind="stable")
        total = -(-sizes.sum() // self._rows) * self._rows
        frame_at = np.full(total * _BLOCK, -1)
        frame_at[np.arange(len(states)) + padding[states[order]]] = order
        owners = np.resize(np.repeat(np.arange(self._num_states, dtype=np.int32), sizes), total)
        features = np.concatenate([self._load(i) for i in window])
        for frames, state in zip(
            frame_at.reshape(-1, self._rows, _BLOCK), owners.reshape(-1, self._rows), strict=True
        ):
            yield Blocks(features.take(frames, axis=0), (frames >= 0).astype(np.float32), state)
