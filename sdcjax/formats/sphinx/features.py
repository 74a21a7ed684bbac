"""`feat.params` and `feature_transform`: how Sphinx gets from audio to a model's features."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from sdcjax.errors import InputError
from sdcjax.features import FrontEnd, finish_cepstra, sphinx_front_end
from sdcjax.features._cepstra import lifter_gains
from sdcjax.formats.sphinx.binary import read_table
from sdcjax.recognition import Recognizer

logger = logging.getLogger(__name__)

_WINDOWS = {"1s_3c": 3, "1s_4c": 4}
"""Sphinx's feature types that only stack this many frames of cepstra from either side."""
_REACH = 4
_UNSTATED: Any = "unstated"
"""`remove_noise` of a `feat.params` that lacks it. SphinxTrain 5prealpha wrote such files and
removed noise, so this counts as true; PocketSphinx 5 assumes the opposite, so export must leave
the setting out again."""

Transform = Float[np.ndarray, "observed inputs+1"]


def read_features(folder: Path, settings: dict[str, str]) -> tuple[FrontEnd, Transform | None, int]:
    """A recogniser's `front_end`, `transform` and `splice`."""
    splice = _WINDOWS.get(settings.get("feat", ""), 0)
    try:
        front_end = _front_end({**settings, "feat": "1s_c_d_dd"} if splice else settings)
        rows = int(settings.get("ldadim", 0)) or None
    except ValueError as error:
        raise InputError(f"{folder / 'feat.params'}: {error}") from error
    inputs = (2 * splice + 1) * (front_end.dimension // 3) if splice else front_end.dimension
    if (path := folder / "feature_transform").exists():
        matrix = read_table(path)[0, :rows]
        if matrix.shape[1] != inputs:
            raise InputError(f"{path}: takes {matrix.shape[1]} features, but there are {inputs}")
    else:
        matrix = np.eye(inputs, dtype=np.float32)
    if not splice and np.array_equal(matrix, np.eye(inputs)):
        return front_end, None, 0
    return front_end, np.pad(matrix, ((0, 0), (0, 1))), splice


def ready_made_settings(dimension: int) -> dict[str, Any]:
    """Settings under which PocketSphinx takes its input "cepstra" as the finished features."""
    sizes = {"ncep": dimension, "ceplen": dimension, "nfilt": max(40, dimension)}
    return {"feat": "1s_c", **sizes, "cmn": "none", "agc": "none", "varnorm": "no"}


def audio_settings(recognizer: Recognizer) -> tuple[dict[str, Any], Transform | None]:
    """Sphinx's settings, and the map from the features they give to those of `recognizer`."""
    front_end, transform, splice = recognizer.front_end, recognizer.transform, recognizer.splice
    count, own = front_end.dimension // 3, front_end.kind == "sphinx"
    settings = {
        "samprate": front_end.sample_rate,
        "frate": round(front_end.frames_per_second),
        "wlen": front_end.window_seconds,
        "nfft": front_end.fft_length,
        "alpha": front_end.preemphasis,
        "nfilt": front_end.num_filters,
        "lowerf": round(front_end.low_hz, 8),
        "upperf": front_end.high_hz,
        "transform": front_end.transform,
        "lifter": front_end.lifter,
        "ncep": count,
        "ceplen": count,
        "remove_noise": "yes" if own and front_end.remove_noise else "no",
        "feat": "1s_c_d_dd",
        "cmn": "batch" if front_end.subtract_mean else "none",
        "agc": "none",
        "varnorm": "no",
    }
    if front_end.remove_noise == _UNSTATED:
        del settings["remove_noise"]
    spliced = 0 if transform is None else (transform.shape[1] - 1) // (2 * splice + 1)
    obstacles = {
        "a frame rate that is not a whole number": front_end.frames_per_second % 1,
        f"more than {_REACH} frames of cepstra spliced on either side": splice > _REACH
        or (splice and spliced != count),
        "Kaldi's cepstra without mean subtraction": not (own or front_end.subtract_mean),
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise InputError(
            f"PocketSphinx cannot compute this model's features: it has {obstacle}. "
            "Export with --ready_made, and give PocketSphinx features from sdcjax."
        )
    if own and not splice:
        return settings, transform

    # Deltas and splicing are linear in a window of frames, so a transform can stand for them.
    frames = np.eye(2 * _REACH + 1)
    if splice:
        taps = frames[_REACH - splice : _REACH + splice + 1]
    else:
        plain = FrontEnd(front_end.kind, subtract_mean=False)
        taps = finish_cepstra(frames, plain)[_REACH].reshape(3, -1)
    scale = np.ones(count)
    if not own:
        ours, theirs = (lifter_gains(front_end.lifter, count, kind) for kind in ("mfcc", "sphinx"))
        scale = np.divide(ours, theirs, out=scale, where=theirs != 0)
        # The mean log filter energy stands in for the log energy, and c0 is a multiple of it.
        unit = {"dct": front_end.num_filters**-0.5, "htk": (2 * front_end.num_filters) ** -0.5}
        scale[0] = 1 if front_end.c0 else unit.get(front_end.transform, 1)
        logger.warning(
            "PocketSphinx only approximates this model's front end: it has another window and "
            "filter shape. Expect somewhat more errors; --ready_made is exact."
        )
    matrix = np.kron(taps, np.diag(scale))
    offset = np.zeros(len(matrix))
    if transform is not None:
        matrix, offset = transform[:, :-1] @ matrix, transform[:, -1]
    return settings | {"feat": "1s_4c"}, np.column_stack([matrix, offset])


def _front_end(settings: dict[str, str]) -> FrontEnd:
    if settings.get("feat") == "1s_c" and settings.get("cmn") == "none":
        return FrontEnd("precomputed", dimension=int(settings.get("ceplen", 13)))
    front_end = sphinx_front_end(settings)
    if "remove_noise" in settings:
        return front_end
    return dataclasses.replace(front_end, remove_noise=_UNSTATED)
