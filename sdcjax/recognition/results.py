"""What was heard in an utterance: its words with times and confidences, and a grammar's slots."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from sdcjax.errors import InputError
from sdcjax.features.network import LiveNetwork
from sdcjax.language.automaton import word_automaton
from sdcjax.language.meanings import Match, matches
from sdcjax.language.search_network import SearchNetwork
from sdcjax.recognition import confidence
from sdcjax.recognition.paths import Path
from sdcjax.recognition.recognizer import Recognizer

COMMAND_MIN_CONFIDENCE = 0.5
"""Under a grammar or phrases, an utterance must be more likely right than wrong."""
EDGE = 0.04
"""Beside a pause, a word's first or last state takes about so many seconds of it."""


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
    rule: str = ""
    """The public rule that it matched."""
    matches: tuple[Match, ...] = ()
    """Each filling of a tag, in order."""

    @property
    def text(self) -> str:
        return " ".join(each.word for each in self.words)

    def to_json(self) -> dict[str, Any]:
        """What `decode --json` and `listen` print."""
        lists = {name: [x._asdict() for x in getattr(self, name)] for name in ("words", "matches")}
        return {"text": self.text, **dataclasses.asdict(self), **lists}


class Reader:
    """Makes results of the paths through a recogniser's network."""

    def __init__(
        self, recognizer: Recognizer, network: SearchNetwork, min_confidence: float | None = None
    ) -> None:
        closed, automaton = (
            recognizer.language_model.is_closed,
            word_automaton(recognizer.language_model),
        )
        if min_confidence is None:
            min_confidence = COMMAND_MIN_CONFIDENCE * closed
        if not 0 <= min_confidence <= 1:
            raise InputError(f"min_confidence must be from 0 to 1, not {min_confidence}")
        self.network, self.min_confidence = network, min_confidence
        self.rate, self.lag = recognizer.front_end.frame_rate, recognizer.front_end.lag
        self.slots, self.roles, self.lexicon = automaton.slots, automaton.roles, recognizer.lexicon
        self.closed, self.edge = closed, round(EDGE * self.rate)
        live = isinstance(recognizer.network, LiveNetwork)
        commands = confidence.CLOSED_LIVE if live else confidence.CLOSED
        self.calibration = recognizer.calibration or (commands if closed else confidence.OPEN)

    def phones(self, word: int) -> int:
        """Of the shortest pronunciation of the network's `word`."""
        return min(map(len, self.lexicon.pronounce(self.network.words[word])), default=0)

    def read(self, path: Path, frames: Sequence[int], final: bool = True) -> Result:
        """`frames` numbers its frames in the recording. Only a `final` result is rejected."""
        if not path.words:
            return Result()
        odds = [
            self.calibration.of_word(span, self.phones(span.word), not at)
            for at, span in enumerate(path.words)
        ]
        times = [self._times(path, at, frames) for at in range(len(odds))]
        unfinished = final and self.network.closed and path.score == -math.inf
        sure = 0.0 if unfinished else self.calibration.of_sentence(path, odds, self.closed)
        result = Result((), round(sure, 3), times[0][0], times[-1][1])
        if unfinished or (final and sure < self.min_confidence):
            return result
        said, tags, roles = (
            [table[span.word] for span in path.words]
            for table in (self.network.words, self.slots, self.roles)
        )
        filled: Any = matches(said, tags, roles)  # type: ignore[arg-type]
        return dataclasses.replace(
            result,
            words=tuple(
                Word(str(w), *t, round(p, 3)) for w, t, p in zip(said, times, odds, strict=True)
            ),
            slots={x.name: " ".join(y.text for y in filled if y.name == x.name) for x in filled},
            rule=self.roles[path.words[0].word].rule,
            matches=filled,
        )

    def _times(self, path: Path, at: int, frames: Sequence[int]) -> tuple[float, float]:
        start, end = path.words[at].start, path.words[at].end
        edge, later = min(self.edge, (end - start) // 3), path.words[at + 1 : at + 2]
        start += edge * (start > (path.words[at - 1].end if at else 0))
        end -= edge * (later[0].start > end if later else path.pause > 0)
        first, last = (int(x) / self.rate + self.lag for x in (frames[start], frames[end - 1] + 1))
        # They are rounded as on a device.
        return math.floor(1000 * first + 0.500001) / 1000, math.floor(1000 * last + 0.500001) / 1000
