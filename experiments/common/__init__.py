"""What the studies share: flags, a store, resumable cells, intervals, verdicts and reports.

A study is a module like `effectiveness`, with a docstring (its `--help`) and:

    QUICK = {"prototypes": "16"}           # flag defaults under --quick
    DEFAULTS = {"context": "triphone"}     # optional: other defaults for the shared flags

    def define(add: common.Flags) -> None:
        add.grid("prototypes", "32,64", "Prototypes in each stream.")

    def cells(study: common.Study) -> list[common.Cell]:
        study.check_sizes(20, study.flags.prototypes)           # refuse before any training
        return study.grid(measure, prototypes=study.flags.prototypes, seed=study.seeds)

    def measure(study, task, prototypes, seed) -> common.Outcome:   # one cell, on one fold
        parent = task.parent(study.options())                   # trained once, for all studies
        model = parent.convert(20, prototypes, "bhattacharyya", seed).model
        return task.score(parent.using(model), anything_else=1.5)

    def report(study, results: common.Results, page: common.Report) -> None:
        gain = results.wer(prototypes=32) - results.wer(prototypes=64)      # paired
        page.claim("More prototypes help", "0.3 points", f"{gain:+} points", gain.above(0))
        with page.figure("wer", "WER against prototypes") as axes:
            common.curve(axes, [32, 64], [results.wer(prototypes=n) for n in (32, 64)], "k-means")

    if __name__ == "__main__":
        sys.exit(common.main(sys.modules[__name__]))

A cell is kept under a hash of its settings, the corpora, the code and every flag but those made by
`add.grid`, whose values must therefore reach it as settings. Cells that differ only in `seed` and
fold are pooled by `Results.wer`; speakers are paired by name, so cells may test different ones.
A `report` that reads only `study.flags`, `study.facts` and `results` needs no speech to run again.
`study.open(source)` gives the tasks of a further corpus, `study.depends_on(...)` adds anything else
to the hash, and `store.arrays`, `store.model` and `store.recognizer` keep a study's own costly
steps. A test calls `common.main(module, ["--quick", f"--out={folder}"])`.
"""

from . import store
from .reporting.estimates import Estimate, Verdict, all_of
from .reporting.figures import COLOURS, curve, label, level, log_axis
from .reporting.report import Report
from .reporting.results import Results
from .running.cells import Cell, Outcome
from .running.flags import Flags
from .running.runner import main
from .study import Study
from .tasks import (
    ALGORITHM_2,
    DEFINITIONS,
    K_MEANS,
    LETTER,
    Conversion,
    Parent,
    Task,
    make_tasks,
    trained_parent,
)

__all__ = [
    "ALGORITHM_2",
    "COLOURS",
    "DEFINITIONS",
    "K_MEANS",
    "LETTER",
    "Cell",
    "Conversion",
    "Estimate",
    "Flags",
    "Outcome",
    "Parent",
    "Report",
    "Results",
    "Study",
    "Task",
    "Verdict",
    "all_of",
    "curve",
    "label",
    "level",
    "log_axis",
    "main",
    "make_tasks",
    "store",
    "trained_parent",
]
