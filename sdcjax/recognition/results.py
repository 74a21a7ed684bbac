"""What was heard in an utterance: its words with times and confidences, and a grammar's slots."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from sdcjax.errors import InputError
from sdcjax.language.grammar import Grammar
from sdcjax.language.search_network import SearchNetwork
from sdcjax.recognition import confidence
from sdcjax.recognition.paths import Path
from sdcjax.recognition.recognizer import Recognizer

GRAMMAR_MIN_CONFIDENCE = 0.33
"""From `experiments.calibrate`: at this, one in 200 other sounds is taken for a command."""


class Word(NamedTuple):
    """Times are in seconds."""

    word: str
    start: float
    end: float
    confidence: float


@dataclasses.dataclass(frozen=True)
class Result:
    """One utterance. If it is rejected it keeps its confidence and times, but has no words."""

    words: tuple[Word, ...] = ()
    confidence: float = 0.0
    """The probability that all the words are right."""
    start: float = 0.0
    end: float = 0.0
    slots: dict[str, str] = dataclasses.field(default_factory=dict)
    """For each tag of the grammar, the words that it matched."""

    @property
    def text(self) -> str:
        return " ".join(each.word for each in self.words)

    def to_json(self) -> dict[str, Any]:
        """What `decode --json` and `listen` print."""
        words = [each._asdict() for each in self.words]
        return {"text": self.text, **dataclasses.asdict(self), "words": words}


class Reader:
    """Makes results of the paths through a recogniser's network."""

    def __init__(
        self, recognizer: Recognizer, network: SearchNetwork, min_confidence: float | None = None
    ) -> None:
        grammar = isinstance(recognizer.language_model, Grammar)
        if min_confidence is None:
            min_confidence = GRAMMAR_MIN_CONFIDENCE * grammar
        if not 0 <= min_confidence <= 1:
            raise InputError(f"min_confidence must be from 0 to 1, not {min_confidence}")
        self.network, self.min_confidence = network, min_confidence
        self.rate, self.lag = recognizer.front_end.frame_rate, recognizer.front_end.lag
        closed = recognizer.language_model.is_closed
        self.calibration = recognizer.calibration or (confidence.OPEN, confidence.CLOSED)[closed]

    def read(self, path: Path, frames: Sequence[int], final: bool = True) -> Result:
        """`frames` numbers its frames in the recording. Only a `final` result is rejected."""
        if not path.words:
            return Result()
        words, slots = [], dict[str, list[str]]()
        for span in path.words:
            start, end = (
                int(x) / self.rate + self.lag
                for x in (frames[span.start], frames[span.end - 1] + 1)
            )
            times = (
                math.floor(1000 * x + 0.500001) / 1000 for x in (start, end)
            )  # As a device rounds.
            numbers = *times, round(self.calibration.of_word(span), 3)
            words.append(Word(self.network.words[span.word], *numbers))
            for slot in self.network.slots[span.word]:
                slots.setdefault(slot, []).append(words[-1].word)
        unfinished = final and self.network.closed and path.score == float("-inf")
        sure = 0.0 if unfinished else round(self.calibration.of_sentence(path), 3)
        result = Result((), sure, words[0].start, words[-1].end)
        if unfinished or (final and sure < self.min_confidence):
            return result
        filled = {slot: " ".join(said) for slot, said in slots.items()}
        return dataclasses.replace(result, words=tuple(words), slots=filled)
