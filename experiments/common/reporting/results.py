"""The finished cells of a study: selecting, pooling, and results.csv."""

import csv
import dataclasses
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sdcjax.text import inert

from ..running.cells import Finished, Outcome, Setting
from .estimates import Estimate, error_rate

BY_SPEAKER = "errors_by_speaker"
_SHORT = 16
"""Measures that are lists of at most this length go into results.csv too."""


class Results:
    """Every method takes settings, and pools the cells that have them."""

    def __init__(self, cells: Sequence[Finished]) -> None:
        self.cells = cells

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Finished]:
        return iter(self.cells)

    def where(self, **settings: Setting) -> "Results":
        """The cells with these settings."""
        return Results([cell for cell in self if settings.items() <= cell.settings.items()])

    def values(self, name: str, **settings: Setting) -> list[Any]:
        """A setting or measure of each cell that has it."""
        rows = ({**cell.settings, **cell.outcome.measures} for cell in self.where(**settings))
        return [row[name] for row in rows if name in row]

    def distinct(self, name: str, **settings: Setting) -> list[Any]:
        """The values that a setting takes, in the grid's order."""
        return list(dict.fromkeys(self.values(name, **settings)))

    def mean(self, name: str, **settings: Setting) -> float:
        """The mean of a measure; NaN if no cell has it."""
        return float(np.mean(self.values(name, **settings) or [np.nan]))

    def wer(self, **settings: Setting) -> Estimate:
        """The word error rate in percent, with its uncertainty over speakers and seeds."""
        cells = self.where(**settings).cells
        if not cells:
            raise KeyError(f"no cell has the settings {settings}")
        parts = [cell.outcome for cell in cells]
        several = len({speaker for part in parts for speaker in part.speakers}) > 1
        units = [part.speakers if several and len(part.speakers) else part.ids for part in parts]
        draws = [cell.outcome.measures.get("draw", cell.settings.get("seed", 0)) for cell in cells]
        estimate = error_rate(
            [name for names in units for name in names],
            np.repeat(draws, list(map(len, units))).tolist(),
            np.concatenate([part.errors for part in parts]),
            np.concatenate([part.words for part in parts]),
        )
        systems = frozenset(part.system for part in parts if part.system)
        return dataclasses.replace(estimate, systems=systems)

    def gap(self, new: Mapping[str, Setting], old: Mapping[str, Setting]) -> Estimate | None:
        """The points by which the WER with the settings `new` exceeds that with `old`.

        It is the mean over all pairs of systems that differ in nothing else, or None without one.
        """
        gaps = [a.wer() - b.wer() for a, b in self._pairs(new, old)]
        return Estimate.mean(gaps) if gaps else None

    def ratio(
        self, name: str, new: Mapping[str, Setting], old: Mapping[str, Setting]
    ) -> Estimate | None:
        """Like `gap`, for the ratio of a measure's totals. Its interval is over folds and seeds."""
        pairs = [pair for pair in self._pairs(new, old) if all(p.values(name) for p in pair)]
        if not pairs:
            return None
        cells = [c for pair in pairs for p in pair for c in p if name in c.outcome.measures]
        repeats = dict.fromkeys((c.settings.get("fold", 0), c.settings.get("seed")) for c in cells)

        def total(parts: Sequence[Results], fold: Any, seed: Any) -> float:
            """A system that nothing random enters has one seed, which stands for all."""
            each = (
                p.values(name, fold=fold, seed=seed) or p.values(name, fold=fold) for p in parts
            )
            return float(sum(map(np.mean, each))) + 1e-9

        tops, bottoms = zip(*pairs, strict=True)
        ratios = Estimate.over([np.log(total(tops, *at) / total(bottoms, *at)) for at in repeats])
        same = all((a.wer() - b.wer()).vacuous for a, b in pairs)
        return dataclasses.replace(Estimate.of(np.exp, ratios), vacuous=same)

    def _pairs(
        self, new: Mapping[str, Setting], old: Mapping[str, Setting]
    ) -> list[tuple["Results", "Results"]]:
        def systems(settings: Mapping[str, Setting]) -> dict[frozenset, list[Finished]]:
            found: dict[frozenset, list[Finished]] = {}
            named = {*new, *old, "seed", "fold"}
            for cell in self.where(**settings):
                rest = frozenset(item for item in cell.settings.items() if item[0] not in named)
                found.setdefault(rest, []).append(cell)
            return found

        news, olds = systems(new), systems(old)
        return [(Results(news[rest]), Results(olds[rest])) for rest in news if rest in olds]

    def rows(self, **constants: Setting) -> list[dict[str, Any]]:
        """One row for each cell: `constants`, its settings, its WER and its other measures."""
        groups = [(constants, cell.settings, *_figures(cell)) for cell in self]
        columns = dict.fromkeys(n for kind in zip(*groups, strict=True) for g in kind for n in g)
        return [
            columns | {n: str(v) if isinstance(v, str) else v for g in row for n, v in g.items()}
            for row in groups
        ]

    def to_csv(self, **constants: Setting) -> str:
        """`rows`, as the text of results.csv."""
        rows, text = self.rows(**constants), io.StringIO()
        writer = csv.DictWriter(text, list(rows[0] if rows else ()), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _field(value) for name, value in row.items()} for row in rows)
        return text.getvalue()


def units(outcome: Outcome) -> Outcome:
    """The counts that results.csv keeps: each speaker's, or a lone speaker's by utterance."""
    return outcome.by_speaker() if len(set(outcome.speakers)) > 1 else outcome


def _figures(cell: Finished) -> tuple[dict[str, Any], ...]:
    outcome = cell.outcome
    measures = {
        name: _rounded(np.asarray(value).tolist())
        for name, value in outcome.measures.items()
        if np.ndim(value) == 0 or (np.ndim(value) == 1 and len(value) <= _SHORT)
    }
    if not len(outcome.ids):
        return {}, measures, {}
    wer = Results([cell]).wer()
    rates = {"wer": wer.value, "wer_low": wer.low, "wer_high": wer.high}
    counts = {"errors": int(outcome.errors.sum()), "words": int(outcome.words.sum())}
    each = " ".join(map(str, np.asarray(units(outcome).errors, int)))
    return {n: _rounded(x) for n, x in rates.items()} | counts, measures, {BY_SPEAKER: each}


def _rounded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _field(value: Any) -> Any:
    if isinstance(value, list):
        return json.dumps(value)
    if isinstance(value, str):
        return inert(value).encode(errors="replace").decode()
    return value
