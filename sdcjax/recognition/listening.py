"""Results with times and confidences: of whole utterances, and of samples as they arrive."""

import functools
import logging
import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike

from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.features.network import SPACING, LiveNetwork
from sdcjax.features.streaming import FeatureStream
from sdcjax.recognition import decoder
from sdcjax.recognition.blocks import on_device, score_blocks
from sdcjax.recognition.confidence import phones_of
from sdcjax.recognition.decoder import DEFAULT_BEAM, DEFAULT_MAX_ACTIVE, Decoder
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.recognition.results import Reader, Result

logger = logging.getLogger(__name__)

_LEAST_STEP, _DENSE_FRAME_RATE = 3, 90
END_PAUSE, UNFINISHED_PAUSE = 0.55, 1.5
"""Seconds of pause that end an utterance: after a whole sentence, and after a part of one."""
QUIET = 0.3
"""Before any word, so many seconds of plain silence make the search forget what it has heard."""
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
    """Like `decode`, with times, confidences and slots.

    An utterance below `min_confidence` is rejected. By default that is 0.33 under a grammar, and
    otherwise nothing is rejected.
    """
    search = Decoder(recognizer, None, beam, max_active, fits=True)
    reader, numbers = Reader(recognizer, search.network, min_confidence), []
    score = functools.partial(score_blocks, on_device(recognizer.model.emissions))

    def heard() -> Iterable[np.ndarray]:
        for frames, places in decoder.audible(recognizer, features):
            numbers.append(places)
            yield frames

    found = decoder.in_tasks(lambda task: search.run(task, score), heard())
    return [reader.read(path, numbers[index].tolist()) for index, (path,) in enumerate(found)]


def hold_of(recognizer: Recognizer) -> int:
    """The frames of a stream that one score serves. At 100 a second, every other one is enough."""
    if isinstance(recognizer.network, LiveNetwork):
        return SPACING
    return 2 if recognizer.front_end.frame_rate > _DENSE_FRAME_RATE else 1


def step_of(recognizer: Recognizer) -> int:
    """The frames between two looks at whether the utterance has ended."""
    return hold_of(recognizer) * math.ceil(_LEAST_STEP / hold_of(recognizer))


class Listener:
    """Finds and recognises the utterances in samples that arrive in pieces, in constant memory.

        listener = Listener(recognizer)
        for samples in microphone:
            for result in listener.feed(samples):
                print(result.text, result.slots)

    The results do not depend on how the samples were cut. Their times count from the first sample.
    The arguments are those of `recognize`.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        min_confidence: float | None = None,
        beam: float = DEFAULT_BEAM,
        max_active: int = DEFAULT_MAX_ACTIVE,
    ) -> None:
        front_end, ready = recognizer.front_end, Decoder(recognizer, None, beam, max_active, True)
        parts = recognizer.network, recognizer.transform, recognizer.splice
        self._stream, self._rate = FeatureStream(front_end, *parts), front_end.frame_rate
        if front_end.subtract_mean:
            logger.warning(
                "This model subtracts each utterance's mean, which a stream can only estimate. "
                "Expect more errors than from one that was trained with --live."
            )
        self._search = ready.search(look_ahead=False)
        self._reader = Reader(recognizer, ready.network, min_confidence)
        self._emissions = on_device(recognizer.model.emissions)
        self._judge, self._silence = ready.judge, np.argmin(phones_of(recognizer.tree))
        self._hold, self._step = hold_of(recognizer), step_of(recognizer)
        self._waiting: list[np.ndarray] = []
        self._start = self._now = self._quiet = 0

    def feed(self, samples: Real[np.ndarray, " samples"]) -> list[Result]:
        """The utterances that these samples end. They are floats in [-1, 1], or signed integers."""
        return self._hear(self._stream.feed(samples), last=False)

    def partial(self) -> Result:
        """The words that the present utterance has so far. They may still change."""
        return self._reader.read(self._search.best(), range(self._start, self._now), final=False)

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
            self._search.advance(scores, fit)
            self._now += len(taken)
            self._quiet = (self._quiet + step) * (fit[0, self._silence] == 0)
            results += self._end() if self._has_ended() else []
        return results

    def _has_ended(self) -> bool:
        path = self._search.best()
        pause = path.pause / self._rate
        if self._now - self._start >= LONGEST * self._rate or path.score == -math.inf:
            return True
        if not path.words:
            return min(pause, self._quiet / self._rate) >= QUIET
        if pause < END_PAUSE or pause >= UNFINISHED_PAUSE:
            return pause >= END_PAUSE
        whole = self._search.best(complete=True)
        return bool(whole.words) and whole.score > path.score - FINISHED

    def _end(self) -> list[Result]:
        (path,), frames = self._search.paths(), range(self._start, self._now)
        self._start = self._now
        return [self._reader.read(path, frames)] if path.words else []
