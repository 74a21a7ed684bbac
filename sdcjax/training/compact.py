"""The steps from a trained CDHMM to a compact SDCHMM. Most work on one fixed alignment."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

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
_SPEAKER_DIRECTIONS = 64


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
    cdhmm: HMM,
    stats: Stats | None,
    streams: tying.Streams,
    budget: int,
    refit: bool = True,
    bits: tuple[int, int, int] = (8, 6, 4),
) -> HMM:
    """MLDC, with the codebook sizes that lose least among those that pack into `budget` bytes.

    The bytes are those of `quantise(model, *bits)`, and `refit` is that of `mldc`.
    """
    gaussians, width = tying.model_size(cdhmm).gaussians, cdhmm.emissions.means.shape[-1]
    # `tied_bytes` counts a weight as it does a mean or a variance.
    each = (bits[0] + bits[1]) / 16
    fixed = cdhmm.emissions.log_weights.size / 8 + 18 * width + 4 * len(streams) + 40
    spare = budget - fixed + gaussians * (each - bits[2] / 8)
    counts = tying.allocate_prototypes(cdhmm, stats, streams, spare, parameter_bytes=each)
    return tying.mldc(cdhmm, stats, streams, counts, refit=refit)[0]


def speaker_differences(
    data: TrainingSet, labels: Labels
) -> Float[np.ndarray, "directions features features+1"]:
    """For `mmi.perturb`: the main ways in which the speakers' fMLLR transforms differ."""
    adapted = adapt_speakers(fit_mixtures(data, labels, 1), data, labels)
    pairs = zip(data.examples, labels, strict=True)
    speakers = sorted({example.speaker for example, states in pairs if len(states)})
    each = np.array([adapted.transforms[speaker] for speaker in speakers])
    spread = (each - each.mean(axis=0)).reshape(len(each), -1) / np.sqrt(len(each))
    _, sizes, axes = np.linalg.svd(spread, full_matrices=False)
    directions = np.zeros((_SPEAKER_DIRECTIONS, spread.shape[1]), np.float32)
    directions[: len(sizes)] = (sizes[:, None] * axes)[:_SPEAKER_DIRECTIONS]
    return directions.reshape(-1, *each.shape[1:])
