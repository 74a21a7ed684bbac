"""Do streams of correlated features, and k-means, make better SDCHMMs?

Figures 1 and 2 of Mak, Bocchieri and Barnard (1997). One CDHMM is converted with conventional and
with correlated streams, by agglomerative clustering and by modified k-means, at several codebook
sizes. Random streams are a control that the paper lacks.
"""

import itertools
import sys
from typing import Any

import numpy as np

from sdcjax import tying

from . import common
from .common.reporting.figures import LINES, MARKERS

QUICK = {"prototypes": "8,16"}

COSTS = [
    ("likelihood_loss", "Likelihood lost (nats a frame)"),
    ("clustering_seconds", "Clustering (CPU seconds)"),
]


def define(add: common.Flags) -> None:
    add.integer("streams", 13, "How many streams.")
    add.grid("prototypes", "8,16,32,64", "Prototypes in each stream.")
    add.stream_definitions("correlated,conventional,random")
    add.clusterings(f"{common.ALGORITHM_2},agglomerative")


def cells(study: common.Study) -> list[common.Cell]:
    flags = study.flags
    study.check_sizes(flags.streams, flags.prototypes)
    if "conventional" in flags.stream_definition:
        tying.conventional_streams(flags.streams, study.tasks[0].width)
    grid = study.grid(measure_parent, system="cdhmm")
    for definition, clustering in itertools.product(flags.stream_definition, flags.clustering):
        grid += study.grid(
            measure,
            definition=definition,
            clustering=clustering,
            prototypes=sorted(flags.prototypes),
            seed=study.seeds_for(definition, clustering),
        )
    return grid


def measure_parent(study: common.Study, task: common.Task, system: str) -> common.Outcome:
    parent = task.parent(study.options())
    return task.score(parent.recognizer, correlation=parent.correlation)


def measure(
    study: common.Study,
    task: common.Task,
    definition: str,
    clustering: str,
    prototypes: int,
    seed: int,
) -> common.Outcome:
    parent = task.parent(study.options())
    streams = parent.streams(study.flags.streams, definition, task.draw(seed))
    return parent.score_conversion(streams, prototypes, clustering, task.draw(seed))


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    definitions, clusterings, sizes = map(
        results.distinct, ("definition", "clustering", "prototypes")
    )
    wers = {
        (d, c): [results.wer(definition=d, clustering=c, prototypes=n) for n in sizes]
        for d, c in itertools.product(definitions, clusterings)
    }

    judge(results, page)
    cdhmm, parts = results.wer(system="cdhmm"), {}
    for d, c in wers:
        parts[d, c] = [results.where(definition=d, clustering=c, prototypes=n) for n in sizes]
    timed = bool(results.values("clustering_seconds"))
    cost, unit = COSTS[timed]
    title = f"{study.flags.streams} streams"
    with page.figure("stream_definition", title, 2, size=(7.6, 4), width_ratios=[3, 2]) as panels:
        for (d, c), estimates in wers.items():
            place = definitions.index(d) % len(MARKERS)
            look: dict[str, Any] = {"color": common.COLOURS[place], "marker": MARKERS[place]}
            look["linestyle"] = LINES[clusterings.index(c) % len(LINES)]
            gaps = [estimate - cdhmm for estimate in estimates]
            common.curve(panels[0], sizes, gaps, f"{d}, {common.label(c)}", **look)
            panels[1].plot(sizes, [part.mean(cost) for part in parts[d, c]], **look)
        common.level(panels[0], cdhmm * 0, "CDHMM", linestyle=":")
        for axes, label in zip(panels, ("WER less the CDHMM's (points)", unit), strict=True):
            common.log_axis(axes, sizes)
            axes.set(xlabel="Prototypes in each stream", ylabel=label)
        panels[1].set_ylim(bottom=0)
        panels[0].figure.legend(loc="outside lower center", ncols=3, handlelength=3)
    header = ["Streams", "Clustering", *(f"{n} prototypes" for n in sizes)]
    about = f"The CDHMM has {cdhmm}. The clustering named algorithm2 is modified k-means."
    page.table("Word error rates", header, [[*system, *wers[system]] for system in wers], about)
    for cost, unit in COSTS[: 1 + timed]:
        rows = [[*system, *(f"{p.mean(cost):.2f}" for p in parts[system])] for system in wers]
        page.table(unit, header, rows, "Each cell is the mean over folds and seeds.")
    for correlation in results.values("correlation")[:1]:  # results.csv does not hold it.
        show_streams(page, correlation, study.flags.streams)


def judge(results: common.Results, page: common.Report) -> None:
    """Each claim is on average over the sizes, and over the choice that it does not name."""
    correlated = {"definition": "correlated"}
    for other, paper in ("conventional", "lower WER"), ("random", "not tested"):
        gap = results.gap(correlated, {"definition": other})
        page.lower(f"Correlated streams beat {other} ones", paper, gap, other == "conventional")
    ours = common.K_MEANS if results.where(clustering=common.K_MEANS) else common.ALGORITHM_2
    k_means, older = {"clustering": ours}, {"clustering": "agglomerative"}
    gap = results.gap(k_means, older)
    page.lower("Modified k-means beats agglomerative clustering", "lower WER", gap)
    if ratio := results.ratio("clustering_seconds", k_means, older):
        claim, here = "Modified k-means is faster than agglomeration", f"{ratio:.2f} of the time"
        page.claim(claim, "faster", here, ratio.below(1), headline=True)

    new, old = correlated | k_means, {"definition": "conventional"} | older
    page.lower("Both together beat the older scheme", "lower WER", results.gap(new, old))
    sizes = results.distinct("prototypes")
    few, many = (results.where(prototypes=n).gap(old, new) for n in (sizes[0], sizes[-1]))
    if few and many and len(sizes) > 1:
        claim = f"They gain more at {sizes[0]} prototypes than at {sizes[-1]}"
        page.claim(claim, "more with fewer", f"{few - many:+} points more", (few - many).above(0))
    for usual in correlated, k_means:
        ((name, value),) = usual.items()
        for own in results.distinct(name):
            if own not in (*common.DEFINITIONS, value, "agglomerative"):
                claim = f"{common.label(own)} beats {common.label(value)}"
                page.lower(claim, "not tested", results.gap({name: own}, usual))


def show_streams(page: common.Report, correlation: np.ndarray, count: int) -> None:
    """The correlation matrix, and the same in the order of the correlated streams."""
    streams = tying.correlated_streams(correlation, count)
    orders = {
        "Features in order": np.arange(len(correlation)),
        "By stream": np.concatenate(streams),
    }
    with page.figure("correlation", "Correlation of features", 2, size=(8, 4.1)) as panels:
        for axes, (title, order) in zip(panels, orders.items(), strict=True):
            image = axes.imshow(correlation[np.ix_(order, order)], "RdBu_r", vmin=-1, vmax=1)
            axes.set_xticks(range(len(order)), order, fontsize=5, rotation=90)
            axes.set_yticks(range(len(order)), order, fontsize=5)
            axes.set(title=title, xlabel="Feature")
            axes.grid(False)
        for a, b in itertools.pairwise(np.cumsum([0, *map(len, streams)]) - 0.5):
            axes.plot([a, b, b, a, a], [a, a, b, b, a], color="black", linewidth=0.8)
        axes.figure.colorbar(image, ax=panels, shrink=0.8, label="Correlation")
    page.text("The correlated streams, on the first fold: " + ", ".join(map(str, streams)) + ".")


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
