"""An utterance's samples and features, from its audio or from a file of features."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from sdcjax.corpus._feat_params import disagreement, find_feat_params
from sdcjax.corpus._matrices import holds_features, read_matrix
from sdcjax.corpus.audio import narrow_rate, read_stored, resample
from sdcjax.corpus.distortion import Distortion
from sdcjax.corpus.utterance import Utterance
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd, compute_features, finish_cepstra
from sdcjax.files import expanded


def features_of(
    utterance: Utterance, front_end: FrontEnd, distort: Distortion | None
) -> tuple[np.ndarray, int]:
    """The features, and the rate of the audio's content or 0 if they are ready-made."""
    path = expanded(utterance.path)
    if holds_features(path, utterance.offset):
        if distort is not None:
            raise InputError(f"{path}: holds features, and only audio can be distorted")
        return ready_made_features(utterance, front_end), 0
    if front_end.kind == "precomputed":
        raise InputError(
            f"{path}: expected a file of {front_end.dimension} ready-made features a frame "
            "(.npy, .htk or .mfc), not audio"
        )
    samples, rate = samples_of(utterance, front_end, distort)
    with np.errstate(over="ignore", invalid="ignore"):
        features = compute_features(samples, front_end)
    if not len(features):
        raise InputError(
            f"{path}: {1000 * len(samples) / front_end.sample_rate:.1f} ms of audio is shorter "
            f"than one frame of {1000 * front_end.window_seconds:g} ms"
        )
    if not np.isfinite(features).all():
        raise InputError(f"{path}: its samples are far outside the range of audio")
    return features, min(rate, narrow_rate(samples, front_end.sample_rate) or rate)


def samples_of(
    utterance: Utterance, front_end: FrontEnd, distort: Distortion | None
) -> tuple[np.ndarray, int]:
    """At the front end's rate, and the rate of their file."""
    path = expanded(utterance.path)
    samples, rate = read_stored(path, utterance.start, utterance.end, utterance.channel)
    samples = resample(samples, rate, front_end.sample_rate)
    if distort is not None and len(samples):
        samples = distort(samples, front_end.sample_rate)
    return samples, rate


def with_plain_mean(cepstra: np.ndarray, front_end: FrontEnd) -> np.ndarray:
    """What a file of cepstra is known by: its features under a mean that counts the pauses."""
    if front_end.subtract_mean:
        audible = cepstra[cepstra[:, 0] >= 0]
        cepstra = cepstra - (audible if len(audible) else cepstra).mean(axis=0, dtype=np.float64)
    return finish_cepstra(cepstra, dataclasses.replace(front_end, subtract_mean=False))


def ready_made_features(
    utterance: Utterance,
    front_end: FrontEnd,
    finish: Callable[[np.ndarray, FrontEnd], np.ndarray] = finish_cepstra,
) -> np.ndarray:
    path, rate = expanded(utterance.path), front_end.frames_per_second
    statics = front_end.dimension // 3
    width = front_end.dimension if front_end.kind == "precomputed" else statics
    matrix = read_matrix(path, utterance.offset, width)
    last = None if utterance.end is None else round(utterance.end * rate)
    values = matrix.values[round(utterance.start * rate) : last]
    if not len(values):
        raise InputError(f"{path}: has no frames from {utterance.start:g} s on")
    if front_end.kind == "sphinx" and matrix.format != "htk" and values.shape[1] == statics:
        return finish(values, front_end)
    if front_end.kind != "precomputed" and matrix.format in ("htk", "sphinx"):
        raise InputError(
            f"{path}: holds {matrix.format} features, but the model was trained on "
            f"{front_end.kind} features; give it the audio"
        )
    if values.shape[1] != front_end.dimension:
        raise InputError(
            f"{path}: has {values.shape[1]} features a frame, not {front_end.dimension}"
        )
    return values


def mismatches(rates: Mapping[Path, int], front_end: FrontEnd) -> list[str]:
    """Warns of each sample rate that leaves the upper filters empty, and of foreign cepstra."""
    narrow: dict[int, list[Path]] = {}
    for path, rate in rates.items():
        if 0 < rate < 2 * front_end.high_hz:
            narrow.setdefault(rate, []).append(path)
    cepstra = [path for path, rate in rates.items() if not rate and front_end.kind == "sphinx"]
    descriptions = set(map(find_feat_params, {Path(path).parent for path in cepstra}))
    foreign = [disagreement(path, front_end) for path in sorted(filter(None, descriptions))]
    return [*filter(None, foreign)] + [
        f"{files[0]}{f' and {len(files) - 1} more files' if len(files) > 1 else ''}: sampled at "
        f"{rate} Hz or made from such audio, so the bandwidth ends at {rate / 2:g} Hz, but the "
        f"features reach {front_end.high_hz:g} Hz. Expect more errors, or train at this rate."
        for rate, files in narrow.items()
    ]
