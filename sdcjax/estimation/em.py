"""Baum-Welch on one batch, as pure functions of a model and a batch.

The unpruned `lax.scan` defines them. A `beam` permits pruning, which a CPU's kernel then does.
Other devices, float64, a user's own emissions and derivatives keep to the definition.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax import hmm, kernels
from sdcjax.emissions.collect import collect
from sdcjax.emissions.model import HMM, Emissions, Scorer
from sdcjax.emissions.scoring import count_states, selected_log_likelihoods
from sdcjax.emissions.stats import Stats, from_leaves
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation.data.batches import Batch
from sdcjax.hmm import Graph
from sdcjax.hmm._trellis import Weights, check_values, of_states
from sdcjax.hmm.forward import expected_counts
from sdcjax.kernels import passes

DEFAULT_BEAM = 120.0
"""Nats behind the best node at which a node is first dropped. The beam widens where it must."""


class Expectations(NamedTuple):
    """All that an E-step finds."""

    stats: Stats
    counts: Weights
    """How often each utterance starts, ends and stays in each node, and takes each arc."""

    def __add__(self, other: "Expectations") -> "Expectations":  # type: ignore[override]
        counts = jax.tree.map(operator.add, self.counts, other.counts)
        return Expectations(self.stats + other.stats, counts)


def log_likelihood(model: HMM, batch: Batch) -> Float[Array, ""]:
    """The total over the batch: -inf if no path fits one of its utterances."""
    return jnp.sum(log_likelihoods(model, batch), where=jnp.asarray(batch.lengths) > 0)


def log_likelihoods(model: HMM, batch: Batch) -> Float[Array, " utterances"]:
    """Each utterance's log-likelihood over all paths; -inf if it has none."""
    check_batch(model, batch)
    return _forward(*_trellis(model, batch))


def e_step(model: HMM, batch: Batch, beam: float | None = None) -> Stats:
    """The Baum-Welch statistics of the batch. An utterance that no path fits is only `skipped`."""
    return expectations(model, batch, beam).stats


def expectations(model: HMM, batch: Batch, beam: float | None = None) -> Expectations:
    """`e_step`, and the counts from which a graph's weights are learnt."""
    check_batch(model, batch, beam)
    return _expectations(model, batch, beam)


def em_step(
    model: HMM, batch: Batch, options: UpdateOptions | None = None, beam: float | None = None
) -> tuple[HMM, UpdateInfo]:
    """One step of Baum-Welch, for a CDHMM or an SDCHMM."""
    return update(model, e_step(model, batch, beam), options)


def best_paths(
    model: HMM, batch: Batch, beam: float | None = None
) -> tuple[Float[Array, " utterances"], Int[Array, "utterances frames"]]:
    """Each utterance's Viterbi score, and its graph node at each frame (-1 where it has none)."""
    check_batch(model, batch, beam)
    return _best_paths(model, batch, beam)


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
    """Whether a CPU prunes the steps of `model` on features of this type."""
    gaussian = beam is not None and isinstance(model.emissions, Emissions)
    return gaussian and passes.suits(model.emissions, model.self_loop, features)


# The stages are compiled apart: the graph's do not depend on the mixtures' shape, so growing the
# mixtures or tying them compiles only the scoring again.

_forward = jax.jit(jax.vmap(hmm.forward))
_viterbi = jax.jit(jax.vmap(hmm.viterbi))
_expected_counts = jax.jit(jax.vmap(expected_counts))


def _trellis(model: HMM, batch: Batch) -> tuple[Array, Graph, Array, Any]:
    scores, self_loop = _score(model.emissions, model.self_loop, batch._replace(graphs=None))  # type: ignore[arg-type]
    return scores, batch.graphs, self_loop, batch.lengths


@jax.jit
def _score(emissions: Scorer, self_loop: Array, batch: Batch) -> tuple[Array, Array]:
    def score(utterance: tuple[Array, Any]) -> Array:
        return selected_log_likelihoods(emissions, *utterance)

    return jax.lax.map(score, (_real_frames(batch), batch.states)), of_states(
        self_loop, batch.states
    )


def _real_frames(batch: Batch) -> Float[Array, "utterances frames features"]:
    """The features with a real frame over the padding, whose NaN would reach a gradient."""
    live = jnp.arange(batch.features.shape[1])[None] < batch.lengths[:, None]
    filler = jnp.where(jnp.any(live), batch.features[jnp.argmax(batch.lengths), :1], 0)
    return jnp.where(live[..., None], batch.features, jax.lax.stop_gradient(filler)[None])


def _by_state(counts: Float[Array, "utterances nodes"], batch: Batch, like: Array) -> Array:
    states = jnp.take_along_axis(batch.states, batch.graphs.states, axis=1)
    return jax.ops.segment_sum(counts.ravel(), states.ravel(), len(like))


def _pruned_expectations(model: HMM, batch: Batch, beam: float) -> Expectations:
    stats, counts = passes.baum_welch(model, batch, beam)
    return Expectations(from_leaves(stats), Weights(*counts))


def _suits_kernel(model: HMM, batch: Batch, beam: float | None) -> bool:
    return can_prune(model, batch.features, beam)


@kernels.on_cpu(passes.viterbi, _suits_kernel)
def _best_paths(model: HMM, batch: Batch, beam: float | None) -> tuple[Array, Array]:
    return _viterbi(*_trellis(model, batch))


@kernels.on_cpu(_pruned_expectations, _suits_kernel)
def _expectations(model: HMM, batch: Batch, beam: float | None) -> Expectations:
    totals, occupancy, counts = _expected_counts(*_trellis(model, batch))
    return Expectations(_gather(model, batch, totals, occupancy, counts), counts)


@jax.jit
def _gather(model: HMM, batch: Batch, totals: Array, occupancy: Array, counts: Weights) -> Stats:
    stats = collect(model.emissions, _real_frames(batch), occupancy, batch.states)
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
