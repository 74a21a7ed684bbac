"""One model with one graph, and what it says of a list of arrays `[frames, features]`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from sdcjax.emissions.model import HMM
from sdcjax.emissions.scoring import count_states
from sdcjax.estimation import em
from sdcjax.estimation.data.batches import Batch
from sdcjax.estimation.data.checks import checked_features
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.estimation.passes.parallel import in_threads
from sdcjax.hmm import Graph


class SequenceModel(NamedTuple):
    """A CDHMM or an SDCHMM, with the graph that every sequence follows."""

    hmm: HMM
    graph: Graph

    @property
    def transitions(self) -> Float[np.ndarray, "nodes nodes"]:
        """The probability of going from each node to each. In a connected model, nodes are states.

        A row sums to less than one where a chain leaves its last node.
        """
        hmm, graph = jax.device_get(self)
        stay = np.asarray(hmm.self_loop, float)[graph.states]
        moves = np.diag(np.exp(graph.advance[1:], dtype=float), 1)
        np.add.at(moves, (graph.jump_from, graph.jump_to), np.exp(graph.jump))
        return np.diag(stay) + (1 - stay)[:, None] * moves


class _OfTables(SequenceModel):
    """A model that was made from tables, and knows the names of their columns."""

    columns: tuple[str, ...] | None = None


def with_columns(model: SequenceModel, columns: tuple[str, ...] | None) -> SequenceModel:
    """`model`, which will put the columns of later tables in this order."""
    if not columns:
        return model
    named = _OfTables(*model)
    named.columns = columns
    return named


def score(model: SequenceModel, sequences: Sequence[ArrayLike]) -> Float[np.ndarray, " sequences"]:
    """Each sequence's log-likelihood over all paths; -inf if no path fits it."""
    hmm, _ = model
    found = _each(model, sequences, lambda batch: em.log_likelihoods(hmm, batch))
    return np.array([total for total, _ in found])


def posteriors(
    model: SequenceModel, sequences: Sequence[ArrayLike]
) -> list[Float[np.ndarray, "frames states"]]:
    """The probability of each state at each frame of each sequence; all zero if no path fits."""
    hmm, _ = model
    found = _each(model, sequences, lambda batch: em.state_posteriors(hmm, batch)[0])
    return [occupancy[:length] for occupancy, length in found]


def best_states(
    model: SequenceModel, sequences: Sequence[ArrayLike]
) -> list[Int[np.ndarray, " frames"]]:
    """The states on each sequence's best path; all -1 if no path fits."""
    hmm, graph = model
    states = np.append(graph.states, [-1])
    found = _each(model, sequences, lambda batch: em.best_paths(hmm, batch, np.inf)[1])
    return [states[nodes[:length]] for nodes, length in found]


def shared_batch(
    model: SequenceModel,
    features: Float[Array | np.ndarray, "sequences frames features"],
    lengths: Int[Array | np.ndarray, " sequences"],
) -> Batch:
    """The batch in which every padded sequence follows the model's graph. It can be traced."""
    hmm, graph = model

    def repeat(field: Any) -> Any:
        xp = jnp if isinstance(field, jax.core.Tracer) else np
        return xp.broadcast_to(field, (len(lengths), len(field)))

    states = np.arange(len(hmm.self_loop), dtype=np.int32)
    return Batch(features, lengths, repeat(states), Graph(*map(repeat, graph)))  # type: ignore[arg-type]


def checked_data(model: SequenceModel, sequences: Sequence[ArrayLike]) -> Dataset:
    """The sequences with the model's graph, once both are known to suit the model."""
    hmm, graph = model
    arrays = checked_features(sequences, getattr(model, "columns", None))
    data = Dataset(arrays, np.array(list(map(len, arrays))), [jax.device_get(graph)] * len(arrays))
    # An error should give the shape of the caller's array, not of a padded batch.
    count_states(hmm.emissions, arrays[0])
    em.check_batch(hmm, data.batches[0])
    return data


def _each(
    model: SequenceModel, sequences: Sequence[ArrayLike], function: Callable[[Batch], Array]
) -> list[tuple[np.ndarray, int]]:
    """Each sequence's row of what `function` gives for its batch, and its length."""
    data = checked_data(model, sequences)
    found = in_threads(lambda b: np.asarray(function(shared_batch(model, *b[:2]))), data.batches)
    rows: dict[int, np.ndarray] = {}
    for members, results in zip(data.batches.members, found, strict=True):
        rows.update(zip(members, results, strict=False))
    return [(rows[index], length) for index, length in enumerate(data.lengths)]
