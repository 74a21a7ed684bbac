"""Runs a study: takes its flags, computes the cells that are missing, and writes the report."""

import contextlib
import dataclasses
import inspect
import logging
import re
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from sdcjax import InputError, native
from sdcjax.cli import process
from sdcjax.cli.common import writable_folder
from sdcjax.outputs import without_home, write_text
from sdcjax.progress import progress

from .. import store
from ..reporting.report import Report, page_of
from ..reporting.results import Results
from ..study import Study, study_of
from . import code, flags, migration, record
from .cells import Cell, Finished, load_with_code, save_cell

logger = logging.getLogger("sdcjax.experiments")

_KEYED_OTHERWISE = {"corpus", "lexicon", "lm", "folds", "seeds", "quick"}
"""These act on a cell only through the corpus's contents, its settings or other flags."""


def main(module: ModuleType, argv: Sequence[str] | None = None) -> int:
    """Runs the study `module` with the arguments `argv`, and returns an exit status."""
    arguments = sys.argv[1:] if argv is None else argv
    return process.guard(_name(module), lambda: command(module, arguments))


def command(module: ModuleType, arguments: Sequence[str]) -> None:
    """Runs a study from a shell, and prints its verdicts."""
    defined = flags.define_all(module, _name(module))
    if {"--help", "-h", "--helpfull"} & set(arguments):
        return print(_help(module, defined))
    flags.parse(defined.values, arguments, getattr(module, "QUICK", {}))
    with native.backend(defined.values.backend):
        process.set_up(quiet=defined.values.quiet, build_ahead=not defined.values.report_only)
        print(_Run(module, defined).execute()[1])


def run(module: ModuleType, keywords: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Runs a study from Python. It leaves the settings of the process as they were."""
    defined = flags.define_all(module, _name(module))
    flags.assign(defined.values, keywords, getattr(module, "QUICK", {}))
    chosen = defined.values["backend"]
    backend = native.backend(str(chosen.value)) if chosen.present else contextlib.nullcontext()
    with backend, _notices(defined.values.quiet):
        return _Run(module, defined).execute()[0]


class _Run:
    def __init__(self, module: ModuleType, defined: flags.Flags) -> None:
        self.module, self.name, self.defined = module, _name(module), defined
        self.values, self.study = defined.values, study_of(module, defined.values)
        self.out = writable_folder(self.values.out, _outputs(module))
        self.own_code = code.of_module(module)
        self.code = store.digest(code.of_library(), self.own_code)

    def execute(self) -> tuple[list[dict[str, Any]], str]:
        """The rows of results.csv, and a summary to print."""
        shard, token = flags.shard_of(self.values.shard), store.study_code.set(self.own_code)
        try:
            if self.values.report_only:
                return self._report_only()
            plan = self._plan()
            self._compute({path: plan[path] for path in list(plan)[shard]})
            # Without the lock, a slow shard could write its part over the last one's whole.
            with store.locked(self.out / "report.md"):
                done = self._finished(plan)[0]
                if len(done) == len(plan):
                    return self._report(done.values())
                return self._report_part(Results(list(done.values())), len(plan))
        finally:
            store.study_code.reset(token)

    def _plan(self) -> dict[Path, Cell]:
        study, values = self.study, self.values
        assert study.tasks  # Opens the corpus, whose mistakes come first.
        # Working through one fold at a time keeps its parents at hand.
        cells = sorted(self.module.cells(study), key=lambda cell: cell.settings.get("fold", 0))
        unkeyed = flags.HOUSEKEEPING | _KEYED_OTHERWISE | self.defined.axes
        keyed = {flag: values[flag].value for flag in values if flag not in unkeyed}
        keys = [store.digest(self.name, study.inputs, keyed, cell.settings) for cell in cells]
        return {self.out / "cells" / f"{key}.npz": c for key, c in zip(keys, cells, strict=True)}

    def _compute(self, plan: dict[Path, Cell]) -> None:
        done, stale = self._finished(plan)
        logger.info("%d cells to run, %d already finished", len(plan) - len(done), len(done))
        if stale:
            logger.info("The code has changed since %d of them were last run", len(stale))
        for path in progress([path for path in plan if path not in done], self.name):
            began = time.process_time()
            outcome = plan[path].run()
            cell = Finished(plan[path].settings, outcome, time.process_time() - began)
            save_cell(path, self._with_speakers(cell), self.code)

    def _finished(self, paths: Iterable[Path]) -> tuple[dict[Path, Finished], ...]:
        """The cells that this code computed, and those that other code did."""
        current: dict[Path, Finished] = {}
        stale: dict[Path, Finished] = {}
        for path in filter(Path.exists, paths):
            try:
                cell, made_by = load_with_code(path)
                (current if made_by == self.code else stale)[path] = cell
            except InputError as error:
                logger.warning("%s; it counts as unfinished", error)
        return current, stale

    def _with_speakers(self, cell: Finished) -> Finished:
        if len(cell.outcome.speakers):
            return cell
        speakers = [self.study.speakers.get(name, name) for name in cell.outcome.ids]
        return cell._replace(outcome=dataclasses.replace(cell.outcome, speakers=speakers))

    def _report_only(self) -> tuple[list[dict[str, Any]], str]:
        """From the cells of these flags, or else from what the folder says of its last run."""
        problem = "it holds no results"
        old: list[Finished] = []
        if record.exists(self.out) and not self.values["corpus"].present:
            kept = record.read(self.out)[0]  # The default corpus is not opened in vain.
            planned = kept["flags"].get("corpus") == self.values.corpus or self._kept_is_released()
        else:
            planned = True
        if planned and (self.out / "cells").is_dir():
            plan = self._plan()
            current, stale = self._finished(plan)
            found = current | stale
            if len(found) == len(plan):
                note = f"Other code than today's computed {len(stale)} of these cells."
                return self._report([found[path] for path in plan], note * bool(stale))
            problem = f"only {len(found)} of {len(plan)} cells are finished for these flags"
            old = migration.cells(self.out)
        if record.exists(self.out) and not (old and self._kept_is_released()):
            kept, results = record.read(self.out)
            given = [f for f in kept["flags"] if f in self.values and self.values[f].present]
            if kept["study"] == self.name and all(
                without_home(self.values[f].value) == without_home(kept["flags"][f]) for f in given
            ):
                self.study = study_of(self.module, self.values)
                record.restore(self.study, kept)
                if edited := record.edited_plugins(kept):
                    kept["note"] = f"{edited[0]} may have been edited since these results."
                return self._write(results, kept)
        if not old:
            raise InputError(f"{self.out}: {problem}")
        migration.restore_flags(self.out, self.name, self.values)
        self.study = study_of(self.module, self.values)
        assert self.study.tasks  # The corpus tells each utterance's speaker.
        old = [self._with_speakers(migration.upgraded(self.name, cell)) for cell in old]
        return self._report(old, migration.NOTE)

    def _kept_is_released(self) -> bool:
        return record.read(self.out)[0]["note"] == migration.NOTE

    def _report(self, cells: Iterable[Finished], note: str = "") -> tuple[list[dict], str]:
        results = Results(list(cells))
        described = record.describe(self.name, _program(self.module), self.study, results, note)
        # The table comes first, so that a mistake in a report loses nothing.
        write_text(self.out / "results.csv", results.to_csv(corpus=self.study.facts["name"]))
        write_text(self.out / "run.json", record.as_json(described))
        return self._write(results, described)

    def _write(self, results: Results, described: record.Record) -> tuple[list[dict], str]:
        if described["note"]:
            logger.warning("%s", described["note"])
        report = make_report(self.module, self.study, results, self.out, described["note"])
        page = page_of(str(self.module.__doc__), report, described)
        write_text(self.out / "report.md", page.encode(errors="replace").decode())
        write_text(self.out / "tables.tex", report.latex().encode(errors="replace").decode())
        found = report.verdicts() if report.claims else next(iter(report.tables.values()), "")
        summary = f"{found}\n\nreport.md, results.csv, tables.tex and figures are in {self.out}"
        return results.rows(corpus=self.study.facts["name"]), summary

    def _report_part(self, results: Results, total: int) -> tuple[list[dict], str]:
        state = f"{len(results)} of {total} cells are finished. The last shard to end writes the"
        if record.exists(self.out):  # It describes another table than the next.
            write_text(self.out / "run.json", "")
        write_text(self.out / "results.csv", results.to_csv(corpus=self.study.facts["name"]))
        write_text(self.out / "report.md", f"# {self.name}\n\n{state} report.\n")
        return results.rows(corpus=self.study.facts["name"]), f"{state} report in {self.out}"


def make_report(
    module: ModuleType, study: Study, results: Results, folder: Path, note: str = ""
) -> Report:
    """Calls the study's `report`, which draws its figures in `folder`."""
    subject = "synthetic speech" if study.facts["synthetic"] else study.facts["name"]
    try:
        module.report(study, results, report := Report(folder, subject))
    except (LookupError, ValueError):
        if note != migration.NOTE:
            raise
        report = Report(folder, subject)
        report.text("The study has since gained systems that these cells lack.")
        report.every_system(results)
    return report


@contextlib.contextmanager
def _notices(quiet: bool) -> Iterator[None]:
    """Shows progress for a while, through the user's own logging if there is any."""
    library, handler = logging.getLogger("sdcjax"), logging.StreamHandler()
    level = library.level
    library.setLevel(logging.WARNING if quiet else logging.INFO)
    if not library.hasHandlers():
        library.addHandler(handler)
    try:
        yield
    finally:
        library.setLevel(level)
        library.removeHandler(handler)


def _outputs(module: ModuleType) -> list[str]:
    """A figure whose name is not spelt out in the study is claimed only as it is written."""
    figures = []
    with contextlib.suppress(OSError, TypeError):
        figures = re.findall(r"""\.figure\(\s*["']([\w-]+)["']""", inspect.getsource(module))
    drawn = (f"{name}.{kind}" for name in [*figures, "systems"] for kind in ("png", "pdf"))
    return ["report.md", "results.csv", "run.json", "tables.tex", *drawn]


def _name(module: ModuleType) -> str:
    return Path(getattr(module, "__file__", None) or module.__name__).stem


def _program(module: ModuleType) -> str:
    """How a shell starts the study."""
    file = Path(getattr(module, "__file__", None) or module.__name__)
    ours = file.resolve().parent == Path(__file__).resolve().parents[2]
    return f"sdcjax study {file.stem if ours else file.name}"


def _help(module: ModuleType, defined: flags.Flags) -> str:
    lines = [str(module.__doc__).strip(), "", "Flags:"]
    for name in defined.values:
        flag = defined.values[name]
        default = f" Default: {flags.as_text(flag.default)}." if flag.default else ""
        lead = f"  --{name:<17} "
        lines += textwrap.wrap(
            flag.help + default, 100, initial_indent=lead, subsequent_indent=" " * 22
        )
    return "\n".join(lines)
