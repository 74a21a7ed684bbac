"""Speaker-adaptive training and two-pass recognition, with one fMLLR transform a speaker."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sdcjax.adaptation.fmllr import FmllrStats, fmllr, fmllr_prior, fmllr_stats
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.errors import InputError
from sdcjax.estimation.data.chunks import Labels
from sdcjax.estimation.loop import run_steps
from sdcjax.estimation.steps import fit_mixtures
from sdcjax.features.transforms import Affine, compose
from sdcjax.names import named
from sdcjax.progress import progress
from sdcjax.recognition import Evaluation, Recognizer, align, decode, word_errors
from sdcjax.recognition.decoder import DEFAULT_BEAM, DEFAULT_MAX_ACTIVE, Words
from sdcjax.recognition.evaluation import reference
from sdcjax.training.data import TrainingSet

PRIOR_FRAMES = 200.0
"""How many frames the identity counts for beside a speaker's own."""
_SILENCE_WEIGHT = 0.1
"""Silence says little of the speaker."""
_ENOUGH_FRAMES = 20_000
"""More of one speaker than this hardly changes the transform."""
_EM_STEPS = 3
_SPEAKER_DIRECTIONS = 64


def adapt_speakers(
    model: HMM, data: TrainingSet, labels: Labels, prior_frames: float = PRIOR_FRAMES
) -> TrainingSet:
    """`data` as `model` likes it best. Alternate this with EM for speaker-adaptive training."""
    recognizer = dataclasses.replace(data.recognizer, model=model)
    prior = fmllr_prior(model.emissions, prior_frames)
    transforms = {}
    for speaker, indices in _by_speaker(data.examples).items():
        aligned, start = (
            ((data.examples[i], labels[i]) for i in indices),
            data.transforms.get(speaker),
        )
        transforms[speaker] = _estimate(recognizer, aligned, prior, start, steps=1)
    return data.under(data.recognizer, transforms)


def normalise_speakers(data: TrainingSet, labels: Labels, seed: int = 0) -> TrainingSet:
    """`data` with an fMLLR transform for each speaker. A model fitted to it is speaker-adaptive.

    The transforms come from small mixtures, which cannot have learnt the speakers by heart.
    """

    def step(mixtures: int, data: TrainingSet) -> tuple[TrainingSet, None]:
        return adapt_speakers(fit_mixtures(data, mixtures, 4, seed), data, labels), None

    return run_steps(data.labelled(labels), [partial(step, 1), partial(step, 2)])[0]


@named("speaker_adaptive:speaker_differences")
def speaker_differences(data: TrainingSet) -> Float[np.ndarray, "directions features features+1"]:
    """For `perturb`: the main ways in which the labelled speakers' fMLLR transforms differ."""
    adapted = adapt_speakers(fit_mixtures(data, 1), data, data.labels)
    pairs = zip(data.examples, data.labels, strict=True)
    speakers = sorted({example.speaker for example, states in pairs if len(states)})
    each = np.array([adapted.transforms[speaker] for speaker in speakers])
    spread = (each - each.mean(axis=0)).reshape(len(each), -1) / np.sqrt(len(each))
    _, sizes, axes = np.linalg.svd(spread, full_matrices=False)
    directions = np.zeros((_SPEAKER_DIRECTIONS, spread.shape[1]), np.float32)
    directions[: len(sizes)] = (sizes[:, None] * axes)[:_SPEAKER_DIRECTIONS]
    return directions.reshape(-1, *each.shape[1:])


class _Heard(NamedTuple):
    """One speaker so far."""

    transform: Affine | None
    words: list[Words]


def decode_adapted(
    recognizer: Recognizer,
    examples: Sequence[Example],
    beam: float = DEFAULT_BEAM,
    max_active: int = DEFAULT_MAX_ACTIVE,
    rounds: int = 2,
    prior_frames: float = PRIOR_FRAMES,
) -> tuple[list[Words], dict[str, Affine]]:
    """The words of each example, and each speaker's transform of what the model observes.

    A first pass recognises the features as they are. Each of `rounds` then fits a transform to a
    speaker's latest hypotheses and recognises that speaker again. No transcript is read.
    """
    if rounds < 1 or not prior_frames > 0:
        raise InputError(f"rounds ({rounds}) and prior_frames ({prior_frames}) must be positive")
    prior = fmllr_prior(recognizer.model.emissions, prior_frames)
    examples = [example.heard_by(recognizer.front_end) for example in examples]
    words = decode(recognizer, (example.features for example in examples), beam, max_active)

    def again(own: list[Example], last: _Heard) -> tuple[_Heard, None]:
        adapted = recognizer if last.transform is None else for_speaker(recognizer, last.transform)
        aligned = ((e, _states(adapted, e, said)) for e, said in zip(own, last.words, strict=True))
        transform = _estimate(recognizer, aligned, prior, last.transform, _EM_STEPS)
        features = (example.features for example in own)
        return _Heard(
            transform, decode(for_speaker(recognizer, transform), features, beam, max_active)
        ), None

    transforms: dict[str, Affine] = {}
    for speaker, indices in progress(list(_by_speaker(examples).items()), "Adapting"):
        step = partial(again, [examples[index] for index in indices])
        heard, _ = run_steps(_Heard(None, [words[index] for index in indices]), [step] * rounds)
        transforms[speaker] = heard.transform  # type: ignore[assignment]
        for index, hypothesis in zip(indices, heard.words, strict=True):
            words[index] = hypothesis
    return words, transforms


def evaluate_adapted(
    recognizer: Recognizer,
    examples: Sequence[Example],
    beam: float = DEFAULT_BEAM,
    max_active: int = DEFAULT_MAX_ACTIVE,
) -> Evaluation:
    """Like `evaluate`, by `decode_adapted`."""
    hypotheses, _ = decode_adapted(recognizer, examples, beam, max_active)
    return word_errors([reference(recognizer, example) for example in examples], hypotheses)


def for_speaker(recognizer: Recognizer, transform: Affine) -> Recognizer:
    """`recognizer` with a speaker's transform folded into its own, ready to use or to save."""
    return dataclasses.replace(recognizer, transform=compose(transform, recognizer.transform))


def _by_speaker(examples: Sequence[Example]) -> dict[str, list[int]]:
    groups = collections.defaultdict(list)
    for index, example in enumerate(examples):
        groups[example.speaker].append(index)
    return groups


def _states(recognizer: Recognizer, example: Example, words: Words) -> np.ndarray:
    """The alignment of a hypothesis; empty if it has no words or is too long to align."""
    with contextlib.suppress(InputError):
        if words:
            return align(recognizer, dataclasses.replace(example, words=words), warn=False).states
    return np.zeros(0, np.int32)


def _estimate(
    recognizer: Recognizer,
    aligned: Iterable[tuple[Example, np.ndarray]],
    prior: FmllrStats,
    start: Affine | None,
    steps: int,
) -> Affine:
    observed, labels = [], []
    for example, states in aligned:
        if len(states):
            observed.append(recognizer.observe(example.features))
            labels.append(states)
            if sum(map(len, labels)) >= _ENOUGH_FRAMES:
                break
    transform = np.eye(*prior.linear.shape) if start is None else start
    if labels:
        features, states = np.concatenate(observed), np.concatenate(labels)
        weights = np.where(recognizer.tree.state_phones[states] == 0, _SILENCE_WEIGHT, 1)
        for _ in range(steps):
            stats = fmllr_stats(recognizer.model.emissions, features, states, weights, transform)
            transform = fmllr(stats + prior, transform)
    return transform
