"""Rows of results, their targets, and the Markdown table of them.

A row is a dict of `work`, `system`, `value` and `unit`, and perhaps `cpu_seconds`,
`compile_seconds`, `range` over the rounds, `per_core`, `wer`, `target` with `met`, and `note`. A
row without a value was not measured.
"""

import importlib.util
import operator
import statistics
from collections.abc import Iterable
from typing import Any

from .timing import Timing

Row = dict[str, Any]

_RELATIONS = {"≥": operator.ge, "≤": operator.le, ">": operator.gt, "<": operator.lt}
_COLUMNS = "Work", "System", "Result", "Range", "Per core", "CPU s", "Compile s", "WER %", "Target"


def figure(work: str, system: str, value: float, unit: str, target: str = "", **more: Any) -> Row:
    """A row. `target` is a relation and a number, such as `≥ 4`."""
    row = {"work": work, "system": system, "value": float(value), "unit": unit, **more}
    if target:
        relation, limit = target.split()
        row |= {"target": target, "met": _RELATIONS[relation](row["value"], float(limit))}
    return row


def timed(work: str, system: str, timing: Timing, target: str = "", **more: Any) -> Row:
    compiling = {"compile_seconds": timing.compile_seconds} if timing.compile_seconds else {}
    times = {"cpu_seconds": timing.cpu_seconds, **compiling, **_range([t[0] for t in timing.turns])}
    return figure(work, system, timing.seconds, "s", target, **times, **more)


def speed_up(
    work: str,
    system: str,
    ours: Timing,
    theirs: Timing,
    target: str = "",
    *,
    for_each_core: bool = False,
    unit: str = "× as fast",
    **more: Any,
) -> Row:
    """Their time over ours, as the median and range over the rounds.

    `per_core` is the ratio of CPU times, which is fair to a rival with one thread. With
    `for_each_core` that is also the result.
    """
    pairs = list(zip(ours.turns, theirs.turns, strict=False)) or [(ours[:2], theirs[:2])]
    wall, cpu = ([b[clock] / a[clock] for a, b in pairs] for clock in (0, 1))
    ratios = cpu if for_each_core else wall
    more |= {"per_core": statistics.median(cpu), **_range(ratios)}
    return figure(work, system, statistics.median(ratios), unit, target, **more)


def _range(values: list[float]) -> dict[str, Any]:
    return {"range": [min(values), max(values)]} if len(values) > 1 else {}


def skipped(work: str, system: str, reason: str = "not installed") -> Row:
    return {"work": work, "system": system, "value": None, "unit": "", "note": f"skipped: {reason}"}


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def markdown(rows: Iterable[Row]) -> str:
    lines, previous = [[*_COLUMNS, "Note"], ["---"] * (len(_COLUMNS) + 1)], None
    for row in rows:
        verdict = "met" if row.get("met") else "**missed**"
        lines.append(
            [
                row["work"] if row["work"] != previous else "",
                row["system"],
                f"{_number(row['value'])} {row['unit']}".strip(),
                " to ".join(map(_number, row.get("range", ()))),
                _number(row.get("per_core")),
                _number(row.get("cpu_seconds")),
                _number(row.get("compile_seconds")),
                f"{row['wer']:.1f}" if "wer" in row else "",
                f"{row['target']}: {verdict}" if "target" in row else "",
                row.get("note", ""),
            ]
        )
        previous = row["work"]
    cells = ([" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
