"""How well a path of states fits the speech, on a scale that does not depend on the model.

A frame's fit is 1 if its state scores best, and 0 if that is as far behind as the median state
usually is. Noise brings all states closer together, so it lowers a right path's fit only a little.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float, Int

from sdcjax.emissions.model import Emissions, as_mixtures, select_states
from sdcjax.recognition.blocks import BLOCK_FRAMES, on_device, score_blocks
from sdcjax.recognition.recognizer import Recognizer

LEAST_FIT = 0.76
"""Right transcripts have about 0.95, and 0.87 in heavy noise. Wrong ones have about 0.55."""
_STRETCH_FRAMES, _LEAST_IN_A_STRETCH = 200, 0.68

Fits = Float[np.ndarray, " frames"]
"""NaN at a frame that says nothing of the transcript: silence taken for silence, or garbage."""


class Yardstick:
    """Measures a recogniser's log-likelihoods against those of its other states."""

    def __init__(self, recognizer: Recognizer) -> None:
        self.emissions, self.tree = on_device(recognizer.model.emissions), recognizer.tree
        self.phones = self.tree.state_phones

    @functools.cached_property
    def usual(self) -> float:
        return usual_spread(self.emissions)

    def __call__(
        self, frames: Float[np.ndarray, "frames observed"], states: Int[np.ndarray, " frames"]
    ) -> Fits:
        """The fits of what the model observes, given a state for each frame."""
        parts, done = [], 0
        for scores in score_blocks(self.emissions, frames):
            parts.append(self.fits(scores, states[done : (done := done + len(scores))]))
        return np.concatenate(parts)

    def fits(
        self, scores: Float[np.ndarray, "frames states"], states: Int[np.ndarray, " frames"]
    ) -> Fits:
        best, rows, own = scores.argmax(axis=1), np.arange(len(scores)), self.phones[states]
        counted = (own + self.phones[best] > 0) & (own != self.tree.garbage)
        behind = scores[rows, best] - scores[rows, states]
        return np.where(counted, 1 - behind / self.units(scores), np.nan)

    def units(self, scores: Float[np.ndarray, "frames states"]) -> Float[np.ndarray, " frames"]:
        """At each frame, the nats between a fit of 1 and one of 0."""
        spreads = scores.max(axis=1) - np.median(scores[:, :: len(self.phones) // 64 + 1], axis=1)
        # A frame far from every Gaussian pulls all states apart, which is no fault of the path.
        return np.maximum(self.usual or spreads.mean() + 1e-6, spreads / 2)


def mean_fit(fits: Fits) -> float:
    """From 0 to 1; 1 if no frame counts."""
    counted = fits[~np.isnan(fits)]
    return float(np.clip(counted.mean(), 0, 1)) if len(counted) else 1.0


def misfit(fits: Fits) -> tuple[int, int] | None:
    """The frames in which the path does not fit: all of them, its worst stretch, or None."""
    if mean_fit(fits) < LEAST_FIT:
        return 0, len(fits)
    frames = np.flatnonzero(~np.isnan(fits))
    totals = np.append([0], np.cumsum(np.maximum(fits[frames], -1)))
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
