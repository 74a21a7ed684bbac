"""An HMM with its graph, and a set of classes that share one HMM."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from sdcjax.emissions.model import HMM
from sdcjax.errors import InputError
from sdcjax.hmm import Graph, ergodic_graph, pad_graph
from sdcjax.names import named

Label = str | int
Columns = tuple[str, ...] | None


@named("SequenceModel")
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

    def with_transitions(self, start: ArrayLike, transitions: ArrayLike) -> Self:
        """With these initial and transition probabilities of its nodes, the diagonal included.

        `start` and each row must sum to one, and a zero forbids its transition, also in training.
        A sequence may then end in any state.
        """
        graph, stay = ergodic_graph(start, transitions)
        states = np.asarray(self.graph.states)
        if len(stay) != len(states) or len(np.unique(states)) < len(states):
            raise InputError(
                f"transitions is for {len(stay)} states, but the model's graph has {len(states)} "
                f"nodes in {len(np.unique(states))} states"
            )
        self_loop = np.array(self.hmm.self_loop, jnp.result_type(self.hmm.self_loop, np.float32))
        self_loop[states] = stay
        hmm = self.hmm._replace(self_loop=jnp.asarray(self_loop))
        return self._replace(hmm=hmm, graph=graph._replace(states=states))


class _OfTables(SequenceModel):
    """A model that was made from tables, and knows the names of their columns."""

    columns: Columns = None

    def _replace(self, **changes: Any) -> Any:
        return with_columns(SequenceModel(*self)._replace(**changes), self.columns)


@named("Classes")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Classes:
    """A model for each of several classes. One `HMM` holds all their states, so they tie as one."""

    hmm: HMM
    graphs: Graph
    """Stacked along a first axis, in the order of `labels`."""
    labels: tuple[Label, ...] = dataclasses.field(metadata={"static": True})
    columns: Columns = dataclasses.field(default=None, metadata={"static": True})

    def of(self, label: Label) -> SequenceModel:
        """The model of one class. It shares the whole `HMM`."""
        (number,) = self.numbers([label])
        graph = jax.tree.map(lambda field: field[number], self.graphs)
        return with_columns(SequenceModel(self.hmm, graph), self.columns)

    def numbers(self, labels: Sequence[Label]) -> Int[np.ndarray, " sequences"]:
        """The place of each of `labels` among the classes."""
        places, given = {label: n for n, label in enumerate(self.labels)}, as_labels(labels)
        if unknown := [label for label in given if label not in places]:
            some = ", ".join(map(repr, self.labels[:8])) + ", ..." * (len(places) > 8)
            raise InputError(f"no class has the label {unknown[0]!r}: they are {some}")
        return np.array([places[label] for label in given], np.int32)

    def with_transitions(self, start: ArrayLike, transitions: ArrayLike) -> "Classes":
        """`SequenceModel.with_transitions` for all classes; with a first axis, for each its own."""
        count, start, transitions = len(self.labels), np.asarray(start), np.asarray(transitions)
        starts = start if start.ndim == 2 else [start] * count
        matrices = transitions if transitions.ndim == 3 else [transitions] * count
        if not len(starts) == len(matrices) == count:
            raise InputError(f"give one start and one matrix, or one for each of {count} classes")
        hmm, graphs = self.hmm, []
        for label, *probabilities in zip(self.labels, starts, matrices, strict=True):
            hmm, graph = self.of(label)._replace(hmm=hmm).with_transitions(*probabilities)
            graphs.append(graph)
        sizes = len(graphs[0].states), max(len(graph.jump) for graph in graphs)
        padded = (pad_graph(graph, *sizes) for graph in graphs)
        return self._replace(hmm=hmm, graphs=Graph(*map(np.stack, zip(*padded, strict=True))))

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


Model = SequenceModel | Classes


def with_columns(model: Any, columns: Columns) -> Any:
    """`model`, which will put the columns of later tables in this order."""
    if not columns:
        return model
    if isinstance(model, Classes):
        return model._replace(columns=columns)
    named = _OfTables(*model)
    named.columns = columns
    return named


def checked_model(model: Any) -> Model:
    """`model`, if it has a graph. A plain pair of an `HMM` and a `Graph` will do."""
    if isinstance(model, SequenceModel | Classes):
        return model
    if isinstance(model, tuple) and len(model) == 2 and isinstance(model[1], Graph):
        return SequenceModel(*model)
    raise InputError(
        f"this needs a model with its graph, not a bare {type(model).__name__}: give what `fit` "
        "returns, or SequenceModel(hmm, graph)"
    )


def as_labels(labels: Any) -> list[Label]:
    """Python's own strings or integers, from a list, an array or a table's column."""
    if isinstance(labels, str | bytes) or np.ndim(labels) != 1:
        raise InputError("labels must be a list of strings or integers, one for each sequence")
    plain = [x.item() if isinstance(x, np.generic | jax.Array) else x for x in list(labels)]
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in plain]
    if odd := [x for x in plain if not isinstance(x, str | int)]:
        raise InputError(f"labels must be strings or integers, not {odd[0]!r}")
    return plain
