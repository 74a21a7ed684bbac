"""The steps from a trained CDHMM to a compact SDCHMM. Most work on one fixed alignment."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from sdcjax import tying
from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.estimation.labelled import Labels
from sdcjax.features import transforms
from sdcjax.recognition import Recognizer
from sdcjax.training import steps
from sdcjax.training.data import TrainingSet
from sdcjax.training.speaker_adaptive import AdaptedSet, adapt_speakers

_UTTERANCES_AT_ONCE = 128


def discriminant_features(data: TrainingSet, labels: Labels, splice: int = 5) -> TrainingSet:
    """`data` seen through LDA and MLLT, with the states of `labels` as the classes.

    LDA reads the static features of `splice` frames on either side, in place of Δ and ΔΔ.
    Ready-made features have no known static part, so they go a frame at a time. The width stays.
    """
    recognizer = data.recognizer
    width = recognizer.front_end.dimension
    splice = 0 if recognizer.front_end.kind == "precomputed" else splice
    used = np.flatnonzero([len(states) for states in labels])

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(used), _UTTERANCES_AT_ONCE):
            part = used[start : start + _UTTERANCES_AT_ONCE]
            inputs = (data.examples[i].features[:, : width // 3 if splice else width] for i in part)
            spliced = [transforms.splice(features, splice) for features in inputs]
            yield np.concatenate(spliced), np.concatenate([labels[i] for i in part])

    moments = transforms.class_moments(pairs(), recognizer.tree.num_states)
    transform = transforms.lda(moments, width)
    transform = transforms.compose(transforms.mllt(moments.transformed(transform)), transform)
    # Rounded before any Gaussian is fitted, the transform takes a quarter of the room.
    transform = transforms.in_whole_numbers(transform, moments)
    changed = dataclasses.replace(recognizer, transform=transform, splice=splice)
    return AdaptedSet(data, {}, changed)


def transform_bytes(recognizer: Recognizer) -> int:
    """What the feature transform takes of a budget."""
    return 0 if recognizer.transform is None else transforms.narrowest(recognizer.transform).nbytes


def fit_mixtures(
    data: TrainingSet, labels: Labels, mixtures: int, passes: int = 10, seed: int = 0
) -> HMM:
    """A new CDHMM on a fixed alignment, with `passes` of EM after each doubling of its mixtures."""
    frames = data.labelled(labels)
    model = steps.single_gaussians(data, frames, steps.UPDATE)
    for size in steps.doublings(mixtures):
        model = steps.grow(model, frames, size, size, seed)
        for step in range(passes):
            model = steps.reestimate(model, data, frames, steps.UPDATE, hard=step == 0)
    return model


def normalise_speakers(data: TrainingSet, labels: Labels, seed: int = 0) -> AdaptedSet:
    """`data` with an fMLLR transform for each speaker. A model fitted to it is speaker-adaptive.

    The transforms come from small mixtures, which cannot have learnt the speakers by heart.
    """
    for mixtures in (1, 2):
        data = adapted = adapt_speakers(fit_mixtures(data, labels, mixtures, 4, seed), data, labels)
    return adapted


def tie_within(
    cdhmm: HMM, stats: Stats, streams: tying.Streams, budget: int, refit: bool = True
) -> HMM:
    """MLDC, with the codebook sizes that lose least among those that pack into `budget` bytes.

    The bytes are those of `quantise` at its default bits.
    """
    gaussians, width = tying.model_size(cdhmm).gaussians, cdhmm.emissions.means.shape[-1]
    # A mean and a variance take 14 bits. A weight takes 4, which `tied_bytes` also counts as 7.
    fixed = cdhmm.emissions.log_weights.size / 8 + 18 * width + 4 * len(streams) + 40
    spare = budget - fixed + gaussians * 3 / 8
    counts = tying.allocate_prototypes(cdhmm, stats, streams, spare, parameter_bytes=7 / 8)
    return tying.mldc(cdhmm, stats, streams, counts, refit=refit)[0]
