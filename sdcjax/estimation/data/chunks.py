"""Frames whose states are known, cut into pieces of one shape.

With the alignment held fixed a pass scores one state a frame, not a graph's worth, which is why
most passes of a training are of this kind.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax.estimation.data.padding import aligned_zeros, pad_frames

Labels = Sequence[Int[np.ndarray, " frames"]]
"""Each utterance's state at each frame. An utterance with no labels is left out."""


class Chunks(NamedTuple):
    features: Float[np.ndarray | Array, "*chunks frames features"]
    states: Int[np.ndarray | Array, "*chunks frames"]
    """-1 marks padding, or any other frame that gives no evidence."""

    def padded(self, multiple: int) -> "Chunks":
        """With padding added to the first axis, up to a multiple."""
        rows = len(self.states) + -len(self.states) % multiple
        return Chunks(pad_frames(self.features, rows), pad_frames(self.states, rows, -1))


Source = Callable[[int, tuple[int, int], int, int], Chunks]
"""From a step, a shape, a seed and a stride to what that step trains on, as `at_random` is."""


def in_order(
    arrays: Sequence[np.ndarray], labels: Labels, shape: tuple[int, ...]
) -> Iterator[Chunks]:
    """Every labelled frame once, in pieces whose states have this `shape`."""
    room, filled = math.prod(shape), 0
    for index, states in enumerate(labels):
        features, done = arrays[index] if len(states) else np.zeros(0), 0
        while done < len(states):
            if not filled:
                rows = aligned_zeros((room, features.shape[1]), np.float32)
                marks = np.full(room, -1, np.int32)
                chunks = Chunks(rows.reshape(*shape, -1), marks.reshape(shape))
            size = min(len(states) - done, room - filled)
            rows[filled : filled + size] = features[done : done + size]
            marks[filled : filled + size] = states[done : done + size]
            done, filled = done + size, (filled + size) % room
            if not filled:
                yield chunks
    if filled:
        yield chunks


def steps_a_pass(frames: int, shape: tuple[int, int], stride: int = 1) -> int:
    """How many draws of `shape` it takes to pass over so many frames once."""
    return -(-frames // (math.prod(shape) * stride))


def at_random(
    joined: Chunks, step: int, shape: tuple[int, int], seed: int, speed: float = 0, stride: int = 1
) -> Chunks:
    """The `[chunks, frames]` of one step. Each pass cuts and shuffles the frames anew.

    A chunk takes every `stride`-th frame, faster or slower by a share of up to `speed`.
    """
    total, (chunks, frames) = len(joined.states), shape
    steps = steps_a_pass(total, shape, stride)
    epoch, place = divmod(step, steps)
    rng = np.random.default_rng([seed, epoch])
    order = rng.permutation(steps * chunks).reshape(steps, chunks, 1)
    starts = rng.integers(total) + order[place] * frames * stride
    paces = stride * np.random.default_rng([seed, 1, step]).uniform(-speed, speed, (chunks, 1))
    rows = (starts + np.rint((stride + paces) * np.arange(frames)[None]).astype(int)) % total
    return Chunks(joined.features[rows], joined.states[rows])
