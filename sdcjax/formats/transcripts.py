"""Alignments as NIST CTM and Praat TextGrid, and transcripts as NIST trn.

CTM and trn have no quoting, so a character that their readers would take for syntax is written as
in a URL: `my file` becomes `my%20file`, and `urllib.parse.unquote` restores it.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

from sdcjax.errors import InputError
from sdcjax.files import PathLike, write_text
from sdcjax.recognition.alignment import Alignment, Segment

_CTM_SYNTAX = re.compile(r"[\s\x00;]|%(?=[0-9A-Fa-f]{2})")
_TRN_SYNTAX = re.compile(_CTM_SYNTAX.pattern + r"|[(){}*\\]|^[@/]$")


def write_ctm(
    path: PathLike, alignments: Iterable[Alignment], tier: Literal["words", "phones"] = "words"
) -> None:
    """Writes `id channel start duration label` for each word or phone, sorted as sclite wants."""
    if tier not in ("words", "phones"):
        raise InputError(f"tier must be 'words' or 'phones', not {tier!r}")
    rows = sorted(
        (_escape(alignment.id, _CTM_SYNTAX), start, end, _escape(label, _CTM_SYNTAX))
        for alignment in alignments
        for label, start, end in getattr(alignment, tier)
    )
    lines = (f"{id} 1 {start:.3f} {end - start:.3f} {label}\n" for id, start, end, label in rows)
    write_text(path, "".join(lines))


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
    extent = ["xmin = 0", f"xmax = {alignment.duration}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", "size = 2", "item []:"]
    for number, name in enumerate(("words", "phones"), 1):
        intervals = _without_gaps(getattr(alignment, name), alignment.duration)
        tier = ['class = "IntervalTier"', f'name = "{name}"', *extent]
        tier.append(f"intervals: size = {len(intervals)}")
        for index, (label, start, end) in enumerate(intervals, 1):
            quoted = label.replace('"', '""')
            fields = [f"xmin = {start}", f"xmax = {end}", f'text = "{quoted}"']
            tier += [f"intervals [{index}]:", *_indented(fields)]
        lines += _indented([f"item [{number}]:", *_indented(tier)])
    write_text(path, "\n".join(lines) + "\n")


def _without_gaps(segments: Iterable[Segment], duration: float) -> list[Segment]:
    """Praat's intervals must cover their tier."""
    intervals, now = [], 0.0
    for segment in (*segments, Segment("", duration, duration)):
        if segment.start > now:
            intervals.append(Segment("", now, segment.start))
        intervals.append(segment)
        now = segment.end
    return intervals[:-1]


def _indented(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]


def _escape(text: str, syntax: re.Pattern[str]) -> str:
    return syntax.sub(lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), text)
