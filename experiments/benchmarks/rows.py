"""Rows of results, their targets, and the Markdown table of them.

A row is a dict of `work`, `system`, `value` and `unit`, and perhaps `cpu_seconds`,
`compile_seconds`, `wer`, `target` with `met`, and `note`. A row without a value was not measured.
"""

import importlib.util
import operator
from collections.abc import Iterable
from typing import Any

from experiments.benchmarks.timing import Timing

Row = dict[str, Any]

_RELATIONS = {"≥": operator.ge, "≤": operator.le, ">": operator.gt, "<": operator.lt}
_COLUMNS = "Work", "System", "Result", "CPU s", "Compile s", "WER %", "Target", "Note"


def figure(work: str, system: str, value: float, unit: str, target: str = "", **more: Any) -> Row:
    """A row. `target` is a relation and a number, such as `≥ 4`."""
    row = {"work": work, "system": system, "value": float(value), "unit": unit, **more}
    if target:
        relation, limit = target.split()
        row |= {"target": target, "met": _RELATIONS[relation](row["value"], float(limit))}
    return row


def timed(work: str, system: str, timing: Timing, target: str = "", **more: Any) -> Row:
    compiling = {"compile_seconds": timing.compile_seconds} if timing.compile_seconds else {}
    times = {"cpu_seconds": timing.cpu_seconds, **compiling}
    return figure(work, system, timing.seconds, "s", target, **times, **more)


def speed_up(work: str, system: str, ours: Timing, theirs: Timing, target: str = "") -> Row:
    """The ratio of wall times, and beside it that of CPU times, which is fair to one thread."""
    note = f"{theirs.cpu_seconds / ours.cpu_seconds:.1f}× in CPU time"
    return figure(work, system, theirs.seconds / ours.seconds, "× as fast", target, note=note)


def skipped(work: str, system: str, reason: str = "not installed") -> Row:
    return {"work": work, "system": system, "value": None, "unit": "", "note": f"skipped: {reason}"}


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def markdown(rows: Iterable[Row]) -> str:
    lines, previous = [list(_COLUMNS), ["---"] * len(_COLUMNS)], None
    for row in rows:
        verdict = "met" if row.get("met") else "**missed**"
        lines.append(
            [
                row["work"] if row["work"] != previous else "",
                row["system"],
                f"{_number(row['value'])} {row['unit']}".strip(),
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
