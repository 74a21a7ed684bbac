"""Lists of sequences as batches in which each follows the graph of its model or class."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from sdcjax.emissions.scoring import count_states
from sdcjax.errors import InputError
from sdcjax.estimation import em
from sdcjax.estimation.data.batches import Batch
from sdcjax.estimation.data.checks import checked_features
from sdcjax.estimation.data.dataset import Dataset, Lazy
from sdcjax.estimation.data.padding import pad_frames
from sdcjax.estimation.passes.parallel import in_threads
from sdcjax.estimation.sequences.model import Classes, Label, Model
from sdcjax.hmm import Graph
from sdcjax.hmm._trellis import check_values


class Padded(NamedTuple):
    """Some sequences, without their graphs, which training changes."""

    features: Float[np.ndarray, "sequences frames features"]
    lengths: Int[np.ndarray, " sequences"]
    classes: Int[np.ndarray, " sequences"]


def shared_batch(
    model: Model,
    features: Float[Array | np.ndarray, "sequences frames features"],
    lengths: Int[Array | np.ndarray, " sequences"],
    classes: Int[Array | np.ndarray, " sequences"] | None = None,
) -> Batch:
    """The batch in which every padded sequence follows the model's graph, or its class's.

    `classes` are places in `model.labels`. It can be traced.
    """
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((model, classes)))
    xp: Any = jnp if traced else np
    if isinstance(model, Classes):
        if classes is None:
            raise InputError("a set of classes needs each sequence's class")
        graphs = Graph(*(xp.asarray(field)[classes] for field in model.graphs))
        nodes = xp.broadcast_to(
            np.arange(graphs.states.shape[1], dtype=np.int32), graphs.states.shape
        )
        return Batch(features, lengths, graphs.states, graphs._replace(states=nodes))  # type: ignore[arg-type]
    hmm, graph = model
    fields = np.arange(len(hmm.self_loop), dtype=np.int32), *graph
    states, *rest = (xp.broadcast_to(field, (len(lengths), len(field))) for field in fields)
    return Batch(features, lengths, states, Graph(*rest))  # type: ignore[arg-type]


def checked_data(
    model: Model, sequences: Sequence[ArrayLike], labels: Sequence[Label] | None
) -> tuple[Dataset, Int[np.ndarray, " sequences"]]:
    """The sequences with their graphs, and their classes, once all are known to suit the model."""
    arrays = checked_features(sequences, getattr(model, "columns", None))
    if not isinstance(model, Classes):
        if labels is not None:
            raise InputError("labels need a set of classes: give them to kmeans_start too")
        graphs, classes = [jax.device_get(model.graph)], np.zeros(len(arrays), np.int32)
    elif labels is None:
        raise InputError("a set of classes needs labels=, with the class of each sequence")
    elif len(classes := model.numbers(labels)) != len(arrays):
        raise InputError(f"labels has {len(classes)} entries for {len(arrays)} sequences")
    else:
        graphs = [Graph(*fields) for fields in zip(*jax.device_get(model.graphs), strict=True)]
    data = Dataset(arrays, np.array(list(map(len, arrays))), [graphs[n] for n in classes])
    # An error should give the shape of the caller's array, not of a padded batch.
    count_states(model.hmm.emissions, arrays[0])
    em.check_batch(model.hmm, shared_batch(model, arrays[0][None], data.lengths[:1], classes[:1]))
    check_values([graph.states for graph in graphs], model.hmm.self_loop, None, 0)
    return data, classes


def in_batches(data: Dataset, classes: np.ndarray) -> Sequence[Padded]:
    batches = data.batches

    def padded(index: int) -> Padded:
        features, lengths, *_ = batches[index]
        return Padded(features, lengths, pad_frames(classes[batches.members[index]], len(lengths)))

    return Lazy(padded, len(batches))


def for_each(
    data: Dataset, classes: np.ndarray, function: Callable[[Padded], Array]
) -> list[np.ndarray]:
    """Each sequence's row of what `function` gives for its batch."""
    found = in_threads(lambda batch: np.asarray(function(batch)), in_batches(data, classes))
    rows: dict[int, np.ndarray] = {}
    for members, results in zip(data.batches.members, found, strict=True):
        rows.update(zip(members, results, strict=False))
    return [rows[index] for index in range(len(data))]
