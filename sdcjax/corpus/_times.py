"""Times as tables spell them: the names of their columns, their units and their values."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from sdcjax.errors import InputError

TIME = r"(?:\d+:){0,2}(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?"
"""`1.25`, `1,25`, `1e-3` or `00:01:02.5`."""

# For each role its words, in order of preference.
_WORDS = {
    "start": (
        *("start", "begin", "beg", "beginning", "onset", "xmin", "tmin", "stime", "offset"),
        *("from", "t0", "st", "in"),
    ),
    "end": ("end", "stop", "finish", "xmax", "tmax", "etime", "to", "until", "t1", "et", "out"),
    "duration": ("duration", "dur", "length", "len"),
}
_AMBIGUOUS = "from", "to", "until", "length", "len"
"""These may hold something else than times."""
_PAIRS = ("t0", "t1"), ("st", "et"), ("in", "out")
"""These are times only together, and if they hold times."""
_UNITS = {
    "seconds": r"s|secs?|seconds?|ssmsec|hhmmss(?:ms)?|",
    "milliseconds": r"ms|msecs?|millis(?:ec(?:ond)?s?)?",
    "microseconds": r"us|usecs?|microseconds?",
    "minutes": r"mins?|minutes?",
    "samples": r"samples?",
    "frames": r"frames?",
}
_SECONDS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "minutes": 60.0}
_COLUMN = re.compile(
    r"(?:segment|seg|utterance|utt|sentence|phrase|turn|speech|chunk|time(?:stamp)?s?|t"
    r"|(?P<whole>clip|audio|wav)|(?P<of>sample|frame))*"
    rf"(?P<word>{'|'.join(word for words in _WORDS.values() for word in words)})"
    r"(?:s??|time(?:stamp)?|ts|offset|at|pos(?:ition)?|point)(?:in)?"
    rf"(?P<unit>{'|'.join(_UNITS.values())})"
)
_TIMELY = re.compile(r"(^|_)(start|begin|onset|offset|end|stop|time(stamp)?)(s|ed)?(?![a-z])")
_VALUE = re.compile(
    rf"(?:\+|-(?=[0.,]+$)|0 days )?({TIME})\s*({_UNITS['milliseconds']}|s|secs?|seconds?)?"
)
_RANGE = re.compile(rf"[\[(]?({TIME})(?:\s*(?:-+>?|[–;,])\s*|\s+)({TIME})[\])]?")
_ABSENT = "", "none", "null", "nan", "na", "n/a"
_SAMPLED = 64


class Column(NamedTuple):
    name: str
    unit: str | None
    """None if the name gives none."""


def seconds(text: str) -> float:
    """The value of something that matches `TIME`."""
    parts = [float(part) for part in text.replace(",", ".").split(":")]
    return sum(part * 60**place for place, part in enumerate(reversed(parts)))


def time_columns(
    names: Iterable[str], values: Callable[[str], Iterable[str]]
) -> tuple[dict[str, Column], list[str]]:
    """The columns of the roles `start`, `end` and `duration`, and others that seem to be times."""
    matches = {name: _COLUMN.fullmatch(name.replace("_", "")) for name in names}
    found: dict[str, Column] = {}
    # Beside a `segment_duration`, an `audio_duration` is that of the whole file.
    known = [(name, match) for name, match in matches.items() if match]
    for name, match in sorted(known, key=lambda each: bool(each[1]["whole"])):
        given = match["unit"] or match["of"]
        unit = given and next(u for u, form in _UNITS.items() if re.fullmatch(form, given))
        timed = (_VALUE.fullmatch(value) or _is_absent(value) for value in values(name))
        if match["word"] not in sum(_PAIRS, _AMBIGUOUS) or all(timed):
            found.setdefault(match["word"], Column(name, unit))
    for lone in [a for pair in _PAIRS for a, b in (pair, pair[::-1]) if b not in found]:
        found.pop(lone, None)
    if "onset" in found and "offset" in found:  # As phoneticians use the word.
        found.setdefault("end", found.pop("offset"))
    columns = {r: found[w] for r, words in _WORDS.items() for w in reversed(words) if w in found}
    if "start" in columns and len(columns) > 1:
        return columns, []
    used = {column.name for column in found.values()}
    others = {n: list(itertools.islice(values(n), _SAMPLED)) for n in matches if n not in used}
    return columns, [name for name in others if _TIMELY.search(name)] + _spans(others, columns)


def _spans(cells: Mapping[str, list[str]], columns: Mapping[str, Column]) -> list[str]:
    """Columns under any name whose cells look like spans, or like the two ends of spans."""

    def rise(pairs: Iterable[Sequence[str]]) -> bool:
        return all(seconds(first) < seconds(last) for first, last in pairs)

    exact = {n: own for n, own in cells.items() if any(re.search(r"\d[.:]\d", c) for c in own)}
    times = [name for name, own in cells.items() if all(re.fullmatch(TIME, c) for c in own)]
    if "start" in columns:  # Any column of seconds may be its end.
        return [name for name in times if name in exact]
    ranges = {name: [_RANGE.fullmatch(cell) for cell in own] for name, own in exact.items()}
    return [n for n, own in ranges.items() if all(m and rise([m.groups()]) for m in own)] + [
        first
        for first, last in itertools.pairwise(cells)
        if {first, last} <= set(times)
        and {first, last} & exact.keys()
        and rise(zip(cells[first], cells[last], strict=True))
    ]


def span(
    row: Mapping[str, str], columns: Mapping[str, Column], sample_rate: Callable[[], int]
) -> tuple[float | None, float | None]:
    """A row's start and end in seconds, each None if it is not given."""
    times = {}
    for role, (name, unit) in columns.items():
        cell = row.get(name, "").lower()
        if _is_absent(cell) or (role != "start" and re.fullmatch(r"-1([.,]0*)?|inf", cell)):
            continue
        if not (match := _VALUE.fullmatch(cell)) or not math.isfinite(value := seconds(match[1])):
            raise InputError(f"start and end must be seconds, such as 1.25, but {name} is {cell!r}")
        if unit == "frames":
            raise InputError(f"{name} counts frames of unknown length; give seconds")
        if match[2] or ":" in cell:
            unit = "milliseconds" if "m" in cell else "seconds"
        times[role] = value * (
            1 / sample_rate() if unit == "samples" else _SECONDS[unit or "seconds"]
        )
    start, end, duration = map(times.get, _WORDS)
    if end is None:
        return start, ((start or 0) + duration if duration else None)
    first = start or 0.0
    # SpeechBrain counts start and stop in samples, which only its duration in seconds shows.
    if duration and not columns["end"].unit and end - first > 500 * duration:
        for rate in (1000, sample_rate()):
            if math.isclose((end - first) / rate, duration, rel_tol=0.02, abs_tol=0.02):
                return first / rate, end / rate
    return start, end


def _is_absent(cell: str) -> bool:
    return cell.lower() in _ABSENT
