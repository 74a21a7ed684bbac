"""A first model for plain arrays, from k-means or from known states."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.emissions.stats import is_constant
from sdcjax.errors import InputError
from sdcjax.estimation.data.checks import as_key, checked_features, first_columns, listed
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.estimation.data.padding import pad_frames, round_up
from sdcjax.estimation.sequences.clusters import Frames, kmeans, neighbourhoods
from sdcjax.estimation.sequences.model import Classes, Label, SequenceModel, as_labels
from sdcjax.hmm import Graph, chain_graph, ergodic_graph

TOPOLOGIES = "connected", "chain"

_MOST_CLUSTERS = 128
_MOST_FRAMES = 2**14
"""k-means finds a class's centres on a sample of at most this many frames."""
_LEAST_PADDED = 2**10
"""Padding to so many frames lets all small data share one program."""


def kmeans_start(
    key: PRNGKeyArray | int,
    sequences: Sequence[ArrayLike],
    num_states: int,
    components: int = 1,
    topology: str = "connected",
    window: int = 1,
    *,
    labels: Sequence[Label] | None = None,
) -> Any:
    """A CDHMM for `fit` to start from. Features are standardised, so their units do not matter.

    In a `"connected"` model any state may follow any other, and k-means finds the states. A
    `"chain"` passes through all its states in order, and each starts with an equal part of each
    sequence. Within a state, k-means finds the components.

    With a `window` of several frames, states are told apart by the clusters that occur around a
    frame, not by the frame alone. That finds long regimes whose components lie among each other's.

    With the class of each sequence in `labels`, the result is a set of `Classes`, each with so many
    states. Otherwise it is a `SequenceModel`. `jax.vmap` over `key` gives several starts at once.
    """
    if topology not in TOPOLOGIES:
        raise InputError(f"topology is {topology!r}: choose from {', '.join(TOPOLOGIES)}")
    if min(num_states, components, window) < 1:
        raise InputError(
            f"num_states ({num_states}), components ({components}) and window ({window}) "
            "must be positive"
        )
    arrays = checked_features(sequences := listed(sequences))
    given: list[Label] = [0] * len(arrays) if labels is None else as_labels(labels)
    if len(given) != len(arrays):
        raise InputError(f"labels has {len(given)} entries for {len(arrays)} sequences")
    names = tuple(sorted(set(given), key=lambda label: (isinstance(label, str), label)))
    places = {name: number for number, name in enumerate(names)}
    if (total := sum(map(len, arrays))) < num_states:
        raise InputError(f"{total} frames are too few for {num_states} states")
    frames, *units = _frames(arrays, np.array([places[label] for label in given]))
    sizes = len(names), num_states, components, topology == "chain", window
    hmm, graphs, found = _start(as_key(key), frames, *units, *sizes)
    if not isinstance(found, jax.core.Tracer):
        graphs, found = jax.device_get((graphs, found))
        if found.min() < num_states:
            whose = "" if labels is None else f" of the class {names[found.argmin()]!r}"
            raise InputError(
                f"the sequences{whose} are too short or alike for {num_states} states: "
                f"try {found.min()}"
            )
    if labels is None:
        return SequenceModel(hmm, jax.tree.map(lambda field: field[0], graphs))
    return Classes(hmm, graphs, names, first_columns(sequences))


def labelled_start(
    key: PRNGKeyArray | int,
    sequences: Sequence[ArrayLike],
    labels: Sequence[ArrayLike],
    components: int = 1,
) -> SequenceModel:
    """A connected CDHMM for `fit` to start from, given states from 0 up for some or all frames.

    A label of -1 marks a frame whose state is not known. Within a state, k-means finds the
    components.
    """
    arrays, labels = checked_features(sequences), [np.asarray(states) for states in labels]
    if any(states.size and states.dtype.kind not in "iub" for states in labels):
        raise InputError(
            "labels must be whole numbers; np.unique(..., return_inverse=True) gives them"
        )
    if components < 1:
        raise InputError(f"components ({components}) must be positive")
    data = Dataset(arrays, np.array([len(x) for x in arrays])).labelled(labels)
    if not data.counts.all():
        raise InputError(f"no frame has the label {data.counts.argmin()}: number the states from 0")
    pairs = zip(data.labels, data.lengths, strict=True)
    states = np.concatenate([each if len(each) else np.full(n, -1) for each, n in pairs])
    frames, *units = _frames(arrays, np.zeros(len(arrays), int), states)
    known = pad_frames(states.astype(np.int32), len(frames.points), -1)
    hmm, graphs = _from_states(
        as_key(key), frames, *units, known, 1, data.num_states, components, False
    )
    return SequenceModel(hmm, jax.tree.map(lambda field: np.asarray(field)[0], graphs))


def _frames(
    arrays: Sequence[np.ndarray], classes: np.ndarray, groups: np.ndarray | None = None
) -> tuple[Frames, np.ndarray, np.ndarray]:
    """The frames, and the mean and the deviation that they were standardised by.

    The sample has up to `_MOST_FRAMES` of each class, or of each of `groups`.
    """
    points, mean, scale = _standardised(arrays)
    lengths, dtype = np.array([len(x) for x in arrays]), arrays[0].dtype
    size, ends = max(round_up(len(points), rungs=2), _LEAST_PADDED), np.cumsum(lengths)
    classes, firsts, ends = (
        np.repeat(x, lengths).astype("i4") for x in (classes, ends - lengths, ends)
    )
    groups, order = (
        classes if groups is None else groups,
        np.random.default_rng(0).permutation(len(points)),
    )
    order = order[np.argsort(groups[order], stable=True)]
    sample = order[
        np.arange(len(order)) - np.searchsorted(groups[order], groups[order]) < _MOST_FRAMES
    ]
    # Spare places repeat a frame of the padding, or else some real ones.
    room = min(max(round_up(len(sample), rungs=2), _LEAST_PADDED), size)
    sample = np.resize(sample, room) if size == len(points) else pad_frames(sample, room, size - 1)
    parts = pad_frames(points.astype(dtype), size), pad_frames(classes, size, -1)
    frames = Frames._make(
        [*parts, pad_frames(firsts, size), pad_frames(ends, size), sample.astype("i4")]
    )
    return frames, mean.astype(dtype), scale.astype(dtype)


def _standardised(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All frames in units of their deviation, and that mean and deviation."""
    frames = np.concatenate(arrays, dtype=float)
    mean, variance = frames.mean(axis=0), frames.var(axis=0)
    constant = is_constant(mean, variance, arrays[0].dtype)  # type: ignore[arg-type]
    # A few wild values would make the deviation so large that all others looked alike.
    clipped = np.clip(frames, *np.quantile(frames, [0.005, 0.995], axis=0)).var(axis=0)
    variance = np.where((clipped > 0) & (variance > 4 * clipped), clipped, variance)
    scale = np.sqrt(np.where(constant, 1, variance))
    return np.where(constant, 0, (frames - mean) / scale), mean, scale


@jax.jit(static_argnums=(4, 5, 6, 7, 8))
def _start(
    key: PRNGKeyArray,
    frames: Frames,
    mean: Array,
    scale: Array,
    classes: int,
    size: int,
    components: int,
    chain: bool,
    window: int,
) -> tuple[HMM, Graph, Int[Array, " classes"]]:
    """The model, the graphs, and how many states each class has frames for."""
    keys, points = jax.random.split(key, 3), frames.points
    if chain:
        places = jnp.arange(len(points), dtype=jnp.int32) - frames.firsts
        states = places * size // jnp.maximum(frames.ends - frames.firsts, 1)
    else:
        if window > 1:
            kinds = min(2 * size * components, _MOST_CLUSTERS)
            clusters = kmeans(keys[0], points, frames.sample, frames.classes, classes, kinds)
            points = neighbourhoods(frames, clusters, kinds, window)
        states = kmeans(keys[1], points, frames.sample, frames.classes, classes, size)
    states = jnp.where(frames.classes < 0, -1, frames.classes * size + states)
    used = jax.ops.segment_sum(jnp.ones_like(states), states, classes * size) > 0
    hmm, graphs = _from_states(
        keys[2], frames, mean, scale, states, classes, size, components, chain
    )
    return hmm, graphs, used.reshape(classes, size).sum(axis=1)


@jax.jit(static_argnums=(5, 6, 7, 8))
def _from_states(
    key: PRNGKeyArray,
    frames: Frames,
    mean: Array,
    scale: Array,
    states: Int[Array, " frames"],
    classes: int,
    size: int,
    components: int,
    chain: bool,
) -> tuple[HMM, Graph]:
    """Each cluster's Gaussian, as if it had one more frame of variance 1. Empty ones are masked."""
    points, total = frames.points, classes * size
    members = kmeans(key, points, frames.sample, states, total, components)
    members = jnp.where(states < 0, -1, states * components + members)

    def add(values: Array) -> Array:
        return jax.ops.segment_sum(values, members, total * components).reshape(
            total, components, -1
        )

    counts = add(jnp.ones_like(points[:, :1]))
    means = add(points) / jnp.maximum(counts, 1)
    variances = (add((points - lax.collapse(means, 0, 2)[members]) ** 2) + 1) / (counts + 1)
    visits = counts.sum(axis=1)
    log_weights = jnp.log(
        jnp.where(visits > 0, counts[..., 0] / jnp.maximum(visits, 1), 1 / components)
    )
    mixtures = Mixtures(
        log_weights,
        mean[None, None] + scale[None, None] * means,
        scale[None, None] ** 2 * variances,
    )
    starting = jnp.arange(len(states)) == frames.firsts
    if chain:
        template = chain_graph(np.arange(size))
        graphs = jax.tree.map(lambda field: jnp.tile(field, (classes, 1)), template)
        leaving = jax.ops.segment_sum(
            starting.astype(points.dtype), frames.classes, classes
        ).repeat(size)
        self_loop = 1 - (leaving + 1) / (visits[:, 0] + leaving + 2)
    else:
        graphs, self_loop = jax.vmap(_connected)(_changes(states, starting, classes, size))
    graphs = graphs._replace(states=jnp.arange(total, dtype=jnp.int32).reshape(classes, size))
    return HMM(mixtures, self_loop.ravel().astype(points.dtype)), graphs


def _changes(states: Array, starting: Array, classes: int, size: int) -> Array:
    """For each class, one more than how often each state, or else a start, leads to each state."""
    before = jnp.roll(states, 1)
    known = (states >= 0) & (starting | (before >= 0))
    index = states // size, jnp.where(starting, size, before % size), states % size
    return jnp.ones((classes, size + 1, size)).at[index].add(known)


def _connected(counts: Array) -> tuple[Graph, Array]:
    """What `ergodic_graph` gives for those counts."""
    size = counts.shape[1]
    graph, _ = ergodic_graph(np.full(size, 1 / size), np.full((size, size), 1 / size))
    moves = counts[:-1] * (1 - jnp.eye(size))
    weights = jnp.log(moves / jnp.maximum(moves.sum(axis=1, keepdims=True), 1))
    advance = jnp.append(-jnp.inf, jnp.diagonal(weights, 1))
    initial, jump = jnp.log(counts[-1] / counts[-1].sum()), weights[graph.jump_from, graph.jump_to]
    stay = jnp.diagonal(counts) / counts[:-1].sum(axis=1)
    return graph._replace(initial=initial, advance=advance, jump=jump), stay  # type: ignore[arg-type]
