"""What a model, or a set of classes, says of a list of arrays `[frames, features]`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from sdcjax import hmm
from sdcjax.compiling import jit_any
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.estimation import em
from sdcjax.estimation.data.checks import listed
from sdcjax.estimation.sequences.batching import checked_data, for_each, shared_batch
from sdcjax.estimation.sequences.model import Classes, Label, Model, checked_model


def score(model: Model, sequences: Sequence[ArrayLike]) -> Float[np.ndarray, "sequences *classes"]:
    """Each sequence's log-likelihood over all paths, under a model or under each of its classes.

    It is -inf if no path fits, as when a sequence is shorter than a chain.
    """
    model, sequences = checked_model(model), listed(sequences)
    if isinstance(model, Classes):
        data = checked_data(model, sequences, model.labels[:1] * len(sequences))
        return np.array(for_each(*data, lambda batch: class_log_likelihoods(model, *batch[:2])))
    data = checked_data(model, sequences, None)
    return np.array(
        for_each(*data, lambda x: em.log_likelihoods(model.hmm, shared_batch(model, *x)))
    )


def classify(classes: Classes, sequences: Sequence[ArrayLike]) -> list[Label | None]:
    """The label of each sequence's likeliest class, or None if no path of any class fits it.

    All classes are equally likely beforehand. For other priors, add their logarithms to `score`.
    """
    if not isinstance(classes, Classes):
        raise InputError(
            f"this needs a set of classes with their graphs, not a {type(classes).__name__}: "
            "start one with kmeans_start(..., labels=labels)"
        )
    if np.isnan(scores := score(classes, sequences)).any():
        raise InputError("cannot classify these sequences: the model holds NaN")
    return [classes.labels[row.argmax()] if row.max() > -np.inf else None for row in scores]


@jit_any
def class_log_likelihoods(
    classes: Classes,
    features: Float[Array, "sequences frames features"],
    lengths: Int[Array, " sequences"],
) -> Float[Array, "sequences classes"]:
    """`score` of padded sequences, for `jit`, `vmap` and `grad`. One table serves all classes."""
    frames = em.real_frames(features, lengths)
    table = state_log_likelihoods(classes.hmm.emissions, frames, exact=True)

    def under(graph: hmm.Graph) -> Float[Array, " sequences"]:
        own = graph._replace(states=np.arange(len(graph.states)))
        self_loop = jnp.asarray(classes.hmm.self_loop)[graph.states]
        forward = jax.vmap(hmm.forward, (0, None, None, 0))
        return forward(table[..., graph.states], own, self_loop, lengths)

    return jax.lax.map(under, classes.graphs).T


def posteriors(
    model: Model, sequences: Sequence[ArrayLike], labels: Sequence[Label] | None = None
) -> list[Float[np.ndarray, "frames states"]]:
    """The probability of each state at each frame of each sequence; all zero if no path fits.

    In a set of classes, they are the states of the class that `labels` gives a sequence.
    """
    data, classes = checked_data(model := checked_model(model), sequences, labels)
    found = for_each(
        data, classes, lambda x: em.state_posteriors(model.hmm, shared_batch(model, *x))[0]
    )
    return [occupancy[:length] for occupancy, length in zip(found, data.lengths, strict=True)]


def best_states(
    model: Model, sequences: Sequence[ArrayLike], labels: Sequence[Label] | None = None
) -> list[Int[np.ndarray, " frames"]]:
    """The states of `model.hmm` on each sequence's best path; all -1 if no path fits."""
    data, classes = checked_data(model := checked_model(model), sequences, labels)
    found = for_each(
        data, classes, lambda x: em.best_paths(model.hmm, shared_batch(model, *x), np.inf)[1]
    )
    paths = zip(data.graphs, found, data.lengths, strict=True)
    return [np.append(graph.states, [-1])[nodes[:length]] for graph, nodes, length in paths]
