"""Baum-Welch on one batch, as pure functions of a model and a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax import hmm
from sdcjax.emissions.collect import collect
from sdcjax.emissions.model import HMM, Emissions, select_states
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.emissions.stats import Stats
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.estimation.batches import Batch
from sdcjax.hmm import Graph

# The stages are compiled apart: the graph's do not depend on the mixtures' shape, so growing the
# mixtures or tying them compiles only the scoring again.


def log_likelihood(model: HMM, batch: Batch) -> Float[Array, ""]:
    """The total over the batch. An utterance that no path fits counts for nothing."""
    return _total(jax.vmap(hmm.forward)(*_trellis(model, batch)))


def e_step(model: HMM, batch: Batch) -> Stats:
    """The Baum-Welch statistics of the batch. An utterance that no path fits adds nothing."""
    occupancy, stays, total = state_posteriors(model, batch)
    stats = collect(model.emissions, batch.features, occupancy, batch.states)
    return stats._replace(stays=stays, log_likelihood=total)


def state_posteriors(
    model: HMM, batch: Batch
) -> tuple[Float[Array, "utterances frames selected"], Float[Array, " states"], Float[Array, ""]]:
    """The occupancy of each of `batch.states`, the self-loop counts and the log-likelihood."""
    scores = _score(model.emissions, batch.features, batch.states)
    return _posteriors(scores, batch.graphs, model.self_loop, batch.states, batch.lengths)


def em_step(
    model: HMM, batch: Batch, options: UpdateOptions | None = None
) -> tuple[HMM, UpdateInfo]:
    """One step of Baum-Welch, for a CDHMM or an SDCHMM. The features need not be centred."""
    live = jnp.arange(batch.features.shape[1]) < batch.lengths[:, None]
    centre = jnp.sum(batch.features, (0, 1), where=live[..., None]) / jnp.maximum(jnp.sum(live), 1)

    def with_means(model: HMM, means: Array) -> HMM:
        return model._replace(emissions=model.emissions._replace(means=means))

    centred = with_means(model, model.emissions.means - centre)
    stats = e_step(centred, batch._replace(features=batch.features - centre))
    updated, info = update(centred, stats, options)
    change = updated.emissions.means - centred.emissions.means
    return with_means(updated, model.emissions.means + change), info


def best_paths(
    model: HMM, batch: Batch
) -> tuple[Float[Array, " utterances"], Int[Array, "utterances frames"]]:
    """Each utterance's Viterbi score, and its graph node at each frame (-1 where it has none)."""
    return _viterbi(*_trellis(model, batch))


def _trellis(model: HMM, batch: Batch) -> tuple[Array, Graph, Array, Any]:
    scores = _score(model.emissions, batch.features, batch.states)
    return scores, batch.graphs, _take(model.self_loop, batch.states), batch.lengths


def _total(log_likelihoods: Array) -> Array:
    return jnp.sum(jnp.where(jnp.isneginf(log_likelihoods), 0, log_likelihoods))


_take = jax.jit(jnp.take)
_viterbi = jax.jit(jax.vmap(hmm.viterbi))


@jax.jit
def _score(emissions: Emissions, features: Array, states: Array) -> Array:
    def score(utterance: tuple[Array, Array]) -> Array:
        return state_log_likelihoods(select_states(emissions, utterance[1]), utterance[0])

    return jax.lax.map(score, (features, states))


@jax.jit
def _posteriors(
    scores: Array, graphs: Graph, self_loop: Array, states: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    result = jax.vmap(hmm.forward_backward)(scores, graphs, self_loop[states], lengths)
    stays = jnp.zeros_like(self_loop).at[states].add(result.stays)
    return result.occupancy, stays, _total(result.log_likelihood)
