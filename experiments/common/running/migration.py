"""Reads a folder of results that version 0.1 wrote.

Its cells are named by hashes that today's code cannot make again. But each holds its settings,
report.md holds the flags, and results.csv tells which cells belong to that report.
"""

import contextlib
import csv
import re
import shlex
from pathlib import Path

from absl import flags

from sdcjax import InputError

from .cells import Finished, load_with_code
from .flags import HOUSEKEEPING

NOTE = "Version 0.1 computed these cells; only the intervals and the report are today's."

_PLACES = {"corpus", "lexicon", "lm"}
"""These may have moved since."""
_BY_MLDC = {"effectiveness", "data_requirement", "variability", "context_dependent"}
"""These had no --clustering, and tied by MLDC."""


def cells(folder: Path) -> list[Finished]:
    """The cells of the folder's report, in its order; or of each setting the newest."""
    found = []
    for path in sorted((folder / "cells").glob("*.npz"), key=lambda p: p.stat().st_mtime_ns):
        with contextlib.suppress(InputError):
            cell, code = load_with_code(path)
            found += [cell] * (code is None)
    listed = [[cell for cell in found if _is_row(cell, row)][-1:] for row in _rows(folder)]
    if listed and all(listed) and _command(folder):
        return [cell for (cell,) in listed]
    return list({tuple(sorted(cell.settings.items())): cell for cell in found}.values())


def upgraded(name: str, cell: Finished) -> Finished:
    """A cell of the study `name`, with the settings that it would have today."""
    untied = "cdhmm" in str(cell.settings.get("system")) and name != "effectiveness"
    if name not in _BY_MLDC or untied:
        return cell
    return cell._replace(settings={**cell.settings, "clustering": "mldc"})


def restore_flags(folder: Path, name: str, values: flags.FlagValues) -> None:
    """Sets the flags to those of the folder's report. One that was given must agree."""
    program, *arguments = _command(folder) or [name]
    if program.rpartition(".")[2] != name:
        raise InputError(f"{folder} holds the results of {program}, not of {name}")
    for argument in arguments + ["--clustering=mldc"] * (name in _BY_MLDC):
        flag, equals, text = argument.removeprefix("--").partition("=")
        if not equals:
            flag, text = (flag, "true") if flag in values else (flag.removeprefix("no"), "false")
        if flag not in values or flag in HOUSEKEEPING:
            continue
        try:
            value = values[flag].parser.parse(text)
        except ValueError:  # It names a system that the study no longer has.
            continue
        if not values[flag].present:
            values[flag].value, values[flag].using_default_value = value, False
        elif values[flag].value != value and flag not in _PLACES:
            raise InputError(f"{folder} was computed with {argument}; leave --{flag} out")


def _command(folder: Path) -> list[str]:
    with contextlib.suppress(OSError, ValueError):
        page = (folder / "report.md").read_text(encoding="utf-8")
        if match := re.search(r"^    (?:python -m|sdcjax study) (.*)", page, re.MULTILINE):
            return shlex.split(match[1])
    return []


def _rows(folder: Path) -> list[dict[str, str]]:
    try:
        with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))
    except (OSError, ValueError, csv.Error):
        return []


def _is_row(cell: Finished, row: dict[str, str]) -> bool:
    def same(value: object, text: str | None) -> bool:
        short = float(f"{value:.6g}") if isinstance(value, float) else value
        return (text or "").removeprefix("'") in (str(value), str(short))

    errors = {"errors": int(cell.outcome.errors.sum())} if len(cell.outcome.ids) else {}
    scalars = {n: v for n, v in cell.outcome.measures.items() if isinstance(v, int | float)}
    return all(same(v, row.get(n)) for n, v in (cell.settings | scalars | errors).items())
