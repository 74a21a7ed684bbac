"""The one function that applies a front end to audio."""

import numpy as np
from jaxtyping import Bool, Float, Real

from sdcjax.errors import InputError
from sdcjax.features import _cepstra, pauses
from sdcjax.features._settings import FrontEnd, read_sphinx_settings, sphinx_front_end

__all__ = [
    "FrontEnd",
    "compute_features",
    "finish_cepstra",
    "read_sphinx_settings",
    "sphinx_front_end",
]


def compute_features(
    samples: Real[np.ndarray, " samples"], front_end: FrontEnd
) -> Float[np.ndarray, "frames features"]:
    """The features of one utterance, sampled at `front_end.sample_rate`.

    `samples` are floats in [-1, 1], or signed integers: 16-bit samples if they all fit in 16 bits,
    and otherwise 32-bit ones. Audio shorter than a window has no frames. Where the mean is
    subtracted, it is that of the speech without its long pauses, and a pause of digital silence
    repeats the quietest frame, with no Δ or ΔΔ.
    """
    if front_end.kind == "precomputed":
        raise InputError("this model takes ready-made features; it cannot compute them from audio")
    samples = _cepstra.scaled(samples)
    if len(samples) < front_end.window_length:
        return np.zeros((0, front_end.dimension), np.float32)
    if not front_end.subtract_mean:
        return _features(samples, front_end)
    silent = pauses.digital_silence(samples, front_end)
    if not silent.any():
        return _features(samples, front_end)
    # Digital silence is cut out, so that the sound has the features that it would have without it.
    cut = np.repeat(silent, front_end.shift)
    sound = np.delete(samples, np.flatnonzero(cut))
    if len(sound) < front_end.window_length:
        return np.zeros_like(_features(samples, front_end))
    heard = _features(sound, front_end)
    features = np.zeros((len(heard) + silent.sum(), front_end.dimension), np.float32)
    statics = heard[:, : front_end.dimension // 3]
    features[:, : statics.shape[1]] = statics[statics[:, 0].argmin()]
    # A window is longer than a shift, so the last few shifts start no frame.
    places = np.flatnonzero(np.append(~silent, True))[: len(heard)]
    features[places] = heard
    return features


def _features(
    samples: Float[np.ndarray, " samples"], front_end: FrontEnd
) -> Float[np.ndarray, "frames features"]:
    if front_end.kind == "sphinx":
        cepstra = _cepstra.sphinx_cepstra(samples, front_end)
        return _finish(cepstra, front_end, cepstra[:, 0] >= 0, samples)
    cepstra, audible = _cepstra.kaldi_cepstra(samples, front_end)
    if not audible.any():
        return np.zeros((len(cepstra), front_end.dimension), np.float32)
    return _finish(cepstra, front_end, audible, samples)


def finish_cepstra(
    cepstra: Float[np.ndarray, "frames cepstra"],
    front_end: FrontEnd,
    audible: Bool[np.ndarray, " frames"] | None = None,
) -> Float[np.ndarray, "frames features"]:
    """Subtracts the utterance's mean from static cepstra and appends Δ and ΔΔ.

    The mean leaves out long pauses, and the frames that are not `audible`. By default the audible
    frames are, as in Sphinx, those whose energy term is not negative.
    """
    return _finish(cepstra, front_end, cepstra[:, 0] >= 0 if audible is None else audible)


def _finish(
    cepstra: Float[np.ndarray, "frames cepstra"],
    front_end: FrontEnd,
    audible: Bool[np.ndarray, " frames"],
    samples: Float[np.ndarray, " samples"] | None = None,
) -> Float[np.ndarray, "frames features"]:
    if front_end.subtract_mean:
        cepstra = cepstra - pauses.speech_mean(cepstra, front_end, audible, samples)
    parts = [cepstra, *(_filter_frames(cepstra, taps) for taps in _cepstra.delta_taps(front_end))]
    features = np.concatenate(parts, axis=1, dtype=np.float32)
    if front_end.live:
        features[:, 0] -= _cepstra.peaks(features[:, 0], front_end)
    return features


def _filter_frames(
    cepstra: Float[np.ndarray, "frames cepstra"], taps: Float[np.ndarray, " taps"]
) -> Float[np.ndarray, "frames cepstra"]:
    """A weighted sum over neighbouring frames, with the first and last repeated."""
    reach = len(taps) // 2
    padded = cepstra.take(np.arange(-reach, len(cepstra) + reach), axis=0, mode="clip")
    return np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ taps
