"""Redraws the manual's tables and figures from the results kept in docs/results.

  python -m experiments.pages                                # or: make pages
  python -m experiments.pages --keep=out/sweep --tag=an4     # first keeps it as sweep-an4

In a page, what stands between `<!-- PARTS of RESULTS -->` and `<!-- end -->` is replaced. RESULTS
are folders of docs/results. PARTS, parted by commas, are any of `command`, `claims`, `headlines`,
`figure` (the report's first), `figure NAME` and `table TITLE`.
"""

import importlib.metadata
import os
import re
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Sequence
from pathlib import Path

from absl import flags as absl_flags

from sdcjax import InputError
from sdcjax.cli import common, process
from sdcjax.files import overwrite_text

from . import find
from .common.reporting import diagram
from .common.reporting.report import CLAIMS, beside, tested_on
from .common.reporting.tables import escaped, markdown_table
from .common.running import flags, record
from .common.running.runner import make_report
from .common.study import study_of

_BLOCK = re.compile(r"(<!-- ([^\n]+) of ([\w -]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_LEGEND = re.compile(r"(?<=\|\n\n)(\w[^\n]*)\n\n")


class Kept:
    """The report of one folder of docs/results, with its figures in `scratch`."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self.folder, (self.record, results) = folder, record.read(folder)
        module = find(self.record["study"])
        values = flags.define_all(module, self.record["study"]).values
        values.mark_as_parsed()
        study = study_of(module, values)
        record.restore(study, self.record)
        self.report = make_report(module, study, results, scratch / folder.name)

    def command(self, page: Path) -> str:
        given = {name: self.record["flags"][name] for name in self.record["given"]}
        first = {name: given[name] for name in ("corpus",) if name in given}
        line = f"{self.record['program']} {flags.as_arguments(first | given)}"
        lines = textwrap.wrap(line, 96, break_on_hyphens=False, break_long_words=False)
        table = os.path.relpath(self.folder / "results.csv", page.parent)
        shell = " \\\n    ".join(lines)
        version = earlier_version(self.record)
        dated = f" Version {version} computed these results." * bool(version)
        return f"```sh\n{shell}\n```\n\n{tested_on(self.record)}{dated} [Every result]({table})."

    def figure(self, page: Path, name: str) -> str:
        name = name or next(iter(self.report.figures))
        tag = self.folder.name.partition("-")[2]
        target = self.folder.parents[1] / "figures" / f"{name}-{tag}"
        target.parent.mkdir(exist_ok=True)
        source = self.report.folder if name in self.report.figures else self.folder
        for suffix in ".png", ".pdf":
            shutil.copyfile(source / f"{name}{suffix}", f"{target}{suffix}")
        link, title = os.path.relpath(target, page.parent), self.report.figures.get(name, name)
        return f"[![{escaped(title)}]({link}.png)]({link}.pdf)"


def earlier_version(kept: record.Record) -> str:
    """The version of sdcjax that computed these results, or nothing if it is this one."""
    version = "".join(re.findall(r"sdcjax ([^,]+)", kept["software"]))
    return version * (version != importlib.metadata.version("sdcjax"))


def keep(out: Path, tag: str, docs: Path) -> str:
    """Copies a study's results into the manual, without the folders of this machine.

    A figure that needs the cells cannot be redrawn from them, and is copied too.
    """
    kept, _ = record.read(out)
    kept["flags"] = {
        name: _without_folders(value) if isinstance(value, str) else value
        for name, value in kept["flags"].items()
    }
    folder = docs / "results" / f"{kept['study']}-{tag}"
    overwrite_text(folder / "run.json", record.as_json(kept))
    shutil.copyfile(out / "results.csv", folder / "results.csv")
    with tempfile.TemporaryDirectory() as scratch:
        redrawn = Kept(folder, Path(scratch)).report.figures
    for figure in [*out.glob("*.png"), *out.glob("*.pdf")]:
        if figure.stem not in redrawn:
            shutil.copyfile(figure, folder / figure.name)
    return folder.name


def _without_folders(paths: str) -> str:
    return ",".join(Path(p).name if p.startswith((os.sep, "~")) else p for p in paths.split(","))


def redraw(docs: Path, only: str | None = None) -> list[Path]:
    """Fills in every block, or those that name the results `only`. Gives the pages that changed."""
    reports: dict[str, Kept] = {}
    changed = []

    def kept(name: str) -> Kept:
        if name not in reports:
            reports[name] = Kept(docs / "results" / name, Path(scratch))
        return reports[name]

    with tempfile.TemporaryDirectory() as scratch:
        for page in sorted([*docs.rglob("*.md"), *docs.parent.glob("*.md")]):
            before = after = page.read_text(encoding="utf-8")
            for block in reversed(list(_BLOCK.finditer(before))):
                if only is None or block[3].split() == [only]:
                    runs = list(map(kept, block[3].split()))
                    parts = [_part(page, part.strip(), runs) for part in block[2].split(",")]
                    text = "\n\n".join([block[1].strip(), *parts, block[4]])
                    after = after[: block.start()] + text + after[block.end() :]
            after = _legends_once(after)
            if after != before:
                overwrite_text(page, after)
                changed.append(page)
    return changed


def _legends_once(text: str) -> str:
    """A table of the same columns as an earlier one on the page needs no second explanation."""
    seen: set[str] = set()

    def first(legend: re.Match[str]) -> str:
        repeated = legend[1] in seen
        seen.add(legend[1])
        return "" if repeated else legend[0]

    return _BLOCK.sub(lambda block: _LEGEND.sub(first, block[0]), text)


def _part(page: Path, part: str, runs: Sequence[Kept]) -> str:
    kind, _, name = part.partition(" ")
    try:
        match kind:
            case "command":
                return "\n\n".join(run.command(page) for run in runs)
            case "claims":
                return "\n\n".join(run.report.verdicts() for run in runs)
            case "figure":
                return "\n\n".join(run.figure(page, name) for run in runs)
            case "table":
                return "\n\n".join(run.report.tables[name] for run in runs)
            case "headlines":
                reports = [run.report for run in runs]
                groups = [([(r.subject, *row) for row in r.headlines], r.differs) for r in reports]
                return markdown_table(*beside(("Corpus", *CLAIMS), groups))
    except (KeyError, FileNotFoundError):
        pass
    raise InputError(f"{page}: the report of {runs[0].folder.name} has no {part!r}")


def main(arguments: Sequence[str]) -> None:
    if {"--help", "-h"} & set(arguments):
        return print(__doc__)
    values = absl_flags.FlagValues()
    add = common.Flags(values)
    add.text("keep", None, "A study's --out, whose results the manual is to keep.")
    add.text("tag", None, "Its name after the study's, such as the corpus.")
    add.text("docs", "docs", "The manual's folder.")
    add.parse(arguments)
    if not (docs := Path(values.docs).absolute()).is_dir():
        raise InputError(f"{docs}: no such folder; run this in a checkout")
    if bool(values.keep) != bool(values.tag):
        raise InputError("--keep and --tag go together")
    if not values.keep:
        diagram.draw(docs / "figures" / "sdchmm")
    for page in redraw(docs, keep(Path(values.keep), values.tag, docs) if values.keep else None):
        print("Rewrote", os.path.relpath(page))


if __name__ == "__main__":
    sys.exit(process.guard("pages", lambda: main(sys.argv[1:])))
