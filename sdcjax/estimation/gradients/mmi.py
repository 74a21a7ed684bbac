"""Maximum mutual information (MMI) without lattices, as a differentiable function of scores.

The numerator is an alignment, and the denominator every path through a bigram of tied states
learnt from that alignment. Neither knows of words or utterances, so speech is cut into equal
chunks, one compilation serves a whole corpus, and the cost does not grow with the vocabulary.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax import hmm, kernels
from sdcjax.emissions.model import Emissions, Mixtures, as_mixtures
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.estimation.data.chunks import Chunks as Chunks
from sdcjax.estimation.data.chunks import Labels
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.kernels import mmi as kernel
from sdcjax.sharding import varying_as

PRUNE = 0.02
_ARCS_PADDED_TO = 1024
"""So that the denominators of similar alignments share one compilation."""


class StateBigram(NamedTuple):
    """Which state follows which, a frame at a time. The arcs are sorted by their source."""

    sources: Int[Array, " arcs"]
    targets: Int[Array, " arcs"]
    probabilities: Float[Array, " arcs"]
    unigram: Float[Array, " states"]
    """Where a path starts. It never passes through a state that has zero here."""
    leak: Float[Array, ""]
    """The probability of starting afresh at any frame, as at the join of two utterances."""


def state_bigram(
    labels: Labels, num_states: int, leak: float = 1e-3, power: float = 1.0
) -> StateBigram:
    """Every change of state in `labels`, with self-loops of ½. Frames marked -1 are passed over.

    At the acoustic scale, staying and leaving are as good as equally likely. The counts are raised
    to `power`. Below 1 the bigram knows less of the training text, as a weak language model does.
    """
    if not 0 < leak < 1 or not 0 <= power <= 1:
        raise InputError(f"leak must lie between 0 and 1, and power too, not {leak} and {power}")
    sources, targets, counts, visits = count_changes(labels, num_states)
    counts, visits = counts**power, np.where(visits > 0, visits**power, 0)
    leaving = counts / np.bincount(sources, counts, num_states)[sources]
    loops = np.flatnonzero(visits)
    sources, targets = np.append(sources, loops), np.append(targets, loops)
    # A state that was never left can only stay.
    staying = np.where(np.isin(loops, sources[: len(leaving)]), 1, 2)
    probabilities = (1 - leak) / 2 * np.append(leaving, staying)
    order = np.argsort(sources, kind="stable")
    return StateBigram(
        *(jnp.asarray(end[order], jnp.int32) for end in (sources, targets)),
        *(jnp.asarray(x, jnp.float32) for x in (probabilities[order], visits / visits.sum(), leak)),
    )


def denominator_of(data: Dataset, power: float = 1.0, stride: int = 1) -> StateBigram:
    """`state_bigram` of every `stride`-th frame of `data.joined`, padded to a round size."""
    bigram = state_bigram([np.asarray(data.joined.states[::stride])], data.num_states, power=power)
    extra = (0, -len(bigram.sources) % _ARCS_PADDED_TO)
    sources, targets = (np.pad(end, extra, "edge") for end in bigram[:2])
    return StateBigram._make((sources, targets, np.pad(bigram.probabilities, extra), *bigram[3:]))


def count_changes(labels: Labels, num_states: int) -> tuple[np.ndarray, ...]:
    """The source, target and count of each change of state, and each state's visits."""
    joined = np.concatenate([np.zeros(0, int), *labels])
    if not len(joined := joined[joined != -1]):
        raise InputError("labels holds no frames")
    if not 0 <= joined.min() <= joined.max() < num_states:
        raise InputError(f"labels must name states from 0 to {num_states - 1}")
    visits = joined[np.diff(joined, prepend=-1) != 0]
    arcs, counts = np.unique(visits[:-1] * num_states + visits[1:], return_counts=True)
    return *np.divmod(arcs, num_states), counts, np.bincount(visits, minlength=num_states)


def log_totals(
    scores: Float[Array, "chunks frames states"], denominator: StateBigram | hmm.Graph
) -> Float[Array, " chunks"]:
    """The log of the sum over all paths. Its gradient is each state's posterior at each frame.

    A `Graph` gets self-loops of ½. It runs in the log domain, which is many times slower.
    """
    if isinstance(denominator, hmm.Graph):
        self_loop = jnp.full(scores.shape[-1], 0.5)
        return jax.vmap(lambda chunk: hmm.forward(chunk, denominator, self_loop))(scores)
    sources, targets, probabilities, unigram, _ = denominator
    if scores.ndim != 3 or scores.shape[-1:] != unigram.shape:
        raise InputError(f"scores {scores.shape} must be [chunks, frames, {len(unigram)} states]")
    if not sources.shape == targets.shape == probabilities.shape == (sources.size,):
        raise InputError("the bigram needs one source, target and probability for each arc")
    return _bigram_totals(scores, jax.lax.stop_gradient(denominator))


@jax.custom_jvp
def _bigram_totals(scores: Array, bigram: StateBigram) -> Float[Array, " chunks"]:
    return _bigram_posteriors(scores, bigram)[0]


@_bigram_totals.defjvp
def _weigh_by_posteriors(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    totals, posteriors = _bigram_posteriors(*primals)
    return totals, jnp.sum(posteriors * tangents[0], axis=(1, 2))


@kernels.on_cpu(kernel.bigram_posteriors, lambda scores, _: kernel.suits(scores))
def _bigram_posteriors(scores: Array, bigram: StateBigram) -> tuple[Array, Array]:
    totals, pull_back = jax.vjp(lambda scores: _bigram_forward(scores, bigram), scores)
    return totals, pull_back(jnp.ones_like(totals))[0]


def _bigram_forward(scores: Array, bigram: StateBigram) -> Float[Array, " chunks"]:
    sources, targets, probabilities, unigram, leak = map(jnp.asarray, bigram)
    unigram = unigram[:, None].astype(scores.dtype)

    # With the chunks as the last axis, a frame is one sparse matrix product.
    @jax.checkpoint
    def step(expected: Array, frame: Float[Array, "states chunks"]) -> tuple[Array, Array]:
        frame = jnp.where(unigram > 0, frame, -jnp.inf)
        peak = jax.lax.stop_gradient(frame.max(axis=0, keepdims=True))
        alpha = expected * jnp.exp(frame - peak)
        total = alpha.sum(axis=0, keepdims=True)
        flow = probabilities[:, None] * (alpha / total)[sources]
        expected = jax.ops.segment_sum(flow, targets, len(unigram)) + leak * unigram
        return expected, (peak + jnp.log(total))[0]

    start = varying_as(jnp.broadcast_to(unigram, (len(unigram), len(scores))), scores)
    return jax.lax.scan(step, start, scores.transpose(1, 2, 0))[1].sum(axis=0)


def mmi_objective(
    scores: Float[Array, "chunks frames states"],
    states: Int[ArrayLike, "chunks frames"],
    denominator: StateBigram | hmm.Graph,
    acoustic_scale: float = 0.1,
    boost: float = 0.0,
    likelihood_weight: float = 0.0,
    tolerance: int = 0,
) -> Float[Array, ""]:
    """log P(alignment | speech) a frame, without the alignment's own constant graph weight.

    Args:
      scores: log p(frame | state), from any emissions.
      states: the alignment. A frame marked -1 gives no evidence, and is not counted.
      denominator: its competitors.
      acoustic_scale: multiplies the scores. A low one keeps competitors alive on training speech.
      boost: nats that a path gains for each frame of a wrong state (Povey et al., 2008).
      likelihood_weight: this share of the alignment's scaled log-likelihood is added.
      tolerance: a path whose changes of state lie up to this many frames from the alignment's is
        right too. It is static.
    """
    if jnp.shape(states) != scores.shape[:2] or scores.ndim != 3:
        raise InputError(
            f"scores {scores.shape} must be [chunks, frames, states] "
            f"and states {jnp.shape(states)} must be [chunks, frames]"
        )
    states = jnp.asarray(states)
    known, near = states[..., None] >= 0, _around(states, tolerance)
    each = jnp.arange(scores.shape[-1])[None, None]
    right = functools.reduce(
        jnp.logical_or, [x[..., None] == each for x in jnp.unstack(near, axis=-1)]
    )
    boosted = acoustic_scale * scores + jnp.where(right, 0, boost)
    totals = log_totals(jnp.where(known, boosted, 0), denominator)
    nearby = jnp.where(known, acoustic_scale * jnp.take_along_axis(scores, near, axis=-1), 0)
    aligned = nearby[..., tolerance].sum()
    numerator = _nearby_totals(nearby, states).sum() if tolerance else aligned
    return (numerator + likelihood_weight * aligned - totals.sum()) / jnp.maximum(known.sum(), 1)


def frame_objective(
    scores: Float[Array, "chunks frames states"],
    states: Int[ArrayLike, "chunks frames"],
    log_priors: Float[ArrayLike, " states"],
) -> Float[Array, ""]:
    """The mean of log P(state | frame), each frame on its own. Those marked -1 are not counted."""
    states = jnp.asarray(states)
    posteriors = jax.nn.log_softmax(scores + jnp.asarray(log_priors)[None, None])
    own = jnp.take_along_axis(posteriors, states[..., None], axis=-1)[..., 0]
    return own.sum(where=states >= 0) / jnp.maximum(jnp.sum(states >= 0), 1)


def _around(values: Int[Array, "chunks frames"], reach: int) -> Int[Array, "chunks frames near"]:
    padded, frames = jnp.pad(values, ((0, 0), (reach, reach)), "edge"), values.shape[1]
    return jnp.stack([padded[:, n : n + frames] for n in range(2 * reach + 1)], axis=-1)


def _nearby_totals(
    scores: Float[Array, "chunks frames near"], states: Int[Array, "chunks frames"]
) -> Float[Array, " chunks"]:
    """The log of the sum over the paths that visit `states` in order, each near its own frames."""
    reach, never = scores.shape[-1] // 2, -1e30
    visits = _around(jnp.cumsum(jnp.diff(states, prepend=states[:, :1]) != 0, axis=1), reach)
    # A visit counts once, and nothing moves into or out of the frames that give no evidence.
    usable = jnp.diff(visits, prepend=-1) > 0
    usable &= (_around(states, reach) >= 0) == (states[..., None] >= 0)
    scores, moves = jnp.where(usable, scores, never), visits[:, 1:, :, None] - visits[:, :-1, None]

    def step(alpha: Array, frame: tuple[Array, Array]) -> tuple[Array, None]:
        emitted, allowed = frame
        return emitted + jax.nn.logsumexp(jnp.where(allowed, alpha[:, None], never), axis=-1), None

    frames = scores[:, 1:].swapaxes(0, 1), ((moves == 0) | (moves == 1)).swapaxes(0, 1)
    return jax.nn.logsumexp(jax.lax.scan(step, scores[:, 0], frames)[0], axis=-1)


def pruned_log_likelihoods(
    emissions: Emissions,
    features: Float[Array, "*batch frames features"],
    prune: float = PRUNE,
    written_out: Mixtures | None = None,
) -> Float[Array, "*batch frames states"]:
    """`state_log_likelihoods`, with a gradient that on a CPU visits few states a frame.

    A state's incoming gradient is carried from frame to frame until it passes `prune` times the
    largest of the batch, and is spent there; 0 gives the exact gradient. If `written_out` has the
    same densities, as those of `tying.straight_through` do, the gradient goes to it instead.
    """
    mixtures = as_mixtures(emissions) if written_out is None else written_out
    scores = state_log_likelihoods(*jax.lax.stop_gradient((emissions, features)))
    shape = *emissions.log_weights.shape, features.shape[-1]
    if [field.shape for field in mixtures] != [shape[:2], shape, shape]:
        raise InputError(f"written_out has means {mixtures.means.shape}, but emissions {shape}")
    rows = scores.reshape(-1, shape[0]), mixtures, features.reshape(-1, shape[2])
    return _scored_by(*varying_as((*rows, jnp.float32(prune)))).reshape(scores.shape)


@jax.custom_vjp
def _scored_by(scores: Array, mixtures: Mixtures, features: Array, prune: Array) -> Array:
    """`scores`, differentiated as if `mixtures` had given them to `features`."""
    return scores


@kernels.on_cpu(kernel.pruned_gradient, lambda mixtures, x, *_: kernel.suits(x, *mixtures))
def _gradient(mixtures: Mixtures, features: Array, weights: Array, prune: Array) -> tuple:
    return jax.vjp(state_log_likelihoods, mixtures, features)[1](weights)


_scored_by.defvjp(
    lambda scores, *saved: (scores, saved),
    lambda saved, weights: (None, *_gradient(saved[0], saved[1], weights, saved[2]), None),
)
