"""report.md: claims with their verdicts, figures, tables, and how to reproduce them."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from sdcjax.outputs import replacing, without_home

from ..running.cells import Finished
from ..running.flags import as_arguments
from .estimates import Estimate, Verdict
from .figures import STYLE, headline
from .results import Results
from .tables import escaped, latex_table, markdown_table

CLAIMS = "Claim", "Paper", "Here", "Verdict"
_ABOUT_CLAIMS = (
    "Paper is what the paper found, on its own corpus. Here is the same measure on this one. "
    "Points are differences between two WERs, and changes in percent are relative to a WER."
)


class Report:
    """Collects a page in the order of the calls, except that the claims come first."""

    def __init__(self, folder: Path, subject: str) -> None:
        self.folder, self.subject = folder, subject
        self.claims: list[tuple[str, str, str, Verdict]] = []
        self.headlines: list[tuple[str, str, str, Verdict]] = []
        self.differs = ""
        """How the conditions of the claims still differ from the paper's."""
        self.figures: dict[str, str] = {}
        self.tables: dict[str, str] = {}
        self.blocks: list[str] = []
        self._latex: list[str] = []

    def claim(
        self, claim: str, paper: str, ours: str, verdict: Verdict, headline: bool = False
    ) -> None:
        """Sets the paper's figure beside ours. `Estimate.at_most` and its kin give verdicts.

        A `headline` is one that the paper's abstract or conclusion makes.
        """
        if verdict == Verdict.NOT_RUN:
            ours = "both sides are the same system"
        self.claims.append((claim, paper, ours, verdict))
        self.headlines += self.claims[-1:] * headline

    def lower(self, claim: str, paper: str, gap: Estimate | None, headline: bool = False) -> None:
        """Claims that a `Results.gap` is negative, if there were systems to compare."""
        if gap is not None:
            self.claim(claim, paper, f"{gap:+} points", gap.below(0), headline)

    def saves(
        self, claim: str, paper: float, new: Estimate, old: Estimate, headline: bool = False
    ) -> None:
        """Claims that `new` has fewer errors than `old`, by the `paper`'s percentage or more."""
        change = (new / old - 1) * 100
        said, here = f"-{paper:g}% errors", f"{change:+.0f}%, from a WER of {old.value:.1f}"
        self.claim(f"{claim} by {paper:g}%", said, here, change.at_most(-paper), headline)

    def costs(
        self,
        claim: str,
        paper: tuple[float, float],
        new: Estimate,
        old: Estimate,
        headline: bool = False,
    ) -> None:
        """Claims that `new` over `old` is at most the ratio of the `paper`'s two WERs."""
        theirs, ours = 100 * (paper[0] / paper[1] - 1), (new / old - 1) * 100
        said = f"{theirs:+.0f}% errors ({paper[0]:.1f} against {paper[1]:.1f})"
        here = f"{ours:+.0f}%, or {new - old:+} points on {old.value:.1f}"
        self.claim(claim, said, here, ours.at_most(theirs), headline)

    def text(self, markdown: str) -> None:
        """A paragraph or heading. Pass a user's text through `escaped` first."""
        self.blocks.append(markdown)

    def table(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]], about: str = ""
    ) -> None:
        """A table under the heading `title`, unless it has no rows. `about` explains it, below."""
        if not (rows := list(rows)):
            return
        self.tables[title] = "\n\n".join(filter(None, [markdown_table(header, rows), about]))
        self.blocks += [f"## {title}", self.tables[title]]
        self._latex.append(latex_table(f"{title} ({self.subject}). {about}", header, rows))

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
        """Yields the axes of `Figure.subplots`, adds their legends, and writes two files.

        `name`.png has the title. `name`.pdf is for a paper, which has a caption instead.
        """
        with matplotlib.rc_context(STYLE):
            size = size or (min(2.2 + 2.8 * columns, 8.0), 0.8 + 2.7 * rows)
            figure = Figure(figsize=size, layout="constrained")
            yield figure.subplots(rows, columns, **options)
            for axes in figure.axes:
                if (
                    not axes.get_legend()
                    and not figure.legends
                    and axes.get_legend_handles_labels()[0]
                ):
                    axes.legend()
            with replacing(self.folder / f"{name}.pdf") as partial:
                figure.savefig(partial, format="pdf", metadata={"CreationDate": None})
            headline(figure, f"{title} ({self.subject})")
            with replacing(self.folder / f"{name}.png") as partial:
                figure.savefig(partial, format="png")
        self.figures[name] = title
        self.blocks.append(f"![{escaped(title)}]({name}.png)")

    def every_system(self, results: Results) -> None:
        """A table and a figure of any study's WERs, pooled over seeds and folds."""
        pooled: dict[str, list[Finished]] = {}
        for cell in results:
            named = [f"{k}={v}" for k, v in cell.settings.items() if k not in ("seed", "fold")]
            pooled.setdefault(", ".join(named), []).append(cell)
        wers = {name: Results(cells).wer() for name, cells in pooled.items()}
        with self.figure("systems", "Every system", size=(8, 1 + 0.2 * len(wers))) as axes:
            value, low, high = zip(*((e.value, *e.interval) for e in wers.values()), strict=True)
            axes.plot(value, list(wers), "o")
            axes.hlines(list(wers), low, high)
            axes.set(xlabel="Word error rate (%)")
        self.table("Word error rates", ["System", "WER"], list(wers.items()))

    def verdicts(self) -> str:
        return markdown_table(*beside(CLAIMS, [(self.claims, self.differs)]))

    def latex(self) -> str:
        """The claims and every table, for a paper that uses the package booktabs."""
        claims = latex_table(f"Claims ({self.subject}).", CLAIMS, self.claims, wrapped=True)
        return "\n".join([claims] * bool(self.claims) + self._latex)


def beside(
    header: Sequence[str], groups: Sequence[tuple[Sequence[Sequence[str]], str]]
) -> tuple[list[str], list[list[str]]]:
    """A table of groups of claims, with what differs from the paper beside each group's first."""
    width = len(header) + any(differs for _, differs in groups)
    rows = [[*row, text * (not at)] for rows, text in groups for at, row in enumerate(rows)]
    return [*header, "Unlike the paper"][:width], [row[:width] for row in rows]


def page_of(about: str, report: Report, record: Mapping[str, Any]) -> str:
    """The text of report.md, for a study with the docstring `about`."""
    corpus, flags = record["corpus"], record["flags"]
    name = escaped(corpus["name"])
    setting = "synthetic speech, which says nothing of real speech" if corpus["synthetic"] else name
    blocks = [
        f"# {about.strip().splitlines()[0].rstrip('.')}",
        f"Corpus: {setting}. {tested_on(record)} WERs are in percent. Brackets and error bars hold "
        "95% intervals over speakers and seeds, and comparisons are paired. A claim holds if its "
        "whole interval agrees with it, and does not hold if none of it does.",
        *[f"**{record['note']}**"] * bool(record["note"]),
        *["## Claims", report.verdicts(), _ABOUT_CLAIMS] * bool(report.claims),
        *report.blocks,
        "## To reproduce",
        f"    {record['program']} {without_home(as_arguments(flags))}",
        f"Data: {record['data']}. Code: {record['code']}. {record['software']}. The "
        f"{len(record['rows'])} cells took {record['seconds']:,.0f} CPU seconds, beside what the "
        "store held.",
    ]
    return "\n\n".join(blocks) + "\n"


def tested_on(record: Mapping[str, Any]) -> str:
    """A sentence on the test speech and the repeats."""
    if own := record["corpus"].get("tested_on"):
        return str(own)
    corpus, (folds, seeds) = record["corpus"], map(record["flags"].get, ("folds", "seeds"))
    speech = f"{folds} folds of the training speakers" if folds > 1 else "the test speech"
    repeats = f"; {seeds} seed{'s' * (seeds > 1)}" * ("seed" in record["settings"])
    scored: dict[str, int] = {}
    for ids, counts in record["tests"]:
        scored |= {i: max(n, scored.get(i, 0)) for i, n in zip(ids, counts, strict=True)}
    # A study may score only a part of the test speech, or a further corpus too.
    words = min(sum(scored.values()) or corpus["words"], corpus["words"])
    return f"Tested on {speech}: {corpus['speakers']} speakers, {words:,} words{repeats}."
