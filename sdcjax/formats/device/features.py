"""The tables with which runtime/cepstra.c and runtime/observer.c compute a model's features."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from sdcjax.features import _cepstra, pauses, streaming
from sdcjax.features.frontend import FrontEnd
from sdcjax.features.network import SPACING, LiveNetwork, Network
from sdcjax.formats.device.writer import ImageWriter, in_fields, record
from sdcjax.recognition import Recognizer
from sdcjax.recognition.listening import hold_of
from sdcjax.tying import grids


def feature_fields(image: ImageWriter, recognizer: Recognizer) -> dict[str, Any]:
    fields = _cepstra_fields(image, recognizer.front_end)
    if recognizer.network is not None:
        fields |= _network_fields(image, jax.tree.map(np.asarray, recognizer.network))
    if recognizer.transform is not None:
        transform = np.asarray(recognizer.transform, np.float32)
        fields["transform"], fields["splice"] = _matrix(image, transform[:, :-1]), recognizer.splice
        fields["offsets"] = image.part(transform[:, -1], "<f4")
    last = fields.get("num_blocks", 0) + (recognizer.transform is not None)
    live = isinstance(recognizer.network, LiveNetwork)
    return fields | {"hold": hold_of(recognizer), "thinning": 0 if live else last}


def on_grid(values: Any, most_bits: int) -> tuple[np.ndarray, float, float]:
    """Codes, and the low end and step of their grid: the values' own, or one of `most_bits`."""
    table = np.asarray(values, np.float32).reshape(-1, 1)
    bits = min(grids.grid_bits("means", table) or most_bits, most_bits)
    low, high = float(table.min()), float(table.max())
    step = (high - low) / (2**bits - 1) or 1.0
    return np.rint((values - low) / step).astype(np.uint32), low, step


def _cepstra_fields(image: ImageWriter, front_end: FrontEnd) -> dict[str, Any]:
    size, count = front_end.fft_length, front_end.dimension // 3
    filters = _cepstra.mel_filters(front_end, size)
    starts = np.append(filters.indices, [0])[filters.indptr[:-1]]
    places = (size // 2).bit_length() - 1
    reversed_ = [int(f"{n:0{places}b}"[::-1], 2) for n in range(size // 2)]
    delta, second = _cepstra.delta_taps(front_end)
    cosines = _cepstra.cosine_transform(np.eye(front_end.num_filters), front_end)
    same = "sample_rate window_length shift fft_length num_filters live preemphasis level_decay"
    return {name: getattr(front_end, name) for name in same.split()} | {
        "num_cepstra": count,
        "log_energy": not front_end.c0,
        "mean_frames": streaming.MEAN_FRAMES * front_end.subtract_mean,
        "pause_frames": streaming.PAUSE_FRAMES,
        "level_unit": pauses.levels(np.ones((1, 1)), front_end)[0],
        "speech_rise": streaming.SPEECH_RISE,
        "floor_drift": streaming.FLOOR_DRIFT,
        "window": image.part(np.append(_cepstra.kaldi_window(front_end), [0]), "<f4"),
        "twiddles": image.part(np.exp(-2j * np.pi * np.arange(3 * size // 4) / size), "<c8"),
        "reversed": image.part(reversed_, "<u2"),
        "filter_bins": image.part(np.column_stack([starts, np.diff(filters.indptr)]), "<u2"),
        "filters": image.part(filters.data / 4, "<f4"),
        "cosines": image.part(cosines.T, "<f4"),
        "delta_taps": image.part(np.column_stack([np.pad(delta, 2), second]), "<f4"),
    }


def _network_fields(image: ImageWriter, network: Network) -> dict[str, Any]:
    hold, blocks = SPACING if isinstance(network, LiveNetwork) else 1, []
    # All blocks' biases lie on one grid.
    biases, low, step = on_grid(network.biases, 8)
    for index, (taps, mixer) in enumerate(zip(network.filters, network.mixers, strict=True)):
        before, after = (SPACING // hold * reach for reach in network.reach(index))
        codes, *ends = on_grid(taps.T, 8)
        grids_ = (*ends, image.part(codes, "u1")), (low, step, image.part(biases[index], "u1"))
        fields = dict(zip(("taps", "biases"), grids_, strict=True), mixer=_matrix(image, mixer.T))
        blocks.append(record("sdc_block", before=before, after=after, **fields))
    return {
        "num_blocks": len(blocks),
        "centre": image.part(network.centre, "<f4"),
        "inverse_spread": image.part(1 / network.spread, "<f4"),
        "blocks": image.part(blocks),
        "first": _matrix(image, network.first.T),
        "last": _matrix(image, network.last.T),
    }


def _matrix(image: ImageWriter, weights: Float[Any, "outputs inputs"]) -> np.ndarray:
    codes, low, step = on_grid(weights, grids.MAX_BITS)
    fields = min(16 // max(int(codes.max()).bit_length(), 1), 3)
    padded = np.pad(codes, ((0, 0), (0, -codes.shape[1] % 2)))
    even, odd = (in_fields(padded[:, first::2], 16 // fields, fields) for first in (0, 1))
    return record(
        "sdc_matrix",
        outputs=len(weights),
        inputs=weights.shape[1],
        fields=fields,
        loudest=min((2**31 - 1) // max(int(codes.sum(axis=1).max()), 1), 2**15 - 1),
        weights=(low, step, image.part(even | odd << 16, "<u4")),
    )
