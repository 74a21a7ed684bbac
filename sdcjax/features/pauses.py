"""Telling pauses from speech, so that their length changes neither the mean nor the words.

Noise of any colour and level has a steady spectrum, and speech does not. The figures were chosen
on AN4's training speakers, LibriSpeech's dev set and FSDD's training takes.
"""

import functools
from collections.abc import Iterable

import numpy as np
import scipy
from jaxtyping import Bool, Float

from sdcjax.features._cepstra import lifter_gains
from sdcjax.features._settings import FrontEnd

Cepstra = Float[np.ndarray, "frames cepstra"]
Mask = Bool[np.ndarray, " frames"]

_SMOOTHING, _SPAN = 0.07, 0.41
"""Seconds over which the spectrum is averaged, and over which its changes are measured."""
_STEADY = {"mfcc": 0.33, "sphinx": 0.43}
"""Nats by which a band deviates, at most, where nothing happens. Noise has 0.6 times as much."""
_RISE, _CLEAN_RANGE = 4.0, 10.0
"""Nats by which speech is above the quietest frame, in a recording of at least this range.

With less range, the rise falls with its square, so that no weak word is lost in noise."""
_BEFORE, _AFTER = 0.25, 0.15
"""Seconds of a long pause that stay with the speech that it precedes, and that it follows."""
_LONG = 0.25
"""A pause is long if it has this many seconds beyond those."""
_DITHER, _CLOSURE = 2.0, 0.15
"""The range of 16-bit samples in dithered silence. For fewer seconds, that may be a consonant."""
_FAINT, _FAINT_RANGE, _VOICED = 650.0, 6.5, 0.3
"""A breath or a rustle stays below this amplitude, this range in nats and this periodicity."""
_DEPTH = 5.0
"""Nats below zero at which a recording without speech peaks. Speech has its mean at zero."""


def long_pauses(features: Float[np.ndarray, "frames features"], front_end: FrontEnd) -> Mask:
    """The frames of one utterance that recognition, alignment and training pass over.

    They are digital silence, the inside of each long pause, and all of a recording without speech.
    Features that are ready-made, or have not had their mean subtracted, have none.
    """
    count = front_end.dimension // 3
    ours = front_end.kind != "precomputed" and features.shape[1:] == (front_end.dimension,)
    if not (ours and front_end.subtract_mean and np.isfinite(features).all()):
        return np.zeros(len(features), bool)
    cepstra, skipped = features[:, :count], features[:, count] == 0
    if skipped.any():
        skipped = ~features[:, count:].any(axis=1)
        cepstra = cepstra[~skipped]
    if not len(cepstra) or levels(cepstra, front_end).max() < 0.1 - _DEPTH:
        return np.ones(len(features), bool)
    if (near := _near_speech(cepstra, front_end)).any():
        skipped[~skipped] = ~near
    return skipped


def speech_mean(
    cepstra: Cepstra,
    front_end: FrontEnd,
    audible: Mask,
    samples: Float[np.ndarray, " samples"] | None = None,
) -> Float[np.ndarray, " cepstra"]:
    """The mean of the `audible` frames outside long pauses.

    Where nobody speaks, its energy is raised so that subtracting it leaves a pause. The `samples`,
    on a 16-bit scale, tell a breath from a word, which cepstra alone cannot.
    """
    near = _near_speech(cepstra, front_end)
    if near.any() and (samples is None or not _only_rustles(samples, cepstra, front_end)):
        counted = near & audible
        return cepstra[counted if counted.any() else near].mean(axis=0, dtype=np.float64)
    mean = cepstra.mean(axis=0, dtype=np.float64)
    mean[0] = cepstra[:, 0].max() + _DEPTH / levels(np.ones((1, 1)), front_end)[0]
    return mean


def speaker_mean(
    utterances: Iterable[Cepstra], front_end: FrontEnd
) -> Float[np.ndarray, " cepstra"]:
    """The mean of several utterances outside their long pauses."""
    total, frames = np.zeros(front_end.dimension // 3), 0.0
    for cepstra in utterances:
        # Pauses count only for a speaker who has nothing else.
        weights = np.where(_near_speech(cepstra, front_end), 1, 1e-12)
        total, frames = total + weights @ cepstra, frames + weights.sum()
    return total / frames


def digital_silence(samples: Float[np.ndarray, " samples"], front_end: FrontEnd) -> Mask:
    """For each whole shift of the samples, whether it is in a pause without even room tone."""
    shifts = samples[: len(samples) - len(samples) % front_end.shift].reshape(-1, front_end.shift)
    dither = min(_DITHER, 1e-3 * np.ptp(samples))
    still = abs(shifts[:, 0] - shifts[:, -1]) <= dither  # Most fail this, which is quick.
    still[still] = np.ptp(shifts[still], axis=1) <= dither
    for start, end in runs(still) if still.any() else ():
        if start > 0 and end < len(still) and end - start < _frames(_CLOSURE, front_end):
            still[start:end] = np.ptp(shifts[start:end], axis=1) == 0
    return still


def runs(mask: Mask) -> list[list[int]]:
    """Where each run of true values starts and ends."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges: list[list[int]] = (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2).tolist()
    return edges


def _near_speech(cepstra: Cepstra, front_end: FrontEnd) -> Mask:
    """All frames but the inside of long pauses; none if the sound never changes."""
    near = np.ones(len(cepstra), bool)
    if len(cepstra) < _frames(_SPAN / 2, front_end):  # Too short to tell.
        return near
    spectra = _averaged(cepstra * _band_units(front_end), _SMOOTHING, front_end)
    power = _averaged(np.einsum("fc,fc->f", spectra, spectra), _SPAN, front_end)
    centre = _averaged(spectra, _SPAN, front_end)
    changing = power - np.einsum("fc,fc->f", centre, centre) > _STEADY[front_end.kind] ** 2
    if not changing.any():
        return changing
    rise = (spectra[:, 0] - spectra[:, 0].min()) * front_end.num_filters**0.5
    speech = changing & (rise >= _RISE * min(rise[changing].max() / _CLEAN_RANGE, 1) ** 2)
    for start, end in runs(~speech):
        first = start + _frames(_AFTER, front_end) if start else 0
        last = end - _frames(_BEFORE, front_end) if end < len(near) else end
        if last - first >= _frames(_LONG, front_end):
            near[first:last] = False
    return near


def _only_rustles(
    samples: Float[np.ndarray, " samples"], cepstra: Cepstra, front_end: FrontEnd
) -> bool:
    """Whether the sound is faint, even and without a voice's pitch, all three."""
    if np.ptp(_averaged(levels(cepstra, front_end), _SMOOTHING, front_end)) > _FAINT_RANGE:
        return False
    rate = front_end.sample_rate
    window = np.hanning(round(0.04 * rate))
    if len(samples) < len(window) + 2 * front_end.shift or rate < 2000:
        return False
    every = np.lib.stride_tricks.sliding_window_view(samples, len(window))[:: front_end.shift]
    hertz = np.fft.rfftfreq(2 * len(window), 1 / rate)
    periodicity = []
    for block in np.array_split(every, -(-len(every) // 256)):
        frames = block - block.mean(axis=1, keepdims=True)
        if frames.std(axis=1).max() > _FAINT:
            return False
        # Magnitudes rather than powers, or one resonance would pass for a pitch.
        spectra = abs(scipy.fft.rfft(frames * window, 2 * len(window)))
        lags = scipy.fft.irfft(spectra * ((hertz > 80) & (hertz < 1000)))
        periodicity.append(lags[:, rate // 400 : rate // 60].max(axis=1) / (lags[:, 0] + 1e-20))
    held = np.lib.stride_tricks.sliding_window_view(np.concatenate(periodicity), 3).min(axis=1)
    return bool(held.max() < _VOICED)


def levels(cepstra: Cepstra, front_end: FrontEnd) -> Float[np.ndarray, " frames"]:
    """The energy term in nats."""
    bands = {"dct": 1, "htk": 2, "legacy": 0}[front_end.transform] * front_end.num_filters
    unit = bands**-0.5 if bands and (front_end.kind == "sphinx" or front_end.c0) else 1
    return unit * cepstra[:, 0].astype(np.float64)


@functools.lru_cache(maxsize=8)
def _band_units(front_end: FrontEnd) -> Float[np.ndarray, " cepstra"]:
    """Times these, the squared distance of cepstra is the mean over the bands of the spectra's."""
    gains = lifter_gains(front_end.lifter, front_end.dimension // 3, front_end.kind)
    unit = 2**0.5 if front_end.transform == "legacy" else front_end.num_filters**-0.5
    units = np.divide(unit, gains, out=np.zeros_like(gains), where=abs(gains) > 1e-3)
    # A rumble moves the energy and little else, so that counts as one band.
    units[0] = levels(np.ones((1, 1)), front_end)[0] * front_end.num_filters**-0.5
    return units


def _averaged(values: np.ndarray, seconds: float, front_end: FrontEnd) -> np.ndarray:
    """The moving average over frames, mirrored at the ends."""
    reach = min(_frames(seconds, front_end) // 2, len(values))
    mirrored = [values[:1], values[:reach][::-1], values, values[::-1][:reach]]
    totals = np.concatenate(mirrored).cumsum(axis=0)
    return (totals[2 * reach + 1 :] - totals[: len(values)]) / (2 * reach + 1)


def _frames(seconds: float, front_end: FrontEnd) -> int:
    return round(seconds * front_end.frames_per_second)
