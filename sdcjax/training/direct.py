"""Training on little speech: an SDCHMM from its tying structure, and the CDHMM that rivals it."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from sdcjax.compiling import jit_quickly
from sdcjax.corpus import Example
from sdcjax.emissions.growth import tying_only
from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import TINY, Stats, central_moments, prototype_moments
from sdcjax.emissions.update import UpdateOptions, update
from sdcjax.estimation.labelled import Labels
from sdcjax.language.context import monophones
from sdcjax.recognition import Recognizer, tune
from sdcjax.training import steps
from sdcjax.training.data import TrainingSet

_DIRECT = UpdateOptions(weight_prior=5.0, variance_prior=50.0)
_NARROWING = 0.75
"""A few passes from the broad bootstrap leave variances too wide, so their prior lies lower."""
_LOOP_PRIOR = 4.0
"""The frames of a self-loop's prior, for each frame of a weight's."""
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

    The priors of `options` draw each variance and self-loop towards the average of its kind.
    `UpdateOptions()` has none, as in the paper.
    """
    options = dataclasses.replace(options, fixed=tuple(fixed))
    blank = _tying_only(tying, *steps.feature_moments(data))
    fields = {"weights": "log_weights", "means": "means", "variances": "variances"}
    kept = {
        fields[name]: getattr(tying.emissions, fields[name]) for name in fields if name in fixed
    }
    self_loop = (tying if "transitions" in fixed else blank).self_loop
    frames = data.labelled(labels)
    start = HMM(blank.emissions._replace(**kept), self_loop)
    model = _update(start, data.accumulate_labelled(blank, frames), options, 1.0)

    best = -np.inf
    for step in range((8 if held_out else _MIN_PASSES) if passes is None else passes):
        if realign and step % 2:
            stats = data.accumulate(model)
        else:
            frames = data.labelled(data.align(model)) if realign and step else frames
            stats = data.accumulate_labelled(model, frames)
        candidate = _update(model, stats, options, _NARROWING)
        if held_out and step + 1 >= _MIN_PASSES:
            before, best = best, steps.fit(candidate, held_out)
            if best < before + _MIN_GAIN:
                return candidate if best > before else model
        model = candidate
    return model


_tying_only = jit_quickly(tying_only)


@jit_quickly
def _update(model: HMM, stats: Stats, options: UpdateOptions, narrowing: float) -> HMM:
    """`update` with priors that suit seconds of speech, where a state's spread is far too wide."""
    (emissions, self_loop), _ = update(model, stats, dataclasses.replace(options, variance_prior=0))
    if "variances" not in options.fixed:
        count, variances = (
            prototype_moments(emissions, central_moments(stats))[0],
            emissions.variances,
        )
        typical = narrowing * jnp.average(variances, 0, count + TINY, keepdims=True)
        pull = options.variance_prior / (count + options.variance_prior + TINY)
        emissions = emissions._replace(variances=variances + pull * (typical - variances))
    if "transitions" not in options.fixed:
        visits, prior = jnp.sum(stats.occupancy, axis=1), _LOOP_PRIOR * options.weight_prior
        # The median leaves out silence, which has most frames and the longest stays.
        typical = jnp.nanmedian(jnp.where(visits > 0, self_loop, jnp.nan))
        smoothed = (stats.stays + prior * typical) / (visits + prior + TINY)
        self_loop = jnp.where(prior > 0, smoothed, self_loop)
    return HMM(emissions, self_loop)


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

    The likelihood of `held_out` chooses the number of components and the strength of the variance
    prior. Its errors choose the language weight and the word penalty.
    """
    unseen, frames = TrainingSet(data.recognizer, held_out), data.labelled(labels)
    fits = []
    for prior in (10.0, 50.0):
        options, before = UpdateOptions(weight_prior=1.0, variance_prior=prior), -np.inf
        for size, model in cdhmms_from_labels(data, labels, mixtures, options, seed):
            # With the same room in every model, the pass and the decoder compile only once.
            model = model if size > 1 else steps.grow(model, frames, 1, mixtures)
            fits.append((fit := steps.fit(model, unseen), model))
            if fit < before + _MIN_GAIN:
                break
            before = fit
    _, model = max(fits, key=lambda pair: pair[0])
    return tune(dataclasses.replace(data.recognizer, model=model), held_out)
