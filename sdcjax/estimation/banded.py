"""The steps of em.py on long graphs, pruned to a band in plain JAX, for a CPU without the kernels.

Utterances take turns, so padding costs nothing. One whose band may have lost a path is marked, and
left to the definition.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sdcjax.emissions import dense
from sdcjax.emissions.model import HMM, Emissions, as_mixtures
from sdcjax.emissions.scoring import selected_log_likelihoods
from sdcjax.estimation.data.batches import Batch
from sdcjax.hmm import Graph, Weights, band
from sdcjax.hmm._trellis import is_dense, of_states
from sdcjax.hmm.band import BLOCK, WIDTH

_SAFE_SHARE = 1 / 3
"""Of the beam. A band mostly holds far more than the beam, and may briefly hold only so much."""


def suits(graph: Graph) -> bool:
    """Whether a band is quicker than all of a graph of this shape."""
    return len(graph.states) > 1.25 * WIDTH and not is_dense(graph)


def expected_counts(
    model: HMM, batch: Batch, beam: Any
) -> tuple[Bool[Array, " utterances"], Float[Array, " utterances"], Weights, tuple[Array, ...]]:
    """Which utterances are done, their log-likelihoods and counts, and arguments for `collect`."""

    def trace(banded: band.Banded, found: band.Sweep, length: Array) -> tuple:
        nodes = found.lows[:-1, None] + jnp.arange(WIDTH)[None]
        return *band.posteriors(banded, found, length), banded.graph.states[nodes]

    done, totals, (occupancy, counts, columns) = _each(model, batch, beam, False, trace)
    states = jax.vmap(lambda states, columns: states[columns])(jnp.asarray(batch.states), columns)
    features = _in_blocks(batch.features).reshape(*occupancy.shape[:3], -1)
    return done, totals, counts, tuple(lax.collapse(x, 0, 2) for x in (features, occupancy, states))


def best_paths(
    model: HMM, batch: Batch, beam: Any
) -> tuple[Array, Array, Int[Array, "utterances frames"]]:
    """Which utterances are done, their best scores, and their nodes."""
    done, totals, nodes = _each(model, batch, beam, True, band.best_nodes)
    return done, totals, nodes[:, : batch.features.shape[1]]


def _each(model: HMM, batch: Batch, beam: Any, best: bool, trace: Callable) -> tuple:
    dtype = jnp.result_type(batch.features, model.self_loop, jnp.float32)
    if isinstance(model.emissions, Emissions):
        dtype = jnp.result_type(dtype, model.emissions.means)
        score, precise = dense.state_scorer(as_mixtures(model.emissions), dtype)
    else:
        score, precise = (
            functools.partial(selected_log_likelihoods, model.emissions),
            jnp.array(True),
        )

    def utterance(row: Batch) -> tuple:
        def score_block(start: Array, columns: Array) -> Array:
            frames = lax.dynamic_slice_in_dim(row.features, start, BLOCK)
            return score(frames, jnp.asarray(row.states)[columns])

        length = jnp.where(precise & (beam < jnp.inf), row.lengths, 0)
        banded = band.Banded.of(row.graphs, of_states(model.self_loop, row.states), dtype)
        found = band.sweep(banded, score_block, length, len(row.features), best)
        done = jnp.isfinite(found.total) & (found.lost < -_SAFE_SHARE * beam)
        return done, jnp.where(done, found.total, -jnp.inf), trace(banded, found, length * done)

    return lax.map(utterance, batch._replace(features=_in_blocks(batch.features)))


def _in_blocks(features: Any) -> Any:
    return jnp.pad(features, ((0, 0), (0, -features.shape[1] % BLOCK), (0, 0)), mode="edge")
