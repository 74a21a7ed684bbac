"""Forced alignment: when each word and phone of a known transcript was said, and how it fits."""

import dataclasses
import logging
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, select_states
from sdcjax.emissions.scoring import count_states
from sdcjax.errors import InputError
from sdcjax.estimation.aligning import path_finder
from sdcjax.estimation.batches import Batch
from sdcjax.estimation.passes import runs_natively
from sdcjax.estimation.pruned import DEFAULT_BEAM
from sdcjax.hmm import Graph, min_frames, pad_graph
from sdcjax.language.context import PHONE
from sdcjax.language.graphs import OTHER_SPEECH, TranscriptGraph, phone_starts, transcript_graph
from sdcjax.recognition.blocks import BLOCK_FRAMES
from sdcjax.recognition.fits import Fits, frame_fits, mean_fit, misfit
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.records import Record

logger = logging.getLogger(__name__)

MAX_FRAMES = 90_000
"""The most frames without pruning, where time grows with the square of the length: 15 minutes."""
MAX_SCORES = 2**28
"""Likewise, frames times the distinct states of the transcript: a gigabyte of log-likelihoods."""
_EXACT_CELLS = 2**27
"""Up to this many frames × nodes, about three minutes, a path that misfits is sought unpruned."""
_LEAST_PART_FRAMES = 50
"""A transcript is taken to cover a part only if its words last so long, or any would be found."""


class Segment(NamedTuple):
    """A word or phone, and its times in seconds."""

    label: str
    start: float
    end: float


@dataclasses.dataclass(frozen=True)
class Alignment(Record):
    """The best path through an utterance. Silence is a phone, and a gap between words.

    It unpacks as its first six fields.
    """

    id: str
    duration: float
    words: tuple[Segment, ...]
    phones: tuple[Segment, ...]
    states: Int[np.ndarray, " frames"]
    """The tied state of each frame."""
    log_likelihood: float
    """Of the frames outside long pauses."""
    _: dataclasses.KW_ONLY
    fit: float = 1.0
    """From 0 to 1. A right transcript has about 0.9, and a wrong one about 0.55."""
    word_fits: tuple[float, ...] = ()
    misfit: tuple[float, float] | None = None
    """The seconds in which the transcript does not fit the speech: all, or the worst stretch."""
    covered: tuple[float, float] | None = None
    """If there is other speech before or after the transcript's, the seconds that it covers."""

    @property
    def remark(self) -> str | None:
        """What a user should be told of the transcript."""
        if self.misfit:
            where = "" if self.misfit == (0, self.duration) else " from {:.1f} to {:.1f} s"
            return f"its transcript does not fit the speech{where} (fit {self.fit:.2f})".format(
                *self.misfit
            )
        if self.covered:
            return "its transcript covers only {:.1f} to {:.1f} s of {:.1f}".format(
                *self.covered, self.duration
            )
        return None


class _Path(NamedTuple):
    transcript: TranscriptGraph
    nodes: Int[np.ndarray, " heard"]
    score: float
    fits: Fits


def align(recognizer: Recognizer, example: Example, warn: bool = True) -> Alignment:
    """Aligns `example` with its own words, and warns if they do not fit it or cover only a part.

    Raises `InputError`, naming the utterance, if the audio is too short for the transcript or a
    word cannot be pronounced. Gaussians on a CPU are pruned, and take any length. Other emissions
    and devices have the limits `MAX_FRAMES` and `MAX_SCORES`.
    """
    try:
        alignment = _align(recognizer, example.heard_by(recognizer.front_end))
    except InputError as error:
        raise InputError(f"{example.id}: cannot be aligned: {error}") from error
    if warn and alignment.remark:
        logger.warning("%s: %s", example.id, alignment.remark)
    return alignment


def _align(recognizer: Recognizer, example: Example) -> Alignment:
    length, language = example.num_frames, (example.words, recognizer.lexicon, recognizer.tree)
    if len(example.words) > length:
        raise InputError(
            f"its transcript has {len(example.words)} words but it has {length} frames"
        )
    transcript = transcript_graph(*language)
    if (needed := min_frames(transcript.graph)) > length:
        raise InputError(f"its transcript needs at least {needed:.0f} frames but it has {length}")
    frames, heard = recognizer.hear(example.features)
    if len(frames) < needed:
        frames, heard = recognizer.observe(example.features), np.arange(length)
    fits_of = frame_fits(recognizer)

    def search(transcript: TranscriptGraph, exact: bool) -> _Path:
        exact &= len(frames) * len(transcript.graph.states) <= _EXACT_CELLS
        score, nodes = _best_path(recognizer.model, frames, transcript.graph, exact)
        return _Path(transcript, nodes, score, fits_of(frames, transcript.graph.states[nodes]))

    path = search(transcript, exact=len(frames) * len(transcript.graph.states) < 2**22)
    if misfit(path.fits):
        path, part = search(transcript, True), search(transcript_graph(*language, True), True)
        words = part.transcript.word_index[part.nodes]
        part = part._replace(fits=np.where(words == OTHER_SPEECH, np.nan, part.fits))
        if misfit(path.fits) and not misfit(part.fits) and sum(words >= 0) >= _LEAST_PART_FRAMES:
            path = part
    return _timed(recognizer, example, path, heard)


def _timed(recognizer: Recognizer, example: Example, path: _Path, heard: np.ndarray) -> Alignment:
    """Puts the long pauses back, as silence."""
    (transcript, nodes, score, fits), rate = path, example.frames_per_second
    length, word_index = example.num_frames, transcript.word_index[nodes]
    other = word_index == OTHER_SPEECH
    phones = np.where(other, 0, transcript.contexts[nodes, PHONE])

    def seconds(start: int, end: int) -> tuple[float, float]:
        return int(heard[start]) / rate, int(heard[end - 1] + 1) / rate

    said = [span for span in _runs(np.diff(word_index, prepend=-3)) if word_index[span[0]] >= 0]
    begins = np.isin(np.arange(len(nodes)), phone_starts(transcript, nodes))
    spoken = [span for span in _runs(begins) if phones[span[0]]]
    segments, now = [], 0.0
    for start, end in spoken:
        first, last = seconds(start, end)
        segments += [Segment(transcript.phones[0], now, first)] * (first > now)
        segments.append(Segment(transcript.phones[phones[start]], first, now := last))
    segments += [Segment(transcript.phones[0], now, length / rate)] * (length / rate > now)

    silence = recognizer.tree.triphone(0, 0, 0, 0)
    states = np.full(length, silence[len(silence) // 2], np.int32)
    states[heard] = transcript.graph.states[nodes]
    wrong, whole = misfit(fits), (0, len(fits))
    return Alignment(
        example.id,
        length / rate,
        tuple(Segment(example.words[word_index[a]], *seconds(a, b)) for a, b in said),
        tuple(segments),
        states,
        score,
        fit=mean_fit(fits),
        word_fits=tuple(mean_fit(fits[start:end]) for start, end in said),
        misfit=(0, length / rate) if wrong == whole else wrong and seconds(*wrong),
        covered=seconds(said[0][0], said[-1][1]) if other.any() else None,
    )


def _best_path(
    model: HMM, features: Float[np.ndarray, "frames features"], graph: Graph, exact: bool
) -> tuple[float, Int[np.ndarray, " frames"]]:
    """`path_finder` on one utterance, in a few shapes."""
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
    elif length > MAX_FRAMES or length * len(used) > MAX_SCORES:
        raise InputError(
            f"its {length} frames of {len(used)} states are over the limit of {MAX_FRAMES} frames "
            f"and {MAX_SCORES} scores without the native pruned pass. Cut it into shorter parts."
        )
    batch = jax.tree.map(lambda x: x[None], Batch(frames, np.int32(length), states, graph))  # type: ignore[arg-type]
    (score,), (path,) = jax.device_get(
        path_finder(model, beam=np.inf if exact else DEFAULT_BEAM)(batch)
    )
    if not np.isfinite(score):
        raise InputError("the model gives every path through its transcript zero probability")
    return float(score), path[:length]


@jax.jit
def _select(model: HMM, states: Int[Array, " used"]) -> HMM:
    return HMM(select_states(model.emissions, states), model.self_loop[states])


def _bucket(size: int, step: int = 4096) -> int:
    """A power of two up to `step`, and then a multiple of it, so that few shapes are compiled."""
    unit = min(step, max(BLOCK_FRAMES, 1 << (size - 1).bit_length()))
    return -(-size // unit) * unit


def _runs(begins: np.ndarray) -> list[tuple[int, int]]:
    starts = np.flatnonzero(begins).tolist()
    return list(zip(starts, [*starts[1:], len(begins)], strict=True))
