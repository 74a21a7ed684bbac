"""Baum-Welch for a model with its graph: one pure step, and the loop around it."""

import itertools
import logging
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from sdcjax.emissions.stats import Stats
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.errors import InputError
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
from sdcjax.estimation.sequences.batching import Padded, checked_data, in_batches, shared_batch
from sdcjax.estimation.sequences.model import (
    Classes,
    Label,
    Model,
    SequenceModel,
    checked_model,
    with_columns,
)
from sdcjax.estimation.sequences.starts import kmeans_start
from sdcjax.estimation.transitions import update_graph
from sdcjax.hmm import Weights

logger = logging.getLogger(__name__)

FIT_OPTIONS = UpdateOptions(variance_floor=1e-4)
"""The floor for speech would blur states that lie ten deviations apart."""
_WINDOWS, _TRIAL_STEPS = (1, 5, 15, 45), 10

M = TypeVar("M", SequenceModel, Classes)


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
    model: M,
    sequences: Sequence[ArrayLike],
    steps: int = 100,
    tolerance: float = 1e-4,
    options: UpdateOptions = FIT_OPTIONS,
    *,
    labels: Sequence[Label] | None = None,
) -> tuple[M, History]:
    """Learns the emissions, and the initial and transition probabilities, by unpruned EM.

    It stops after `steps`, or when the log-likelihood changes by less than `tolerance` nats a
    frame. An SDCHMM keeps its links, and a transition of probability zero stays forbidden.

    In a set of classes, each sequence follows the graph of its class in `labels`. A class without
    sequences keeps its own parameters, and a warning names it.
    """
    if np.ndim(steps):
        raise InputError(
            "fit takes a list of sequences and no lengths: cut joined ones apart with "
            "np.split(x, np.cumsum(lengths)[:-1])"
        )
    if steps < 1 or not tolerance >= 0:
        raise InputError(f"steps ({steps}) must be at least 1, and tolerance ({tolerance}) 0")
    given: Any = checked_model(model)
    data, classes = checked_data(given, sequences := listed(sequences), labels)
    warn_of_wild_frames(data.arrays)
    if isinstance(given, Classes) and len(
        absent := np.setdiff1d(range(len(given.labels)), classes)
    ):
        names = ", ".join(repr(given.labels[number]) for number in absent[:8])
        logger.warning("%d classes have no sequences, and learn nothing: %s", len(absent), names)
    fitted, history = _fit(given, list(in_batches(data, classes)), steps, tolerance, options)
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
    batches = list(in_batches(*checked_data(starts[0], arrays, None)))
    trials = (_fit(start, batches, _TRIAL_STEPS, tolerance, options) for start in starts)
    best, _ = max(trials, key=lambda trial: trial[1].log_likelihood[-1])
    return fit(best, sequences, steps, tolerance, options)


def _fit(
    model: M, batches: list[Padded], steps: int, tolerance: float, options: UpdateOptions
) -> tuple[M, History]:
    def step(model: M) -> tuple[M, tuple[float, int, int]]:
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
    model: M,
    features: Float[Array, "sequences frames features"],
    lengths: Int[Array, " sequences"],
    options: UpdateOptions = FIT_OPTIONS,
    classes: Int[Array, " sequences"] | None = None,
) -> tuple[M, UpdateInfo]:
    """One step of `fit` on padded sequences, for `jit`, `vmap`, `scan` and `grad`.

    A set of classes needs each sequence's place among them: `classes=model.numbers(labels)`.
    """
    given: Any = checked_model(model)
    return _maximise(
        given, _expect(given, Padded._make([features, lengths, classes]), None), options
    )


def statistics(
    model: Model, sequences: Sequence[ArrayLike], labels: Sequence[Label] | None = None
) -> Stats:
    """The Baum-Welch statistics of `sequences`, for tying or adaptation."""
    model = checked_model(model)
    return _expect_all(model, in_batches(*checked_data(model, sequences, labels))).stats


def _maximise(model: M, found: Expectations, options: UpdateOptions) -> tuple[M, UpdateInfo]:
    hmm, info = update(model.hmm, found.stats, options)
    if isinstance(model, Classes):
        return model._replace(
            hmm=hmm, graphs=_update_graphs(model.graphs, found.counts, options)
        ), info
    return model._replace(hmm=hmm, graph=update_graph(model.graph, found.counts, options)), info


def _expect_all(model: Model, batches: Iterable[Padded]) -> Expectations:
    return fold(_expect, model, model.hmm.emissions, batches)


def _expect(model: Model, padded: Padded, beam: float | None = np.inf) -> Expectations:
    """With the counts of each graph, summed over the sequences that follow it."""
    stats, counts = expectations(model.hmm, shared_batch(model, *padded), beam)
    if isinstance(model, Classes):
        return Expectations(stats, _by_class(counts, padded.classes, len(model.labels)))
    return Expectations(stats, _summed(counts))


_update_graphs = jax.jit(jax.vmap(update_graph, (0, 0, None)))
_summed = jax.jit(lambda counts: jax.tree.map(lambda count: count.sum(axis=0), counts))


@jax.jit(static_argnames="size")
def _by_class(counts: Weights, classes: Array, size: int) -> Weights:
    return jax.tree.map(lambda count: jax.ops.segment_sum(count, classes, size), counts)
