"""run.json, which with results.csv is enough to write a report again, without speech or cells."""

import csv
import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any

import numpy as np

from sdcjax import InputError, sources
from sdcjax.outputs import without_home
from sdcjax.text import inert

from .. import store
from ..reporting.results import BY_SPEAKER, Results, units
from ..study import Study
from . import code
from .cells import Finished, Outcome
from .flags import HOUSEKEEPING

Record = dict[str, Any]

_VERSION = 1
_PACKAGES = "sdcjax", "jax", "jaxlib", "numpy", "scipy"
_COUNTS = "corpus", "wer", "wer_low", "wer_high", "errors", "words", BY_SPEAKER


def describe(name: str, program: str, study: Study, results: Results, note: str = "") -> Record:
    """What made `results`, and what results.csv leaves out of them."""
    values = study.flags
    chosen = {f: without_home(values[f].value) for f in values if f not in HOUSEKEEPING}
    counted = [units(cell.outcome) for cell in results]
    tested = [json.dumps([list(each.ids), each.words.tolist()]) for each in counted]
    tests = list(dict.fromkeys(tested))
    rows = results.rows()
    return {
        "version": _VERSION,
        "study": name,
        "program": program,
        "flags": chosen,
        "given": [flag for flag in chosen if values[flag].present],
        "corpus": study.facts,
        "data": store.digest(study.inputs)[:12],
        "code": code.WHOLE[:12] + " (pinned)" * bool(os.environ.get(code.PIN)),
        "software": f"Python {platform.python_version()}, {', '.join(map(_version, _PACKAGES))}; "
        f"{platform.system()} on {platform.machine()}",
        "seconds": round(sum(cell.seconds for cell in results), 1),
        "note": note,
        "plugins": _plugins(chosen),
        "settings": list(dict.fromkeys(key for cell in results for key in cell.settings)),
        "text": [n for n in rows[0] if all(isinstance(row[n], str | None) for row in rows)],
        "tests": list(map(json.loads, tests)),
        "rows": [[tests.index(t), each.system] for t, each in zip(tested, counted, strict=True)],
    }


def edited_plugins(record: Record) -> list[str]:
    """The user's functions whose files are not known to be as they were in that run."""
    then = record.get("plugins", {})
    return [name for name, now in _plugins(record["flags"]).items() if then.get(name) != now]


def _plugins(flags: dict[str, Any]) -> dict[str, str]:
    names = [name for value in flags.values() if isinstance(value, list) for name in value]
    named = (name for name in names if isinstance(name, str) and ":" in name)
    return {name: sources.of_import(name.partition("(")[0].rpartition(":")[0]) for name in named}


def as_json(record: Record) -> str:
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def exists(folder: Path) -> bool:
    return (path := folder / "run.json").exists() and path.stat().st_size > 0


def read(folder: Path) -> tuple[Record, Results]:
    """The record in `folder`, and its results with the errors of each speaker."""
    try:
        record = json.loads((folder / "run.json").read_bytes())
        if record["version"] > _VERSION:
            raise ValueError("a newer sdcjax wrote them")
        with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
            rows = zip(csv.DictReader(file), record["rows"], strict=True)
            return record, Results([_cell(record, row, *extra) for row, extra in rows])
    except (OSError, ValueError, KeyError, TypeError, IndexError, csv.Error) as error:
        raise InputError(f"{folder}: run.json and results.csv cannot be read: {error}") from error


def restore(study: Study, record: Record) -> None:
    """Gives `study` the flags and the facts of the run that `record` describes."""
    for name, value in record["flags"].items():
        if name in study.flags:
            study.flags[name].value = value
    study.seeds, study.facts = range(study.flags.seeds), record["corpus"]


def _cell(record: Record, row: dict[str, str], test: int, system: str) -> Finished:
    fields = {n: _value(text, n in record["text"]) for n, text in row.items() if text}
    settings = {name: fields[name] for name in record["settings"] if name in fields}
    measures = {n: v for n, v in fields.items() if n not in settings and n not in _COUNTS}
    (ids, words), errors = record["tests"][test], np.array(row.get(BY_SPEAKER, "").split(), int)
    if len(errors) != len(ids):
        raise ValueError("they are of different runs")
    return Finished(settings, Outcome(ids, errors, np.array(words, int), measures, ids, system), 0)


def _value(text: str, is_text: bool) -> Any:
    if not is_text:
        if text in ("True", "False"):
            return text == "True"
        for parse in int, float, lambda each: np.array(json.loads(each)):
            try:
                return parse(text)
            except ValueError:
                continue
    return text[1:] if inert(text[1:]) == text else text


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{package} (not installed)"
