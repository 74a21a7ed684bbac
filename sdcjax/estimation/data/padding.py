"""Padding to a few sizes, so that `jit` rarely compiles again."""

import math
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")


def round_up(size: int, rungs: int = 4) -> int:
    """The next size on a ladder with so many `rungs` from one power of two to the next.

    Four give 16, 32, 48, 64, 80, 96, 112, 128, 160 and so on. One gives the powers of two.
    """
    step = max(16, 2 ** math.ceil(math.log2(max(size, 1))) // (2 * rungs))
    return max(1, -(-int(size) // step)) * step


def pad_frames(frames: ArrayLike, size: int, fill: float = 0) -> np.ndarray:
    """`frames` with rows of `fill` added, up to `size`."""
    frames = np.asarray(frames)
    padded = aligned_zeros((size, *frames.shape[1:]), frames.dtype)
    padded[: len(frames)] = frames
    if fill:
        padded[len(frames) :] = fill
    return padded


def in_blocks(frames: Tree, size: int) -> Iterator[tuple[Tree, int]]:
    """An array, or several of one length, in padded blocks of `size`, each with its true length."""
    total = len(jax.tree.leaves(frames)[0])
    for start in range(0, total, size):
        block = jax.tree.map(lambda x, start=start: pad_frames(x[start:][:size], size), frames)
        yield block, min(size, total - start)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.zeros` at a multiple of 64 bytes, which JAX takes on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
