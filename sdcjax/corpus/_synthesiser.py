"""A small formant synthesiser: pulses and noise, shaped frame by frame in the frequency domain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float

SAMPLE_RATE = 16000
_SHIFT = 160
_HERTZ = scipy.fft.rfftfreq(2 * _SHIFT, 1 / SAMPLE_RATE).astype(np.float32)
# The spread of each formant about its target, from one token to the next, as a fraction.
_FORMANT_SPREAD = 0.04


class _Target(NamedTuple):
    """What the articulators aim at for a while. The hiss is a band of noise about `hiss_hz`."""

    frames: float
    f1: float
    f2: float
    f3: float
    voicing: float = 0.0
    hiss: float = 0.0
    hiss_hz: float = 3000.0
    damping: float = 1.0


def _stop(f2: float, f3: float, burst_hz: float, voiced: bool) -> tuple[_Target, ...]:
    """A closure and a burst, then aspiration if the stop is voiceless."""
    closure = _Target(5, 250, f2, f3, voicing=0.08 * voiced, hiss_hz=burst_hz, damping=3)
    burst = _Target(2, 350, f2, f3, voicing=0.3 * voiced, hiss=0.4, hiss_hz=burst_hz)
    return (closure, burst) if voiced else (closure, burst, burst._replace(frames=3, hiss=0.15))


# Vowels are near the usual averages for American men; consonants have their loci.
_PHONES = {
    "IY": (_Target(13, 280, 2250, 2950, voicing=1),),
    "IH": (_Target(10, 400, 1950, 2550, voicing=1),),
    "EH": (_Target(11, 540, 1800, 2480, voicing=1),),
    "AE": (_Target(15, 670, 1700, 2400, voicing=1),),
    "AA": (_Target(14, 730, 1100, 2450, voicing=1),),
    "UW": (_Target(13, 310, 900, 2250, voicing=1),),
    "L": (_Target(8, 350, 1050, 2850, voicing=0.6),),
    "R": (_Target(8, 350, 1100, 1500, voicing=0.6),),
    "M": (_Target(8, 260, 1000, 2200, voicing=0.4, damping=2.5),),
    "N": (_Target(8, 260, 1600, 2700, voicing=0.4, damping=2.5),),
    "F": (_Target(10, 330, 1100, 2200, hiss=0.08, hiss_hz=4500),),
    "S": (_Target(11, 320, 1600, 2650, hiss=0.4, hiss_hz=5600),),
    "Z": (_Target(9, 270, 1600, 2650, voicing=0.2, hiss=0.25, hiss_hz=5600, damping=2),),
    "SH": (_Target(11, 300, 1900, 2700, hiss=0.45, hiss_hz=3300),),
    "P": _stop(950, 2200, 1000, voiced=False),
    "B": _stop(950, 2200, 1000, voiced=True),
    "T": _stop(1700, 2650, 4200, voiced=False),
    "D": _stop(1700, 2650, 4200, voiced=True),
    "K": _stop(2000, 2400, 2200, voiced=False),
    "G": _stop(2000, 2400, 2200, voiced=True),
    "SIL": (_Target(16, 500, 1500, 2500),),
}


class Voice(NamedTuple):
    """One speaker, and the room that they speak in."""

    pitch_hz: float
    formant_scales: Float[np.ndarray, " 3"]
    tempo: float
    tilt: float
    snr_db: float


def random_voice(rng: np.random.Generator, high: bool, snr_db: float) -> Voice:
    """A high voice also has a shorter vocal tract, which raises every formant."""
    tract = (1.1 if high else 1.0) * rng.lognormal(0, 0.025)
    return Voice(
        pitch_hz=(200 if high else 115) * rng.lognormal(0, 0.12),
        formant_scales=tract * rng.lognormal(0, 0.02, 3),
        tempo=rng.lognormal(0, 0.1),
        tilt=rng.uniform(-0.2, 0.2),
        snr_db=snr_db + rng.uniform(-3, 3),
    )


def synthesise(
    phones: Sequence[str], voice: Voice, rng: np.random.Generator
) -> Float[np.ndarray, " samples"]:
    """Speaks `phones`, among which `SIL` is a pause, over background noise."""
    *formants, voicing, hiss, hiss_hz, damping = _tracks(phones, voice, rng).T[..., None]
    tract = (1 + _HERTZ / 500) ** np.float32(voice.tilt)
    for centre, bandwidth in zip([*formants, 1.4 * formants[-1]], (80, 110, 160, 250), strict=True):
        detuning = (1 - (_HERTZ / centre) ** 2) ** 2
        tract = tract / np.sqrt(detuning + (_HERTZ * (bandwidth * damping / centre**2)) ** 2)
    pulses = _spectra(_pulse_train(len(voicing), voice.pitch_hz, rng))
    voiced = pulses * tract / (1 + _HERTZ / 300)
    voiced *= voicing / np.sqrt(np.mean(abs(voiced) ** 2, axis=1, keepdims=True))

    band = hiss / (1 + ((_HERTZ - hiss_hz) / (0.25 * hiss_hz)) ** 2)
    pink = 1 / (1 + _HERTZ / 500)
    room = pink / pink.mean() * np.mean(voicing**2) * 10 ** (-voice.snr_db / 10)
    # Independent noises add in power, so one source serves both.
    white = _spectra(rng.standard_normal((len(voicing) + 1) * _SHIFT, np.float32))
    noise = white * np.sqrt((band**2 + room) / _SHIFT)

    halves = (scipy.fft.irfft(voiced + noise) * _window()).reshape(-1, 2, _SHIFT)
    samples = (halves[1:, 0] + halves[:-1, 1]).ravel()
    return samples * (rng.uniform(0.2, 0.8) / abs(samples).max())


def _tracks(
    phones: Sequence[str], voice: Voice, rng: np.random.Generator
) -> Float[np.ndarray, "frames controls"]:
    """The controls of each 10 ms frame. Smoothing them across phones is the coarticulation."""
    targets = np.array([target for phone in phones for target in _PHONES[phone]])
    count = len(targets)
    frames = np.ceil(targets[:, 0] / voice.tempo * rng.lognormal(0, 0.2, count)).astype(int)
    controls = targets[:, 1:]
    controls[:, :3] *= voice.formant_scales * rng.lognormal(0, _FORMANT_SPREAD, (count, 3))
    controls[:, 3:5] *= rng.lognormal(0, 0.3, (count, 2))
    controls[:, 5] *= voice.formant_scales[2] * rng.lognormal(0, 2 * _FORMANT_SPREAD, count)
    tracks = np.repeat(controls, frames, axis=0)
    # The tongue is slow, while the sources switch quickly.
    tracks[:, :3] = scipy.ndimage.gaussian_filter1d(tracks[:, :3], 2.5, axis=0)
    tracks[:, 3:] = scipy.ndimage.gaussian_filter1d(tracks[:, 3:], 0.6, axis=0)
    return tracks.astype(np.float32)


def _pulse_train(
    frames: int, pitch_hz: float, rng: np.random.Generator
) -> Float[np.ndarray, " samples"]:
    """Glottal pulses whose pitch wanders and falls through the utterance."""
    wander = scipy.ndimage.gaussian_filter1d(rng.standard_normal(frames + 1), 10)
    pitch = pitch_hz * np.exp(0.4 * wander) * np.linspace(1.1, 0.9, frames + 1)
    cycles = np.cumsum(np.repeat(pitch / SAMPLE_RATE, _SHIFT))
    return np.diff(np.floor(cycles), prepend=0).astype(np.float32)


def _spectra(samples: Float[np.ndarray, " samples"]) -> np.ndarray:
    frames = np.lib.stride_tricks.sliding_window_view(samples, 2 * _SHIFT)[::_SHIFT]
    return scipy.fft.rfft(frames * _window())


def _window() -> Float[np.ndarray, " window"]:
    """Applied before and after filtering; its square sums to one at half overlap."""
    return np.sin(np.pi * (np.arange(2 * _SHIFT, dtype=np.float32) + 0.5) / (2 * _SHIFT))
