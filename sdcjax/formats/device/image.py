"""A recogniser as the constant image that runtime/image.h describes."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from sdcjax.emissions.model import SubspaceMixtures, select_states
from sdcjax.errors import InputError
from sdcjax.formats.device.features import feature_fields, on_grid
from sdcjax.formats.device.rivals import RivalTables
from sdcjax.formats.device.writer import ImageWriter, constant, in_fields, layout
from sdcjax.language.meanings import AMOUNTS
from sdcjax.language.search_network import SearchNetwork
from sdcjax.recognition import Recognizer, confidence, listening, misfits, packed_network
from sdcjax.recognition.decoder import DEFAULT_BEAM, DEFAULT_MAX_ACTIVE, Decoder
from sdcjax.recognition.judges import blend_of, judges_of, pause_floor, strictness_of
from sdcjax.recognition.native_search import scaled_beam
from sdcjax.recognition.results import Reader
from sdcjax.recognition.vocabulary import with_rules
from sdcjax.tying import grids

_LEAST_ACTIVE = 128
MAX_WORDS = 48
"""An utterance is cut off when it has more."""
_JUDGING_GAUSSIANS = 256
"""Enough under a bigram. Commands have all of Python's judges, so that both accept the same."""
_DEVIATIONS, _MOST_TAGS = 256, 32
_LEAST_LINK_BITS = 4
"""The scorer is unrolled for links of 4 to 6 bits."""


def device_image(
    recognizer: Recognizer,
    min_confidence: float | None = None,
    beam: float = DEFAULT_BEAM,
    max_active: int | None = None,
    pause: float = listening.END_PAUSE,
    rules: Iterable[str] | None = None,
) -> bytes:
    """The arguments are those of `Listener`. Each `max_active` takes 130 bytes of RAM.

    By default that is 128, or more for a large language, up to what a `Listener` has.
    """
    _check(recognizer)
    active = DEFAULT_MAX_ACTIVE if max_active is None else max_active
    decoder, image = Decoder(recognizer, None, beam, active), ImageWriter()
    network = decoder.network
    if max_active is None:
        active = min(max(3 * math.isqrt(len(network.exits)), _LEAST_ACTIVE), active)
    reader = Reader(recognizer, network, min_confidence)
    judges = judges_of(recognizer, math.inf if reader.closed else _JUDGING_GAUSSIANS)
    rivals = RivalTables(recognizer)
    needed = [*np.unique(network.states[network.states >= 0]), *rivals.states]
    states = np.append(judges, np.setdiff1d(needed, judges))
    numbers = np.full(recognizer.tree.num_states + 1, -1)
    numbers[states] = np.arange(len(states))
    renumbered = network._replace(states=numbers[network.states])
    rival_fields, rival_parts = rivals.write(image, numbers)
    return image.finish(
        num_judges=len(judges),
        step=(step := listening.step_of(recognizer)),
        max_words=MAX_WORDS + step,  # Each frame of a step may end another word.
        **feature_fields(image, recognizer),
        **_state_fields(image, recognizer, states),
        **_search_fields(image, recognizer, renumbered, decoder.beam, active),
        **_utterance_fields(image, recognizer, reader, pause),
        **_word_fields(image, reader, with_rules(recognizer, rules), rival_parts),
        **rival_fields,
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
    phones = confidence.phones_of(tree := recognizer.tree)[states]
    self_loop = np.asarray(recognizer.model.self_loop, np.float32)[states]
    return _codebook_fields(image, emissions, counts) | {
        "num_states": len(states),
        "num_phones": phones.max() + 1,
        "garbage": phones[tree.state_phones[states] == tree.garbage].max(initial=0),
        "link_bits": bits,
        "inverse_usual_spread": 1 / (spread := misfits.usual_spread(whole)),
        "pause_floor": spread * pause_floor(recognizer),
        **blend_of(recognizer)._asdict(),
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
        | strictness_of(recognizer, stream=True)._asdict()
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


def _utterance_fields(
    image: ImageWriter, recognizer: Recognizer, reader: Reader, pause: float
) -> dict[str, Any]:
    seconds = {
        name: getattr(listening, name.upper()) for name in ("unfinished_pause", "quiet", "longest")
    }
    seconds |= {
        "end_pause": listening.checked_pause(pause),
        "short_pause": listening.SHORT_PAUSE,
    }
    word, sentence = (
        image.part(np.pad(own, (0, len(most) - len(own))), "<f4")
        for own, most in zip(reader.calibration, confidence.CLOSED, strict=True)
    )
    return {name: math.ceil(round(x * reader.rate, 6)) for name, x in seconds.items()} | {
        "edge": reader.edge,
        "commands": reader.closed,
        "closed": reader.network.closed,
        "finished": listening.FINISHED,
        "new_sentence": listening.NEW_SENTENCE,
        "fading": listening.fading_of(recognizer),
        "min_confidence": reader.min_confidence,
        "word_weights": word,
        "sentence_weights": sentence,
    }


def _word_fields(
    image: ImageWriter, reader: Reader, at_first: Recognizer, rivals: dict[int, int]
) -> dict[str, Any]:
    """`at_first` has only the rules that the device starts with. Some words have `rivals`."""
    text = functools.cache(lambda text: image.part([*text.encode(), 0], "u1"))
    meaning = functools.cache(lambda *fields: image.part(fields, "<u4"))
    rules = list(dict.fromkeys(["", *(role.rule for role in reader.roles)]))
    if odd := [rule for rule in rules if "," in rule]:
        raise InputError(f"a device cannot have a comma in the name of the rule <{odd[0]}>")
    entries, words = [], zip(reader.network.words, reader.slots, reader.roles, strict=True)
    for number, (word, tags, role) in enumerate(words):
        if len(tags) > _MOST_TAGS:
            raise InputError(f"a device takes at most {_MOST_TAGS} tags around {word!r}")
        reopened = sum(1 << at for at, tag in enumerate(tags) if tag in role.reopened)
        amount = AMOUNTS[word.lower()] % 2**32 if role.in_number else 0
        parts = text(word), text("".join(f"{tag}\0" for tag in tags if tag))
        own = meaning(reopened, role.in_number, role.new_number, amount)
        rule = rules.index(role.rule)
        entries.append((*parts, own, reader.phones(number), rule, rivals.get(number, 0)))
    begun = {reader.roles[n].rule for n in at_first.language_model.bigram_pairs[:, 1]} - {""}
    return {
        "num_entries": len(entries),
        "num_rules": len(rules),
        "words": image.part(entries, layout("sdc_entry")),
        "rules": image.part([*map(text, rules)], "<u4"),
        "first_rules": text(",".join(sorted(begun))),
    }
