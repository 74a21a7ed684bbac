"""Compares the word error rates in two runs' folders, with paired intervals.

  sdcjax study compare out/before out/after

Systems of the same settings are compared. Speakers are paired by name, and seeds by number.
"""

from collections.abc import Sequence
from pathlib import Path

from sdcjax import InputError
from sdcjax.files import expanded

from .common import Estimate, Results
from .common.reporting.tables import markdown_table
from .common.running import record


def systems(results: Results) -> dict[tuple, Results]:
    """The cells of each system, over its folds and seeds."""
    found: dict[tuple, list] = {}
    for cell in results:
        settings = (each for each in cell.settings.items() if each[0] not in ("fold", "seed"))
        found.setdefault(tuple(sorted(settings)), []).append(cell)
    return {settings: Results(cells) for settings, cells in found.items()}


def compare(first: Path, second: Path) -> str:
    """A Markdown table of the second's WER less the first's."""
    (one, old), (other, new) = (record.read(folder) for folder in (first, second))
    speakers = [{name for names, _ in kept["tests"] for name in names} for kept in (one, other)]
    if speakers[0] != speakers[1]:
        raise InputError(f"{first} and {second} were tested on different speakers")
    before, after = systems(old), systems(new)
    pairs = {key: (before[key].wer(), after[key].wer()) for key in before if key in after}
    if not pairs:
        raise InputError(f"{first} and {second} have no system of the same settings")
    rows: list[list[object]] = [
        [", ".join(f"{name}={value}" for name, value in key), a.value, b.value, f"{b - a:+}"]
        for key, (a, b) in pairs.items()
    ]
    a, b = (Estimate.mean(side) for side in zip(*pairs.values(), strict=True))
    rows.append(["Mean", a.value, b.value, f"{b - a:+}"])
    return markdown_table(["System", "First WER", "Second WER", "Difference"], rows)


def command(arguments: Sequence[str]) -> None:
    if {"--help", "-h"} & set(arguments):
        return print(__doc__)
    if len(arguments) != 2:
        raise InputError("compare takes two folders of results")
    print(compare(*map(expanded, arguments)))
