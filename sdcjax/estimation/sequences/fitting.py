"""Baum-Welch for a model with its graph: one pure step, and the loop around it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation.data.batches import Batch
from sdcjax.estimation.data.checks import (
    as_key,
    checked_features,
    first_columns,
    listed,
    warn_of_wild_frames,
)
from sdcjax.estimation.em import Expectations, expectations
from sdcjax.estimation.loop import run_steps
from sdcjax.estimation.passes.totals import fold
from sdcjax.estimation.sequences.model import (
    SequenceModel,
    checked_data,
    shared_batch,
    with_columns,
)
from sdcjax.estimation.sequences.starts import kmeans_start
from sdcjax.estimation.transitions import update_graph

FIT_OPTIONS = UpdateOptions(variance_floor=1e-4)
"""The floor for speech would blur states that lie ten deviations apart."""
_WINDOWS, _TRIAL_STEPS = (1, 5, 15, 45), 10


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
    if np.ndim(steps):
        raise InputError(
            "fit takes a list of sequences and no lengths: cut joined ones apart with "
            "np.split(x, np.cumsum(lengths)[:-1])"
        )
    if steps < 1 or not tolerance >= 0:
        raise InputError(f"steps ({steps}) must be at least 1, and tolerance ({tolerance}) 0")
    data = checked_data(model, sequences := listed(sequences))
    warn_of_wild_frames(data.arrays)
    fitted, history = _fit(SequenceModel(*model), list(data.batches), steps, tolerance, options)
    return with_columns(
        fitted, getattr(model, "columns", None) or first_columns(sequences)
    ), history


def best_fit(
    key: PRNGKeyArray | int,
    sequences: Sequence[ArrayLike],
    num_states: int,
    components: int = 1,
    restarts: int = 8,
    steps: int = 100,
    tolerance: float = 1e-4,
    options: UpdateOptions = FIT_OPTIONS,
) -> tuple[SequenceModel, History]:
    """A connected model from the best of several starts, where one would find a poor optimum.

    The starts are `kmeans_start` with windows of 1, 5, 15 and 45 frames in turn. Each gets ten
    steps of EM, and `fit` finishes the likeliest.
    """
    if restarts < 1:
        raise InputError(f"restarts must be at least 1, not {restarts}")
    sequences = listed(sequences)
    arrays, keys = checked_features(sequences), jax.random.split(as_key(key), restarts)
    starts = [
        kmeans_start(each, arrays, num_states, components, window=window)
        for each, window in zip(keys, itertools.cycle(_WINDOWS))
    ]
    batches = list(checked_data(starts[0], arrays).batches)
    trials = (_fit(start, batches, _TRIAL_STEPS, tolerance, options) for start in starts)
    best, _ = max(trials, key=lambda trial: trial[1].log_likelihood[-1])
    return fit(best, sequences, steps, tolerance, options)


def _fit(
    model: SequenceModel, batches: list[Batch], steps: int, tolerance: float, options: UpdateOptions
) -> tuple[SequenceModel, History]:
    def step(model: SequenceModel) -> tuple[SequenceModel, tuple[float, int, int]]:
        model, info = _maximise(model, _expect_all(model, batches), options)
        if not np.isfinite(info.log_likelihood) or not info.frames:
            cause = "the model holds NaN" if np.isnan(info.log_likelihood) else "no path fits any"
            raise InputError(f"cannot fit these sequences: {cause}")
        return model, (float(info.log_likelihood), int(info.skipped), int(info.starved))

    def converged(infos: list[tuple[float, int, int]]) -> bool:
        return len(infos) > 1 and abs(infos[-1][0] - infos[-2][0]) < tolerance

    model, infos = run_steps(model, itertools.repeat(step, steps), until=converged)
    fits, skipped, starved = map(np.array, zip(*infos, strict=True))
    return model, History(fits, skipped, starved, converged(infos))


def fit_step(
    model: SequenceModel,
    features: Float[Array, "sequences frames features"],
    lengths: Int[Array, " sequences"],
    options: UpdateOptions = FIT_OPTIONS,
) -> tuple[SequenceModel, UpdateInfo]:
    """One step of `fit` on padded sequences, for `jit`, `vmap`, `scan` and `grad`."""
    found = _expect(model[0], shared_batch(model, features, lengths), beam=None)
    return _maximise(model, found, options)


def statistics(model: SequenceModel, sequences: Sequence[ArrayLike]) -> Stats:
    """The Baum-Welch statistics of `sequences`, for tying or adaptation."""
    return _expect_all(model, list(checked_data(model, sequences).batches)).stats


def _maximise(
    model: SequenceModel, found: Expectations, options: UpdateOptions
) -> tuple[SequenceModel, UpdateInfo]:
    hmm, graph = model
    hmm, info = update(hmm, found.stats, options)
    return SequenceModel(hmm, update_graph(graph, found.counts, options)), info


def _expect_all(model: SequenceModel, batches: list[Batch]) -> Expectations:
    shared = [shared_batch(model, *batch[:2]) for batch in batches]
    return fold(_expect, model[0], model[0].emissions, shared)


def _expect(hmm: HMM, batch: Batch, beam: float | None = np.inf) -> Expectations:
    """With the counts of all the sequences together, since they share their graph."""
    stats, counts = expectations(hmm, batch, beam)
    return Expectations(stats, _summed(counts))


_summed = jax.jit(lambda counts: jax.tree.map(lambda count: count.sum(axis=0), counts))
