"""Adapting a recogniser to a speaker or an environment from a batch of speech."""

import dataclasses
import logging
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from sdcjax import tying
from sdcjax.adaptation import (
    FORMS,
    STRUCTURES,
    AutoOptions,
    Filterbank,
    MapOptions,
    MllrOptions,
    auto_adapt,
    map_adapt,
    mllr,
    regression_classes,
)
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures, expand
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.estimation import train_direct
from sdcjax.estimation.loop import run_steps
from sdcjax.estimation.passes.totals import accumulate
from sdcjax.features._cepstra import cosine_transform
from sdcjax.recognition import Recognizer
from sdcjax.training.adapt_speech import adaptation_set, in_fixed_shapes, self_transcribed
from sdcjax.training.data import TrainingSet
from sdcjax.tying.grids import quantise_like

logger = logging.getLogger(__name__)

METHODS = (*FORMS, "map", "enrol", "auto")
_NEED_TYING = ("codeword", "link", "enrol")
_LEAST_FRAMES = 512
"""Padding to this lets any few words share one compilation."""

_TILT = 3.5
"""The nats by which the power of speech falls from the lowest band to the highest."""
_UNSUPERVISED = AutoOptions(group_prior=200.0, state_prior=200.0, mean_prior=200.0)
"""What only a few states share would learn the recogniser's own errors."""

_expand = jax.jit(expand)


def adapt(
    recognizer: Recognizer,
    examples: Sequence[Example],
    method: str = "auto",
    *,
    unsupervised: bool = False,
    passes: int = 3,
    classes: int = 1,
    mllr_options: MllrOptions | None = None,
    map_options: MapOptions | None = None,
    auto_options: AutoOptions | None = None,
) -> Recognizer:
    """`recognizer` with its model adapted to `examples`, by one of `METHODS`.

    `auto` is `auto_adapt`, which suits any amount of speech; a packed model stays packed. `full`,
    `codeword` and `link` are the forms of `mllr`, with up to `classes` regression classes, and
    `map` is `map_adapt`. `enrol` trains new codebooks directly, on the model's own tying structure
    and mixture weights.

    Each pass aligns the speech with the model of the pass before and adapts the original again, so
    no frame counts twice. If `unsupervised`, each pass also recognises the words afresh, and those
    of `examples` are never read.
    """
    check_method(recognizer.model, method)
    for name, count in ("passes", passes), ("classes", classes):
        if count < 1:
            raise InputError(f"{name} must be at least 1, not {count}")
    mllr_options = mllr_options or MllrOptions(blocks=feature_blocks(recognizer))
    auto_options = auto_options or dataclasses.replace(
        _UNSUPERVISED if unsupervised else AutoOptions(), blocks=feature_blocks(recognizer)
    )
    model = recognizer.model
    transcribed = None if unsupervised else adaptation_set(recognizer, examples)

    def step(last: bool, adapted: Recognizer) -> tuple[Recognizer, None]:
        data = transcribed or adaptation_set(recognizer, self_transcribed(adapted, examples))
        if method == "enrol":
            labels = data.align(adapted.model)
            new = train_direct(model, data, labels, fixed=("weights", "transitions"))
        elif method == "map":
            new = map_adapt(model, adaptation_stats(adapted.model, data), map_options)
        elif method == "auto":
            # Tying is worth its time only for a model that is decoded or returned.
            start = model if unsupervised or last else _expand(model)
            new = _auto(recognizer, start, adaptation_stats(adapted.model, data), auto_options)
        else:
            new = _mllr(model, adaptation_stats(adapted.model, data), method, classes, mllr_options)
        return dataclasses.replace(recognizer, model=new), None

    adapted, _ = run_steps(recognizer, [partial(step, n == passes - 1) for n in range(passes)])
    if method == "auto":
        return dataclasses.replace(adapted, model=quantise_like(adapted.model, model, adapted.bits))
    return adapted


def _auto(recognizer: Recognizer, model: HMM, stats: Stats, options: AutoOptions) -> HMM:
    tree = recognizer.tree
    groups = np.unique(tree.state_roots, return_inverse=True)[1]
    stats = jax.device_put(stats)
    return auto_adapt(model, stats, options, filterbank=filterbank_of(recognizer), groups=groups)


def _mllr(model: HMM, stats: Stats, form: str, classes: int, options: MllrOptions) -> HMM:
    marked = regression_classes(model.emissions, stats, classes) if classes > 1 else None
    new, info = mllr(model, stats, form, marked, options)
    for structure, frames, gain in zip(*jax.device_get(info), strict=True):
        logger.debug("%s from %.0f frames: %.2f nats", STRUCTURES[structure], frames, gain)
    return new


def feature_blocks(recognizer: Recognizer) -> int:
    """Three for cepstra, Δ and ΔΔ. After a transform or network, each feature is its own."""
    if recognizer.transform is not None:
        return len(recognizer.transform)
    return 3 if recognizer.network is None else recognizer.network.outputs


def filterbank_of(recognizer: Recognizer) -> Filterbank | None:
    """The bands behind the model's features, unless those are ready-made or not cepstra."""
    front_end = recognizer.front_end
    cepstra = recognizer.transform is None and recognizer.network is None
    if front_end.kind == "precomputed" or not cepstra:
        return None
    to_cepstra = cosine_transform(np.eye(front_end.num_filters), front_end)
    to_bands = np.linalg.pinv(to_cepstra)
    if front_end.kind == "sphinx" or front_end.c0:
        return Filterbank(to_bands, to_cepstra)
    # The first feature is the log energy. It gets a band of its own, and sets the level of the
    # others, of which the lowest hold most of it.
    shares = np.exp(-np.linspace(0, _TILT, front_end.num_filters))
    to_bands -= np.average(to_bands, axis=1, weights=shares, keepdims=True)
    to_bands[0], to_cepstra[:, 0], energy = 1, 0, np.eye(len(to_bands), 1)
    return Filterbank(np.hstack([energy, to_bands]), np.vstack([energy.T, to_cepstra]))


def check_method(model: HMM, method: str) -> None:
    """Raises unless `adapt` can apply `method` to `model`."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    if method in _NEED_TYING and isinstance(model.emissions, Mixtures):
        raise InputError(
            f"the method {method} needs an SDCHMM, and this is a CDHMM: "
            "convert it first, or use full or map"
        )


def adaptation_stats(model: HMM, data: TrainingSet) -> Stats:
    """What `data.accumulate(model)` gives, in shapes that do not vary from speaker to speaker."""
    stats = accumulate(_expand(model), in_fixed_shapes(model, data, _LEAST_FRAMES))
    if not stats.frames > 0:
        raise InputError("no usable adaptation speech: the model cannot align any utterance")
    return stats


def recluster(cdhmm: HMM, like: HMM) -> HMM:
    """Ties an adapted CDHMM again by MLDC, with the streams and codebook size of `like`."""
    if not isinstance(like.emissions, SubspaceMixtures):
        raise InputError("a CDHMM has no streams to cluster in: use convert")
    size = min(len(like.emissions.means), tying.model_size(cdhmm).gaussians)
    return tying.convert(cdhmm, None, tying.streams_of(like.emissions), size)[0]
