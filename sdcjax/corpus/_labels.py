"""A recording's transcript in a file of its own: plain text, timed labels or a TextGrid."""

import contextlib
import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdcjax.corpus._matrices import holds_features
from sdcjax.corpus._textgrid import Label, is_pause, read_speakers
from sdcjax.corpus._times import TIME, seconds
from sdcjax.corpus.audio import read_sample_rate, read_seconds, read_stored
from sdcjax.errors import InputError
from sdcjax.text import numbered_lines, split_words

SUFFIXES = (".lab", ".txt", ".textgrid", ".wrd")

_TIMED = re.compile(
    rf"[\[(]?(-(?=0))?({TIME})s?(?:\s*(?:-*>|[-–;|])\s*|\s+|,\s*)({TIME})s?[\])]?(?:[\s,;:|]+(.*))?"
)
_STAMP = re.compile(r"(?<![\w.:,])(?:\d{1,9}:){0,2}\d{1,9}(?:\.\d+|:\d\d|,(?!\d{3}\b)\d+)(?!,\d)")
"""A number that is more likely a time than `12` or `1,000` is."""
_FRACTION = r"(?<![\w.])\d[\d:]{0,8}[.,]\d+"
_TWO_TIMES = re.compile(rf"{_FRACTION}(\s*(-->|[,;])\s*|\s+){_FRACTION}")
_SAMPLES_LAST = re.compile(r"(?<![^\s,;])(\d{1,18})[\s,;]\s*(\d{4,18})$")
_NO_LABEL = re.compile(
    r"\\\t.*|#.*|\".*\.(lab|rec)\"|\.|\"?(start|begin|onset|[tx]min)\w*\W.*(end|stop|offset|max).*",
    re.IGNORECASE,
)
"""Audacity's frequency range, a comment, the frame of HTK's master label file, or a header."""
_SCORED = re.compile(r"(.*?)(?:(?<![\s,;|])[\s,;|]++[-+]?\d+\.\d+(?!\S)\s*(.*))?")
_VOWEL = re.compile(r"(a[aehowxy]|axr|e[hry]|i[hxy]|o[wy]|u[hwx])[012]?", re.IGNORECASE)
_HTK_UNIT = 1e-7
# Timed words further apart than this are separate utterances, which get a margin of silence.
_PAUSE_SECONDS, _MARGIN_SECONDS = 1.0, 0.25


class Passage(NamedTuple):
    """An utterance of a recording. By default it is all of it, from a speaker without a name."""

    words: tuple[str, ...]
    start: float = 0.0
    end: float | None = None
    speaker: str = ""
    channel: int | None = None


def read_passages(path: Path, speech: Path) -> list[Passage]:
    """What `path` says of the recording `speech`."""
    lines = [] if (grid := path.suffix.lower() == ".textgrid") else numbered_lines(path)
    if grid or any("ooTextFile" in line for _, line in lines[:1]):
        speakers = read_speakers(path)
    else:
        labels = _timed_labels(path, lines, speech)
        if labels is None:
            return [Passage(_without_id(" ".join(line for _, line in lines), speech.stem))]
        speakers = {"": labels}
    if any(map(_are_phones, speakers.values())):
        raise InputError(
            f"{path}: its labels are phones, not words; put the words in {speech.stem}.txt, or "
            "name them in a manifest"
        )
    duration, channels = _duration(speech), _channels(speakers, speech)
    passages = [
        passage._replace(speaker=speaker, channel=channels.get(speaker))
        for speaker, labels in speakers.items()
        for passage in _passages(labels, duration)
    ]
    return sorted(passages, key=lambda passage: passage.start) or [Passage(())]


def _are_phones(labels: list[Label]) -> bool:
    """Short names for sounds that are briefer than words; ARPAbet's vowels give them away early."""
    spoken = [label for label in labels if not is_pause(label.text)]
    if len(spoken) < 2 or any(len(label.text) > 3 for label in spoken):
        return False
    mean = np.mean([label.end - label.start for label in spoken])
    arpabet = any(_VOWEL.fullmatch(label.text) for label in spoken)
    return bool(0 < mean < 0.2 if arpabet else 0 < mean < 0.12 and len(spoken) > 5)


def _channels(speakers: dict[str, list[Label]], speech: Path) -> dict[str, int]:
    """Each speaker's own channel, if a stereo recording has them on different sides."""

    def balance(labels: list[Label]) -> float:
        spans = [(a, min(b, a + 5)) for a, b, _ in labels if b > a][:20]
        left, right = (
            sum(np.square(read_stored(speech, *span, side)[0]).sum() for span in spans) + 1e-12
            for side in (0, 1)
        )
        return 10 * math.log10(left / right)

    if len(speakers) > 1 and not holds_features(speech):
        with contextlib.suppress(InputError):  # `load_examples` reports it by name.
            decibels = {speaker: balance(labels) for speaker, labels in speakers.items()}
            least, most = min(decibels.values()), max(decibels.values())
            if most - least > 3:
                return {name: int(2 * each < least + most) for name, each in decibels.items()}
    return {}


def _without_id(text: str, id: str) -> tuple[str, ...]:
    """A line cut from Sphinx's or Kaldi's table keeps its id. `yes.wav` may begin with "yes"."""
    if re.search(r"\d", id) and not id.isdigit():
        text = text.removeprefix(f"{id} ").removeprefix(f"{id}\t")
    return split_words(text.removesuffix(f" ({id})"))


def _passages(labels: list[Label], duration: float) -> list[Passage]:
    """Timed phrases are an utterance each. Timed words are joined, up to a long pause."""
    labels = sorted(labels, key=lambda label: label.start)

    def words(labels: list[Label]) -> tuple[str, ...]:
        return split_words(" ".join(t for _, _, t in labels if not is_pause(t)))

    spoken = [label for label in labels if words([label])]
    if 2 * sum(label.start == label.end for label in spoken) > len(spoken):
        return [Passage(words(labels))]  # Points do not say where the speech ends.
    if any(len(words([label])) > 1 for label in spoken):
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
        Passage(said, start, None if end > start and _is_end(end, duration) else end)
        for said, start, end in spans
        if said
    ]


def _is_end(time: float, duration: float) -> bool:
    return time == duration or abs(time - duration) < 0.02


def _timed_labels(path: Path, lines: list[tuple[int, str]], speech: Path) -> list[Label] | None:
    """Lines of `START END LABEL` with their times in seconds, or None if the lines are words."""
    texts = [line for _, line in lines]
    if "#" in texts[:10]:  # xwaves and Festival: a header, then `END COLOUR LABEL`.
        header, body = texts[: texts.index("#")], texts[texts.index("#") + 1 :]
        for mark in re.findall(r"^separator\s+(\S)", "\n".join(header), re.MULTILINE):
            body = [text.partition(mark)[0] for text in body]  # Further fields follow it.
        rows = [re.fullmatch(rf"({TIME})\s+-?\d+(.*)", text) for text in body]
        if (marks := [(seconds(row[1]), row[2].strip()) for row in rows if row]) and all(rows):
            pairs = itertools.pairwise([(0.0, ""), *marks])
            return [Label(start, end, text) for (start, _), (end, text) in pairs]
    # A spreadsheet may have quoted every cell.
    lines = [(n, line.replace('"', "")) for n, line in lines if not _NO_LABEL.fullmatch(line)]
    matches = [_TIMED.fullmatch(line) for _, line in lines]
    timed = [match for match in matches if match]
    labels = [Label(0 if m[1] else seconds(m[2]), seconds(m[3]), m[4] or "") for m in timed]
    whole_numbers = all((match[2] + match[3]).isdigit() for match in timed)
    if len(timed) == len(lines) > 0 and all(a <= b < math.inf for a, b, _ in labels):
        if whole_numbers and not (all("\t" in match[0] for match in timed) or _are_times(labels)):
            return None
        labels = _without_scores(labels)
        for (number, _), label in zip(lines, labels, strict=True):
            if "\t" in label.text:
                raise InputError(
                    f"{path}:{number}: has more columns than 'START END LABEL'; keep only those, "
                    "or name them in a manifest"
                )
        return _in_seconds(labels, speech) if whole_numbers else labels
    if _hold_times([line for _, line in lines]) or (
        2 * len(timed) > len(lines) > 1
        and (not whole_numbers or max(label.end for label in labels) >= 10_000)
    ):
        odd = (n for (n, _), m in zip(lines, matches, strict=True) if not m)
        raise InputError(
            f"{path}:{next(odd, lines[0][0])}: the transcript seems to hold times, but its lines "
            "are not all 'START END LABEL' with the end after the start"
        )
    return None


def _hold_times(lines: list[str]) -> bool:
    """Whether many lines have two times in a row, or rising times are strewn through the text."""
    if 0 < 4 * sum(bool(_TWO_TIMES.search(line)) for line in lines) >= len(lines):
        return True
    samples = [int(n) for line in lines for pair in _SAMPLES_LAST.findall(line) for n in pair]
    if len(samples) == 2 * len(lines) > 2 and samples == sorted(samples):
        return True
    text = " ".join(lines)
    stamps = [seconds(stamp) for stamp in _STAMP.findall(text)]
    ends = [(line.split() or [""])[k].strip("[]()<>|") for line in lines for k in (0, -1)]
    at_ends = sum(bool(_STAMP.match(end)) for end in ends)
    bracketed = len(re.findall(rf"[\[<]\|?{_STAMP.pattern}", text))
    frequent = (len(lines) > 1 and 1 < at_ends >= len(lines) / 3) or bracketed > 1
    frequent |= len(stamps) > max(2, len(text.split()) / 3)
    return len(stamps) > 1 and stamps == sorted(stamps) and frequent


def _without_scores(labels: list[Label]) -> list[Label]:
    """Aligners put a score after every label, and HTK after that the word that a phone begins."""
    parts = [match for label in labels if (match := _SCORED.fullmatch(label.text))]
    spoken = [match for match in parts if not is_pause(match[1])]
    if not all(match[2] is not None and len(match[1].split()) == 1 for match in spoken):
        return labels
    # `up 3.5 percent` and a lone `version 2.0` have no score, but a log-likelihood is negative.
    doubtful = (match for match in spoken if match[2] or len(labels) == 1)
    if not all(re.search(r"\t|\s-\d", match[0]) for match in doubtful):
        return labels
    levels = [(match[2] or "").split()[:1] for match in parts]
    texts = map("".join, levels) if any(levels) else (match[1] for match in parts)
    return [label._replace(text=text) for label, text in zip(labels, texts, strict=True)]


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
        unit = 0.0
    else:
        rate = read_sample_rate(speech)
        unit = 1 / rate if last <= rate * longest else _HTK_UNIT
    return [Label(start * unit, end * unit, text) for start, end, text in labels]


def _duration(speech: Path) -> float:
    if not holds_features(speech):
        with contextlib.suppress(InputError):  # `load_examples` reports it by name.
            return read_seconds(speech)
    return math.inf
