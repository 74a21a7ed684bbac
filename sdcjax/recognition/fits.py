"""How well a path of states fits the speech, on a scale that does not depend on the model.

A frame's fit is 1 if its state scores best, and 0 if that is as far behind as the median state
usually is. Noise brings all states closer together, so it lowers a right path's fit only a little.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from sdcjax.emissions.model import Emissions, as_mixtures, select_states
from sdcjax.recognition.blocks import BLOCK_FRAMES, score_blocks
from sdcjax.recognition.recognizer import Recognizer

LEAST_FIT = 0.76
"""Right transcripts have about 0.95, and 0.87 in heavy noise. Wrong ones have about 0.55."""
_STRETCH_FRAMES, _LEAST_IN_A_STRETCH = 200, 0.68

Fits = Float[np.ndarray, " frames"]
"""NaN at a frame that says nothing of the transcript: silence taken for silence, or garbage."""


def frame_fits(
    recognizer: Recognizer,
) -> Callable[[Float[np.ndarray, "frames observed"], Int[np.ndarray, " frames"]], Fits]:
    """The function from what the model observes, and a state for each frame, to their fits."""
    emissions, tree = jax.device_put(recognizer.model.emissions), recognizer.tree
    phones, usual = tree.state_phones, functools.cache(lambda: usual_spread(emissions))

    def fits(frames: np.ndarray, states: np.ndarray) -> Fits:
        gaps, counted, spreads, done = [], [], [], 0
        for scores in score_blocks(emissions, frames):
            own, done = states[done : done + len(scores)], done + len(scores)
            best, rows = scores.argmax(axis=1), np.arange(len(scores))
            gaps.append(scores[rows, best] - scores[rows, own])
            counted.append((phones[own] + phones[best] > 0) & (phones[own] != tree.garbage))
            some = scores[:, :: len(phones) // 64 + 1]
            spreads.append(scores[rows, best] - np.median(some, axis=1))
        # A frame far from every Gaussian pulls all states apart, which is no fault of the path.
        scales = np.concatenate(spreads)
        scales = np.maximum(usual() or scales.mean() + 1e-6, scales / 2)
        return np.where(np.concatenate(counted), 1 - np.concatenate(gaps) / scales, np.nan)

    return fits


def mean_fit(fits: Fits) -> float:
    """From 0 to 1; 1 if no frame counts."""
    counted = fits[~np.isnan(fits)]
    return float(np.clip(counted.mean(), 0, 1)) if len(counted) else 1.0


def misfit(fits: Fits) -> tuple[int, int] | None:
    """The frames in which the path does not fit: all of them, its worst stretch, or None."""
    if mean_fit(fits) < LEAST_FIT:
        return 0, len(fits)
    frames = np.flatnonzero(~np.isnan(fits))
    totals = np.append(0, np.cumsum(np.maximum(fits[frames], -1)))
    means = (totals[_STRETCH_FRAMES:] - totals[:-_STRETCH_FRAMES]) / _STRETCH_FRAMES
    if means.min(initial=1) >= _LEAST_IN_A_STRETCH:
        return None
    return int(frames[means.argmin()]), int(frames[means.argmin() + _STRETCH_FRAMES - 1]) + 1


def usual_spread(emissions: object) -> float:
    """`spread` on frames drawn from the model; 0 for emissions that cannot be drawn from."""
    if not isinstance(emissions, Emissions):
        return 0.0
    return spread(next(score_blocks(emissions, drawn_frames(emissions, BLOCK_FRAMES)[1])))


def drawn_frames(emissions: Emissions, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many states at random, and a frame from each. They are the same every time."""
    rng = np.random.default_rng(0)
    states = rng.integers(len(emissions.log_weights), size=count)
    log_weights, means, variances = jax.device_get(_written_out(emissions, states))
    chosen = np.arange(count), (log_weights + rng.gumbel(size=log_weights.shape)).argmax(1)
    return states, rng.normal(means[chosen], np.sqrt(variances[chosen]))


_written_out = jax.jit(lambda emissions, states: as_mixtures(select_states(emissions, states)))


def spread(scores: Float[np.ndarray, "frames states"]) -> float:
    """How far the median state is behind the best."""
    return max(float(np.mean(scores.max(axis=1) - np.median(scores, axis=1))), 1e-6)
