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
    speakers: Sequence[str] = ()
    """Each utterance's. If they are left out, the study looks them up by `ids`."""
    system: str = ""
    """A hash of what was tested, by which a comparison of a system with itself is noticed."""

    def by_speaker(self) -> "Outcome":
        """The totals of each speaker, which are all that an interval needs."""
        if not len(self.speakers):
            return self
        names, index = np.unique(self.speakers, return_inverse=True)
        errors, words = (np.bincount(index, x).astype(int) for x in (self.errors, self.words))
        ids = names.tolist()
        return dataclasses.replace(self, ids=ids, speakers=ids, errors=errors, words=words)


class Cell(NamedTuple):
    """One point of a grid, on one fold."""

    settings: dict[str, Setting]
    run: Callable[[], Outcome]


class Finished(NamedTuple):
    settings: dict[str, Setting]
    outcome: Outcome
    seconds: float
    """CPU time, with that of any parent or conversion that this cell was first to need."""


def save_cell(path: Path, cell: Finished, code: str = "") -> None:
    """Writes a cell with the hash of the `code` that computed it."""
    outcome = cell.outcome
    header = {"settings": cell.settings, "seconds": cell.seconds, "ids": list(outcome.ids)}
    header |= {"speakers": list(outcome.speakers), "system": outcome.system, "code": code}
    arrays = {f"measure.{name}": np.asarray(value) for name, value in outcome.measures.items()}
    counts = {"errors": np.asarray(outcome.errors, int), "words": np.asarray(outcome.words, int)}
    write_archive(path, _KIND, _FORMAT, header, counts | arrays, own_name=True)


def load_cell(path: Path) -> Finished:
    return load_with_code(path)[0]


def load_with_code(path: Path) -> tuple[Finished, str | None]:
    """A cell and the hash of its code. Those of version 0.1 have none."""
    with read_archive(path, _KIND, _FORMAT) as (header, arrays):
        ids, errors, words = header["ids"], arrays.pop("errors"), arrays.pop("words")
        require(len(ids) == len(errors) == len(words), "its counts differ in length")
        measures = {
            name.removeprefix("measure."): array if array.ndim else array.item()
            for name, array in arrays.items()
        }
        speakers, system = header.get("speakers", ()), header.get("system", "")
        require(len(speakers) in (0, len(ids)), "its speakers and utterances differ in number")
        outcome = Outcome(ids, errors, words, measures, speakers, system)
        return Finished(header["settings"], outcome, header["seconds"]), header.get("code")
