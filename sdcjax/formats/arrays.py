"""Models as plain NumPy arrays, in memory or in an `.npz` that needs no sdcjax to read or write."""

import json
import zipfile

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sdcjax.emissions.model import HMM, Mixtures, expand, keeping_graph
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.features.network import Network
from sdcjax.files import PathLike
from sdcjax.formats import model_file
from sdcjax.formats._language import find_language
from sdcjax.formats.archive import Arrays, _read_arrays, require
from sdcjax.language.context import SILENCE, STATES_PER_PHONE, ContextTree, monophones
from sdcjax.outputs import ZIP_COMMENT, replacing
from sdcjax.recognition import Recognizer

_MODEL = "weights", "means", "variances", "self_loop"
_NUMBERS = {"language_weight": float, "word_penalty": float, "splice": int}


@keeping_graph
def to_arrays(model: HMM) -> Arrays:
    """`weights`, `means`, `variances` and `self_loop`. An SDCHMM is expanded."""
    (log_weights, *gaussians), self_loop = expand(model)
    values = np.exp(np.asarray(log_weights)), *gaussians, self_loop
    return {name: np.array(value) for name, value in zip(_MODEL, values, strict=True)}


def from_arrays(
    weights: ArrayLike, means: ArrayLike, variances: ArrayLike, self_loop: ArrayLike
) -> HMM:
    """The CDHMM of these arrays. Weights may be counts, and a weight of 0 masks its Gaussian.

    Shapes: `[states, components]`, twice `[states, components, features]`, and `[states]`.
    """
    weights, means, variances, self_loop = arrays = [
        np.asarray(array, np.float32) for array in (weights, means, variances, self_loop)
    ]
    require(
        means.ndim == 3 and means.size,
        f"means has shape {means.shape}, not [states, components, features]",
    )
    for name, array, axes in zip(_MODEL, arrays, (2, 3, 3, 1), strict=True):
        require(
            array.shape == means.shape[:axes],
            f"{name} has shape {array.shape}, but means has {means.shape}",
        )
        require(np.isfinite(array).all(), f"{name} holds NaN or infinite values")
    require((weights >= 0).all() and weights.any(axis=1).all(), "weights are negative or all 0")
    variances = np.where(weights[..., None] > 0, variances, 1)
    require((variances > 0).all(), "a variance is not positive")
    require(((self_loop >= 0) & (self_loop <= 1)).all(), "self_loop must be from 0 to 1")
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights / weights.sum(axis=1, keepdims=True, dtype=np.float64))
    emissions = (jnp.asarray(a, jnp.float32) for a in (log_weights, means, variances))
    return HMM(Mixtures(*emissions), jnp.asarray(self_loop))


def write_arrays(path: PathLike, recognizer: Recognizer) -> None:
    """Writes `to_arrays`, the phones and the settings to an `.npz`; not the lexicon or the LM."""
    tree = recognizer.tree
    arrays: dict = {
        **to_arrays(recognizer.model),
        "phones": np.array(tree.phones),
        **{f"tree.{name}": array for name, array in tree.to_arrays().items()},
        "front_end": np.array(json.dumps(recognizer.front_end.settings())),
        **{name: np.array(getattr(recognizer, name)) for name in _NUMBERS},
    }
    if recognizer.transform is not None:
        arrays["transform"] = recognizer.transform
    if recognizer.network is not None:
        arrays |= {f"network.{name}": a for name, a in recognizer.network._asdict().items()}
    with replacing(path) as partial:
        with partial.open("wb") as file:
            np.savez_compressed(file, **arrays)
        with zipfile.ZipFile(partial, "a") as archive:
            archive.comment = ZIP_COMMENT


def read_arrays(
    path: PathLike, lexicon: PathLike | None = None, lm: PathLike | None = None
) -> Recognizer:
    """Reads an `.npz` with the arguments of `from_arrays`, and `phones`: three states each.

    What else `write_arrays` writes is optional. Without `front_end`, features are ready-made.
    """
    arrays = _read_arrays(path, "file of arrays")
    if missing := [name for name in (*_MODEL, "phones") if name not in arrays]:
        raise InputError(f"{path}: has no array named {', '.join(missing)}")
    try:
        tree, rows = _tree(arrays)
        require(len(arrays["means"]) == len(rows), f"its phones call for {len(rows)} states")
        from_arrays(*(arrays[name] for name in _MODEL))  # Checked before any row is picked.
        model = from_arrays(*(arrays[name][rows] for name in _MODEL))
        ready_made = {"kind": "precomputed", "dimension": arrays["means"].shape[-1]}
        settings = json.loads(str(arrays["front_end"])) if "front_end" in arrays else ready_made
        front_end = FrontEnd(**settings)
        extras: dict = {n: kind(arrays[n]) for n, kind in _NUMBERS.items() if n in arrays}
        if any(name.startswith("network.") for name in arrays):
            extras["network"] = Network._make(arrays[f"network.{n}"] for n in Network._fields)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: {error}") from error
    words, ngram = find_language(tree, None, lexicon, lm)
    transform = arrays.get("transform")
    recognizer = Recognizer(model, front_end, words, tree, ngram, transform=transform, **extras)
    try:
        return model_file.decode(*model_file.encode(recognizer))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _tree(arrays: Arrays) -> tuple[ContextTree, np.ndarray]:
    """The tree, and the file's row for each of its states."""
    if parts := {k.removeprefix("tree."): a for k, a in arrays.items() if k.startswith("tree.")}:
        tree = ContextTree.from_arrays(parts)
        return tree, np.arange(tree.num_states)
    phones = arrays["phones"].astype(str).ravel().tolist()
    require(SILENCE in phones, f"phones must include the silence, {SILENCE}")
    require(len(set(phones)) == len(phones), "a phone is listed twice")
    tree = monophones(phones)
    first = STATES_PER_PHONE * np.array([phones.index(phone) for phone in tree.phones])
    return tree, (first[:, None] + np.arange(STATES_PER_PHONE)).ravel()
