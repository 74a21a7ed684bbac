"""A recogniser as the constant image that runtime/image.h describes."""

import math
from typing import Any

import jax
import numpy as np

from sdcjax.emissions.model import SubspaceMixtures, select_states
from sdcjax.errors import InputError
from sdcjax.formats.device.features import feature_fields, on_grid
from sdcjax.formats.device.writer import ImageWriter, constant, in_fields, layout
from sdcjax.language.search_network import SearchNetwork
from sdcjax.recognition import Recognizer, confidence, listening, misfits, packed_network
from sdcjax.recognition.decoder import DEFAULT_BEAM, Decoder
from sdcjax.recognition.judges import judges_of, like_silence, pause_floor
from sdcjax.recognition.native_search import scaled_beam
from sdcjax.recognition.results import Reader
from sdcjax.tying import grids

DEVICE_MAX_ACTIVE = 128
MAX_WORDS = 48
"""An utterance is cut off when it has more."""
_JUDGING_GAUSSIANS = 256
_DEVIATIONS = 256
_LEAST_LINK_BITS = 4
"""The scorer is unrolled for links of 4 to 6 bits."""


def device_image(
    recognizer: Recognizer,
    min_confidence: float | None = None,
    beam: float = DEFAULT_BEAM,
    max_active: int = DEVICE_MAX_ACTIVE,
) -> bytes:
    """The arguments are those of `Listener`. Each `max_active` takes 130 bytes of RAM."""
    _check(recognizer)
    network, image = Decoder(recognizer, None, beam, max_active).network, ImageWriter()
    reader, judges = (
        Reader(recognizer, network, min_confidence),
        judges_of(recognizer, _JUDGING_GAUSSIANS),
    )
    states = np.append(judges, np.setdiff1d(network.states[network.states >= 0], judges))
    numbers = np.full(recognizer.tree.num_states + 1, -1)
    numbers[states] = np.arange(len(states))
    renumbered = network._replace(states=numbers[network.states])
    return image.finish(
        num_judges=len(judges),
        step=(step := listening.step_of(recognizer)),
        max_words=MAX_WORDS + step,  # Each frame of a step may end another word.
        **feature_fields(image, recognizer),
        **_state_fields(image, recognizer, states),
        **_search_fields(image, recognizer, renumbered, beam, max_active),
        **_utterance_fields(image, reader),
    )


def has_small_network(image: bytes) -> bool:
    """Whether the runtime must be compiled with `SDC_SMALL_NETWORK` to read it."""
    return bool(np.frombuffer(image, layout("sdc_image"), 1)["index_bytes"][0] == 2)


def _check(recognizer: Recognizer) -> None:
    if not isinstance(emissions := recognizer.model.emissions, SubspaceMixtures):
        raise InputError(
            f"a device runs only an SDCHMM, and this model has {type(emissions).__name__}; "
            "`sdcjax convert` makes an SDCHMM of a CDHMM"
        )
    if (kind := recognizer.front_end.kind) != "mfcc":
        features = "Sphinx's cepstra" if kind == "sphinx" else "ready-made features"
        raise InputError(f"a device computes only sdcjax's MFCCs, and this model takes {features}")
    if recognizer.network is not None and recognizer.splice:
        raise InputError("a device cannot splice the outputs of a network")


def _state_fields(image: ImageWriter, recognizer: Recognizer, states: np.ndarray) -> dict[str, Any]:
    whole: Any = jax.device_get(recognizer.model.emissions)
    emissions: Any = jax.device_get(select_states(whole, states))  # type: ignore[arg-type]
    live, unit = np.isfinite(emissions.log_weights), constant("SDC_COSTS_PER_NAT")
    counts = grids.link_counts(links := emissions.links[live])
    bits = max(int(counts.max() - 1).bit_length(), _LEAST_LINK_BITS)
    gaps = np.arange(constant("SDC_LOG_ADD_SIZE")) / unit
    phones = confidence.phones_of(recognizer.tree)[states]
    self_loop = np.asarray(recognizer.model.self_loop, np.float32)[states]
    return _codebook_fields(image, emissions, counts) | {
        "num_states": len(states),
        "num_phones": phones.max() + 1,
        "link_bits": bits,
        "inverse_usual_spread": 1 / (spread := misfits.usual_spread(whole)),
        "pause_floor": spread * pause_floor(recognizer),
        "like_silence": like_silence(recognizer),
        "worst_fit": confidence.WORST_FIT,
        "gaussians": image.part(np.append([0], live.sum(axis=1).cumsum()), "<u4"),
        "links": image.part(in_fields(links, bits, 32 // bits), "<u4"),
        "weights": image.part(np.rint(-unit * emissions.log_weights[live]).clip(0, 65535), "<u2"),
        "log_add": image.part(np.rint(unit * np.log1p(np.exp(-gaps))), "u1"),
        "phones": image.part(phones, "<u2"),
        "transitions": image.part(packed_network.transitions(self_loop), "<f4"),
    }


def _codebook_fields(image: ImageWriter, emissions: Any, counts: np.ndarray) -> dict[str, Any]:
    """A mean keeps its grid if that has at most 8 bits. Deviations are measured in its steps."""
    columns, means, logs, unit = [], [], [], constant("SDC_COSTS_PER_NAT")
    for feature in np.argsort(emissions.stream_of, stable=True):
        count = counts[emissions.stream_of[feature]]
        codes, low, step = on_grid(emissions.means[:, feature], 8)
        deviations = np.sqrt(emissions.variances[:count, feature], dtype=float)
        if codes.max() == 0:
            step = deviations.mean()
        columns.append((feature, low, 1 / step))
        means.append(codes[:count])
        logs.append(np.log(deviations / step))
    codes, low, step = on_grid(np.concatenate(logs), _DEVIATIONS.bit_length() - 1)
    grid = low + step * np.arange(codes.max() + 1)
    table = np.column_stack([np.sqrt(unit / 2) * np.exp(-grid), unit * (grid - low)])
    widths = np.bincount(emissions.stream_of, minlength=len(counts))
    return {
        "num_streams": len(counts),
        "streams": image.part(np.column_stack([widths, counts]), "<u2"),
        "columns": image.part(columns, layout("sdc_column")),
        "codebooks": image.part(np.column_stack([np.concatenate(means), codes]), "u1"),
        "deviations": image.part(table, "<f4"),
    }


def _search_fields(
    image: ImageWriter, recognizer: Recognizer, network: SearchNetwork, beam: float, active: int
) -> dict[str, Any]:
    flat, balance = (
        packed_network.flatten(network),
        (recognizer.language_weight, recognizer.word_penalty),
    )
    active = int(min(active, len(flat.units)))
    tokens = min(active + active // 4, len(flat.units))
    records = tokens + 4 * MAX_WORDS
    flat = (2 * records < 2**15 and packed_network.halved(flat)) or flat
    arrays = {name: image.part(getattr(flat, name)) for name in flat._fields[:4]}
    sizes = zip(("num_units", "num_fans", "first_start", "last_start"), flat.sizes, strict=True)
    return (
        arrays
        | dict(sizes)
        | {
            "index_bytes": flat.fans.itemsize,
            "max_active": active,
            "max_tokens": tokens,
            "max_records": records,
            "language_weight": balance[0],
            "word_penalty": balance[1],
            "beam": scaled_beam(beam, *balance),
        }
    )


def _utterance_fields(image: ImageWriter, reader: Reader) -> dict[str, Any]:
    network = reader.network
    texts = [
        (word, "".join(f"{tag}\0" for tag in tags if tag))
        for word, tags in zip(network.words, network.slots, strict=True)
    ]
    distinct = dict.fromkeys(text for pair in texts for text in pair)
    parts = {text: image.part([*text.encode(), 0], "u1") for text in distinct}
    times = "end_pause", "unfinished_pause", "quiet", "longest"
    frames = {name: getattr(listening, name.upper()) * reader.rate for name in times}
    return {name: math.ceil(round(value, 6)) for name, value in frames.items()} | {
        "closed": network.closed,
        "finished": listening.FINISHED,
        "min_confidence": reader.min_confidence,
        "word_weights": image.part(reader.calibration.word, "<f4"),
        "sentence_weights": image.part(reader.calibration.sentence, "<f4"),
        "words": image.part([[parts[text] for text in pair] for pair in texts], "<u4"),
    }
