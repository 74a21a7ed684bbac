"""A recording's transcript in a file of its own: plain text, timed labels or a TextGrid."""

import contextlib
import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

from sdcjax.corpus._matrices import holds_features
from sdcjax.corpus._textgrid import Label, read_speakers
from sdcjax.corpus._times import TIME, seconds
from sdcjax.corpus.audio import read_sample_rate, read_seconds
from sdcjax.errors import InputError
from sdcjax.text import numbered_lines, split_words

SUFFIXES = (".lab", ".txt", ".textgrid", ".wrd")

_TIMED = re.compile(rf"\[?({TIME})(?:\s*(?:-->|[-;])\s*|\s+|,\s*)({TIME})\]?(?:[\s,;:]+(.*))?")
_FRACTION = r"(?<![\w.])\d[\d:]{0,8}[.,]\d+"
_TWO_TIMES = re.compile(rf"{_FRACTION}(\s*(-->|[,;])\s*|\s+){_FRACTION}")
_NO_LABEL = re.compile(
    r"\\\t.*|#!MLF!#|\".*\.(lab|rec)\"|\.|\"?(start|begin)\w*\W.*(end|stop).*", re.I
)
"""Audacity's frequency range, the frame of HTK's master label file, or a header."""
_SILENCES = {"", "sil", "sp", "h#", "pau", "epi"}
_HTK_UNIT = 1e-7
# Timed words further apart than this are separate utterances, which get a margin of silence.
_PAUSE_SECONDS, _MARGIN_SECONDS = 1.0, 0.25


class Passage(NamedTuple):
    """An utterance of a recording. By default it is all of it, from a speaker without a name."""

    words: tuple[str, ...]
    start: float = 0.0
    end: float | None = None
    speaker: str = ""


def read_passages(path: Path, speech: Path) -> list[Passage]:
    """What `path` says of the recording `speech`."""
    if path.suffix.lower() == ".textgrid":
        speakers = read_speakers(path)
    else:
        lines = numbered_lines(path)
        labels = _timed_labels(path, lines, speech)
        if labels is None:
            return [Passage(split_words(" ".join(line for _, line in lines)))]
        speakers = {"": labels}
    duration = _duration(speech)
    passages = [
        passage._replace(speaker=speaker)
        for speaker, labels in speakers.items()
        for passage in _passages(labels, duration)
    ]
    return sorted(passages, key=lambda passage: passage.start) or [Passage(())]


def _passages(labels: list[Label], duration: float) -> list[Passage]:
    """Timed phrases are an utterance each. Timed words are joined, up to a long pause."""
    labels = sorted(labels, key=lambda label: label.start)

    def words(labels: list[Label]) -> tuple[str, ...]:
        return split_words(" ".join(t for _, _, t in labels if t.lower() not in _SILENCES))

    if any(label.start == label.end and words([label]) for label in labels):
        return [Passage(words(labels))]  # Points do not say where the speech ends.
    if any(len(words([label])) > 1 for label in labels):
        spans = [(words([label]), label.start, label.end) for label in labels]
    else:
        runs: list[list[Label]] = []
        for label in labels:
            if not runs or label.start - runs[-1][-1].end > _PAUSE_SECONDS:
                runs.append([])
            runs[-1].append(label)
        spans = [
            (
                words(run),
                run[0].start - _MARGIN_SECONDS if run[0].start > _PAUSE_SECONDS else 0.0,
                min(end + _MARGIN_SECONDS, max(end, duration))
                if abs(duration - (end := run[-1].end)) > _PAUSE_SECONDS
                else duration,
            )
            for run in runs
        ]
    return [
        Passage(said, start, None if end == duration or abs(end - duration) < 0.02 else end)
        for said, start, end in spans
        if said
    ]


def _timed_labels(path: Path, lines: list[tuple[int, str]], speech: Path) -> list[Label] | None:
    """Lines of `START END LABEL` with their times in seconds, or None if the lines are words."""
    texts = [line for _, line in lines]
    if "#" in texts[:10]:  # xwaves and Festival: a header, then `END COLOUR LABEL`.
        rows = [re.fullmatch(rf"({TIME})\s+-?\d+(.*)", t) for t in texts[texts.index("#") + 1 :]]
        if (marks := [(seconds(row[1]), row[2].strip()) for row in rows if row]) and all(rows):
            pairs = itertools.pairwise([(0.0, ""), *marks])
            return [Label(start, end, text) for (start, _), (end, text) in pairs]
    # A spreadsheet may have quoted every cell.
    lines = [(n, line.replace('"', "")) for n, line in lines if not _NO_LABEL.fullmatch(line)]
    matches = [_TIMED.fullmatch(line) for _, line in lines]
    timed = [match for match in matches if match]
    labels = [Label(seconds(m[1]), seconds(m[2]), (m[3] or "").strip()) for m in timed]
    whole_numbers = all((match[1] + match[2]).isdigit() for match in timed)
    if len(timed) == len(lines) > 0 and all(a <= b < math.inf for a, b, _ in labels):
        if not whole_numbers:
            return labels
        tabbed = all("\t" in match[0] for match in timed)
        return _in_seconds(labels, speech) if tabbed or _are_times(labels) else None
    suspects = [(number, line) for number, line in lines if _TWO_TIMES.search(line)]
    if (suspects and 4 * len(suspects) >= len(lines)) or (
        2 * len(timed) > len(lines) > 1 and max(label.end for label in labels) >= 10_000
    ):
        odd = (n for (n, _), m in zip(lines, matches, strict=True) if not m)
        raise InputError(
            f"{path}:{next(odd, lines[0][0])}: the transcript seems to hold times, but its lines "
            "are not all 'START END LABEL' with the end after the start"
        )
    return None


def _are_times(labels: list[Label]) -> bool:
    """Tells `0 46797 She had` from a spoken `1 2 3`, or `1990 2000 were good years`."""
    start, end, text = labels[0]
    if len(labels) == 1:
        return bool(text) and end - start >= (1000 if start else 100)
    in_order = all(a.start <= b.start for a, b in itertools.pairwise(labels))
    spoken = all(not label.text or label.text.replace(" ", "").isdigit() for label in labels)
    return in_order and (labels[-1].end >= 1000 or not spoken)


def _in_seconds(labels: list[Label], speech: Path) -> list[Label]:
    """Whole numbers are TIMIT's samples or HTK's 100 ns, whichever fits in the recording."""
    last, longest = max(label.end for label in labels), _duration(speech) + 0.5
    if longest == math.inf or last <= 1000 * longest:
        # Seconds, frames or milliseconds cannot be told apart, so only the order counts.
        unit, scored = 0.0, last >= 100_000
    else:
        rate = read_sample_rate(speech)
        unit, scored = (1 / rate, False) if last <= rate * longest else (_HTK_UNIT, True)
    # HTK may put a score and further levels after the label.
    level = re.compile(r"\s+-?\d+\.\d+.*" if scored else r"$")
    return [Label(start * unit, end * unit, level.sub("", text)) for start, end, text in labels]


def _duration(speech: Path) -> float:
    if not holds_features(speech):
        with contextlib.suppress(InputError):  # `load_examples` reports it by name.
            return read_seconds(speech)
    return math.inf
