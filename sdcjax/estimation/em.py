"""Baum-Welch on one batch, as pure functions of a model and a batch.

The unpruned `lax.scan` defines them. A `beam` permits pruning, which a CPU does: by its kernel
or, without that, in a band. Other devices and derivatives keep to the definition.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax import hmm, kernels
from sdcjax.compiling import jit_any
from sdcjax.emissions.collect import collect
from sdcjax.emissions.model import HMM, Emissions, Scorer, keeping_graph
from sdcjax.emissions.scoring import count_states, selected_log_likelihoods
from sdcjax.emissions.stats import Stats, from_leaves
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation import banded
from sdcjax.estimation.data.batches import Batch
from sdcjax.hmm import Graph
from sdcjax.hmm._trellis import Weights, check_values, of_states
from sdcjax.hmm.forward import expected_counts
from sdcjax.kernels import passes
from sdcjax.sharding import on_shards

DEFAULT_BEAM = 120.0
"""Nats behind the best node at which a node is first dropped. The beam widens where it must."""
_SCORED_TOGETHER = 8
"""Utterances, on an accelerator. A CPU takes one at a time."""


class Expectations(NamedTuple):
    """All that an E-step finds."""

    stats: Stats
    counts: Weights
    """How often each utterance starts, ends and stays in each node, and takes each arc."""

    def __add__(self, other: "Expectations") -> "Expectations":  # type: ignore[override]
        counts = jax.tree.map(operator.add, self.counts, other.counts)
        return Expectations(self.stats + other.stats, counts)


@keeping_graph
def log_likelihood(model: HMM, batch: Batch) -> Float[Array, ""]:
    """The total over the batch: -inf if no path fits one of its utterances."""
    return jnp.sum(log_likelihoods(model, batch), where=jnp.asarray(batch.lengths) > 0)


@keeping_graph
def log_likelihoods(model: HMM, batch: Batch) -> Float[Array, " utterances"]:
    """Each utterance's log-likelihood over all paths; -inf if it has none."""
    check_batch(model, batch)
    return on_shards(_log_likelihoods_of, model, batch)[1]


@keeping_graph
def e_step(model: HMM, batch: Batch, beam: float | None = None) -> Stats:
    """The Baum-Welch statistics of the batch. An utterance that no path fits is only `skipped`."""
    return expectations(model, batch, beam).stats


@keeping_graph
def expectations(model: HMM, batch: Batch, beam: float | None = None) -> Expectations:
    """`e_step`, and the counts from which a graph's weights are learnt."""
    check_batch(model, batch, beam)
    return Expectations(*on_shards(_expectations_of, (model, beam), batch))


@keeping_graph
def em_step(
    model: HMM, batch: Batch, options: UpdateOptions | None = None, beam: float | None = None
) -> tuple[HMM, UpdateInfo]:
    """One step of Baum-Welch, for a CDHMM or an SDCHMM."""
    return update(model, e_step(model, batch, beam), options)


@keeping_graph
def best_paths(
    model: HMM, batch: Batch, beam: float | None = None
) -> tuple[Float[Array, " utterances"], Int[Array, "utterances frames"]]:
    """Each utterance's Viterbi score, and its graph node at each frame (-1 where it has none)."""
    check_batch(model, batch, beam)
    return on_shards(_best_paths_of, (model, beam), batch)[1]


def state_posteriors(
    model: HMM, batch: Batch
) -> tuple[Float[Array, "utterances frames selected"], Float[Array, " states"], Float[Array, ""]]:
    """The occupancy of each of `batch.states`; the stays and log-likelihood of what fits."""
    check_batch(model, batch)
    totals, occupancy, counts = _expected_counts(*_trellis(model, batch))
    stays = _by_state(counts.stay, batch, model.self_loop)
    return occupancy, stays, jnp.sum(totals, where=~jnp.isneginf(totals))


def check_batch(model: HMM, batch: Batch, beam: float | None = None) -> None:
    """Refuses a batch that does not suit the model."""
    if jnp.ndim(batch.features) != 3:
        raise InputError(
            f"batch.features {jnp.shape(batch.features)} must be [utterances, frames, features]"
        )
    states = count_states(model.emissions, batch.features)
    if jnp.shape(model.self_loop) != (states,):
        raise InputError(
            f"the emissions have {states} states, but self_loop {jnp.shape(model.self_loop)}"
        )
    check_beam(beam)
    check_values(batch.states, model.self_loop, batch.lengths, batch.features.shape[1])


def check_beam(beam: float | None) -> None:
    if isinstance(beam, int | float) and not beam > 0:
        raise InputError(f"beam must be positive or None, not {beam}")


def can_prune(model: HMM, features: Any, beam: float | None) -> bool:
    """Whether a CPU's kernel prunes the steps of `model` on features of this type."""
    gaussian = beam is not None and isinstance(model.emissions, Emissions)
    return gaussian and passes.suits(model.emissions, model.self_loop, features)


def _log_likelihoods_of(model: HMM, shard: Batch) -> tuple[None, Array]:
    return None, _forward(*_trellis(model, shard))


def _expectations_of(given: tuple[HMM, float | None], shard: Batch) -> tuple[Stats, Weights]:
    return tuple(_expectations(given[0], shard, given[1]))


def _best_paths_of(given: tuple[HMM, float | None], shard: Batch) -> tuple[None, tuple]:
    return None, _best_paths(given[0], shard, given[1])


# The stages are compiled apart: the graph's do not depend on the mixtures' shape, so growing the
# mixtures or tying them compiles only the scoring again.

_forward = jax.jit(jax.vmap(hmm.forward))
_viterbi = jax.jit(jax.vmap(hmm.viterbi))
_expected_counts = jax.jit(jax.vmap(expected_counts))


def _trellis(model: HMM, batch: Batch) -> tuple[Array, Graph, Array, Any]:
    scores, self_loop = _score(model.emissions, model.self_loop, batch._replace(graphs=None))  # type: ignore[arg-type]
    return scores, batch.graphs, self_loop, batch.lengths


@jit_any
def _score(emissions: Scorer, self_loop: Array, batch: Batch) -> tuple[Array, Array]:
    def score(utterance: tuple[Array, Any]) -> Array:
        return selected_log_likelihoods(emissions, *utterance)

    def score_all(together: int | None) -> Array:
        return jax.lax.map(score, (real_frames(*batch[:2]), batch.states), batch_size=together)

    together = math.gcd(len(batch.states), _SCORED_TOGETHER)
    return kernels.by_platform(score_all, None, together), of_states(self_loop, batch.states)


def real_frames(features: Any, lengths: Any) -> Float[Array, "utterances frames features"]:
    """The features with a real frame over the padding, whose NaN would reach a gradient."""
    live = jnp.arange(features.shape[1])[None] < lengths[:, None]
    # A sum picks the longest utterance's, so that a sharded batch need not be gathered.
    longest = (jnp.arange(len(lengths)) == jnp.argmax(lengths)) & (lengths > 0)
    filler = jnp.sum(jnp.where(longest[:, None, None], features[:, :1], 0), axis=0, keepdims=True)
    return jnp.where(live[..., None], features, jax.lax.stop_gradient(filler))


def _by_state(counts: Float[Array, "utterances nodes"], batch: Batch, like: Array) -> Array:
    states = jnp.take_along_axis(batch.states, batch.graphs.states, axis=1)
    return jax.ops.segment_sum(counts.ravel(), states.ravel(), len(like))


def _unpruned_paths(model: HMM, batch: Batch, _: object = None) -> tuple[Array, Array]:
    return _viterbi(*_trellis(model, batch))


def _unpruned_expectations(model: HMM, batch: Batch, _: object = None) -> Expectations:
    totals, occupancy, counts = _expected_counts(*_trellis(model, batch))
    return Expectations(_gather(model, batch, totals, counts, (occupancy, batch.states)), counts)


def _banded_paths(model: HMM, batch: Batch, beam: float) -> tuple[Array, Array]:
    def redo(index: Array, row: Batch, found: tuple) -> tuple:
        return jax.tree.map(
            lambda rows, one: rows.at[index].set(one[0]), found, _unpruned_paths(model, row)
        )

    done, *found = banded.best_paths(
        model, Batch._make([real_frames(*batch[:2]), *batch[1:]]), beam
    )
    return _for_the_rest(done, batch, redo, tuple(found))


def _banded_expectations(model: HMM, batch: Batch, beam: float) -> Expectations:
    def redo(index: Array, row: Batch, found: Expectations) -> Expectations:
        stats, counts = _unpruned_expectations(model, row)
        counts = jax.tree.map(lambda rows, one: rows.at[index].set(one[0]), found.counts, counts)
        return Expectations(found.stats + stats, counts)

    real = Batch._make([real_frames(*batch[:2]), *batch[1:]])
    done, totals, counts, (features, *occupied) = banded.expected_counts(model, real, beam)
    finished = batch._replace(lengths=batch.lengths * done)
    stats = _gather(model, finished, totals, counts, occupied, features)
    return _for_the_rest(done, batch, redo, Expectations(stats, counts))


def _for_the_rest(done: Array, batch: Batch, redo: Callable, found: Any) -> Any:
    """`found` after `redo` of each utterance that is not `done`, as a batch of its own."""
    rest = ~done & (batch.lengths > 0)
    rows = jnp.flatnonzero(rest, size=len(rest))

    def step(turn: Array, found: Any) -> Any:
        return redo(rows[turn], jax.tree.map(lambda x: x[rows[turn]][None], batch), found)

    return jax.lax.fori_loop(0, rest.sum(), step, found)


def _kernel_expectations(model: HMM, batch: Batch, beam: float) -> Expectations:
    stats, counts = passes.baum_welch(model, batch, beam)
    return Expectations(from_leaves(stats), Weights(*counts))


def _pruned_by(kernel: Callable, band: Callable, definition: Callable) -> Callable:
    """`definition`, which a CPU prunes by the kernel where that suits, or else in a band."""

    def has_kernel(model: HMM, batch: Batch, beam: float | None) -> bool:
        return can_prune(model, batch.features, beam)

    def is_long(model: HMM, batch: Batch, beam: float | None) -> bool:
        return beam is not None and banded.suits(
            Graph(*(np.empty(x.shape[1]) for x in batch.graphs))
        )

    return kernels.on_cpu(kernel, has_kernel)(kernels.on_cpu(band, is_long)(definition))


_best_paths = _pruned_by(passes.viterbi, _banded_paths, _unpruned_paths)
_expectations = _pruned_by(_kernel_expectations, _banded_expectations, _unpruned_expectations)


@jax.jit
def _gather(
    model: HMM, batch: Batch, totals: Array, counts: Weights, occupied: Any, features: Any = None
) -> Stats:
    """The statistics of `occupied` states: in the batch's own features, or in blocks of them."""
    stats = collect(
        model.emissions, real_frames(*batch[:2]) if features is None else features, *occupied
    )
    stopped = jnp.where(batch.graphs.final == hmm.STOP, counts.final, 0)
    arrivals = counts.advance[:, 1:]
    departures = counts.final + jnp.pad(arrivals, ((0, 0), (0, 1)))
    departures = departures.at[jnp.arange(len(totals))[:, None], batch.graphs.jump_from].add(
        counts.jump
    )
    stays, stops, departures = (
        _by_state(each, batch, model.self_loop) for each in (counts.stay, stopped, departures)
    )
    # A long stay's count has rounded by more than its few departures, which set the probability.
    stays = jnp.where(stays > departures, jnp.sum(stats.occupancy, axis=1) - departures, stays)
    lost = jnp.isneginf(totals)
    total, skipped = (
        jnp.sum(totals, where=~lost),
        jnp.sum(lost & (batch.lengths > 0), dtype=totals.dtype),
    )
    stats = stats._replace(stays=stays, stops=stops, log_likelihood=total, skipped=skipped)
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(total), jnp.nan, x), stats)
