"""Feature settings, and the one function that applies them to audio."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Real

from sdcjax.errors import InputError
from sdcjax.features import _cepstra

_DEFAULTS: dict[str, dict[str, float]] = {
    "mfcc": {"window_seconds": 0.025, "num_filters": 23, "low_hz": 20.0},
    "sphinx": {"window_seconds": 0.025625, "num_filters": 25, "low_hz": 130.0},
    "precomputed": {},
}


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """How audio becomes features. Settings left at 0 take the usual value for the `kind`.

    Attributes:
        kind: `mfcc` (Kaldi's cepstra, regression deltas), `sphinx` (CMU Sphinx's cepstra, plain
            differences) or `precomputed` (features come from files and are used as they are).
        dimension: Features a frame. From audio, a third each are statics, Δ and ΔΔ, in that order,
            and each third starts with its energy term.
        transform: Sphinx's cosine transform: `dct`, `legacy` or `htk`.
        remove_noise: Sphinx's spectral noise suppression. The other kinds ignore it.
    """

    kind: str = "mfcc"
    sample_rate: int = 16000
    dimension: int = 39
    frames_per_second: float = 100
    window_seconds: float = 0
    num_filters: int = 0
    low_hz: float = 0
    high_hz: float = 0
    lifter: int = 22
    preemphasis: float = 0.97
    subtract_mean: bool = True
    transform: str = "dct"
    remove_noise: bool = True

    def __post_init__(self) -> None:
        if self.kind not in _DEFAULTS:
            raise InputError(f"front end: kind {self.kind!r} is none of {', '.join(_DEFAULTS)}")
        if not (self.dimension > 0 and self.sample_rate > 0 and self.frames_per_second > 0):
            raise InputError(f"front end: the dimension and the rates must be positive: {self}")
        if self.kind == "precomputed":
            return
        nyquist = self.sample_rate / 2
        high_hz = min(6800.0, nyquist) if self.kind == "sphinx" else nyquist
        for name, value in {**_DEFAULTS[self.kind], "high_hz": high_hz}.items():
            object.__setattr__(self, name, getattr(self, name) or value)
        requirements = {
            "0 <= low_hz < high_hz <= sample_rate / 2": 0 <= self.low_hz < self.high_hz <= nyquist,
            "a dimension that is a multiple of 3": self.dimension % 3 == 0,
            "dimension / 3 <= num_filters <= 256": self.dimension <= 3 * self.num_filters <= 768,
            "a window of 16 to 16384 samples": 16
            <= self.window_seconds * self.sample_rate
            <= 2**14,
            "frames_per_second <= sample_rate": self.frames_per_second <= self.sample_rate,
            "a transform of dct, legacy or htk": self.transform in ("dct", "legacy", "htk"),
        }
        for requirement, met in requirements.items():
            if not met:
                raise InputError(f"front end: needs {requirement}: {self}")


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
    samples = samples.astype(np.float32) * np.float32(32768 / full_scale)
    if len(samples) < _cepstra.window_length(front_end):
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


def sphinx_front_end(parameters: Mapping[str, str]) -> FrontEnd:
    """The front end that a Sphinx `feat.params` describes, as in `{"-nfilt": "25", ...}`.

    Absent settings take Sphinx's defaults. One that cannot be reproduced is an `InputError`.
    """
    given = {name.lstrip("-"): value.lower() for name, value in parameters.items()}
    given = {k: {"true": "yes", "false": "no"}.get(v, v) for k, v in given.items()}
    supported = {"feat": "1s_c_d_dd", "agc": "none", "round_filters": "yes", "unit_area": "yes"}
    supported |= dict.fromkeys(("varnorm", "doublebw", "remove_dc", "logspec", "smoothspec"), "no")
    for name, value in supported.items():
        if given.get(name, value) != value:
            raise InputError(f"-{name} {given[name]} is not supported, only -{name} {value}")

    def number(name: str, default: float) -> Any:
        try:
            return type(default)(float(given.get(name, default)))
        except (ValueError, OverflowError):
            raise InputError(f"-{name} {given[name]} is not a number") from None

    return FrontEnd(
        kind="sphinx",
        sample_rate=number("samprate", 16000),
        dimension=3 * number("ncep", 13),
        frames_per_second=number("frate", 100),
        window_seconds=number("wlen", 0.025625),
        num_filters=number("nfilt", 40),
        low_hz=number("lowerf", 133.33334),
        high_hz=number("upperf", 6855.4976),
        lifter=number("lifter", 0),
        preemphasis=number("alpha", 0.97),
        subtract_mean=given.get("cmn") not in ("none", "no"),
        transform=given.get("transform", "legacy"),
        remove_noise=given.get("remove_noise", "yes") == "yes",
    )


def _filter_frames(
    cepstra: Float[np.ndarray, "frames cepstra"], taps: Float[np.ndarray, " taps"]
) -> Float[np.ndarray, "frames cepstra"]:
    """A weighted sum over neighbouring frames, with the first and last repeated."""
    padded = np.pad(cepstra, ((len(taps) // 2,) * 2, (0, 0)), mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ taps
