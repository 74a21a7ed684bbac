"""Times as tables spell them: the names of their columns, their units and their values."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from sdcjax.errors import InputError

TIME = r"(?:\d+:){0,2}(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?"
"""`1.25`, `1,25`, `1e-3` or `00:01:02.5`."""

# For each role its words, in order of preference.
_WORDS = {
    "start": ("start", "begin", "beg", "beginning", "onset", "xmin", "tmin", "offset", "from"),
    "end": ("end", "stop", "finish", "xmax", "tmax", "to", "until"),
    "duration": ("duration", "dur", "length", "len"),
}
_AMBIGUOUS = "from", "to", "until", "length", "len"
"""These may hold something else than times."""
_UNITS = {
    "seconds": r"s|secs?|seconds?|ssmsec|hhmmss(ms)?|",
    "milliseconds": r"ms|msecs?|millis(ec(ond)?s?)?",
    "minutes": r"mins?|minutes?",
    "samples": r"samples?",
    "frames": r"frames?",
}
_SECONDS = {"seconds": 1.0, "milliseconds": 1e-3, "minutes": 60.0}
_COLUMN = re.compile(
    r"(?:segment|seg|utterance|utt|clip|audio|speech|chunk|time(?:stamp)?|t|(?P<of>sample|frame))*"
    rf"(?P<word>{'|'.join(word for words in _WORDS.values() for word in words)})"
    r"(?:s??|time(?:stamp)?|ts|offset|at|pos(?:ition)?|point)(?:in)?"
    rf"(?P<unit>{'|'.join(_UNITS.values())})"
)
_VALUE = re.compile(rf"({TIME})\s*(m?s(?:ec)?)?")
_ABSENT = "", "none", "null", "nan", "na", "n/a"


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
    """The columns of the roles `start`, `end` and `duration`, and others that sound like times."""
    found: dict[str, Column] = {}
    unused = []
    for name in names:
        if match := _COLUMN.fullmatch(name.replace("_", "")):
            given = match["unit"] or match["of"]
            unit = given and next(u for u, form in _UNITS.items() if re.fullmatch(form, given))
            timed = (_VALUE.fullmatch(value) or _is_absent(value) for value in values(name))
            if match["word"] not in _AMBIGUOUS or all(timed):
                found.setdefault(match["word"], Column(name, unit))
        elif re.search(r"(^|_)(start|begin|onset|offset|end|stop|times?)(?![a-z])", name):
            unused.append(name)
    if "onset" in found and "offset" in found:  # As phoneticians use the word.
        found.setdefault("end", found.pop("offset"))
    columns = {r: found[w] for r, words in _WORDS.items() for w in reversed(words) if w in found}
    return columns, unused if columns.keys() <= {"duration"} else []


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
