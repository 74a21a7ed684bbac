"""Does maximum likelihood clustering make better prototypes than k-means?

Figure 1 of the letter that introduced MLDC. One CDHMM is converted to 39 scalar streams at several
codebook sizes. The letter's MLDC splits one cluster at a time and refits the Gaussians, and ours
splits an eighth of them. Its baseline is k-means, by a distance that it leaves open, so there are
two: unweighted, with the Bhattacharyya distance, and Euclidean. Its parent is
--context=triphone --nocross_word --mixtures=6.
"""

import itertools
import sys

from sdcjax import model_size

from . import common
from .common.reporting.figures import MARKERS

QUICK = {"prototypes": "4,16"}

BASELINES = "unweighted", "euclidean"
PAPER_SIZE = 64
"""The letter's best codebook size."""
PAPER_GAUSSIANS = 1439 * 6
OURS = {"clustering": "mldc"}


def define(add: common.Flags) -> None:
    add.integer("streams", None, "Streams of correlated features. Default: one for each feature.")
    add.grid("prototypes", "4,16,64,256", "Prototypes in each stream.")
    add.clusterings("letter,mldc,unweighted,euclidean")


def num_streams(study: common.Study) -> int:
    return study.flags.streams or study.facts["features"]


def cells(study: common.Study) -> list[common.Cell]:
    sizes = sorted(study.flags.prototypes)
    study.check_sizes(num_streams(study), sizes)
    grid = study.grid(measure_parent, system="cdhmm")
    for method in study.flags.clustering:
        grid += study.grid(
            measure, clustering=method, prototypes=sizes, seed=study.seeds_for(method)
        )
    return grid


def measure_parent(study: common.Study, task: common.Task, system: str) -> common.Outcome:
    recognizer = task.parent(study.options()).recognizer
    return task.score(recognizer, gaussians=model_size(recognizer.model).gaussians)


def measure(
    study: common.Study, task: common.Task, clustering: str, prototypes: int, seed: int
) -> common.Outcome:
    parent = task.parent(study.options())
    streams = parent.streams(num_streams(study))
    return parent.score_conversion(streams, prototypes, clustering, task.draw(seed))


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    methods, sizes = results.distinct("clustering"), results.distinct("prototypes")
    parts = {m: [results.where(clustering=m, prototypes=n) for n in sizes] for m in methods}
    wers = {m: [part.wer() for part in parts[m]] for m in methods}
    losses = {m: [part.mean("likelihood_loss") for part in parts[m]] for m in methods}
    seconds = {m: [part.mean("clustering_seconds") for part in parts[m]] for m in methods}
    cdhmm = results.wer(system="cdhmm")

    judged = common.LETTER if common.LETTER in methods else "mldc"
    subject = common.label(judged).replace("the", "The")
    for rival in (method for method in methods if method != judged):
        pair, name = ({"clustering": judged}, {"clustering": rival}), common.label(rival)
        name, theirs = name.replace("MLDC", "ours"), rival in BASELINES
        claim = f"{subject} has a lower WER than {name}, averaged over the sizes"
        paper = "consistently lower" if theirs else "not tested"
        page.lower(claim, paper, results.gap(*pair), headline=theirs)
        # A method that refits the Gaussians has its loss measured from other Gaussians.
        if rival != "mldc" and (ratio := results.ratio("likelihood_loss", OURS, pair[1])):
            claim = f"MLDC loses less likelihood than {name}"
            page.claim(claim, "its objective", f"{ratio:.2f} times as much", ratio.below(1))
    if judged in methods:
        size = min(sizes, key=lambda n: abs(n - PAPER_SIZE))
        claim = f"{subject} with {size} prototypes beats its CDHMM as in the letter"
        page.costs(claim, (5.5, 6.2), wers[judged][sizes.index(size)], cdhmm, headline=True)
    if results.values("gaussians"):
        page.differs = f"{results.mean('gaussians'):,.0f} Gaussians, not {PAPER_GAUSSIANS:,}"

    title = f"Clusterings of {num_streams(study)} streams"
    with page.figure("clustering", title, 3, size=(8, 3.2)) as panels:
        for method, marker in zip(methods, itertools.cycle(MARKERS)):
            common.curve(
                panels[0], sizes, [wer - cdhmm for wer in wers[method]], common.label(method)
            )
            panels[1].plot(sizes, losses[method], marker=marker)
            panels[2].plot(sizes, seconds[method], marker=marker)
        common.level(panels[0], cdhmm * 0, "CDHMM")
        labels = (
            "WER less the CDHMM's (points)",
            "Likelihood lost (nats a frame)",
            "Clustering (CPU seconds)",
        )
        for axes, label in zip(panels, labels, strict=True):
            common.log_axis(axes, sizes)
            axes.set(xlabel="Prototypes in each stream", ylabel=label)
        for axes in panels[1:]:
            axes.set_ylim(bottom=0)
        panels[0].figure.legend(loc="outside lower center", ncols=5)
    rows = [
        [n, m, wers[m][i], f"{wers[m][i] - cdhmm:+}", f"{losses[m][i]:.2f}", f"{seconds[m][i]:.2f}"]
        for i, n in enumerate(sizes)
        for m in methods
    ]
    header = ["Prototypes", "Clustering", "WER", "Against the CDHMM", "Nats lost", "CPU seconds"]
    about = (
        f"Against the CDHMM is the WER less the parent's {cdhmm.value:.1f}, in points. Nats lost "
        "is the log-likelihood that tying costs each training frame, and CPU seconds is the "
        "clustering's time."
    )
    page.table("Results", header, rows, about)


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
