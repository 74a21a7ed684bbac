"""Training on little speech: an SDCHMM from its tying structure, and the CDHMM that rivals it."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from sdcjax.corpus import Example
from sdcjax.emissions.growth import tying_only
from sdcjax.emissions.model import HMM
from sdcjax.emissions.update import UpdateOptions, update
from sdcjax.estimation.labelled import Labels
from sdcjax.language.context import monophones
from sdcjax.recognition import Recognizer, evaluate, tune
from sdcjax.training import steps
from sdcjax.training.data import TrainingSet

_DIRECT = UpdateOptions(weight_prior=5.0, variance_prior=10.0)
_MIN_PASSES = 3
"""The bootstrap's broad prototypes fit new speakers well and tell states apart badly, so the
held-out likelihood would stop training too soon."""
_MIN_GAIN = 0.01


def train_direct(
    tying: HMM,
    data: TrainingSet,
    labels: Labels,
    held_out: TrainingSet | None = None,
    fixed: Sequence[str] = (),
    passes: int | None = None,
    realign: bool = False,
    options: UpdateOptions = _DIRECT,
) -> HMM:
    """Trains an SDCHMM with the streams and links of `tying` (Mak and Bocchieri, 2001).

    Nothing else of `tying` is read, except the parameters named in `fixed` ("weights",
    "variances", "transitions"). The bootstrap shares each frame equally among the components of its
    state in `labels`. Then come `passes` of EM, by default 3. With `held_out` the default is 8,
    but after the third they stop as soon as its likelihood no longer gains. They keep to
    `labels`, or with `realign` alternate between a new Viterbi alignment and Baum-Welch, which
    suits poor labels.
    """
    options = dataclasses.replace(options, fixed=tuple(fixed))
    blank = tying_only(tying, *steps.feature_moments(data))
    fields = {"weights": "log_weights", "means": "means", "variances": "variances"}
    kept = {
        fields[name]: getattr(tying.emissions, fields[name]) for name in fields if name in fixed
    }
    self_loop = (tying if "transitions" in fixed else blank).self_loop
    frames = data.labelled(labels)
    start = HMM(blank.emissions._replace(**kept), self_loop)
    model, _ = update(start, data.accumulate_labelled(blank, frames), options)

    best = -np.inf
    for step in range((8 if held_out else _MIN_PASSES) if passes is None else passes):
        if realign and step % 2:
            candidate, _ = update(model, data.accumulate(model), options)
        else:
            frames = data.labelled(data.align(model)) if realign and step else frames
            candidate = steps.reestimate(model, data, frames, options)
        if held_out and step + 1 >= _MIN_PASSES:
            before, best = best, steps.fit(candidate, held_out)
            if best < before + _MIN_GAIN:
                return candidate if best > before else model
        model = candidate
    return model


def flat_start_labels(data: TrainingSet, passes: int = 10) -> Labels:
    """Labels that owe nothing to another model: single-Gaussian monophones of `data` align it."""
    tree = data.recognizer.tree
    recognizer = dataclasses.replace(data.recognizer, tree=monophones(tree.phones))
    same = recognizer.tree.num_states == tree.num_states
    mono = data if same else TrainingSet(recognizer, data.examples, data.mesh)
    options = UpdateOptions(weight_prior=1.0, variance_prior=30.0)
    model = steps.single_gaussians(mono, mono.labelled(mono.uniform_labels()), options)
    for _ in range(passes):
        model = steps.reestimate(model, mono, mono.labelled(mono.align(model)), options)
    labels = dict(zip((e.id for e in mono.examples), mono.align(model, tree), strict=True))
    return [labels.get(example.id, np.zeros(0, np.int32)) for example in data.examples]


def cdhmms_from_labels(
    data: TrainingSet,
    labels: Labels,
    mixtures: int,
    options: UpdateOptions | None = None,
    seed: int = 0,
) -> Iterator[tuple[int, HMM]]:
    """CDHMMs of 1, 2, 4, ... `mixtures` components, each with its size, on a fixed alignment."""
    frames = data.labelled(labels)
    model = steps.single_gaussians(data, frames, options)
    yield 1, model
    for size in steps.doublings(mixtures):
        model = steps.grow(model, frames, size, mixtures, seed)
        for step in range(5):
            model = steps.reestimate(model, data, frames, options, hard=step == 0)
        yield size, model


def best_cdhmm(
    data: TrainingSet,
    labels: Labels,
    held_out: Sequence[Example],
    mixtures: int = 16,
    seed: int = 0,
) -> Recognizer:
    """The fair rival of a directly trained SDCHMM: the best CDHMM on the same speech and labels.

    `held_out` chooses the number of components, the strength of the variance prior, the language
    weight and the word penalty.
    """
    best, fewest = data.recognizer, np.inf
    for prior in (10.0, 100.0):
        options = UpdateOptions(weight_prior=1.0, variance_prior=prior)
        errors: list[int] = []
        for _, model in cdhmms_from_labels(data, labels, mixtures, options, seed):
            candidate = dataclasses.replace(data.recognizer, model=model)
            errors.append(evaluate(candidate, held_out).errors)
            if errors[-1] < fewest:
                best, fewest = candidate, errors[-1]
            if len(errors) > 2 and all(a <= b for a, b in itertools.pairwise(errors[-3:])):
                break
    return tune(best, held_out)
