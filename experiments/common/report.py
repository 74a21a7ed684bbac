"""report.md: claims with their verdicts, figures, tables, and how to reproduce them."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from experiments.common.estimates import Verdict
from experiments.common.figures import STYLE
from sdcjax.files import atomic


class Report:
    """Collects a page in the order of the calls, except that the claims come first."""

    def __init__(self, folder: Path, subject: str) -> None:
        self.folder, self.subject = folder, subject
        self.claims: list[tuple[str, str, str, Verdict]] = []
        self.blocks: list[str] = []

    def claim(self, claim: str, paper: str, ours: str, verdict: Verdict) -> None:
        """Sets the paper's figure beside ours. `Estimate.at_most` and its kin give verdicts."""
        self.claims.append((claim, paper, ours, verdict))

    def text(self, markdown: str) -> None:
        """A paragraph or heading. Pass a user's text through `escaped` first."""
        self.blocks.append(markdown)

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.blocks += [f"## {title}", markdown_table(header, rows)]

    @contextlib.contextmanager
    def figure(
        self,
        name: str,
        title: str,
        columns: int = 1,
        rows: int = 1,
        size: tuple[float, float] | None = None,
        **options: Any,
    ) -> Iterator[Any]:
        """Yields the axes of `Figure.subplots`, adds their legends, and writes `name`.png."""
        with matplotlib.rc_context(STYLE):
            size = size or (2.4 + 3.6 * columns, 0.8 + 3.2 * rows)
            figure = Figure(figsize=size, layout="constrained")
            yield figure.subplots(rows, columns, **options)
            for axes in figure.axes:
                if (
                    not axes.get_legend()
                    and not figure.legends
                    and axes.get_legend_handles_labels()[0]
                ):
                    axes.legend()
            figure.suptitle(f"{title} ({self.subject})", wrap=True)
            with atomic(self.folder / f"{name}.png") as partial:
                figure.savefig(partial)
        self.blocks.append(f"![{escaped(title)}]({name}.png)")

    def verdicts(self) -> str:
        return markdown_table(("Claim", "Paper", "Here", "Verdict"), self.claims)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Floats get one decimal, and estimates their intervals."""

    def line(row: Sequence[object]) -> str:
        cells = (f"{x:.1f}" if isinstance(x, float) else escaped(str(x)) for x in row)
        return f"| {' | '.join(cells)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def escaped(text: str) -> str:
    """`text` on one line, such that Markdown shows it as it is."""
    return re.sub(r"[\\`*|<\[\]&]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))
