"""What a corpus says about one utterance, before any audio is read."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from sdcjax.names import named


@named("PhoneLabel")
class PhoneLabel(NamedTuple):
    """A phone and its times, in seconds from the start of the utterance."""

    phone: str
    start: float
    end: float


@dataclasses.dataclass(frozen=True)
class Utterance:
    """A transcript and where its speech is.

    Attributes:
        path: An audio or feature file.
        start: Where in the file the utterance begins, in seconds.
        end: Where it ends; `None` is the end of the file.
        phones: Phone labels, if the corpus has them.
        offset: The byte at which its matrix begins, if `path` is a Kaldi archive.
        channel: Counted from 0. `None` mixes all channels down.
        recording: The corpus's name for the file, if the utterance is a segment of it.
        frames_per_second: The rate of ready-made features, if the corpus gives it.
        session: Tells apart a speaker's sittings, such as LibriSpeech's chapters.
    """

    id: str
    speaker: str
    words: tuple[str, ...]
    path: Path
    start: float = 0.0
    end: float | None = None
    phones: tuple[PhoneLabel, ...] | None = None
    offset: int | None = None
    channel: int | None = None
    recording: str | None = None
    frames_per_second: float | None = dataclasses.field(default=None, metadata={"in_keys": bool})
    session: str = dataclasses.field(default="", metadata={"in_keys": bool})
