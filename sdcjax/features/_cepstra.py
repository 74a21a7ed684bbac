"""Static mel cepstra in Kaldi's and in CMU Sphinx's conventions, from 16-bit-scale samples."""

import functools
import itertools

import numpy as np
import scipy  # Its parts load on first use, which features from the cache never come to.
from jaxtyping import Bool, Float, Real

from sdcjax.errors import InputError
from sdcjax.features._settings import WINDOWS, FrontEnd

_EPSILON = np.finfo(np.float32).eps
# Frames transformed at once: they fit the CPU's cache, and an hour of audio needs no more memory.
_BLOCK = 64


def scaled(
    samples: Real[np.ndarray, " samples"], wide: bool = False
) -> Float[np.ndarray, " samples"]:
    """Floats in [-1, 1] or signed integers, at the 16-bit scale that both toolkits' floors suit.

    Integers that all fit in 16 bits are 16-bit samples, as in a list, unless known to be `wide`.
    """
    samples = np.asarray(samples)
    if samples.ndim != 1 or samples.dtype.kind not in "fi" or not np.isfinite(samples).all():
        raise InputError(
            f"samples must be one channel of finite numbers, not {samples.dtype}{samples.shape}"
        )
    if samples.dtype.kind == "f":
        full_scale = 1
    elif samples.itemsize > 2 and (wide or is_wide(samples)):
        full_scale = 2**31 if _is_within(samples, 2**31) else 2**63
    else:
        full_scale = min(np.iinfo(samples.dtype).max + 1, 2**15)
    return samples.astype(np.float32, copy=False) * np.float32(32768 / full_scale)


def is_wide(samples: Real[np.ndarray, " samples"]) -> bool:
    """Whether these are integers beyond 16-bit samples, and beyond a sum of two."""
    samples = np.asarray(samples)
    return samples.dtype.kind == "i" and not _is_within(samples, 2**16 - 1)


def _is_within(samples: Real[np.ndarray, " samples"], limit: int) -> bool:
    return bool(-limit <= int(samples.min(initial=0)) and int(samples.max(initial=0)) <= limit)


def kaldi_cepstra(
    samples: Float[np.ndarray, " samples"],
    front_end: FrontEnd,
    dither: np.random.Generator | None = None,
) -> tuple[Float[np.ndarray, "frames cepstra"], Bool[np.ndarray, " frames"]]:
    """Cepstra that start with the log energy or c0, and which frames are not digital silence."""
    spectra, energies, audible = kaldi_spectra(samples, front_end, dither)
    cepstra = log_cepstra(spectra, front_end)
    if not front_end.c0:
        cepstra[:, 0] = np.log(np.maximum(energies, _EPSILON))
    return cepstra, audible


def log_cepstra(
    spectra: Float[np.ndarray, "frames filters"], front_end: FrontEnd
) -> Float[np.ndarray, "frames cepstra"]:
    """A live front end has no dither, so its floor is about the power of the least sample."""
    floored = spectra + 1 if front_end.live else np.maximum(spectra, _EPSILON)
    return cosine_transform(np.log(floored), front_end)


def kaldi_spectra(
    samples: Float[np.ndarray, " samples"],
    front_end: FrontEnd,
    dither: np.random.Generator | None = None,
) -> tuple[Float[np.ndarray, "frames filters"], np.ndarray, np.ndarray]:
    """The power in each mel filter, and each frame's energy and whether it is audible."""
    window = kaldi_window(front_end)
    every = _frames(samples, front_end)
    # Constant frames would be far outliers of zero variance, so they alone are dithered.
    silent = (every[:, 0] == every[:, -1]) & (every[:, 0] == every[:, len(window) // 2])
    silent &= not front_end.live
    dither = (dither or np.random.default_rng(0)) if silent.any() else None
    padded = np.zeros((min(len(every), _BLOCK), front_end.fft_length), np.float32)
    energies, spectra = [], []
    for block, quiet in zip(_blocks(every), _blocks(silent), strict=True):
        frames = block - block.mean(axis=1, keepdims=True)
        if dither and quiet.any():
            quiet[quiet] = np.ptp(block[quiet], axis=1) == 0
            frames[quiet] = dither.standard_normal((quiet.sum(), len(window)))
        energies.append(np.einsum("ft,ft->f", frames, frames))
        run, firsts = frames.reshape(-1), frames[:, 0] * (1 - front_end.preemphasis)
        run[1:] -= front_end.preemphasis * run[:-1]
        run[:: len(window)] = firsts  # A frame's first sample is its own neighbour.
        np.multiply(run.reshape(frames.shape), window, out=padded[: len(frames), : len(window)])
        spectra.append(_mel_spectra(padded[: len(frames)], front_end))
    return np.concatenate(spectra), np.concatenate(energies), ~silent


@functools.lru_cache(maxsize=8)
def kaldi_window(front_end: FrontEnd) -> Float[np.ndarray, " window"]:
    return WINDOWS[front_end.window or "povey"](front_end.window_length).astype(np.float32)


def sphinx_cepstra(
    samples: Float[np.ndarray, " samples"], front_end: FrontEnd
) -> Float[np.ndarray, "frames cepstra"]:
    """Cepstra as `sphinx_fe` writes them, with a last frame that is padded with zeros."""
    emphasised = np.pad(emphasise(samples, front_end), (0, front_end.shift))
    return emphasised_cepstra(emphasised, front_end, NoiseSuppression())


def emphasise(
    samples: Float[np.ndarray, " samples"], front_end: FrontEnd, before: float = 0.0
) -> Float[np.ndarray, " samples"]:
    """Sphinx's pre-emphasis, which runs across frames. `before` is the sample before these."""
    run = np.concatenate([[before], samples], dtype=np.float64)
    return run[1:] - front_end.preemphasis * run[:-1]


def emphasised_cepstra(
    emphasised: Float[np.ndarray, " samples"], front_end: FrontEnd, gains: "NoiseSuppression"
) -> Float[np.ndarray, "frames cepstra"]:
    window, blocks = np.hamming(front_end.window_length), _blocks(_frames(emphasised, front_end))
    spectra = np.concatenate([_mel_spectra(block * window, front_end) for block in blocks])
    if front_end.remove_noise:
        spectra = spectra * gains(spectra)
    return cosine_transform(np.log(spectra + 1e-4), front_end)


class NoiseSuppression:
    """Gains from asymmetric noise tracking and temporal masking, with Sphinx's constants.

    Sphinx takes the method from Kim and Stern's power-normalised cepstral coefficients. Each call
    goes on from the frames of the last.
    """

    _levels: tuple[np.ndarray, ...] = ()

    def __call__(
        self, spectra: Float[np.ndarray, "frames filters"]
    ) -> Float[np.ndarray, "frames filters"]:
        max_gain, forgetting, masked_level, neighbours = 20, 0.85, 0.2, 4

        def lower_envelope(envelope: np.ndarray, level: np.ndarray) -> np.ndarray:
            return envelope + np.where(level >= envelope, 0.005, 0.5) * (level - envelope)

        first = spectra[0], 0 * spectra[0], spectra[0] / max_gain, spectra[0] / max_gain
        power, peak, noise, floor = self._levels or first
        gains = np.empty_like(spectra)
        for frame, spectrum in enumerate(spectra):
            power = 0.7 * power + 0.3 * spectrum
            noise = lower_envelope(noise, power)
            signal = np.maximum(power - noise, 1)
            floor = lower_envelope(floor, signal)
            peak = forgetting * peak
            audible = np.where(signal < forgetting * peak, masked_level * peak, signal)
            peak = np.maximum(peak, signal)
            gains[frame] = np.maximum(audible, floor) / np.maximum(power, _EPSILON)
        self._levels = power, peak, noise, floor
        filters = np.arange(spectra.shape[1])
        near = abs(filters[:, None] - filters) <= neighbours
        return row_by_row(np.clip(gains, 1 / max_gain, max_gain), near / near.sum(axis=0))


def row_by_row(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, rounded the same however many rows there are."""
    return (np.ascontiguousarray(rows)[:, None] @ matrix)[:, 0]


def _frames(samples: np.ndarray, front_end: FrontEnd) -> Float[np.ndarray, "frames window"]:
    every = np.lib.stride_tricks.sliding_window_view(samples, front_end.window_length)
    return every[:: front_end.shift]


def _blocks(frames: np.ndarray) -> list[np.ndarray]:
    return [frames[start : start + _BLOCK] for start in range(0, len(frames), _BLOCK)]


def _mel_spectra(
    frames: Float[np.ndarray, "frames window"], front_end: FrontEnd
) -> Float[np.ndarray, "frames filters"]:
    size = front_end.fft_length
    parts = scipy.fft.rfft(frames, size).view(frames.dtype)  # Real and imaginary, in turn.
    parts *= parts
    return (mel_filters(front_end, size) @ (parts[:, ::2] + parts[:, 1::2]).T).T


@functools.cache
def mel_filters(front_end: FrontEnd, size: int) -> "scipy.sparse.csr_array":
    """Triangles over the FFT's bins. Sparse, which also keeps BLAS's threads asleep."""
    spacing = front_end.sample_rate / size
    bins = np.arange(size // 2 + 1) * spacing
    limits = np.log1p(np.array([front_end.low_hz, front_end.high_hz]) / 700)
    edges = np.linspace(limits[0], limits[1], front_end.num_filters + 2)[:, None]
    if front_end.kind == "sphinx":  # Straight in hertz, with corners on bins, and of unit area.
        edges = np.floor(700 * np.expm1(edges) / spacing + 0.5) * spacing
        height = 2 / np.maximum(edges[2:] - edges[:-2], spacing)
    else:
        bins, height = np.log1p(bins / 700), np.ones(1)
    widths = np.maximum(np.diff(edges, axis=0), 1e-9)
    rising, falling = (bins - edges[:-2]) / widths[:-1], (edges[2:] - bins) / widths[1:]
    triangles = height * np.maximum(0, np.minimum(rising, falling))
    return scipy.sparse.csr_array(triangles.astype(np.float32))


def cosine_transform(
    log_spectra: Float[np.ndarray, "frames filters"], front_end: FrontEnd
) -> Float[np.ndarray, "frames cepstra"]:
    count = front_end.dimension // 3
    if front_end.transform == "legacy":
        halved_first = np.r_[0.5, np.ones(front_end.num_filters - 1)]
        cepstra = scipy.fft.dct(log_spectra * halved_first)[:, :count] / (2 * front_end.num_filters)
    else:
        cepstra = scipy.fft.dct(log_spectra, norm="ortho")[:, :count]
    if front_end.transform == "htk":
        cepstra[:, 0] *= np.sqrt(2)
    if lifter := front_end.lifter:
        cepstra = cepstra * lifter_gains(lifter, count, front_end.kind)
    return cepstra


def lifter_gains(lifter: int, count: int, kind: str) -> Float[np.ndarray, " cepstra"]:
    """Sphinx halves the lifter as an integer."""
    height = lifter // 2 if kind == "sphinx" else lifter / 2
    return 1 + height * np.sin(np.pi * np.arange(count) / max(lifter, 1))


def delta_taps(front_end: FrontEnd) -> tuple[np.ndarray, np.ndarray]:
    """The filters over frames that give Δ and ΔΔ."""
    if front_end.kind == "sphinx":
        delta = np.array([-1.0, 0, 0, 0, 1])
        return delta, np.convolve(delta, [-1, 0, 1])
    delta = np.arange(-2, 3) / 10
    return delta, np.convolve(delta, delta)


def peaks(
    c0: Float[np.ndarray, " frames"], front_end: FrontEnd, before: float = -np.inf
) -> Float[np.ndarray, " frames"]:
    """What a live c0 is measured from: a level that rises to it at once, and falls slowly."""
    decay = front_end.level_decay
    levels = itertools.accumulate(c0.tolist(), lambda top, x: max(x, top - decay), initial=before)
    return np.array(list(levels)[1:])
