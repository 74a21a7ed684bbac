"""Training on little speech: an SDCHMM from its tying structure, and the CDHMM that rivals it."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from sdcjax.compiling import jit_quickly
from sdcjax.corpus import Example
from sdcjax.emissions.growth import tying_only
from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import TINY, Stats, central_moments, prototype_moments
from sdcjax.emissions.update import UpdateOptions, update
from sdcjax.estimation import (
    Dataset,
    accumulate,
    accumulate_labelled,
    best_of,
    iterate,
    mean_log_likelihood,
    run_steps,
    steps,
)
from sdcjax.estimation.data.chunks import Labels
from sdcjax.estimation.steps import Training
from sdcjax.recognition import Recognizer, tune
from sdcjax.training import borrowing
from sdcjax.training.borrowing import Neighbours
from sdcjax.training.data import TrainingSet

_DIRECT = UpdateOptions(weight_prior=20.0, variance_prior=50.0)
_NARROWING = 0.75
"""A few passes from the broad bootstrap leave variances too wide, so their prior lies lower."""
_MIN_PASSES, _MOST_PASSES = 3, 8
"""The bootstrap's broad prototypes fit new speakers well and tell states apart badly, so the
held-out likelihood would stop training too soon."""
_MIN_GAIN = 0.01


def train_direct(
    tying: HMM,
    data: Dataset,
    labels: Labels,
    held_out: Dataset | None = None,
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

    With a `variance_prior` in `options`, a prototype with few frames borrows its mean and variance
    from those that serve the same states. The `weight_prior` draws weights and self-loops towards
    the average of their kind. `UpdateOptions()` has neither, as in the paper.
    """
    options = dataclasses.replace(options, fixed=tuple(fixed))
    data = data.labelled(labels, len(tying.self_loop))
    near = borrowing.neighbours(_tying_only(tying, *data.moments).emissions)
    step = partial(direct_pass, near=near, options=options)
    schedule = itertools.repeat(step)
    if realign:
        alternately = partial(step, all_paths=True), lambda state: step(steps.relabelled(state))
        schedule = itertools.chain([step], itertools.cycle(alternately))  # type: ignore[assignment]
    passes = (_MOST_PASSES if held_out else _MIN_PASSES) if passes is None else passes

    start = Training(bootstrap(tying, data, near, options), data)
    if not held_out or passes < _MIN_PASSES:
        return run_steps(start, itertools.islice(schedule, passes))[0].model
    later = itertools.islice(iterate(start, schedule), _MIN_PASSES - 1, passes)
    models = (state.model for state, _ in later)
    return best_of(models, partial(mean_log_likelihood, data=held_out), _MIN_GAIN)[0]


def bootstrap(tying: HMM, data: Dataset, near: Neighbours, options: UpdateOptions = _DIRECT) -> HMM:
    """The first SDCHMM of direct training: a frame counts equally for its state's components."""
    blank = _tying_only(tying, *data.moments)
    fields = {"weights": "log_weights", "means": "means", "variances": "variances"}
    kept = {fields[n]: getattr(tying.emissions, fields[n]) for n in fields if n in options.fixed}
    self_loop = (tying if "transitions" in options.fixed else blank).self_loop
    start = HMM(blank.emissions._replace(**kept), self_loop)
    return _update(start, accumulate_labelled(blank, data), near, options, 1.0)


def direct_pass(
    state: Training, near: Neighbours, options: UpdateOptions = _DIRECT, all_paths: bool = False
) -> tuple[Training, Stats]:
    """A step of direct training: EM on the labels or, with `all_paths`, Baum-Welch."""
    stats = accumulate(*state) if all_paths else accumulate_labelled(*state)
    return Training(_update(state.model, stats, near, options, _NARROWING), state.data), stats


_tying_only = jit_quickly(tying_only)


def _update(
    model: HMM, stats: Stats, near: Neighbours, options: UpdateOptions, narrowing: float
) -> HMM:
    """`update` with priors that suit seconds of speech, where a state's spread is far too wide."""
    model, counts = _unsmoothed(model, stats, options)
    if not options.variance_prior:
        return model
    emissions = model.emissions
    counts, means, variances = (np.asarray(x, float) for x in (counts, *emissions[1:3]))
    usual, uncertain = borrowing.usual_variances(near, counts, variances), np.zeros(())
    if "means" not in options.fixed:
        means, uncertain = borrowing.smoothed_means(near, counts, means, usual)
    if "variances" not in options.fixed:
        pull = options.variance_prior / (counts + options.variance_prior)
        variances += pull * (narrowing * usual - variances) + uncertain
    means, variances = jax.device_put([x.astype(emissions.means.dtype) for x in (means, variances)])
    return model._replace(emissions=emissions._replace(means=means, variances=variances))


@jit_quickly
def _unsmoothed(model: HMM, stats: Stats, options: UpdateOptions) -> tuple[HMM, jax.Array]:
    """The model with priors on its weights and self-loops alone, and each prototype's frames."""
    (emissions, self_loop), _ = update(model, stats, dataclasses.replace(options, variance_prior=0))
    if "transitions" not in options.fixed:
        visits, prior = jnp.sum(stats.occupancy, axis=1), options.weight_prior
        # The median leaves out silence, which has most frames and the longest stays.
        typical = jnp.nanmedian(jnp.where(visits > 0, self_loop, jnp.nan))
        smoothed = (stats.stays + prior * typical) / (visits + prior + TINY)
        self_loop = jnp.where(prior > 0, smoothed, self_loop)
    return HMM(emissions, self_loop), prototype_moments(emissions, central_moments(stats))[0]


def flat_start_labels(data: TrainingSet, passes: int = 10) -> Labels:
    """Labels that owe nothing to another model: single-Gaussian monophones of `data` align it."""
    tree, options = data.recognizer.tree, UpdateOptions(weight_prior=1.0, variance_prior=30.0)
    if len(tree.subjects):
        data = data.under(dataclasses.replace(data.recognizer, tree=tree.without_context()))
    data = data.labelled(data.uniform_labels())
    start = Training(steps.single_gaussians(data, options), data)
    (model, _), _ = run_steps(start, [partial(steps.realign, options=options)] * passes)
    return data.align(model, tree)


def cdhmms_from_labels(
    data: Dataset,
    labels: Labels,
    mixtures: int,
    options: UpdateOptions | None = None,
    seed: int = 0,
) -> Iterator[tuple[int, HMM]]:
    """CDHMMs of 1, 2, 4, ... `mixtures` components, each with its size, on a fixed alignment."""
    data = data.labelled(labels)
    # Without the prior, a state that was only ever seen for single frames could never stay.
    state = Training(steps.single_gaussians(data, options or UpdateOptions(weight_prior=1.0)), data)
    yield 1, state.model
    for size in steps.doublings(mixtures):
        schedule = steps.doubling(size, mixtures, 5, options or UpdateOptions(), seed)
        state, _ = run_steps(state, schedule)
        yield size, state.model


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
    data, unseen = data.labelled(labels), TrainingSet(data.recognizer, held_out)

    def best_with(prior: float) -> tuple[HMM, int, float]:
        options = UpdateOptions(weight_prior=1.0, variance_prior=prior)
        # With the same room in every model, the pass and the decoder compile only once.
        models = (
            model if size > 1 else steps.grown(model, data, 1, mixtures)
            for size, model in cdhmms_from_labels(data, labels, mixtures, options, seed)
        )
        return best_of(models, partial(mean_log_likelihood, data=unseen), _MIN_GAIN)

    model, _, _ = max(map(best_with, (10.0, 50.0)), key=lambda found: found[2])
    return tune(dataclasses.replace(data.recognizer, model=model), held_out)
