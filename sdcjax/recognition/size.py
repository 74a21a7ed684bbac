"""The bytes of a model, part by part. The budget, `sdcjax info` and the studies all count here."""

import dataclasses
import json
import math
from typing import Any, TypeVar

import jax
import numpy as np

from sdcjax.emissions.model import Emissions, hmm_of
from sdcjax.errors import InputError
from sdcjax.features.network import as_table
from sdcjax.features.transforms import narrowest
from sdcjax.recognition.networks import search_network
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.tying import grids
from sdcjax.tying.size import Layout

Model = TypeVar("Model")


def count_bytes(model: Any, whole: bool = False) -> dict[str, int]:
    """The bytes of each part of a `Recognizer`, an `HMM` or what `fit` returns.

    The acoustic parts count as a model file stores them, before zip compression. Emissions of your
    own count as their method `acoustic_bytes()` says, or else as their arrays.

    Args:
        model: What to count.
        whole: Adds all else that a recogniser needs to decode: its transitions, tree, lexicon and
            language model, and the search network, which is built to be measured.
    """
    if not isinstance(model, Recognizer):
        return _of_emissions(hmm_of(model).emissions, None)
    parts = _of_emissions(model.model.emissions, getattr(model, "bits", None))
    if model.transform is not None:
        parts["transform"] = narrowest(model.transform).nbytes
    if model.network is not None:
        parts["network"] = 16 + sum(map(_of_weights, model.network))
    if whole:
        ngram = model.language_model
        parts["transitions"] = 4 * len(model.model.self_loop)
        parts["tree"] = _of_arrays(model.tree.to_arrays())
        parts["lexicon"] = _of_text(model.lexicon.pronunciations)
        parts["language_model"] = _of_arrays(vars(ngram)) + _of_text(ngram.words)
        try:
            parts["search_network"] = _of_arrays(search_network(model))
        except InputError:  # A model that was imported without words cannot decode yet.
            parts["search_network"] = 0
    return parts


def acoustic_bytes(model: Any) -> int:
    """The bytes that the Gaussians or codebooks, the links and the weights take in a model file.

    Given a recogniser, its feature transform and its network count too. This is the sum of
    `count_bytes`.
    """
    return sum(count_bytes(model).values())


def pack(recognizer: Model, bits: grids.Bits | None = None) -> Model:
    """A recogniser or any other model, rounded by `quantise` so that it is stored in `bits`."""
    bits = grids.Bits(*bits or ())
    if not isinstance(recognizer, Recognizer):
        return grids.quantise(recognizer, *bits)  # type: ignore[arg-type,return-value]
    model = grids.quantise(recognizer.model, *bits)
    return dataclasses.replace(recognizer, model=model, bits=bits)


def _of_emissions(emissions: Any, bits: grids.Bits | None) -> dict[str, int]:
    if isinstance(emissions, Emissions):
        return Layout.of(emissions, bits).parts()
    said = getattr(emissions, "acoustic_bytes", lambda: _of_arrays(emissions))
    if not (np.ndim(size := said() if callable(said) else said) == 0 and 0 < size < math.inf):
        raise InputError(f"{type(emissions).__name__} says that it takes {size} bytes")
    return {"emissions": math.ceil(size)}


def _of_weights(field: Any) -> int:
    table = as_table(field := np.asarray(field, np.float32))
    bits = field.ndim > 1 and grids.grid_bits("weights", table)
    return math.ceil(field.size * bits / 8) + 8 * table.shape[1] + 1 if bits else field.nbytes


def _of_arrays(tree: object) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def _of_text(value: object) -> int:
    return len(json.dumps(value))
