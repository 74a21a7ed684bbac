"""The model file: one `.npz` with all that decoding needs. See docs/model-format.md."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from sdcjax.emissions.model import Emissions
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.features.transforms import narrowest
from sdcjax.files import PathLike
from sdcjax.formats import acoustic, network, own_emissions
from sdcjax.formats.archive import Arrays, read_archive, require, write_archive
from sdcjax.language.context import ContextTree
from sdcjax.language.grammar import Grammar
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.meanings import AMOUNTS, Role
from sdcjax.language.ngram import LanguageModel
from sdcjax.recognition import Recognizer
from sdcjax.recognition.confidence import CLOSED, OPEN, Calibration

VERSION = 4

BUNDLED = {"en": Path(__file__).parents[1] / "models" / "en.npz"}

_NGRAM_ARRAYS = ("unigram", "backoff", "bigram_pairs", "bigram")


def save_model(path: PathLike, recognizer: Recognizer) -> None:
    """Writes `recognizer` atomically. One that could not be loaded again is refused."""
    if not isinstance(recognizer, Recognizer):
        raise InputError(
            f"{path}: save_model takes a Recognizer, not {type(recognizer).__name__}; "
            "save_hmm writes an HMM on its own"
        )
    try:
        header, arrays = encode(recognizer)
        decode(header, arrays, own_emissions.classes_of(recognizer.model.emissions))
    except InputError as error:
        raise InputError(f"{path}: not written, because the model is invalid: {error}") from error
    write_archive(path, "model", VERSION, header | {"members": sorted(arrays)}, arrays)


def load_model(path: PathLike, emissions: own_emissions.Classes = ()) -> Recognizer:
    """Reads and checks a model file. It runs no code from the file and unpacks at most 1 GiB.

    `"en"` is the bundled English model, unless there is a file of that name. For emissions of your
    own, give their class, or a list of all the classes they are made of.
    """
    if not os.path.isfile(path):
        path = BUNDLED.get(str(path), path)
    with read_archive(path, "model", VERSION) as (header, arrays):
        for name in _members(header):
            require(name in arrays, f"{name!r} is missing")
        return decode(header, arrays, emissions)


def _members(header: dict[str, Any]) -> list[str]:
    """The members that a file must have. Before version 3 it did not list the optional ones."""
    if header["version"] >= 3:
        return header["members"]
    return ["network.centre"] if header["version"] == 2 else []


def encode(recognizer: Recognizer) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays of a model file, for archives that hold a recogniser and more."""
    ngram = recognizer.language_model
    header = {
        "front_end": recognizer.front_end.settings(),
        "language_weight": float(recognizer.language_weight),
        "word_penalty": float(recognizer.word_penalty),
        "splice": int(recognizer.splice),
        "lexicon": dict(recognizer.lexicon.pronunciations),
        "vocabulary": list(ngram.words),
    }
    groups = {
        "acoustic": acoustic.encode(recognizer.model, recognizer.bits),
        "tree": recognizer.tree.to_arrays(),
        "ngram": {name: np.asarray(getattr(ngram, name)) for name in _NGRAM_ARRAYS},
    }
    if recognizer.calibration:
        header["calibration"] = recognizer.calibration
    if isinstance(ngram, Grammar):
        header["slots"], header["roles"] = ngram.slots, ngram.roles
        groups["ngram"]["histories"] = ngram.histories
    if recognizer.network is not None:
        groups["network"] = network.encode(recognizer.network)
    arrays = {f"{group}.{name}": a for group in groups for name, a in groups[group].items()}
    if recognizer.transform is not None:
        arrays["transform"] = narrowest(recognizer.transform)
    if recognizer.trained_on is not None:
        arrays["trained_on"] = np.asarray(recognizer.trained_on, np.uint64)
    return header, arrays


def decode(
    header: dict[str, Any], arrays: Arrays, emissions: own_emissions.Classes = ()
) -> Recognizer:
    """The inverse of `encode`. Call it inside `read_archive`, which names the file in errors."""

    def group(name: str) -> Arrays:
        return {k.partition(".")[2]: a for k, a in arrays.items() if k.startswith(f"{name}.")}

    numbers = {name: header[name] for name in ("language_weight", "word_penalty", "splice")}
    for name, value in (numbers | header["front_end"]).items():
        require(isinstance(value, str | None) or abs(value) < 2**31, f"{name} is {value}")
    recognizer = Recognizer(
        model=acoustic.decode(group("acoustic"), emissions),
        bits=acoustic.bits_of(group("acoustic")),
        front_end=FrontEnd(**header["front_end"]),
        lexicon=Lexicon({word: [tuple(p) for p in ps] for word, ps in header["lexicon"].items()}),
        tree=ContextTree.from_arrays(group("tree")),
        language_model=_language_model(header, group("ngram")),
        language_weight=float(header["language_weight"]),
        word_penalty=float(header["word_penalty"]),
        transform=arrays["transform"].astype(np.float32) if "transform" in arrays else None,
        splice=int(header["splice"]),
        calibration=_calibration(header["calibration"]) if "calibration" in header else None,
        network=network.decode(group("network")) if group("network") else None,
        trained_on=arrays["trained_on"].astype(np.uint64).ravel()
        if "trained_on" in arrays
        else None,
    )
    _check_parts_agree(recognizer)
    return recognizer


def _calibration(weights: list[list[float]]) -> Calibration:
    require(
        [*map(len, weights)] in ([*map(len, x)] for x in (OPEN, CLOSED)),
        "the calibration has the wrong size",
    )
    require(np.isfinite(np.concatenate(weights)).all(), "the calibration is not finite")
    return Calibration(*(tuple(map(float, each)) for each in weights))


def _language_model(header: dict[str, Any], arrays: Arrays) -> LanguageModel:
    words = tuple(map(str, header["vocabulary"]))
    unigram, backoff, pairs, bigram = (arrays[name] for name in _NGRAM_ARRAYS)
    require(
        unigram.shape == backoff.shape == (len(words),) and pairs.shape == (bigram.size, 2),
        "the language model's tables differ in size",
    )
    require(
        pairs.dtype.kind in "iu" and ((pairs >= 0) & (pairs < len(words))).all(),
        "a bigram names no word",
    )
    scores = np.concatenate([unigram, backoff, bigram])
    require((scores < np.inf).all(), "the language model holds NaN")
    if "slots" not in header and "histories" not in arrays:
        return LanguageModel(words, unigram, backoff, pairs, bigram)
    histories, slots = arrays["histories"], tuple(tuple(map(str, s)) for s in header["slots"])
    roles = tuple(
        Role(str(rule), tuple(map(str, reopened)), bool(in_number), bool(new_number))
        for rule, reopened, in_number, new_number in header.get("roles", [Role()] * len(words))
    )
    numbers = (word for word, role in zip(words, roles, strict=False) if role.in_number)
    require(all(word in AMOUNTS for word in numbers), "a word of a range is no number")
    require(
        histories.shape == (len(words),) == (len(slots),) == (len(roles),)
        and histories.dtype.kind in "iu",
        "the grammar's tables differ in size",
    )
    require(np.isin(histories[2:], pairs[:, 0]).all(), "a word of the grammar leads nowhere")
    return Grammar(words, unigram, backoff, pairs, bigram, histories, slots, roles)


def _check_parts_agree(recognizer: Recognizer) -> None:
    model, transform, splice = recognizer.model, recognizer.transform, recognizer.splice
    states = len(model.self_loop)
    require(states == recognizer.tree.num_states, "the tree and the Gaussians differ in states")
    weights = recognizer.language_weight, recognizer.word_penalty
    require(all(map(math.isfinite, weights)), "the language weight or word penalty is not finite")
    given = recognizer.front_end.dimension
    if recognizer.network is not None:
        require(len(recognizer.network.centre) == given, "the network does not fit the front end")
        given = recognizer.network.outputs
    if isinstance(model.emissions, Emissions):
        width = model.emissions.means.shape[-1]
    else:
        own_emissions.check(model, width := given if transform is None else len(transform))
    if transform is None:
        require(not splice, "'transform' is missing")
        require(given == width, f"the front end gives {given} features to a model of {width}")
    else:
        require(transform.ndim == 2 and np.isfinite(transform).all(), "the transform is invalid")
        per_frame, rest = divmod(transform.shape[1] - 1, 2 * max(splice, 0) + 1)
        fits = not rest and (0 < per_frame <= given if splice else per_frame == given)
        require(fits and splice >= 0 and len(transform) == width, "the transform does not fit")
