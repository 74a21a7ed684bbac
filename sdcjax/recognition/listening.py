"""Results with times and confidences: of whole utterances, and of samples as they arrive."""

import functools
import logging
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike

from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.features.network import SPACING, LiveNetwork
from sdcjax.features.streaming import FeatureStream
from sdcjax.recognition import decoder
from sdcjax.recognition.blocks import on_device, score_blocks
from sdcjax.recognition.confidence import phones_of
from sdcjax.recognition.decoder import DEFAULT_BEAM, DEFAULT_MAX_ACTIVE, Decoder
from sdcjax.recognition.paths import Path, Scores
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.recognition.results import Reader, Result
from sdcjax.recognition.rivals import Rivals
from sdcjax.recognition.vocabulary import with_rules

logger = logging.getLogger(__name__)

_LEAST_STEP, _DENSE_FRAME_RATE = 3, 90
END_PAUSE = 0.55
"""Seconds of pause that end an utterance after a whole sentence."""
UNFINISHED_PAUSE = 0.95
"""After a part of one, it takes so many more."""
SHORT_PAUSE, NEW_SENTENCE = 0.2, 20.0
"""After a whole command and so many seconds of pause, another may begin, for so many nats."""
QUIET = 0.3
"""Before any word, so many seconds of plain silence make the search forget what it has heard."""
TALK_MEMORY = 2.0
"""Talk that was no command counts against the next utterance, and fades in so many seconds."""
LONGEST = 30.0
"""No utterance lasts more seconds, so memory is bounded."""
FINISHED = 50.0
"""A sentence is whole if ending it costs fewer nats than this."""


def recognize(
    recognizer: Recognizer,
    features: Iterable[ArrayLike],
    min_confidence: float | None = None,
    beam: float = DEFAULT_BEAM,
    max_active: int = DEFAULT_MAX_ACTIVE,
) -> list[Result]:
    """Like `decode`, with times, confidences and what a grammar's tags matched.

    An utterance below `min_confidence` is rejected. By default that is 0.5 under a grammar or
    phrases, and otherwise nothing is rejected.
    """
    search = Decoder(recognizer, None, beam, max_active, fits=True)
    reader, numbers = Reader(recognizer, search.network, min_confidence), []
    score = functools.partial(score_blocks, on_device(recognizer.model.emissions))
    rivals = Rivals(recognizer)

    def heard() -> Iterable[np.ndarray]:
        for frames, places in decoder.audible(recognizer, features):
            numbers.append(places)
            yield frames

    def run(task: list[np.ndarray]) -> list[Path]:
        pairs = zip(search.run(task, score), task, strict=True)
        return [rivals.tried(path, frames, score) for (path,), frames in pairs]

    found = decoder.in_tasks(run, heard())
    return [reader.read(path, numbers[index].tolist()) for index, path in enumerate(found)]


def hold_of(recognizer: Recognizer) -> int:
    """The frames of a stream that one score serves. At 100 a second, every other one is enough."""
    if isinstance(recognizer.network, LiveNetwork):
        return SPACING
    return 2 if recognizer.front_end.frame_rate > _DENSE_FRAME_RATE else 1


def step_of(recognizer: Recognizer) -> int:
    """The frames between two looks at whether the utterance has ended."""
    return hold_of(recognizer) * math.ceil(_LEAST_STEP / hold_of(recognizer))


def fading_of(recognizer: Recognizer) -> float:
    """The share of earlier talk that is still remembered after a step."""
    return math.exp(-step_of(recognizer) / recognizer.front_end.frame_rate / TALK_MEMORY)


def checked_pause(pause: float) -> float:
    if not 0 < pause <= LONGEST:
        raise InputError(f"pause must be above 0 and at most {LONGEST:g} seconds, not {pause}")
    return pause


class _Held(NamedTuple):
    """A command that was whole at a short pause. It may go on, or another may follow."""

    result: Result
    frame: int
    score: float
    """What the search for the next command starts with."""
    talk: float
    """And the talk that went before that."""


class Listener:
    """Finds and recognises the utterances in samples that arrive in pieces, in constant memory.

        listener = Listener(recognizer)
        for samples in microphone:
            for result in listener.feed(samples):
                print(result.text, result.slots)

    The results do not depend on how the samples were cut. Their times count from the first sample.
    `pause` is the seconds that end an utterance, and `rules` are as in `set_rules`. The other
    arguments are those of `recognize`.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        min_confidence: float | None = None,
        beam: float = DEFAULT_BEAM,
        max_active: int = DEFAULT_MAX_ACTIVE,
        pause: float = END_PAUSE,
        rules: Iterable[str] | None = None,
    ) -> None:
        front_end, ready = recognizer.front_end, Decoder(recognizer, None, beam, max_active, True)
        self._recognizer, self._limits = recognizer, (beam, max_active)
        self._pause = checked_pause(pause)
        parts = recognizer.network, recognizer.transform, recognizer.splice
        self._stream, self._rate = FeatureStream(front_end, *parts), front_end.frame_rate
        if front_end.subtract_mean:
            logger.warning(
                "This model subtracts each utterance's mean, which a stream can only estimate. "
                "Expect more errors than from one that was trained with --live."
            )
        self._reader = Reader(recognizer, ready.network, min_confidence)
        self._emissions, self._rivals = on_device(recognizer.model.emissions), Rivals(recognizer)
        self._judge, self._silence = ready.judge, np.argmin(phones_of(recognizer.tree))
        self._hold, self._step = hold_of(recognizer), step_of(recognizer)
        self._waiting: list[np.ndarray] = []
        self._heard: list[np.ndarray] = []
        self._start = self._now = self._quiet = 0
        self._fading, self._talk, self._before = fading_of(recognizer), 0.0, 0.0
        self.set_rules(rules)

    def set_rules(self, rules: Iterable[str] | None) -> None:
        """From now on, listens only for these public rules of the grammar. None stands for all.

        An utterance that has begun is heard under the new rules.
        """
        chosen = with_rules(self._recognizer, rules)
        ready = Decoder(chosen, None, *self._limits, judge=self._judge)
        self._search, self._next = (ready.search(stream=True) for _ in range(2))
        self._waiting, self._heard, self._now = self._heard + self._waiting, [], self._start
        self._talk = self._before
        self._held: _Held | None = None

    def feed(self, samples: Real[np.ndarray, " samples"]) -> list[Result]:
        """The utterances that these samples end. They are floats in [-1, 1], or signed integers."""
        return self._hear(self._stream.feed(samples), last=False)

    def partial(self) -> Result:
        """The words that the present utterance has so far. They may still change."""
        path, follows = self._best()
        return self._read(path, follows, final=False)

    def finish(self) -> list[Result]:
        """What is left when the recording ends."""
        return self._hear(self._stream.finish(), last=True) + self._end()

    def _hear(self, frames: np.ndarray, last: bool) -> list[Result]:
        self._waiting += list(frames)
        results, step = [], self._step
        while len(self._waiting) >= step or (last and self._waiting):
            taken, self._waiting[:step] = self._waiting[:step], []
            block = np.resize(taken, (step, len(taken[0])))[:: self._hold]
            judged = self._judge(np.asarray(state_log_likelihoods(self._emissions, block)))
            scores, fit = (np.asarray(x).repeat(self._hold, axis=0)[: len(taken)] for x in judged)
            for search in (self._search, self._next) if self._held else (self._search,):
                search.advance(scores, fit)
            self._now, self._heard = self._now + len(taken), self._heard + taken
            self._quiet = (self._quiet + step) * (fit[0, self._silence] == 0)
            self._talk = self._fading * self._talk + step * float(fit[0, self._silence])
            results += self._decide()
        return results

    def _best(self, complete: bool = False) -> tuple[Path, bool]:
        """The best path, and whether it is a new sentence that follows the held one."""
        path = self._search.best(complete=complete)
        if self._held:
            new = self._next.best(complete=complete)
            if (score := new.score + self._held.score) > path.score:
                return new._replace(score=score), True
        return path, False

    def _read(self, path: Path, follows: bool, final: bool = True) -> Result:
        held = self._held if follows else None
        start, before = (held.frame, held.talk) if held else (self._start, self._before)
        if final:
            path = self._rivals.tried(path, np.arange(start, self._now), self._scored_again)
        return self._judged(path._replace(before=before), range(start, self._now), final)

    def _scored_again(self, frames: np.ndarray) -> Iterator[Scores]:
        rows = [self._heard[n - n % self._hold] for n in frames - self._start]
        return score_blocks(self._emissions, np.array(rows))

    def _judged(self, path: Path, frames: range, final: bool) -> Result:
        result = self._reader.read(path, frames, final)
        self._talk *= 1 - final * result.confidence
        return result

    def _decide(self) -> list[Result]:
        path, _ = self._best()
        pause = path.pause / self._rate
        if self._now - self._start >= LONGEST * self._rate or path.score == -math.inf:
            return self._end()
        if not path.words:
            return self._end() if min(pause, self._quiet / self._rate) >= QUIET else []
        if pause >= self._pause + UNFINISHED_PAUSE - 1e-6:
            return self._end()
        fresh = not self._held or self._held.frame <= self._now - path.pause
        fresh &= self._reader.closed and pause >= SHORT_PAUSE
        if pause < self._pause and not fresh:
            return []
        whole, follows = self._best(complete=True)
        if not whole.words or whole.score <= path.score - FINISHED:
            return []
        return self._end() if pause >= self._pause else self._hold_back(whole, follows)

    def _hold_back(self, whole: Path, follows: bool) -> list[Result]:
        """Holds the `whole` sentence back, and gives the one before it, if any."""
        result, score, before = self._read(whole, follows), whole.score, []
        if follows and self._held:
            before, score = [self._held.result], score - self._held.score
            self._search, self._next = self._next, self._search
            self._begin(self._held.frame, self._held.talk)
        self._next.reset()
        self._held = _Held(result, self._now, score - NEW_SENTENCE, self._talk)
        return before

    def _end(self) -> list[Result]:
        path, follows = self._best(complete=True)
        if path.score == -math.inf:
            path, follows = self._best()
            path = path._replace(score=-math.inf)
        results = [self._held.result] if self._held and (follows or not path.words) else []
        results += [self._read(path, follows)] if path.words else []
        self._search.reset()
        self._held = None
        self._begin(self._now, self._talk)
        return results

    def _begin(self, frame: int, before: float) -> None:
        self._before = before
        self._heard, self._start = self._heard[frame - self._start :], frame
