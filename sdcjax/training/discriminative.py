"""Maximum mutual information (MMI) training, by `jax.grad` through the forward pass.

The numerator is a fixed alignment, and the denominator every path through a bigram of tied states
learnt from that alignment. Neither knows of words or utterances, so the speech is cut into equal
chunks, one compilation serves a whole corpus, and the cost does not grow with the vocabulary.
"""

import dataclasses
import logging
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from sdcjax import hmm
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Emissions, as_mixtures
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.estimation.labelled import Labels
from sdcjax.recognition import Recognizer, evaluate
from sdcjax.training.data import TrainingSet

logger = logging.getLogger(__name__)

_CHUNK_FRAMES = 128
_BATCH_CHUNKS = 16
_ARCS_PADDED_TO = 1024
"""So that the denominators of similar alignments share one compilation."""

_ADAM = optax.scale_by_adam()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MMIOptions:
    """The objective and its optimiser."""

    acoustic_scale: float = 0.03
    """Multiplies log-likelihoods. A low one keeps competitors alive on the training speech."""
    boost: float = 0.05
    """Nats that a competing path gains for each frame of a wrong state (Povey et al., 2008)."""
    smoothing: float = 1.0
    """Frames' worth of pull on each Gaussian towards where it started."""
    learning_rate: float = 0.003
    """Adam's step: in standard deviations for a mean, in nats for a log variance or weight."""
    epochs: int = 4
    """At most this many."""
    epoch_frames: int = 2**18
    """An epoch of a larger corpus is a fresh sample of utterances with this many frames."""


class Chunks(NamedTuple):
    features: Float[np.ndarray, "chunks frames features"]
    states: Int[np.ndarray, "chunks frames"]


def train_mmi(
    recognizer: Recognizer,
    data: TrainingSet,
    labels: Labels,
    held_out: Sequence[Example],
    options: MMIOptions | None = None,
) -> tuple[Recognizer, int]:
    """`recognizer` after as many epochs as lower its errors on `held_out`, and their number."""
    if not held_out:
        raise InputError("MMI needs held-out utterances to stop on")
    fewest, epochs = evaluate(recognizer, held_out).errors, 0
    for model in mmi_epochs(recognizer.model, data, labels, options) if fewest else ():
        candidate = dataclasses.replace(recognizer, model=model)
        errors = evaluate(candidate, held_out).errors
        logger.info("MMI epoch %d: held-out errors %d -> %d", epochs + 1, fewest, errors)
        if errors >= fewest:
            break
        recognizer, fewest, epochs = candidate, errors, epochs + 1
    return recognizer, epochs


def mmi_epochs(
    model: HMM, data: TrainingSet, labels: Labels, options: MMIOptions | None = None, seed: int = 0
) -> Iterator[HMM]:
    """A CDHMM or an SDCHMM after each epoch. Links and transitions stay as they are."""
    options = options or MMIOptions()
    _check(options)
    frames = int(data.labelled(labels, len(model.self_loop)).counts.sum())
    graph = denominator_graph(labels, len(model.self_loop))
    jumps = -(-len(graph.jump) // _ARCS_PADDED_TO) * _ARCS_PADDED_TO
    start, graph = jax.device_put((model.emissions, hmm.pad_graph(graph, len(graph.states), jumps)))
    moves = _Moves(*map(jnp.zeros_like, start[:3]))
    state, rng = _ADAM.init(moves), np.random.default_rng(seed)
    for _ in range(options.epochs):
        for chunks in _shuffled_chunks(data, labels, options.epoch_frames, rng):
            moves, state = _step(moves, state, start, chunks, graph, options, float(frames))
        yield model._replace(emissions=_moved(start, moves))


def mutual_information(
    emissions: Emissions, chunks: Chunks, denominator: hmm.Graph, options: MMIOptions
) -> Float[Array, ""]:
    """log P(alignment | speech) a frame, without the alignment's own constant graph weight."""
    # Written out, an SDCHMM's gradient is a matrix product; through its links, a slow scatter.
    scores = options.acoustic_scale * state_log_likelihoods(as_mixtures(emissions), chunks.features)
    correct = jax.nn.one_hot(chunks.states, scores.shape[-1])
    scores += options.boost * (1 - correct)
    # At the acoustic scale, staying and leaving are as good as equally likely.
    self_loop = jnp.full(scores.shape[-1], 0.5)
    totals = jax.vmap(lambda chunk: hmm.forward(chunk, denominator, self_loop))(scores)
    return (jnp.sum(scores * correct) - jnp.sum(totals)) / chunks.states.size


def denominator_graph(labels: Labels, num_states: int, max_arcs: int = 8192) -> hmm.Graph:
    """The bigram of the states that `labels` pass through, with its `max_arcs` commonest arcs.

    A path may start and end anywhere, as a chunk does.
    """
    joined = np.concatenate([np.zeros(0, int), *labels])
    visits = joined[np.diff(joined, prepend=-1) != 0]
    if not len(visits):
        raise InputError("labels holds no frames")
    arcs, counts = np.unique(visits[:-1] * num_states + visits[1:], return_counts=True)
    kept = np.sort(np.argsort(-counts, kind="stable")[:max_arcs])
    sources, targets = np.divmod(arcs[kept], num_states)
    weights = np.log(counts[kept] / np.bincount(visits[:-1], minlength=num_states)[sources])
    with np.errstate(divide="ignore"):
        initial = np.log(np.bincount(visits, minlength=num_states) / len(visits))
    final = np.zeros(num_states)
    return hmm.make_graph(np.arange(num_states), sources, targets, weights, initial, final)


class _Moves(NamedTuple):
    """How far parameters are from their start, in units in which one step size suits them all."""

    log_weights: Array
    means: Array
    log_variances: Array


@jax.jit
def _moved(start: Emissions, moves: _Moves) -> Emissions:
    return start._replace(
        log_weights=jax.nn.log_softmax(start.log_weights + moves.log_weights),
        means=start.means + moves.means * jnp.sqrt(start.variances),
        variances=start.variances * jnp.exp(moves.log_variances),
    )


@jax.jit
def _step(
    moves: _Moves,
    state: optax.OptState,
    start: Emissions,
    chunks: Chunks,
    denominator: hmm.Graph,
    options: MMIOptions,
    frames: float,
) -> tuple[_Moves, optax.OptState]:
    def loss(moves: _Moves) -> Array:
        emissions = _moved(start, moves)
        distance = _divergence(start, emissions) + 0.5 * jnp.sum(moves.log_weights**2)
        penalty = options.smoothing * options.acoustic_scale * distance / frames
        return penalty - mutual_information(emissions, chunks, denominator, options)

    direction, state = _ADAM.update(jax.grad(loss)(moves), state)
    return optax.tree.add_scale(moves, -options.learning_rate, direction), state


def _divergence(start: Emissions, moved: Emissions) -> Float[Array, ""]:
    """The Kullback-Leibler divergence of each Gaussian from where it started, summed."""
    old, new = as_mixtures(start), as_mixtures(moved)
    ratio = old.variances / new.variances
    terms = (old.means - new.means) ** 2 / new.variances + ratio - jnp.log(ratio) - 1
    return 0.5 * jnp.sum(terms, where=jnp.isfinite(old.log_weights)[..., None])


def _shuffled_chunks(
    data: TrainingSet, labels: Labels, most: int, rng: np.random.Generator
) -> Iterator[Chunks]:
    order = [index for index in rng.permutation(len(labels)) if len(labels[index])]
    order = order[: 1 + np.searchsorted(np.cumsum([len(labels[i]) for i in order]), most)]
    features = np.concatenate([data.features(index) for index in order])
    states = np.concatenate([labels[index] for index in order]).astype(np.int32)
    count = -(-len(states) // (_CHUNK_FRAMES * _BATCH_CHUNKS)) * _BATCH_CHUNKS
    for firsts in rng.permutation(count).reshape(-1, _BATCH_CHUNKS, 1) * _CHUNK_FRAMES:
        rows = (firsts + np.arange(_CHUNK_FRAMES)) % len(states)
        yield Chunks(features[rows], states[rows])


def _check(options: MMIOptions) -> None:
    for name, value in vars(options).items():
        may_be_zero = name in ("boost", "smoothing", "epochs")
        if not (0 < value < math.inf or (may_be_zero and value == 0)):
            raise InputError(
                f"{name} must be finite and {'not negative' if may_be_zero else 'positive'}"
            )
