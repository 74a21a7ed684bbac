"""A first model for plain arrays, from k-means or from known states."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.emissions.stats import is_constant
from sdcjax.errors import InputError
from sdcjax.estimation.data.checks import as_key, checked_features
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.estimation.sequences.model import SequenceModel
from sdcjax.hmm import chain_graph, ergodic_graph

TOPOLOGIES = "connected", "chain"

_RESTARTS, _MOST_CLUSTERS = 5, 128
_MOST_FRAMES = 20_000
"""k-means finds its centres on a sample of at most this many frames."""


def kmeans_start(
    key: PRNGKeyArray | int,
    sequences: Sequence[ArrayLike],
    num_states: int,
    components: int = 1,
    topology: str = "connected",
    window: int = 1,
) -> SequenceModel:
    """A CDHMM for `fit` to start from. Features are standardised, so their units do not matter.

    In a `"connected"` model any state may follow any other, and k-means finds the states. A
    `"chain"` passes through all its states in order, and each starts with an equal part of each
    sequence. Within a state, k-means finds the components.

    With a `window` of several frames, states are told apart by the clusters that occur around a
    frame, not by the frame alone. That finds long regimes whose components lie among each other's.
    """
    if topology not in TOPOLOGIES:
        raise InputError(f"topology is {topology!r}: choose from {', '.join(TOPOLOGIES)}")
    if min(num_states, components, window) < 1:
        raise InputError(
            f"num_states ({num_states}), components ({components}) and window ({window}) "
            "must be positive"
        )
    arrays, rng = checked_features(sequences), _generator(key)
    points, lengths = _standardised(arrays)[0], np.array([len(x) for x in arrays])
    if len(points) < num_states:
        raise InputError(f"{len(points)} frames are too few for {num_states} states")
    if topology == "chain":
        states = np.concatenate([np.arange(n) * num_states // max(n, 1) for n in lengths])
    elif window > 1:
        clusters = _kmeans(rng, points, min(2 * num_states * components, _MOST_CLUSTERS))
        states = _kmeans(rng, _neighbourhoods(clusters, lengths, window), num_states)
    else:
        states = _kmeans(rng, points, num_states)
    if (found := len(np.unique(states))) < num_states:
        raise InputError(
            f"the sequences are too short or alike for {num_states} states: try {found}"
        )
    hmm, graph = _from_states(rng, arrays, states, components)
    if topology == "chain":
        graph = chain_graph(np.arange(num_states))
        self_loop = 1 - (len(arrays) + 1) / (np.bincount(states) + len(arrays) + 2)
        hmm = hmm._replace(self_loop=jnp.asarray(self_loop, arrays[0].dtype))
    return SequenceModel(hmm, graph)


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
    return _from_states(_generator(key), arrays, states, components)


def _generator(key: PRNGKeyArray | int) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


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


def _from_states(
    rng: np.random.Generator, arrays: Sequence[np.ndarray], states: np.ndarray, components: int
) -> SequenceModel:
    (points, mean, scale), size = _standardised(arrays), int(states.max()) + 1
    mixtures = [_mixture(rng, points[states == state], components) for state in range(size)]
    log_weights, means, variances = map(np.stack, zip(*mixtures, strict=True))
    graph, self_loop = ergodic_graph(*_transitions(states, np.array([*map(len, arrays)]), size))
    hmm = HMM(Mixtures(log_weights, mean + scale * means, scale**2 * variances), self_loop)  # type: ignore[arg-type]
    return SequenceModel(jax.tree.map(lambda x: jnp.asarray(x, arrays[0].dtype), hmm), graph)


def _neighbourhoods(clusters: np.ndarray, lengths: np.ndarray, window: int) -> np.ndarray:
    """The square root of each cluster's share of the frames around each frame."""
    totals = np.eye(clusters.max() + 1, dtype=np.int32)[np.append([0], clusters)].cumsum(axis=0)
    ends, frames = np.repeat(np.cumsum(lengths), lengths), np.arange(len(clusters))
    first = np.maximum(frames - window // 2, ends - np.repeat(lengths, lengths))
    last = np.minimum(frames + (window + 1) // 2, ends)
    return np.sqrt((totals[last] - totals[first]) / (last - first)[:, None])


def _kmeans(
    rng: np.random.Generator, points: Float[np.ndarray, "frames features"], size: int
) -> Int[np.ndarray, " frames"]:
    """Each point's cluster in the best of a few runs from k-means++."""
    from scipy.cluster import vq  # Slow to import, and seldom needed.

    sample = points[rng.permutation(len(points))[:_MOST_FRAMES]]
    size = min(size, len(np.unique(sample, axis=0)))
    if size == 1:
        return np.zeros(len(points), int)
    with warnings.catch_warnings(action="ignore"):  # Of empty clusters, which the callers handle.
        runs = [vq.kmeans2(sample, size, minit="++", seed=rng)[0] for _ in range(_RESTARTS)]
    return vq.vq(points, min(runs, key=lambda centres: np.sum(vq.vq(sample, centres)[1] ** 2)))[0]


def _mixture(
    rng: np.random.Generator, points: Float[np.ndarray, "frames features"], size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's Gaussian, as if it had one more frame of variance 1. Empty ones are masked."""
    members = np.eye(size)[_kmeans(rng, points, size)]
    counts = members.sum(axis=0)[:, None]
    means = members.T @ points / np.maximum(counts, 1)
    variances = (members.T @ (points - members @ means) ** 2 + 1) / (counts + 1)
    with np.errstate(divide="ignore"):
        return np.log(counts[:, 0] / len(points)), means, variances


def _transitions(
    states: Int[np.ndarray, " frames"], lengths: Int[np.ndarray, " sequences"], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The start and transition probabilities that the labels show, with none of them zero."""
    before = np.roll(states, 1)
    before[(np.cumsum(lengths) - lengths)[lengths > 0]] = size
    counts = np.ones((size + 1, size))
    known = (before >= 0) & (states >= 0)
    np.add.at(counts, (before[known], states[known]), 1)
    counts /= counts.sum(axis=1, keepdims=True)
    return counts[-1], counts[:-1]
