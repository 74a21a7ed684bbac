"""The one function that applies a front end to audio."""

import numpy as np
from jaxtyping import Bool, Float, Real

from sdcjax.errors import InputError
from sdcjax.features import _cepstra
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

    `samples` are floats in [-1, 1] or signed integers at their type's full scale. Audio shorter
    than a window has no frames, and nothing but digital silence gives identical frames.
    """
    if front_end.kind == "precomputed":
        raise InputError("this model takes ready-made features; it cannot compute them from audio")
    samples = np.asarray(samples)
    if samples.ndim != 1 or samples.dtype.kind not in "fi" or not np.isfinite(samples).all():
        raise InputError(
            f"samples must be one channel of finite numbers, not {samples.dtype}{samples.shape}"
        )
    full_scale = np.iinfo(samples.dtype).max + 1 if samples.dtype.kind == "i" else 1
    # Both toolkits set their floors for 16-bit samples.
    samples = samples.astype(np.float32, copy=False) * np.float32(32768 / full_scale)
    if len(samples) < front_end.window_length:
        return np.zeros((0, front_end.dimension), np.float32)
    if front_end.kind == "sphinx":
        return finish_cepstra(_cepstra.sphinx_cepstra(samples, front_end), front_end)
    cepstra, audible = _cepstra.kaldi_cepstra(samples, front_end)
    if not audible.any():
        return np.zeros((len(cepstra), front_end.dimension), np.float32)
    return finish_cepstra(cepstra, front_end, audible)


def finish_cepstra(
    cepstra: Float[np.ndarray, "frames cepstra"],
    front_end: FrontEnd,
    audible: Bool[np.ndarray, " frames"] | None = None,
) -> Float[np.ndarray, "frames features"]:
    """Subtracts the utterance's mean from static cepstra and appends Δ and ΔΔ.

    The mean is over the `audible` frames, so that padding with digital silence does not move it.
    By default those are, as in Sphinx, the frames whose energy term is not negative.
    """
    if front_end.subtract_mean:
        audible = cepstra[:, 0] >= 0 if audible is None else audible
        counted = cepstra[audible] if audible.any() else cepstra
        cepstra = cepstra - counted.mean(axis=0, dtype=np.float64)
    if front_end.kind == "sphinx":
        delta = np.array([-1.0, 0, 0, 0, 1])
        delta_delta = np.convolve(delta, [-1, 0, 1])
    else:
        delta = np.arange(-2, 3) / 10
        delta_delta = np.convolve(delta, delta)
    parts = [cepstra, _filter_frames(cepstra, delta), _filter_frames(cepstra, delta_delta)]
    return np.concatenate(parts, axis=1, dtype=np.float32)


def _filter_frames(
    cepstra: Float[np.ndarray, "frames cepstra"], taps: Float[np.ndarray, " taps"]
) -> Float[np.ndarray, "frames cepstra"]:
    """A weighted sum over neighbouring frames, with the first and last repeated."""
    reach = len(taps) // 2
    padded = cepstra.take(np.arange(-reach, len(cepstra) + reach), axis=0, mode="clip")
    return np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ taps
