"""Runs a study: parses its flags, computes the cells that are missing, and writes the report."""

import importlib.metadata
import logging
import platform
import shlex
import sys
import textwrap
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType

from experiments.common import flags, store
from experiments.common.cells import Cell, Finished, load_cell, save_cell
from experiments.common.report import Report, escaped
from experiments.common.results import Results
from experiments.common.study import Study
from sdcjax import InputError
from sdcjax.cli import process
from sdcjax.cli.common import writable
from sdcjax.files import write_text
from sdcjax.progress import progress

logger = logging.getLogger("sdcjax.experiments")

_HOUSEKEEPING = {"out", "shard", "report_only", "quiet"}
_KEYED_OTHERWISE = {"corpus", "lexicon", "lm", "folds", "seeds", "quick"}
"""These act on a cell only through the corpus's contents, its settings or other flags."""
_PACKAGES = "sdcjax", "jax", "jaxlib", "numpy", "scipy"


def main(module: ModuleType, argv: Sequence[str] | None = None) -> int:
    """Runs the study `module` with the arguments `argv`, and returns an exit status."""
    script = Path(getattr(module, "__file__", module.__name__)).stem
    name = module.__spec__.name if module.__spec__ else script
    arguments = sys.argv[1:] if argv is None else argv
    return process.guard(name, lambda: _run(module, name, arguments))


def _run(module: ModuleType, name: str, arguments: Sequence[str]) -> None:
    defined = flags.define_all(module, name.rpartition(".")[2])
    values = defined.values
    if {"--help", "-h", "--helpfull"} & set(arguments):
        return print(_help(module, defined))
    flags.parse(values, arguments, getattr(module, "QUICK", {}))
    out, shard = writable(values.out, folder=True), flags.shard_of(values.shard)
    process.set_up(quiet=values.quiet)

    study = Study(values)
    # Working through one fold at a time keeps its parents at hand.
    cells = sorted(module.cells(study), key=lambda cell: cell.settings.get("fold", 0))
    unkeyed = _HOUSEKEEPING | _KEYED_OTHERWISE | defined.axes
    keyed = {flag: values[flag].value for flag in values if flag not in unkeyed}
    paths = {
        out / "cells" / f"{store.digest(name, study.inputs, keyed, cell.settings)}.npz": cell
        for cell in cells
    }
    if not values.report_only:
        mine = list(paths)[shard]
        done = _finished(mine)
        logger.info("%d cells to run, %d already finished", len(mine) - len(done), len(done))
        for path in progress([path for path in mine if path not in done], name):
            _compute(path, paths[path])

    # Without the lock, a slow shard could write its part over the last one's whole.
    with store.locked(out / "report.md"):
        results = Results(list(_finished(paths).values()))
        if len(results) < len(paths):
            state = f"{len(results)} of {len(paths)} cells are finished"
            if values.report_only:
                raise InputError(f"{out}: only {state} for these flags")
            page = f"# {name}\n\n{state}. The last shard to end writes the report.\n"
            summary = f"{state}. The last shard to end writes the report in {out}"
        else:
            report = Report(
                out, "synthetic speech" if study.corpus.synthetic else study.corpus.name
            )
            module.report(study, results, report)
            page = _page(module, name, study, results, report)
            summary = f"{report.verdicts()}\n\nreport.md, results.csv and figures are in {out}"
        write_text(out / "results.csv", results.to_csv(corpus=study.corpus.name))
        write_text(out / "report.md", page.encode(errors="replace").decode())
    print(summary)


def _compute(path: Path, cell: Cell) -> None:
    began = time.process_time()
    outcome = cell.run()
    save_cell(path, Finished(cell.settings, outcome, time.process_time() - began))


def _finished(paths: Iterable[Path]) -> dict[Path, Finished]:
    found = {}
    for path in filter(Path.exists, paths):
        try:
            found[path] = load_cell(path)
        except InputError as error:
            logger.warning("%s; it counts as unfinished", error)
    return found


def _page(module: ModuleType, name: str, study: Study, results: Results, report: Report) -> str:
    values, tests = study.flags, [example for task in study.tasks for example in task.test]
    setting = (
        "synthetic speech, which says nothing of real speech"
        if study.corpus.synthetic
        else escaped(study.corpus.name)
    )
    tested = f"{values.folds} folds of the training speakers" if values.folds > 1 else "test speech"
    arguments = [
        f"--{'no' * (not value)}{flag}"
        if isinstance(value, bool)
        else shlex.quote(f"--{flag}={flags.as_text(value)}")
        for flag in values
        if flag not in _HOUSEKEEPING and (value := values[flag].value) is not None
    ]
    blocks = [
        f"# {str(module.__doc__).strip().splitlines()[0].rstrip('.')}",
        f"Corpus: {setting}. Its {tested}: {len(tests):,} utterances, "
        f"{sum(len(e.words) for e in tests):,} words, {len({e.speaker for e in tests})} speakers. "
        "WERs are in percent. Brackets hold 95% bootstrap intervals over utterances and seeds, and "
        "comparisons are paired. A claim holds if its whole interval agrees with it, and does not "
        "hold if none of it does.",
        "## Claims",
        report.verdicts(),
        *report.blocks,
        "## To reproduce",
        textwrap.indent(f"python -m {name} {' '.join(arguments)}", "    "),
        f"Seeds: {', '.join(map(str, study.seeds))}. Data: {store.digest(study.inputs)[:12]}. "
        f"Recipe {store.RECIPE}; Python {platform.python_version()}, {_versions()}; "
        f"{platform.system()} on {platform.machine()}. The {len(results)} cells took "
        f"{sum(cell.seconds for cell in results):,.0f} CPU seconds, beside what the store held.",
    ]
    return "\n\n".join(blocks) + "\n"


def _versions() -> str:
    def version(package: str) -> str:
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return "(not installed)"

    return ", ".join(f"{package} {version(package)}" for package in _PACKAGES)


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
