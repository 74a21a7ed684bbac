"""Forced alignment: when each word and phone of a known transcript was said."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, select_states
from sdcjax.emissions.scoring import count_states, selected_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.estimation.batches import Batch
from sdcjax.estimation.passes import path_finder, runs_natively
from sdcjax.hmm import Graph, min_frames, pad_graph, viterbi
from sdcjax.language.context import PHONE
from sdcjax.language.graphs import phone_starts, transcript_graph
from sdcjax.recognition.decoder import BLOCK_FRAMES
from sdcjax.recognition.recognizer import Recognizer

MAX_FRAMES = 90_000
"""The most frames without pruning, where time grows with the square of the length: 15 minutes."""
MAX_SCORES = 2**28
"""Likewise, frames times the distinct states of the transcript: a gigabyte of log-likelihoods."""


class Segment(NamedTuple):
    """A word or phone, and its times in seconds."""

    label: str
    start: float
    end: float


class Alignment(NamedTuple):
    """The best path through an utterance. Silence is a phone, and a gap between words."""

    id: str
    duration: float
    words: tuple[Segment, ...]
    phones: tuple[Segment, ...]
    states: Int[np.ndarray, " frames"]
    """The tied state of each frame."""
    log_likelihood: float


def align(recognizer: Recognizer, example: Example) -> Alignment:
    """Aligns `example` with its own words.

    Raises `InputError`, naming the utterance, if the audio is too short for the transcript or a
    word cannot be pronounced. Gaussians on a CPU are pruned, and take any length. Other emissions
    and devices have the limits `MAX_FRAMES` and `MAX_SCORES`.
    """
    try:
        return _align(recognizer, example)
    except InputError as error:
        raise InputError(f"{example.id}: cannot be aligned: {error}") from error


def _align(recognizer: Recognizer, example: Example) -> Alignment:
    length = example.num_frames
    if len(example.words) > length:
        raise InputError(
            f"its transcript has {len(example.words)} words but it has {length} frames"
        )
    transcript = transcript_graph(example.words, recognizer.lexicon, recognizer.tree)
    graph = transcript.graph
    if (needed := min_frames(graph)) > length:
        raise InputError(f"its transcript needs at least {needed:.0f} frames but it has {length}")
    score, path = _best_path(recognizer.model, recognizer.observe(example.features), graph)
    if not np.isfinite(score):
        raise InputError("the model gives every path through its transcript zero probability")

    nodes, rate = path[:length], example.frames_per_second
    word_index = transcript.word_index[nodes]
    phones = transcript.contexts[nodes, PHONE]
    return Alignment(
        example.id,
        length / rate,
        words=tuple(
            Segment(example.words[word_index[start]], start / rate, end / rate)
            for start, end in _spans(np.flatnonzero(np.diff(word_index, prepend=-2)), length)
            if word_index[start] >= 0
        ),
        phones=tuple(
            Segment(transcript.phones[phones[start]], start / rate, end / rate)
            for start, end in _spans(phone_starts(transcript, nodes), length)
        ),
        states=graph.states[nodes],
        log_likelihood=float(score),
    )


def _best_path(
    model: HMM, features: Float[np.ndarray, "frames features"], graph: Graph
) -> tuple[Float[np.ndarray, ""], Int[np.ndarray, " padded"]]:
    length, known = len(features), count_states(model.emissions, features[:1])  # type: ignore[arg-type]
    used, renumbered = np.unique(graph.states, return_inverse=True)
    if used[-1] >= known or len(model.self_loop) != known:
        raise InputError(
            f"it needs state {used[-1]}, but the emissions have {known} states "
            f"and self_loop has {len(model.self_loop)}"
        )
    size = _bucket(max(len(graph.states), 2 * len(graph.jump)))
    graph = pad_graph(graph._replace(states=renumbered.astype(np.int32)), size, size // 2)
    states = np.resize(used, min(known, size, _bucket(len(used), 1024)))
    frames = np.pad(features, ((0, _bucket(length) - length), (0, 0)))
    if runs_natively(model.emissions):
        # A large model takes longer to make ready than an utterance takes to search.
        model, states = _select(model, states), np.arange(len(states), dtype=np.int32)
        batch = jax.tree.map(lambda x: x[None], Batch(frames, np.int32(length), states, graph))  # type: ignore[arg-type]
        score, path = jax.device_get(path_finder(model)(batch))
        return score[0], path[0]
    if length > MAX_FRAMES or length * len(used) > MAX_SCORES:
        raise InputError(
            f"its {length} frames of {len(used)} states are over the limit of {MAX_FRAMES} frames "
            f"and {MAX_SCORES} scores without the native pruned pass. Cut it into shorter parts."
        )
    return jax.device_get(_unpruned_path(model, states, frames, graph, length))


@jax.jit
def _select(model: HMM, states: Int[Array, " used"]) -> HMM:
    return HMM(select_states(model.emissions, states), model.self_loop[states])


@jax.jit
def _unpruned_path(
    model: HMM,
    states: Int[Array, " used"],
    frames: Float[Array, "frames features"],
    graph: Graph,
    length: int,
) -> tuple[Float[Array, ""], Int[Array, " frames"]]:
    blocks = jnp.reshape(frames, (-1, BLOCK_FRAMES, frames.shape[1]))
    scores = jax.lax.map(lambda x: selected_log_likelihoods(model.emissions, x, states), blocks)
    return viterbi(scores.reshape(len(frames), -1), graph, model.self_loop[states], length)


def _bucket(size: int, step: int = 4096) -> int:
    """A power of two up to `step`, and then a multiple of it, so that few shapes are compiled."""
    unit = min(step, max(BLOCK_FRAMES, 1 << (size - 1).bit_length()))
    return -(-size // unit) * unit


def _spans(starts: Int[np.ndarray, " segments"], length: int) -> list[tuple[int, int]]:
    return list(zip(starts.tolist(), [*starts[1:].tolist(), length], strict=True))
