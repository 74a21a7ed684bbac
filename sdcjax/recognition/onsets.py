"""Where a word's sound rises out of a pause, and where it sinks back into one.

A model's first and last states learn some of the pause beside a word, so its best path starts the
word about 45 ms early and ends it as much too late. The level of the sound does not.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from sdcjax.features import pauses
from sdcjax.features.frontend import FrontEnd

_RISE = 0.3
"""A word is audible from this share of the way between the pause's level and its own peak."""
_LEAST_FRAMES = 3
"""A faint consonant keeps so many."""

Span = tuple[int, int]


def levels(features: Float[np.ndarray, "frames features"], front_end: FrontEnd) -> np.ndarray:
    """Each frame's log energy, but for a constant and a factor."""
    if front_end.kind == "precomputed":
        return np.zeros(len(features))
    if not front_end.live:
        return pauses.levels(features, front_end)
    # A live energy is measured from its recent peak, but its Δ is not.
    slopes = features[:, front_end.dimension // 3].astype(float)
    return slopes.cumsum() - slopes / 2


def inaudible(
    levels: Float[np.ndarray, " frames"],
    word_index: Int[np.ndarray, " frames"],
    words: Sequence[Span],
    phones: Sequence[Span],
) -> Bool[np.ndarray, " frames"]:
    """The frames at the edges of `words` that sound like the pause beside them."""
    faint, ends, starts = np.zeros(len(levels), bool), dict(phones), {b: a for a, b in phones}
    floors = {(a, b): np.median(levels[a:b]) for a, b in pauses.runs(word_index == -1)}
    before, after = ({span[side]: floor for span, floor in floors.items()} for side in (1, 0))
    for start, end in words:
        peak = levels[start:end].max()
        first, last = np.arange(start, ends[start]), np.arange(starts[end], end)[::-1]
        for inwards, floor in (first, before.get(start)), (last, after.get(end)):
            if floor is not None:
                frames = inwards[~faint[inwards]][:-_LEAST_FRAMES]
                quiet = levels[frames] < floor + _RISE * (peak - floor)
                faint[frames] = np.logical_and.accumulate(quiet)
    return faint
