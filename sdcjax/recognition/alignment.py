"""Forced alignment: when each word and phone of a known transcript was said, and how it fits."""

import dataclasses
import functools
import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sdcjax.corpus import Example
from sdcjax.emissions.scoring import count_states
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.hmm import min_frames
from sdcjax.language.context import PHONE
from sdcjax.language.graphs import OTHER_SPEECH, TranscriptGraph, phone_starts, transcript_graph
from sdcjax.recognition import onsets
from sdcjax.recognition.band import BLOCK, best_path
from sdcjax.recognition.blocks import score_blocks
from sdcjax.recognition.misfits import Fits, Yardstick, mean_fit, misfit
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.records import Record
from sdcjax.text import is_event

logger = logging.getLogger(__name__)

_GAP_FIT, _UNKNOWN_FIT = 0.75, 0.7
"""How well any speech fits where the transcript leaves it out, and as a word without phones."""
_GAP_COST = 10.0
"""What leaving out speech costs at once: as much as so many frames that do not fit at all."""
_LEAST_PART_FRAMES, _LEAST_PART_FIT = 50, 0.8
"""Only words that last so long and fit so well may leave speech out, or any would be found."""
_NARROW, _USUAL, _WIDE = 512, 2048, 8192
"""Nodes in the band, about 40 for each word. A limit keeps time linear whatever the transcript."""
_BEAM = 150.0
"""In the units of `_GAP_COST`. In a gap, chance puts a wrong path ahead by less than this."""
_CHUNK = 8 * BLOCK
"""Frames that are scored at once."""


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
    gaps: tuple[tuple[float, float], ...] = ()
    """The seconds of other speech between its words. Unless more is wrong, one is the `misfit`."""

    @property
    def remark(self) -> str | None:
        """What a user should be told of the transcript."""
        if self.misfit and self.misfit in self.gaps:
            (start, end), others = self.misfit, len(self.gaps) - 1
            more = f", and in {others} more places" * bool(others)
            return f"its transcript leaves out the speech from {start:.1f} to {end:.1f} s{more}"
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
    word cannot be pronounced. Time and memory are linear in the length.
    """
    try:
        alignment = _align(recognizer, example.heard_by(recognizer.front_end))
    except InputError as error:
        raise InputError(f"{example.id}: cannot be aligned: {error}") from error
    if warn and alignment.remark:
        logger.warning("%s: %s", example.id, alignment.remark)
    return alignment


class _Scores:
    """An utterance's log-likelihoods. Only those of the last few chunks stay in memory."""

    def __init__(self, recognizer: Recognizer, frames: Float[np.ndarray, "heard observed"]) -> None:
        self.frames, self.yardstick = frames, Yardstick(recognizer)
        self.chunk, self.widened = map(functools.lru_cache(4), (self._chunk, self._widened))

    def block(self, number: int) -> Float[np.ndarray, "block states+1"]:
        chunk, first = divmod(number * BLOCK, _CHUNK)
        return self.widened(chunk)[first : first + BLOCK]

    def fits(self, states: Int[np.ndarray, " heard"]) -> Fits:
        parts = enumerate(np.split(states, range(_CHUNK, len(states), _CHUNK)))
        return np.concatenate([self.yardstick.fits(self.chunk(n), own) for n, own in parts])

    def _chunk(self, number: int) -> Float[np.ndarray, "chunk states"]:
        frames = self.frames[number * _CHUNK :][:_CHUNK]
        return np.concatenate(list(score_blocks(self.yardstick.emissions, frames)))

    def _widened(self, number: int) -> Float[np.ndarray, "chunk states+1"]:
        """Garbage, and a further state for a gap, follow the best of all phones at a distance."""
        scores, phones = self.chunk(number), self.yardstick.phones
        units, garbage = self.yardstick.units(scores), phones == self.yardstick.tree.garbage
        speech = scores.max(axis=1, where=(phones > 0) & ~garbage, initial=-np.inf)
        silence = scores[:, phones == 0].max(axis=1)
        gap = np.maximum(speech - (1 - _GAP_FIT) * units, silence)
        widened = np.column_stack([scores, gap.astype(np.float32)])
        # A model's own garbage has often learnt pauses too, so it counts only where there is none.
        own = np.where((speech > silence)[:, None], scores[:, garbage], -np.inf)
        unknown = speech - (1 - _UNKNOWN_FIT) * units
        widened[:, np.flatnonzero(garbage)] = np.maximum(own, unknown[:, None])
        return widened


def _align(recognizer: Recognizer, example: Example) -> Alignment:
    lexicon, tree, length = recognizer.lexicon, recognizer.tree, example.num_frames
    if tree.garbage is None:
        said = (word for word in example.words if lexicon.pronounce(word) or not is_event(word))
        example = dataclasses.replace(example, words=tuple(said))
    if len(example.words) > length:
        raise InputError(
            f"its transcript has {len(example.words)} words but it has {length} frames"
        )
    with_gaps = transcript_graph(
        example.words, lexicon, tree, -_GAP_COST if example.words else None
    )
    if (needed := min_frames(with_gaps.graph)) > length:
        raise InputError(f"its transcript needs at least {needed:.0f} frames but it has {length}")
    frames, heard = recognizer.hear(example.features)
    if len(frames) < needed:
        frames, heard = recognizer.observe(example.features), np.arange(length)
    scores, self_loop = _Scores(recognizer, frames), np.asarray(recognizer.model.self_loop)
    known = count_states(scores.yardstick.emissions, frames[:1])  # type: ignore[arg-type]
    if not tree.num_states == known == len(self_loop):
        raise InputError(
            f"the tree has {tree.num_states} states, but the emissions have {known} "
            f"and self_loop has {len(self_loop)}"
        )

    unit = float(np.median(scores.yardstick.units(scores.chunk(0))))

    def search(transcript: TranscriptGraph, width: int) -> _Path:
        loops = np.append(self_loop, [0.5]).astype(np.float32)
        found = best_path(scores.block, len(frames), transcript.graph, loops, width, _BEAM * unit)
        if found is None:
            raise InputError("the model gives every path through its transcript zero probability")
        other = transcript.word_index[found.nodes] == OTHER_SPEECH
        fits = scores.fits(np.where(other, 0, transcript.graph.states[found.nodes]))
        return _Path(transcript, found.nodes, found.score, np.where(other, np.nan, fits))

    graph = with_gaps.graph
    in_nats = {name: unit * getattr(graph, name) for name in ("initial", "advance", "jump")}
    with_gaps, size = with_gaps._replace(graph=graph._replace(**in_nats)), len(graph.states)
    path = search(with_gaps, _NARROW if size > _USUAL else _USUAL)
    # A gap needs room for the words that it seems to hold, and words that nobody said need more.
    if size > _USUAL and misfit(path.fits):
        path = search(with_gaps, _WIDE)
    elif size > _USUAL and OTHER_SPEECH in with_gaps.word_index[path.nodes]:
        path = search(with_gaps, _USUAL)
    words = with_gaps.word_index[path.nodes]
    if OTHER_SPEECH in words and (
        mean_fit(path.fits) < _LEAST_PART_FIT or np.sum(words >= 0) < _LEAST_PART_FRAMES
    ):
        path = search(transcript_graph(example.words, lexicon, tree), _WIDE)
    return _timed(recognizer, example, path, heard)


def _timed(recognizer: Recognizer, example: Example, path: _Path, heard: np.ndarray) -> Alignment:
    """Puts the long pauses back, as silence."""
    transcript, nodes, score, fits = path
    word_index, phones = transcript.word_index[nodes], transcript.contexts[nodes, PHONE]
    edges = _edges(example, recognizer.front_end)
    duration = float(edges[-1])

    def seconds(start: int, end: int) -> tuple[float, float]:
        return float(edges[heard[start]]), float(edges[heard[end - 1] + 1])

    runs = _runs(np.diff(word_index, prepend=-3))
    said = [span for span in runs if word_index[span[0]] >= 0]
    other = [span for span in runs if word_index[span[0]] == OTHER_SPEECH]
    gaps = tuple(seconds(a, b) for a, b in other if said[0][0] < a < said[-1][0])
    begins = np.isin(np.arange(len(nodes)), phone_starts(transcript, nodes))
    spoken = [span for span in _runs(begins) if phones[span[0]]]
    levels = onsets.levels(example.features, recognizer.front_end)[heard]
    faint = onsets.inaudible(levels, word_index, said, spoken)

    def audible(start: int, end: int) -> tuple[float, float]:
        kept = start + np.flatnonzero(~faint[start:end])
        return seconds(kept[0], kept[-1] + 1)

    segments, now = [], 0.0
    for start, end in spoken:
        first, last = audible(start, end)
        segments += [Segment(transcript.phones[0], now, first)] * (first > now)
        segments.append(Segment(transcript.phones[phones[start]], first, now := last))
    segments += [Segment(transcript.phones[0], now, duration)] * (duration > now)

    silence = recognizer.tree.triphone(0, 0, 0, 0)
    states = np.full(example.num_frames, silence[len(silence) // 2], np.int32)
    ours = word_index != OTHER_SPEECH
    states[heard[ours]] = transcript.graph.states[nodes[ours]]
    worst = max(gaps, key=lambda gap: gap[1] - gap[0], default=None)
    if wrong := misfit(fits):
        worst = (0, duration) if wrong == (0, len(fits)) else seconds(*wrong)
    return Alignment(
        example.id,
        duration,
        tuple(Segment(example.words[word_index[a]], *audible(a, b)) for a, b in said),
        tuple(segments),
        states,
        score,
        fit=mean_fit(fits),
        word_fits=tuple(mean_fit(fits[start:end]) for start, end in said),
        misfit=worst,
        covered=seconds(said[0][0], said[-1][1]) if len(other) > len(gaps) else None,
        gaps=gaps,
    )


def _edges(example: Example, front_end: FrontEnd) -> Float[np.ndarray, " frames+1"]:
    """The seconds at which each frame's sound begins, and at which the last one's ends."""
    edges = np.arange(example.num_frames + 1) / example.frames_per_second + front_end.lag
    edges[0], edges[-1] = 0, example.duration or edges[-1] + front_end.lag
    return edges.round(6)


def _runs(begins: np.ndarray) -> list[tuple[int, int]]:
    starts = np.flatnonzero(begins).tolist()
    return list(zip(starts, [*starts[1:], len(begins)], strict=True))
