"""The settings of a front end, given directly or as Sphinx's `feat.params`."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.names import named
from sdcjax.text import numbered_lines

_ALMOST_ZERO_HZ = 1e-9
"""Stands for a lower edge of 0 Hz, since `low_hz=0` asks for the usual edge."""
_DEFAULTS: dict[str, dict[str, float]] = {
    "mfcc": {"window_seconds": 0.025, "num_filters": 23, "low_hz": 20.0},
    "sphinx": {"window_seconds": 0.025625, "num_filters": 25, "low_hz": 130.0},
    "precomputed": {},
}
WINDOWS: dict[str, Callable[[int], np.ndarray]] = {
    "povey": lambda length: np.hanning(length) ** 0.85,
    "hamming": np.hamming,
    "hanning": np.hanning,
    "sine": lambda length: np.hanning(length) ** 0.5,
    "blackman": np.blackman,
    "rectangular": np.ones,
}
"""Kaldi's, under its names."""
_LATER = ("fft_size", "c0", "live", "window", "speaker_mean")
_PEAK_DECIBELS_A_SECOND = 4


@named("FrontEnd")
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
        fft_size: A power of two. It stays 0 for the smallest that holds the window.
        c0: Keeps the zeroth cepstrum in place of the log energy, as Kaldi's `use_energy=false`
            does. Only `mfcc` has the choice.
        live: Makes `mfcc` causal. No mean is taken. Instead c0 is measured from its recent peak,
            so that the level does not matter. It implies `c0` and no `subtract_mean`.
        window: One of Kaldi's `WINDOWS`, for `mfcc`. It stays empty for the usual `povey`.
        speaker_mean: The mean that `load_examples` subtracts is that of all the utterances of a
            known speaker, as in Kaldi. A file on its own still has its own mean.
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
    fft_size: int = 0
    c0: bool = False
    live: bool = False
    window: str = dataclasses.field(default="", metadata={"in_keys": bool})
    speaker_mean: bool = dataclasses.field(default=False, metadata={"in_keys": bool})

    def __post_init__(self) -> None:
        if self.kind not in _DEFAULTS:
            raise InputError(f"front end: kind {self.kind!r} is none of {', '.join(_DEFAULTS)}")
        if not (self.dimension > 0 and self.sample_rate > 0 and self.frames_per_second > 0):
            raise InputError(f"front end: the dimension and the rates must be positive: {self}")
        if self.live:
            if self.kind != "mfcc":
                raise InputError(f"front end: only mfcc can be live, not {self.kind}")
            object.__setattr__(self, "c0", True)
            object.__setattr__(self, "subtract_mean", False)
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
            "1 <= frames_per_second <= sample_rate": 1 <= self.frames_per_second <= 2 * nyquist,
            "a pre-emphasis from -1 to 1": -1 <= self.preemphasis <= 1,
            "a lifter from 0 to 10000": 0 <= self.lifter <= 10000,
            "a transform of dct, legacy or htk": self.transform in ("dct", "legacy", "htk"),
            f"a window of {', '.join(WINDOWS)}": self.window in ("", *WINDOWS),
        }
        for requirement, met in requirements.items():
            if not met:
                raise InputError(f"front end: needs {requirement}: {self}")
        sizes = [1 << bits for bits in range((self.window_length - 1).bit_length(), 15)]
        if self.fft_size not in (0, *sizes):
            raise InputError(
                f"front end: the FFT's size must be a power of two from {sizes[0]}, which holds "
                f"the window, to {sizes[-1]}, not {self.fft_size}"
            )
        object.__setattr__(self, "fft_size", 0 if self.fft_size == sizes[0] else int(self.fft_size))
        object.__setattr__(self, "window", "" if self.window == "povey" else self.window)

    def __repr__(self) -> str:
        return f"FrontEnd({', '.join(f'{k}={v!r}' for k, v in self.settings().items())})"

    def settings(self) -> dict[str, Any]:
        """The arguments that make this front end, as files store them and cache keys hash them.

        Later settings are left out while unused, so that stored keys and checkpoints stay valid.
        """
        return {k: v for k, v in vars(self).items() if v or k not in _LATER}

    @property
    def window_length(self) -> int:
        """Samples in a frame. Sphinx rounds where Kaldi truncates."""
        slack = 0.5 if self.kind == "sphinx" else 1e-6
        return int(self.window_seconds * self.sample_rate + slack)

    @property
    def shift(self) -> int:
        """Samples from one frame to the next. Sphinx rounds a half up."""
        samples = self.sample_rate / self.frames_per_second
        return int(samples + 0.5) if self.kind == "sphinx" else round(samples)

    @property
    def frame_rate(self) -> float:
        """The true rate: a shift of whole samples may not give `frames_per_second`."""
        precomputed = self.kind == "precomputed"
        return self.frames_per_second if precomputed else self.sample_rate / self.shift

    @property
    def lag(self) -> float:
        """Seconds from where a frame's window begins to where the sound that it stands for does.

        A frame stands for the shift's worth of samples in the middle of its window.
        """
        if self.kind == "precomputed":
            return 0.0
        return max(self.window_length - self.shift, 0) // 2 / self.sample_rate

    @property
    def fft_length(self) -> int:
        """The size of FFT that is used."""
        return self.fft_size or 1 << (self.window_length - 1).bit_length()

    @property
    def level_decay(self) -> float:
        """How far the peak of a `live` c0 falls in a frame."""
        nats = _PEAK_DECIBELS_A_SECOND * math.log(10) / 10 / self.frames_per_second
        return nats * math.sqrt(self.num_filters)


def read_sphinx_settings(path: PathLike) -> dict[str, str]:
    """The pairs `-name value` of a `feat.params`, without their dashes."""
    settings: dict[str, str] = {}
    for number, line in numbered_lines(path):
        fields = line.partition("#")[0].split()
        if len(fields) % 2 or not all(name.startswith("-") for name in fields[::2]):
            raise InputError(f"{path}:{number}: expected '-name value': {line!r}")
        settings |= {name[1:]: value for name, value in zip(fields[::2], fields[1::2], strict=True)}
    return settings


def sphinx_front_end(parameters: Mapping[str, str]) -> FrontEnd:
    """The front end that a Sphinx `feat.params` describes, as in `{"-nfilt": "25", ...}`.

    Absent settings take Sphinx's defaults. One that cannot be reproduced is an `InputError`.
    """
    given = {name.lstrip("-"): value.lower() for name, value in parameters.items()}
    given = {k: {"true": "yes", "false": "no"}.get(v, v) for k, v in given.items()}
    supported = {"feat": "1s_c_d_dd", "agc": "none", "round_filters": "yes", "unit_area": "yes"}
    supported |= dict.fromkeys(("varnorm", "doublebw", "remove_dc", "logspec", "smoothspec"), "no")
    if "warp_params" in given:
        raise InputError("-warp_params is not supported")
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
        low_hz=number("lowerf", 133.33334) or _ALMOST_ZERO_HZ,
        high_hz=number("upperf", 6855.4976),
        lifter=number("lifter", 0),
        preemphasis=number("alpha", 0.97),
        subtract_mean=given.get("cmn") not in ("none", "no"),
        transform=given.get("transform", "legacy"),
        remove_noise=given.get("remove_noise", "yes") == "yes",
        fft_size=number("nfft", 0),
    )
