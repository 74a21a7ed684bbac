"""The small steps that recipes are made of."""

import logging
from collections.abc import Sequence

import jax
import numpy as np

from sdcjax.compiling import jit_quickly
from sdcjax.corpus import Example
from sdcjax.emissions.growth import flat_start, split_mixtures
from sdcjax.emissions.model import HMM, as_mixtures
from sdcjax.emissions.update import UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation.labelled import LabelledFrames
from sdcjax.estimation.passes import mean_log_likelihood
from sdcjax.features.frontend import FrontEnd
from sdcjax.language.context import monophones
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel
from sdcjax.recognition import Recognizer
from sdcjax.training.data import TrainingSet

logger = logging.getLogger(__name__)

UPDATE = UpdateOptions(weight_prior=1.0, variance_prior=10.0)
"""The priors with which the recipes train a CDHMM."""
_FRAMES_PER_GAUSSIAN = 15
"""A state grows no more components than it can give this many frames each."""

maximise = jit_quickly(update)
"""`update`, for a recipe's passes."""
_split_mixtures = jit_quickly(split_mixtures, static_argnames="capacity")
_flat_start = jit_quickly(flat_start, static_argnames="num_states")


def untrained(
    examples: Sequence[Example],
    front_end: FrontEnd,
    lexicon: Lexicon,
    language_model: LanguageModel,
) -> Recognizer:
    """Flat monophones, with a garbage phone if `examples` hold words that the lexicon lacks."""
    if not examples:
        raise InputError("there are no utterances to train on")
    unknown = [[w for w in lexicon.spell_all(e.words) if w not in lexicon] for e in examples]
    if words := sorted({word for words in unknown for word in words}):
        logger.warning(
            "%d of %d utterances hold words that the lexicon lacks (%d, such as %s). "
            "A garbage model takes them; `sdcjax check` lists them all.",
            *(sum(map(bool, unknown)), len(examples), len(words), ", ".join(words[:3])),
        )
    tree = monophones(lexicon.phones, garbage=bool(words))
    width = examples[0].features.shape[1]
    model = _flat_start(np.zeros(width), np.ones(width), tree.num_states)
    return Recognizer(model, front_end, lexicon, tree, language_model)


def feature_moments(data: TrainingSet) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the frames, estimated from at most about 200 utterances."""
    sample = range(0, len(data.examples), max(1, len(data.examples) // 200))
    frames = np.concatenate([data.features(index) for index in sample])
    return frames.mean(axis=0, dtype=float), frames.var(axis=0, dtype=float)


def single_gaussians(
    data: TrainingSet, frames: LabelledFrames, options: UpdateOptions | None = None
) -> HMM:
    """One Gaussian for each state. A state without frames gets the Gaussian of all frames."""
    flat = _flat_start(*feature_moments(data), len(frames.stays))
    # Without the prior, a state that was only ever seen for single frames could never stay.
    return reestimate(flat, data, frames, options or UpdateOptions(weight_prior=1.0))


def reestimate(
    model: HMM,
    data: TrainingSet,
    frames: LabelledFrames,
    options: UpdateOptions | None = None,
    hard: bool = False,
) -> HMM:
    """One pass of EM within the states of a fixed alignment."""
    model, info = maximise(model, data.accumulate_labelled(model, frames, hard), options)
    logger.debug("%.3f nats a frame, %d starved", info.log_likelihood, info.starved)
    return model


def grow(model: HMM, frames: LabelledFrames, size: int, capacity: int, seed: int = 0) -> HMM:
    """Doubles the mixtures towards `size` components, as far as each state's frames allow."""
    targets = np.minimum(size, frames.counts // _FRAMES_PER_GAUSSIAN)
    key = jax.random.key(seed * 1009 + size)
    emissions = _split_mixtures(key, as_mixtures(model.emissions), targets, capacity)
    return model._replace(emissions=emissions)


def doublings(mixtures: int) -> list[int]:
    """2, 4, 8, ... up to exactly `mixtures`."""
    return [min(2 ** (n + 1), mixtures) for n in range((mixtures - 1).bit_length())]


def fit(model: HMM, data: TrainingSet) -> float:
    """The log-likelihood per frame over all paths."""
    return mean_log_likelihood(model, data.batches)
