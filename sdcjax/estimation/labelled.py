"""Frames whose states are known, in windows of one size.

With the alignment held fixed a pass scores one state a frame, not a graph's worth, which is why
most passes of a training are of this kind.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sdcjax.errors import InputError
from sdcjax.estimation.batches import aligned_zeros

Labels = Sequence[Int[np.ndarray, " frames"]]
"""Each utterance's state at each frame. An utterance with no labels is left out."""

_WINDOW_FRAMES = 2**15
_KEPT_FRAMES = 2**18
"""A set no larger than this stays in memory from pass to pass."""


class Window(NamedTuple):
    features: Float[np.ndarray, "frames features"]
    states: Int[np.ndarray, " frames"]
    """-1 for padding."""

    def padded(self, multiple: int) -> "Window":
        """The window with padding added, up to a multiple of frames."""
        rows = (0, -len(self.states) % multiple)
        states = np.pad(self.states, rows, constant_values=-1)
        return Window(np.pad(self.features, [rows, (0, 0)]), states)


class LabelledFrames:
    """An iterable of equally shaped `Window`s, streamed from `load(utterance)`.

    `counts` has each state's frames, and `stays` those that follow a frame of the same state.
    """

    def __init__(self, load: Callable[[int], np.ndarray], labels: Labels, num_states: int) -> None:
        self._load, self._labels = load, labels
        self.counts, self.stays = np.zeros(num_states, int), np.zeros(num_states)
        for states in map(np.asarray, filter(len, labels)):
            if not 0 <= states.min() <= states.max() < num_states:
                raise InputError(f"labels must name states from 0 to {num_states - 1}")
            self.counts += np.bincount(states, minlength=num_states)
            self.stays += np.bincount(states[1:][states[1:] == states[:-1]], minlength=num_states)

    def __iter__(self) -> Iterator[Window]:
        return iter(self._kept) if self.counts.sum() <= _KEPT_FRAMES else self._read()

    @functools.cached_property
    def _kept(self) -> list[Window]:
        return list(self._read())

    def _read(self) -> Iterator[Window]:
        window, filled = None, 0
        for index, states in enumerate(self._labels):
            features, done = self._load(index) if len(states) else np.zeros(0), 0
            while done < len(states):
                window = window or _empty_window(features.shape[1])
                size = min(len(states) - done, _WINDOW_FRAMES - filled)
                window.features[filled : filled + size] = features[done : done + size]
                window.states[filled : filled + size] = states[done : done + size]
                done, filled = done + size, (filled + size) % _WINDOW_FRAMES
                if not filled:
                    yield window
                    window = None
        if window:
            yield window


def _empty_window(width: int) -> Window:
    features = aligned_zeros((_WINDOW_FRAMES, width), np.float32)
    return Window(features, np.full(_WINDOW_FRAMES, -1, np.int32))
