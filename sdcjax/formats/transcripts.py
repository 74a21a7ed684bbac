"""Alignments as NIST CTM and Praat TextGrid, and transcripts as NIST trn.

CTM and trn have no quoting, so a character that their readers would take for syntax is written as
in a URL: `my file` becomes `my%20file`, and `urllib.parse.unquote` restores it.
"""

import csv
import io
import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.outputs import write_text
from sdcjax.recognition.alignment import Alignment, Segment
from sdcjax.text import inert

_CTM_SYNTAX = re.compile(r"[\s\x00;\udc80-\udcff]|%(?=[0-9A-Fa-f]{2})")
_TRN_SYNTAX = re.compile(_CTM_SYNTAX.pattern + r"|[(){}*\\]|^[@/]$")
_NOT_TEXT = re.compile(r"[\udc80-\udcff]")
_CELL_SYNTAX = re.compile(r"[\t\n\r\udc80-\udcff]")
_TIERS = "words", "phones"


def shifted(alignment: Alignment, start: float) -> Alignment:
    """The alignment of a segment that begins at `start`, in the time of its recording."""

    def moved(segments: Iterable[Segment]) -> tuple[Segment, ...]:
        return tuple(Segment(s, round(a + start, 6), round(b + start, 6)) for s, a, b in segments)

    end = round(alignment.duration + start, 6)
    return alignment._replace(
        duration=end, words=moved(alignment.words), phones=moved(alignment.phones)
    )


def write_ctm(
    path: PathLike,
    alignments: Iterable[Alignment],
    tier: Literal["words", "phones"] = "words",
    channels: Sequence[int] | None = None,
) -> None:
    """Writes `id channel start duration label` for each word or phone, sorted as sclite wants.

    `channels` has a number for each alignment; by default it is 1.
    """
    if tier not in _TIERS:
        raise InputError(f"tier must be 'words' or 'phones', not {tier!r}")
    rows = sorted(
        (_escape(alignment.id, _CTM_SYNTAX), channel, start, end, _escape(label, _CTM_SYNTAX))
        for alignment, channel in zip(alignments, channels or itertools.repeat(1), strict=False)
        for label, start, end in getattr(alignment, tier)
    )
    lines = (f"{id} {c} {start:.3f} {end - start:.3f} {text}\n" for id, c, start, end, text in rows)
    write_text(path, "".join(lines))


def write_fits(path: PathLike, alignments: Iterable[Alignment]) -> None:
    """Writes a table of how well each transcript fits: a row for the utterance, then its words."""
    rows = [("id", "word", "start", "end", "fit", "remark")]
    for each in alignments:
        rows.append((each.id, "", "", "", f"{each.fit:.2f}", each.remark or ""))
        for (word, start, end), fit in zip(each.words, each.word_fits, strict=True):
            rows.append((each.id, word, f"{start:.3f}", f"{end:.3f}", f"{fit:.2f}", ""))
    table = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    table.writerows([inert(as_cell(cell)) for cell in row] for row in rows)
    write_text(path, text.getvalue())


def as_cell(text: str) -> str:
    """`text` as one cell of a line of UTF-8 that tabs divide."""
    return _escape(text, _CELL_SYNTAX)


def write_trn(path: PathLike, ids: Sequence[str], transcripts: Sequence[Sequence[str]]) -> None:
    """Writes `words (id)` for each utterance."""
    if len(ids) != len(transcripts):
        raise InputError(f"there are {len(ids)} ids but {len(transcripts)} transcripts")
    lines = (
        " ".join([*(_escape(w, _TRN_SYNTAX) for w in words), f"({_escape(id, _TRN_SYNTAX)})\n"])
        for id, words in zip(ids, transcripts, strict=True)
    )
    write_text(path, "".join(lines))


def write_textgrid(path: PathLike, alignment: Alignment) -> None:
    """Writes the tiers `words` and `phones` in Praat's long text format."""
    _write_tiers(path, {name: getattr(alignment, name) for name in _TIERS}, alignment.duration)


def write_recording(
    path: PathLike, turns: Sequence[tuple[str, Alignment]], duration: float = 0.0
) -> None:
    """One TextGrid for the `shifted` alignments of a recording, each with its speaker.

    It lasts the recording's `duration`, or to the end of the last alignment.

    Several speakers get tiers of their own, named as the Montreal Forced Aligner names them.
    Where one speaker's segments overlap, the earlier keeps the time that they share.
    """
    several = len({speaker for speaker, _ in turns}) > 1
    tiers: dict[str, list[Segment]] = {}
    for (speaker, alignment), name in itertools.product(turns, _TIERS):
        tiers.setdefault(f"{speaker} - " * several + name, []).extend(getattr(alignment, name))
    _write_tiers(path, tiers, max(duration, *(alignment.duration for _, alignment in turns)))


def _write_tiers(path: PathLike, tiers: Mapping[str, Iterable[Segment]], duration: float) -> None:
    extent = ["xmin = 0", f"xmax = {duration}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, segments) in enumerate(tiers.items(), 1):
        intervals = _without_gaps(segments, duration)
        tier = ['class = "IntervalTier"', f"name = {_quoted(name)}", *extent]
        tier.append(f"intervals: size = {len(intervals)}")
        for index, (label, start, end) in enumerate(intervals, 1):
            fields = [f"xmin = {start}", f"xmax = {end}", f"text = {_quoted(label)}"]
            tier += [f"intervals [{index}]:", *_indented(fields)]
        lines += _indented([f"item [{number}]:", *_indented(tier)])
    write_text(path, "\n".join(lines) + "\n")


def _without_gaps(segments: Iterable[Segment], duration: float) -> list[Segment]:
    """Praat's intervals must cover their tier, and not overlap."""
    intervals, now = [], 0.0
    for label, start, end in sorted(segments, key=lambda segment: segment.start):
        if start > now:
            intervals.append(Segment("", now, start))
        if end > now:
            intervals.append(Segment(label, max(start, now), end))
            now = end
    return intervals + [Segment("", now, duration)] * (duration > now)


def _quoted(text: str) -> str:
    return '"' + _escape(text, _NOT_TEXT).replace('"', '""') + '"'


def _indented(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]


def _escape(text: str, syntax: re.Pattern[str]) -> str:
    """A file's name that is not UTF-8 keeps its bytes."""
    return syntax.sub(lambda match: "".join(f"%{b:02X}" for b in os.fsencode(match[0])), text)
