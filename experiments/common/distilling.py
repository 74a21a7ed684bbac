"""MMI whose numerator is half the alignment and half a network's state posteriors."""

import copy
import dataclasses

import jax
import numpy as np

from sdcjax import Recognizer, state_log_likelihoods
from sdcjax.estimation import mmi
from sdcjax.formats.packed import quantise
from sdcjax.training import plans
from sdcjax.training.chunks import AlignedSpeech
from sdcjax.training.discriminative import MMIOptions, Trainee, as_stored
from sdcjax.training.stages import BITS, Stages
from sdcjax.tying import Linked

_DRAWS = 4
_TEACHERS_SHARE = 0.5
_TEACHERS_SCALE = 0.3
"""The acoustic scale of a network's own MMI."""


class Taught(AlignedSpeech):
    """Each pass takes its states from the next of `draws`. The denominator is the alignment's.

    The numerator is linear in the states, so a draw gives the soft targets' gradient on average.
    """

    def __init__(self, speech: AlignedSpeech, draws: np.ndarray) -> None:
        vars(self).update(vars(speech))
        self.passes = [copy.copy(speech) for _ in draws]
        for each, states in zip(self.passes, draws, strict=True):
            each.states = states

    def batch(
        self, step: int, shape: tuple[int, int], seed: int, speed: float = 0, stride: int = 1
    ) -> mmi.Chunks:
        speech = self.passes[step // self.steps(shape, stride) % len(self.passes)]
        return speech.batch(step, shape, seed, speed, stride)


def train(stages: Stages, shape: plans.Shape) -> Recognizer:
    """The SDCHMM of an LDA plan, taught by a network of the same budget and states."""
    speech, recipe = stages.speech, dataclasses.replace(stages.recipe, features="network")
    network = plans.plans(speech.parent, speech.frames, recipe)[0].network
    teacher, pupil = (
        Stages(speech, stages.plan._replace(network=network), recipe),
        copy.copy(stages),
    )
    pupil.chunks = Taught(stages.chunks, _draws(teacher))
    start = Linked(stages.tied(shape), stages.untied(shape.mixtures))
    recognizer, _ = pupil.sharpened(start, f"distilled {shape} {stages.room} {network}")
    return dataclasses.replace(recognizer, model=quantise(recognizer.model, *BITS))


def _draws(teacher: Stages) -> np.ndarray:
    """States `[draws, frames]` of the training speech."""
    speech, rng = teacher.chunks, np.random.default_rng(teacher.recipe.seed)
    emissions, network = as_stored(Trainee(*teacher.learnt[::-1]), bits=teacher.bits)
    assert network is not None
    bigram = speech.bigram(MMIOptions.bigram_power)
    posteriors = jax.jit(jax.grad(lambda scores: mmi.log_totals(scores, bigram).sum()))
    parts = []
    for features, _ in speech.in_order((8, 192)):
        scores = _TEACHERS_SCALE * state_log_likelihoods(emissions, network(features))
        totals = np.asarray(posteriors(scores)).reshape(-1, scores.shape[-1]).cumsum(axis=1)
        chosen = totals[:, -1:] * rng.random((_DRAWS, len(totals), 1))
        parts.append(np.argmax(totals >= chosen, axis=-1))
    draws = np.concatenate(parts, axis=1)[:, : len(speech)]
    taught = (speech.states >= 0) & (rng.random(draws.shape) < _TEACHERS_SHARE)
    return np.where(taught, draws, speech.states).astype(np.int32)
