"""The front end and the transform that a Kaldi model's option files describe."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sdcjax.corpus._matrices import read_matrix
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.features.transforms import Affine
from sdcjax.text import numbered_lines

_SETTABLE = {
    **{"sample-frequency": 16000, "frame-length": 25, "frame-shift": 10, "num-ceps": 13},
    **{"num-mel-bins": 23, "low-freq": 20, "high-freq": 0, "cepstral-lifter": 22},
    **{"preemphasis-coefficient": 0.97, "use-energy": "true", "norm-means": "true"},
    **{"left-context": 4, "right-context": 4, "window-type": "povey"},
}
_FIXED = {
    **{"blackman-coeff": "0.42", "remove-dc-offset": "true", "round-to-power-of-two": "true"},
    **{"raw-energy": "true", "htk-compat": "false", "norm-vars": "false"},
    **{"delta-order": "2", "delta-window": "2"},
}
"""Kaldi's defaults, which are all that our front end reproduces."""
_HARMLESS = "dither", "energy-floor", "snip-edges", "allow-downsample", "allow-upsample"


def read_options(folder: Path, conf: Path) -> list[tuple[str, str]]:
    """Each option of `conf` and of the folder's `*_opts`, after its file and line."""
    paths = conf, *(folder / f"{name}_opts" for name in ("cmvn", "delta", "splice"))
    return [
        (f"{path}:{number}", option)
        for path in filter(Path.exists, paths)
        for number, line in numbered_lines(path)
        for option in line.partition("#")[0].split()
    ]


def read_features(
    folder: Path, conf: Path, given: Iterable[tuple[str, str]], width: int
) -> tuple[FrontEnd, Affine | None, int]:
    """The front end, transform and splice that give a model's `width` features."""
    options = _options(given)
    nyquist, cepstra = options["sample-frequency"] / 2, int(options["num-ceps"])
    try:
        front_end = FrontEnd(
            sample_rate=int(options["sample-frequency"]),
            dimension=3 * cepstra,
            frames_per_second=1000 / (options["frame-shift"] or np.inf),
            window_seconds=options["frame-length"] / 1000,
            num_filters=int(options["num-mel-bins"]),
            low_hz=options["low-freq"] or 1e-9,
            high_hz=min(options["high-freq"] + nyquist * (options["high-freq"] <= 0), nyquist),
            lifter=int(options["cepstral-lifter"]),
            preemphasis=options["preemphasis-coefficient"],
            subtract_mean=bool(options["norm-means"]),
            c0=not options["use-energy"],
            window=options["window-type"],
            speaker_mean=bool(options["norm-means"]),
        )
    except InputError as error:
        raise InputError(f"{conf}: {error}") from error
    if not (path := next(filter(Path.exists, (folder / "final.mat", folder / "lda.mat")), None)):
        if width != front_end.dimension:
            raise InputError(
                f"{folder}: the model takes {width} features, but {conf.name} gives "
                f"{front_end.dimension} with Δ and ΔΔ, and there is no final.mat or lda.mat"
            )
        return front_end, None, 0
    matrix = read_matrix(path, offset=0).values
    left, right = int(options["left-context"]), int(options["right-context"])
    inputs, splice = (left + 1 + right) * cepstra, max(left, right, 1)
    if matrix.shape not in ((width, inputs), (width, inputs + 1)):
        raise InputError(
            f"{path}: has shape {matrix.shape}, but the model takes {width} features, and "
            f"{conf.name} gives {inputs} from {left + 1 + right} frames"
        )
    unused = (splice - left) * cepstra, (splice - right) * cepstra
    offset = matrix[:, inputs:].sum(axis=1)
    return (
        front_end,
        np.column_stack([np.pad(matrix[:, :inputs], ((0, 0), unused)), offset]),
        splice,
    )


def _options(given: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """The `_SETTABLE` options, as numbers but for the window. Any other that matters is refused."""
    options: dict[str, Any] = {}
    for place, option in [*(("", f"{k}={v}") for k, v in _SETTABLE.items()), *given]:
        name, _, value = option.lstrip("-").lower().partition("=")
        name, value = name.replace("_", "-"), value or "true"
        try:
            if name in _SETTABLE:
                options[name] = value if name == "window-type" else _number(value)
            elif name not in _HARMLESS and _FIXED.get(name) != value:
                raise ValueError
        except ValueError:
            raise InputError(f"{place}: {option} is not supported") from None
    return options


def _number(text: str) -> float:
    if not np.isfinite(value := float({"true": "1", "false": "0"}.get(text, text))):
        raise ValueError
    return value
