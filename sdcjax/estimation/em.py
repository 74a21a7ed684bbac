"""Baum-Welch on one batch, as pure functions of a model and a batch.

Without a `beam` they are the unpruned `lax.scan`, which is the definition. With one, a CPU runs the
native pass instead; other devices, float64 and derivatives keep to the definition.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax import hmm
from sdcjax.emissions.collect import collect
from sdcjax.emissions.model import HMM, Scorer
from sdcjax.emissions.scoring import count_states, selected_log_likelihoods
from sdcjax.emissions.stats import Stats, from_moments
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation import pruned
from sdcjax.estimation.batches import Batch
from sdcjax.hmm import Graph
from sdcjax.hmm._trellis import Weights, check_values, of_states
from sdcjax.hmm.forward import expected_counts


class Expectations(NamedTuple):
    """All that an E-step finds."""

    stats: Stats
    counts: Weights
    """How often each utterance starts, ends and stays in each node, and takes each arc."""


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
    return _by_beam(_exact_expectations, _pruned_expectations, model, batch, beam)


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
    return _by_beam(_exact_paths, _pruned_paths, model, batch, beam)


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
    if isinstance(beam, int | float) and not beam > 0:
        raise InputError(f"beam must be positive or None, not {beam}")
    check_values(batch.states, model.self_loop, batch.lengths, batch.features.shape[1])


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


def _exact_paths(model: HMM, batch: Batch) -> tuple[Array, Array]:
    return _viterbi(*_trellis(model, batch))


def _exact_expectations(model: HMM, batch: Batch) -> Expectations:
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
    return with_outcomes(stats._replace(stays=stays, stops=stops), totals, batch.lengths)


def with_outcomes(stats: Stats, log_likelihoods: Any, lengths: Any) -> Stats:
    """`stats` with its utterances' log-likelihood and the number skipped; all NaN if one is."""
    xp = log_likelihoods.__array_namespace__()
    lost = log_likelihoods == -jnp.inf
    total = xp.sum(xp.where(lost, 0, log_likelihoods))
    skipped = xp.sum(lost & (lengths > 0), dtype=total.dtype)
    stats = stats._replace(log_likelihood=total, skipped=skipped)
    return jax.tree.map(lambda x: xp.where(xp.isnan(total), xp.nan, x), stats)


def _pruned_paths(model: HMM, batch: Batch, beam: Array) -> tuple[Array, Array]:
    return pruned.viterbi(pruned.tabulate(model.emissions), model.self_loop, beam, batch)


def _pruned_expectations(model: HMM, batch: Batch, beam: Array) -> Expectations:
    table, nodes = pruned.tabulate(model.emissions), batch.graphs.states.shape[1]
    totals, scores, counts = pruned.baum_welch(
        table, model.self_loop, beam, batch, pruned.no_totals(table)
    )
    stats = from_moments(totals.moments)._replace(stays=totals.stays, stops=totals.stops)
    counts = Weights(*jnp.split(counts, [nodes * n for n in range(1, 5)], axis=1))
    return Expectations(with_outcomes(stats, scores, batch.lengths), counts)


def _by_beam(exact: Callable, fast: Callable, model: HMM, batch: Batch, beam: Any) -> Any:
    single = jnp.result_type(batch.features, model.self_loop) == jnp.float32
    if beam is None or not (single and pruned.supports(model.emissions)):
        return exact(model, batch)
    return _on_any_device(exact, fast, model, batch, beam)


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _on_any_device(exact: Callable, fast: Callable, model: HMM, batch: Batch, beam: Any) -> Any:
    return jax.lax.platform_dependent(
        cpu=lambda: fast(model, batch, beam), default=lambda: exact(model, batch)
    )


@_on_any_device.__wrapped__.defjvp  # type: ignore[attr-defined]
def _differentiate_definition(exact: Callable, _: Any, primals: tuple, tangents: tuple) -> Any:
    return jax.jvp(exact, primals[:2], tangents[:2])
