"""The finished cells of a study: selecting, pooling, and results.csv."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from experiments.common.cells import Finished, Setting
from experiments.common.estimates import Estimate, error_rate


class Results:
    """Every method takes settings, and pools the cells that have them."""

    def __init__(self, cells: Sequence[Finished]) -> None:
        self.cells = cells

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Finished]:
        return iter(self.cells)

    def where(self, **settings: Setting) -> "Results":
        return Results([cell for cell in self if settings.items() <= cell.settings.items()])

    def values(self, name: str, **settings: Setting) -> list[Any]:
        """A setting or measure of each cell that has it."""
        rows = ({**cell.settings, **cell.outcome.measures} for cell in self.where(**settings))
        return [row[name] for row in rows if name in row]

    def distinct(self, name: str, **settings: Setting) -> list[Any]:
        """The values that a setting takes, in the grid's order."""
        return list(dict.fromkeys(self.values(name, **settings)))

    def mean(self, name: str, **settings: Setting) -> float:
        return float(np.mean(self.values(name, **settings)))

    def wer(self, **settings: Setting) -> Estimate:
        """The word error rate in percent, resampled over utterances and seeds."""
        cells = self.where(**settings).cells
        if not cells:
            raise KeyError(f"no cell has the settings {settings}")
        return error_rate(
            [name for cell in cells for name in cell.outcome.ids],
            [int(cell.settings.get("seed", 0)) for cell in cells for _ in cell.outcome.ids],
            np.concatenate([cell.outcome.errors for cell in cells]),
            np.concatenate([cell.outcome.words for cell in cells]),
        )

    def to_csv(self, **constants: Setting) -> str:
        """One row for each cell: `constants`, its settings, its WER and its other measures."""
        groups = [(constants, cell.settings, *_figures(cell)) for cell in self]
        columns = dict.fromkeys(n for kind in zip(*groups, strict=True) for g in kind for n in g)
        text = io.StringIO()
        writer = csv.DictWriter(text, list(columns), lineterminator="\n")
        writer.writeheader()
        for row in groups:
            writer.writerow({name: _field(value) for g in row for name, value in g.items()})
        return text.getvalue()


def _figures(cell: Finished) -> tuple[dict[str, Any], dict[str, Any]]:
    outcome = cell.outcome
    scalars = {name: value for name, value in outcome.measures.items() if np.ndim(value) == 0}
    if not len(outcome.ids):
        return {}, scalars
    wer = Results([cell]).wer()
    counts = {"errors": int(outcome.errors.sum()), "words": int(outcome.words.sum())}
    return {"wer": wer.value, "wer_low": wer.low, "wer_high": wer.high, **counts}, scalars


def _field(value: Setting) -> Setting:
    if isinstance(value, float):
        return float(f"{value:.6g}")
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula.
        value = "'" * value.lstrip().startswith(("=", "+", "-", "@")) + value
        return value.encode(errors="replace").decode()
    return value
