"""The unit of a study's work, and its result as a file."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from sdcjax.formats.archive import read_archive, require, write_archive

_KIND, _FORMAT = "study cell", 1

Setting = str | int | float | bool


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What a cell found: each test utterance's errors, and whatever else it measured."""

    ids: Sequence[str] = ()
    errors: Int[np.ndarray, " utterances"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    words: Int[np.ndarray, " utterances"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    measures: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Numbers and text become columns of results.csv. Arrays are kept for the report."""


class Cell(NamedTuple):
    """One point of a grid, on one fold."""

    settings: dict[str, Setting]
    run: Callable[[], Outcome]


class Finished(NamedTuple):
    settings: dict[str, Setting]
    outcome: Outcome
    seconds: float
    """CPU time, with that of any parent or conversion that this cell was first to need."""


def save_cell(path: Path, cell: Finished) -> None:
    outcome = cell.outcome
    header = {"settings": cell.settings, "seconds": cell.seconds, "ids": list(outcome.ids)}
    arrays = {f"measure.{name}": np.asarray(value) for name, value in outcome.measures.items()}
    counts = {"errors": np.asarray(outcome.errors, int), "words": np.asarray(outcome.words, int)}
    write_archive(path, _KIND, _FORMAT, header, counts | arrays)


def load_cell(path: Path) -> Finished:
    with read_archive(path, _KIND, _FORMAT) as (header, arrays):
        ids, errors, words = header["ids"], arrays.pop("errors"), arrays.pop("words")
        require(len(ids) == len(errors) == len(words), "its counts differ in length")
        measures = {
            name.removeprefix("measure."): array if array.ndim else array.item()
            for name, array in arrays.items()
        }
        return Finished(
            header["settings"], Outcome(ids, errors, words, measures), header["seconds"]
        )
