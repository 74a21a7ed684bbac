"""Recordings as heard in use: in a room, among talk, in noise, by telephone or too loud."""

from collections.abc import Sequence

import numpy as np
import scipy

from sdcjax.corpus import noises

RATE = 16000
_BLOCK = 2048


def mixed(speech: np.ndarray, noise: np.ndarray, decibels: float) -> np.ndarray:
    """The ratio is between the energies of the loudest blocks. The sum peaks at a half."""
    gain = np.sqrt(_loudest(speech) / _loudest(noise) / 10 ** (decibels / 10))
    return peaking(speech + gain * noise, 0.5)


def peaking(samples: np.ndarray, peak: float) -> np.ndarray:
    return (samples * (peak / (np.abs(samples).max() + 1e-12))).astype(np.float32)


def clipped(samples: np.ndarray, gain: float) -> np.ndarray:
    return peaking(samples, gain).clip(-1, 1)


def in_room(speech: np.ndarray, response: np.ndarray) -> np.ndarray:
    return peaking(scipy.signal.fftconvolve(speech, response), 0.5)


def among_talk(
    rng: np.random.Generator, speech: np.ndarray, talkers: Sequence[np.ndarray], decibels: float
) -> np.ndarray:
    """One of `talkers` goes on behind it, from 0.2 s before until 0.2 s after."""
    speech = np.pad(speech, RATE // 5)
    return mixed(speech, crowd(rng, len(speech), talkers, 1), decibels)


def crowd(
    rng: np.random.Generator, count: int, talkers: Sequence[np.ndarray], size: int
) -> np.ndarray:
    voices = (talkers[n] for n in rng.integers(len(talkers), size=size))
    starting = (np.roll(peaking(voice, 1), rng.integers(len(voice))) for voice in voices)
    return np.sum([np.resize(voice, count) for voice in starting], axis=0)


def synthetic_noise(rng: np.random.Generator, count: int) -> np.ndarray:
    kinds = (among[rng.integers(len(among))] for among in (noises.STEADY, noises.SUDDEN))
    steady, sudden = (peaking(kind(rng, count, RATE), 1) for kind in kinds)
    return rng.uniform(0.1, 1) * steady + sudden


def anywhere(
    rng: np.random.Generator, speech: np.ndarray, talkers: Sequence[np.ndarray]
) -> np.ndarray:
    """`speech` in one synthetic condition, drawn at random."""
    match rng.integers(8):
        case 0 | 1:
            return among_talk(rng, speech, talkers, rng.uniform(14, 22))
        case 2:
            return mixed(speech, crowd(rng, len(speech), talkers, 5), rng.uniform(14, 22))
        case 3:
            return mixed(speech, synthetic_noise(rng, len(speech)), rng.uniform(6, 24))
        case 4 | 5:
            decay = 10 ** (-3 * np.arange(RATE // 2) / RATE / rng.uniform(0.3, 0.8))
            echoes = rng.normal(size=len(decay)) * decay
            direct = np.linalg.norm(echoes) * 10 ** rng.uniform(-0.3, 0.3)
            return in_room(speech, np.append([direct], echoes))
        case 6:
            return scipy.signal.resample_poly(scipy.signal.resample_poly(speech, 1, 2), 2, 1)
    return clipped(speech, rng.uniform(2, 20))


def _loudest(samples: np.ndarray) -> float:
    whole = np.resize(samples, (max(len(samples) // _BLOCK, 1), _BLOCK))
    return float(np.square(whole).sum(axis=1).max()) + 1e-12
