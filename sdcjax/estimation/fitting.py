"""Baum-Welch for a model with its graph: one pure step, and the loop around it."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from sdcjax.emissions.stats import Stats
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation.batches import Batch
from sdcjax.estimation.em import Expectations, expectations
from sdcjax.estimation.parallel import in_threads
from sdcjax.estimation.passes import in_float64
from sdcjax.estimation.sequences import SequenceModel, checked_batches, shared_batch
from sdcjax.estimation.transitions import update_graph

FIT_OPTIONS = UpdateOptions(variance_floor=1e-4)
"""The floor for speech would blur states that lie ten deviations apart."""


class History(NamedTuple):
    """How a fit went. Each array has an entry for each step, of the model before that step."""

    log_likelihood: Float[np.ndarray, " steps"]
    """Per frame, of the sequences that a path fits."""
    skipped: Int[np.ndarray, " steps"]
    """The sequences that no path fits."""
    starved: Int[np.ndarray, " steps"]
    """The Gaussians or prototypes that had no data."""
    converged: bool


def fit(
    model: SequenceModel,
    sequences: Sequence[ArrayLike],
    steps: int = 100,
    tolerance: float = 1e-4,
    options: UpdateOptions = FIT_OPTIONS,
) -> tuple[SequenceModel, History]:
    """Learns the emissions, and the initial and transition probabilities, by unpruned EM.

    It stops after `steps`, or when the log-likelihood changes by less than `tolerance` nats a
    frame. An SDCHMM keeps its links, and a transition of probability zero stays forbidden.
    """
    if steps < 1 or not tolerance >= 0:
        raise InputError(f"steps ({steps}) must be at least 1, and tolerance ({tolerance}) 0")
    batches = list(checked_batches(model, sequences))
    fits: list[float] = []
    skipped, starved, converged = [], [], False
    while len(fits) < steps and not converged:
        model, info = _maximise(model, _expect_all(model, batches), options)
        if not np.isfinite(info.log_likelihood) or not info.frames:
            cause = "the model holds NaN" if np.isnan(info.log_likelihood) else "no path fits any"
            raise InputError(f"cannot fit these {len(sequences)} sequences: {cause}")
        fits.append(float(info.log_likelihood))
        skipped.append(int(info.skipped))
        starved.append(int(info.starved))
        converged = len(fits) > 1 and abs(fits[-1] - fits[-2]) < tolerance
    return model, History(np.array(fits), np.array(skipped), np.array(starved), converged)


def fit_step(
    model: SequenceModel,
    features: Float[Array, "sequences frames features"],
    lengths: Int[Array, " sequences"],
    options: UpdateOptions = FIT_OPTIONS,
) -> tuple[SequenceModel, UpdateInfo]:
    """One step of `fit` on padded sequences, for `jit`, `vmap`, `scan` and `grad`."""
    stats, counts = expectations(model[0], shared_batch(model, features, lengths))
    totals = jax.tree.map(lambda count: count.sum(axis=0), counts)
    return _maximise(model, Expectations(stats, totals), options)


def statistics(model: SequenceModel, sequences: Sequence[ArrayLike]) -> Stats:
    """The Baum-Welch statistics of `sequences`, for tying or adaptation."""
    return _expect_all(model, list(checked_batches(model, sequences))).stats


def _maximise(
    model: SequenceModel, found: Expectations, options: UpdateOptions
) -> tuple[SequenceModel, UpdateInfo]:
    hmm, graph = model
    hmm, info = update(hmm, found.stats, options)
    return SequenceModel(hmm, update_graph(graph, found.counts, options)), info


def _expect_all(model: SequenceModel, batches: list[Batch]) -> Expectations:
    def expect(batch: Batch) -> Expectations:
        stats, counts = expectations(model[0], shared_batch(model, *batch[:2]), beam=np.inf)
        totals = jax.tree.map(lambda count: np.asarray(count).sum(axis=0, dtype=float), counts)
        return Expectations(in_float64(stats), totals)

    def add(a: Expectations, b: Expectations) -> Expectations:
        return Expectations(a.stats + b.stats, jax.tree.map(operator.add, a.counts, b.counts))

    return functools.reduce(add, in_threads(expect, batches))
