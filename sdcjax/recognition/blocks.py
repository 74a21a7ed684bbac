"""Scores utterances of any length in blocks of a fixed size."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from sdcjax.compiling import device_put_any
from sdcjax.emissions.model import Scorer
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.estimation.data.padding import pad_frames

BLOCK_FRAMES = 256
"""Frames are scored in blocks of this size, so that jit need not compile for each length."""
_LONG_BLOCK, _LARGE_MODEL = 4 * BLOCK_FRAMES, 1 << 20
"""Each call lays the model out anew. From this many numbers on, a second size repays compiling."""


def score_blocks(
    emissions: Scorer, frames: Float[np.ndarray, "frames features"]
) -> Iterator[Float[np.ndarray, "block states"]]:
    """The log-likelihoods of `frames`, a block at a time."""
    large = sum(getattr(x, "size", 0) for x in jax.tree.leaves(emissions)) >= _LARGE_MODEL
    while len(frames):
        size = _LONG_BLOCK if large and len(frames) > _LONG_BLOCK - BLOCK_FRAMES else BLOCK_FRAMES
        piece, frames = frames[:size], frames[size:]
        block = pad_frames(np.asarray(piece, np.float32), size)
        yield np.asarray(state_log_likelihoods(emissions, block), np.float32)[: len(piece)]


def on_device(emissions: Scorer) -> Scorer:
    if jax.tree_util.all_leaves([emissions]):
        raise InputError(
            f"the emissions must be a pytree, which {type(emissions).__name__} is not. Make them a "
            "NamedTuple, or use jax.tree_util.register_dataclass"
        )
    return device_put_any(emissions)
