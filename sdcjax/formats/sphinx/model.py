"""Continuous CMU Sphinx models, in and out. docs/interop.md says what is approximated."""

import logging
import math
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from sdcjax.errors import InputError
from sdcjax.features.frontend import read_sphinx_settings
from sdcjax.files import PathLike, expanded
from sdcjax.formats._language import arpa_text, dictionary_text, find_language
from sdcjax.formats.archive import Arrays
from sdcjax.formats.arrays import from_arrays, to_arrays
from sdcjax.formats.sphinx import binary, features, mdef
from sdcjax.language.context import STATES_PER_PHONE, ContextTree
from sdcjax.outputs import write_files
from sdcjax.recognition import Recognizer

logger = logging.getLogger(__name__)

_VARIANCE_FLOOR = 1e-4
_TRANSITION_FLOOR = 1e-4
_LANGUAGE_WEIGHT, _WORD_PENALTY = 9.5, -math.log(0.65)
"""These four are PocketSphinx's defaults; the weight is that of its last pass."""
_MAX_SENONES = 2**15 - 1
_WIDEST_VARIANCE = 500
_MASKED_VARIANCE = 1e8
"""PocketSphinx picks a state's best Gaussians before it weighs them, so masked ones must lose."""
_OF_OTHER_MODELS = "sendump", "senmgau"
"""PocketSphinx would read these as a part of the model beside them."""


def read_sphinx(
    folder: PathLike, lexicon: PathLike | None = None, lm: PathLike | None = None
) -> Recognizer:
    """The continuous Sphinx model in `folder`.

    The lexicon and the ARPA model are those given, or else those in the folder. Without a lexicon
    the recogniser has no words yet: it can be converted and exported, but not yet decode.
    """
    folder = expanded(folder)
    if not (folder / "mdef").is_file():
        inner = next(folder.glob("*/mdef"), None) or next(folder.glob("*/*/mdef"), None)
        hint = f"; did you mean {inner.parent}?" if inner else ""
        raise InputError(f"{folder}: not the folder of a Sphinx model: it has no mdef{hint}")
    definition = mdef.read_definition(folder / "mdef")
    means, streams = binary.read_gaussians(folder / "means")
    _refuse_other_kinds(folder, definition, len(means), streams)
    settings = read_sphinx_settings(folder / "feat.params")
    front_end, transform, splice = features.read_features(folder, settings)
    variances, _ = binary.read_gaussians(folder / "variances")
    if (folder / "sendump").exists() and not (folder / "mixture_weights").exists():
        logger.info("%s has no mixture_weights, so the rounded ones of sendump are used", folder)
        counts = binary.read_sendump(folder / "sendump", *means.shape[:2])
    else:
        counts = binary.read_table(folder / "mixture_weights")
    width = front_end.dimension if transform is None else len(transform)
    for name, array, shape in (
        ("means", means, (definition.num_senones, means.shape[1], width)),
        ("variances", variances, means.shape),
        ("mixture_weights", counts, (len(means), 1, means.shape[1])),
    ):
        if array.shape != shape:
            raise InputError(
                f"{folder / name}: has shape {array.shape}, but the other files call for {shape}"
            )
    if (counts < 0).any():
        raise InputError(f"{folder / 'mixture_weights'}: a weight is negative")

    tree, senones, matrices = mdef.definition_tree(definition)
    weights = counts[senones, 0]
    weights[~weights.any(axis=1)] = 1  # Sphinx's floor makes a state without data uniform.
    model = from_arrays(
        weights,
        means[senones],
        np.maximum(variances[senones], _VARIANCE_FLOOR),
        _read_self_loops(folder / "transition_matrices", matrices, tree.state_positions),
    )
    words, ngram = find_language(tree, folder, lexicon, lm)
    return Recognizer(
        model, front_end, words, tree, ngram, _LANGUAGE_WEIGHT, _WORD_PENALTY, transform, splice
    )


def write_sphinx(folder: PathLike, recognizer: Recognizer, ready_made: bool = False) -> None:
    """Writes a model for PocketSphinx, with `model.dict` and `model.arpa`. An SDCHMM is expanded.

    With `ready_made`, PocketSphinx is to be given `recognizer.observe(features)` and not audio.
    Other files in `folder` stay, and if writing fails all of them stay.
    """
    folder, tree, arrays = expanded(folder), recognizer.tree, to_arrays(recognizer.model)
    for path in filter(Path.exists, (folder / name for name in _OF_OTHER_MODELS)):
        raise InputError(f"{path}: would be read as a part of the model; export to another folder")
    if (tree.lengths != STATES_PER_PHONE).any() or tree.plain_phones != tree.phones:
        raise InputError("only phones of three states, without Kaldi's marks, can go to Sphinx")
    if ready_made or recognizer.front_end.kind == "precomputed":
        settings, transform = features.ready_made_settings(arrays["means"].shape[-1]), None
        logger.warning("%s takes ready-made features (`process_cep`); never give it audio", folder)
    elif recognizer.network is not None:
        raise InputError("Sphinx cannot compute a network's features: export with --ready_made")
    else:
        settings, transform = features.audio_settings(recognizer)
    # The transform of an earlier export cannot stay as it is, and no export deletes a file.
    if ((scales := _scales(arrays)) != 1).any() or (folder / "feature_transform").exists():
        rows = np.eye(len(scales), len(scales) + 1) if transform is None else transform
        transform = scales[:, None] * rows
        arrays["means"] = arrays["means"] * scales
        arrays["variances"] = arrays["variances"] * scales**2
    if transform is not None:  # Sphinx's transform has no offset, but the means can take it.
        arrays["means"] = arrays["means"] - transform[:, -1]

    # PocketSphinx finds a phone by bisection, so the names must be sorted.
    order = sorted(range(len(tree.phones)), key=lambda phone: tree.phones[phone].encode())
    table, senones = _senone_table(arrays, tree, order)
    if len(order) > mdef.MAX_PHONES or len(table["weights"]) > _MAX_SENONES:
        raise InputError(
            f"Sphinx takes up to {mdef.MAX_PHONES} phones and {_MAX_SENONES:,} tied states, "
            f"not {len(order)} and {len(table['weights']):,}"
        )
    variances = np.where(table["weights"][..., None] > 0, table["variances"], _MASKED_VARIANCE)
    if (floored := np.mean(variances < 0.99 * _VARIANCE_FLOOR)) > 0:
        logger.warning(
            "%.2g%% of the variances are below Sphinx's floor: decode with -varfloor %.1g",
            100 * floored,
            variances.min() / 2,
        )
    noises = [phone for phone in tree.phones[1:] if mdef.is_filler(phone)]
    texts = {
        "mdef": mdef.definition_text(tree, order, senones),
        "feat.params": "".join(f"-{name} {value}\n" for name, value in settings.items()),
        "noisedict": "<s> SIL\n</s> SIL\n<sil> SIL\n" + "".join(f"+{p}+ {p}\n" for p in noises),
    }
    if len(recognizer.lexicon):
        texts["model.dict"] = dictionary_text(recognizer.lexicon, tree)
        texts["model.arpa"] = arpa_text(recognizer.language_model)
    files = {name: text.encode() for name, text in texts.items()} | {
        "means": binary.gaussian_bytes(table["means"]),
        "variances": binary.gaussian_bytes(variances),
        "mixture_weights": binary.table_bytes(table["weights"][:, None]),
        "transition_matrices": binary.table_bytes(_transitions(arrays["self_loop"], tree)[order]),
    }
    if transform is not None:
        files["feature_transform"] = binary.table_bytes(transform[None, :, :-1])
    write_files(folder, files)


def _scales(arrays: Arrays) -> Float[np.ndarray, " features"]:
    """Powers of two that bring features of a wide spread, as after an int8 transform, near to 1.

    PocketSphinx truncates 5,000 / variance to an integer, so it would not hear such features.
    """
    typical = np.median(arrays["variances"][arrays["weights"] > 0], axis=0)
    return np.where(typical > _WIDEST_VARIANCE, 2 ** -np.round(np.log2(typical) / 2), 1)


def _refuse_other_kinds(
    folder: Path, definition: mdef.Definition, codebooks: int, streams: int
) -> None:
    if codebooks == 1:
        kind = "a semi-continuous model (all states share one codebook)"
    elif codebooks == len(definition.phones):
        kind = "a phonetically tied mixture (PTM) model (a phone's states share a codebook)"
    elif streams != 1:
        kind = f"a model of {streams} feature streams"
    else:
        return
    raise InputError(f"{folder}: {kind}; only continuous models of one stream can be imported")


def _read_self_loops(path: Path, matrices: np.ndarray, positions: np.ndarray) -> np.ndarray:
    counts = binary.read_table(path).astype(np.float64)
    if counts.shape[1:] != (3, 4) or not 0 <= matrices.min() <= matrices.max() < len(counts):
        raise InputError(f"{path}: its shape {counts.shape} does not fit the mdef")
    if (counts < 0).any() or not counts.any(axis=2).all():
        raise InputError(f"{path}: a state's transitions are negative or all zero")
    if np.triu(counts, 2).any() or np.tril(counts, -1).any():
        logger.warning("%s: transitions that skip a state go to the next state instead", path)
    stay = counts.diagonal(axis1=1, axis2=2) / counts.sum(axis=2)
    return np.minimum(stay[matrices, positions], 1 - _TRANSITION_FLOOR)


def _transitions(self_loop: np.ndarray, tree: ContextTree) -> np.ndarray:
    """A matrix for each phone, which keeps the mean duration of each state over its contexts."""
    roots = STATES_PER_PHONE * tree.state_phones + tree.state_positions
    durations = 1 / np.maximum(1 - self_loop.astype(np.float64), _TRANSITION_FLOOR)
    frames = np.bincount(roots, durations) / np.bincount(roots)
    leave = 1 / frames.reshape(-1, STATES_PER_PHONE, 1)
    return (1 - leave) * np.eye(3, 4) + leave * np.eye(3, 4, 1)


def _senone_table(
    arrays: Arrays, tree: ContextTree, order: list[int]
) -> tuple[Arrays, Int[np.ndarray, " states"]]:
    """The mixtures in Sphinx's order, base phones first, and the senone of each of our states.

    PocketSphinx looks ahead with the base phones. A tree grown here has none, so they are pooled.
    """
    names = "weights", "means", "variances"
    roots = STATES_PER_PHONE * tree.state_phones + tree.state_positions
    if mdef.has_base_states(tree):
        shared = np.arange(tree.num_states) < tree.roots.size
        base = [arrays[name][shared] for name in names]
    else:
        shared = np.bincount(roots)[roots] == 1
        pooled = [_pool(*(arrays[n][roots == r] for n in names)) for r in range(tree.roots.size)]
        base = [np.stack(part) for part in zip(*pooled, strict=True)]
    rows = np.arange(tree.roots.size).reshape(-1, STATES_PER_PHONE)[order].ravel()
    senones = np.where(shared, np.argsort(rows)[roots], len(rows) + np.cumsum(~shared) - 1)
    table = {
        name: np.concatenate([part[rows], arrays[name][~shared]])
        for name, part in zip(names, base, strict=True)
    }
    return table, senones


def _pool(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
    """One mixture for several states: runs of their Gaussians merge, keeping two moments."""
    live, components = weights > 0, weights.shape[1]
    weights, means, variances = (a[live].astype(np.float64) for a in (weights, means, variances))
    runs = np.arange(len(weights)) * components // len(weights)
    shares = (runs == np.arange(components)[:, None]) * weights
    totals = shares.sum(axis=1)
    shares /= np.where(totals > 0, totals, 1)[:, None]
    centres = shares @ means
    return totals / totals.sum(), centres, shares @ (variances + (means - centres[runs]) ** 2)
