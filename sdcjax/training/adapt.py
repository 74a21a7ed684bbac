"""Adapting a recogniser to a speaker or an environment from a batch of speech."""

import dataclasses
import functools
import logging
import operator
from collections.abc import Sequence

import jax
import numpy as np

from sdcjax import tying
from sdcjax.adaptation import FORMS, STRUCTURES, MapOptions, MllrOptions, map_adapt, mllr
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures, expand
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.estimation.batches import Batch
from sdcjax.estimation.em import e_step
from sdcjax.recognition import Recognizer
from sdcjax.training.adapt_speech import adaptation_set, padded_speech, self_transcribed
from sdcjax.training.data import TrainingSet
from sdcjax.training.direct import train_direct

logger = logging.getLogger(__name__)

METHODS = (*FORMS, "map", "enrol")
_NEED_TYING = ("codeword", "link", "enrol")
_LEAST_FRAMES = 512
"""Padding to this lets any few words share one compilation."""

_expand = jax.jit(expand)


def adapt(
    recognizer: Recognizer,
    examples: Sequence[Example],
    method: str,
    *,
    unsupervised: bool = False,
    passes: int = 3,
    mllr_options: MllrOptions | None = None,
    map_options: MapOptions | None = None,
) -> Recognizer:
    """`recognizer` with its model adapted to `examples`, by one of `METHODS`.

    `full`, `codeword` and `link` are the forms of `mllr`, with one transform for all states, and
    `map` is `map_adapt`. `enrol` trains new codebooks directly, on the model's own tying structure
    and mixture weights.

    Each pass aligns the speech with the model of the pass before and adapts the original again, so
    no frame counts twice. If `unsupervised`, each pass also recognises the words afresh, and those
    of `examples` are never read.
    """
    check_method(recognizer.model, method)
    if passes < 1:
        raise InputError(f"passes must be at least 1, not {passes}")
    if mllr_options is None:
        # After a transform the features no longer fall into blocks of cepstra, Δ and ΔΔ.
        transform = recognizer.transform
        mllr_options = MllrOptions() if transform is None else MllrOptions(blocks=len(transform))
    model, adapted = recognizer.model, recognizer
    for step in range(passes):
        if unsupervised or not step:
            speech = self_transcribed(adapted, examples) if unsupervised else examples
            data = adaptation_set(recognizer, speech)
        if method == "enrol":
            labels = data.align(adapted.model)
            new = train_direct(model, data, labels, fixed=("weights", "transitions"))
        elif method == "map":
            new = map_adapt(model, adaptation_stats(adapted.model, data), map_options)
        else:
            stats = adaptation_stats(adapted.model, data)
            new, info = mllr(model, stats, method, options=mllr_options)
            [structure], [frames], [gain] = jax.device_get(info)
            logger.debug("%s from %.0f frames: %.2f nats", STRUCTURES[structure], frames, gain)
        adapted = dataclasses.replace(recognizer, model=new)
    return adapted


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
    cdhmm = _expand(model)
    rows = padded_speech(data, _LEAST_FRAMES)
    batches = (Batch(*jax.tree.map(lambda x: np.asarray(x)[None], row)) for row in rows)
    stats = functools.reduce(operator.add, (e_step(cdhmm, batch) for batch in batches))
    if not stats.frames > 0:
        raise InputError("no usable adaptation speech: the model cannot align any utterance")
    return stats


def recluster(cdhmm: HMM, like: HMM) -> HMM:
    """Ties an adapted CDHMM again by MLDC, with the streams and codebook size of `like`."""
    if not isinstance(like.emissions, SubspaceMixtures):
        raise InputError("a CDHMM has no streams to cluster in: use convert")
    size = min(len(like.emissions.means), tying.model_size(cdhmm).gaussians)
    return tying.convert(cdhmm, None, tying.streams_of(like.emissions), size)[0]
