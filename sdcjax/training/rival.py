"""Training on little speech without a tying structure: labels from a flat start, and CDHMMs."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.emissions.update import UpdateOptions
from sdcjax.estimation import (
    Dataset,
    best_of,
    mean_log_likelihood,
    run_steps,
    steps,
)
from sdcjax.estimation.data.chunks import Labels
from sdcjax.estimation.steps import Training
from sdcjax.recognition import Recognizer, tune
from sdcjax.training.data import TrainingSet

_MIN_GAIN = 0.01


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
