"""Do streams of correlated features, and k-means, make better SDCHMMs?

Figures 1 and 2 of Mak, Bocchieri and Barnard (1997). One CDHMM is converted with conventional and
with correlated streams, by agglomerative clustering and by modified k-means, at several codebook
sizes. Random streams are a control that the paper lacks.
"""

import itertools
import sys

import numpy as np

from sdcjax import tying

from . import common
from .common import Estimate

QUICK = {"prototypes": "8,16"}

LINES = ("--", "-", ":", "-.")


def define(add: common.Flags) -> None:
    add.integer("streams", 13, "How many streams.")
    add.grid("prototypes", "8,16,32,64", "Prototypes in each stream.")
    add.stream_definitions("conventional,correlated,random")
    add.clusterings("agglomerative,bhattacharyya")


def cells(study: common.Study) -> list[common.Cell]:
    flags = study.flags
    study.check_sizes(flags.streams, flags.prototypes)
    if "conventional" in flags.stream_definition:
        tying.conventional_streams(flags.streams, study.tasks[0].front_end.dimension)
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
    streams = parent.streams(study.flags.streams, definition, seed)
    converted = parent.convert(streams, prototypes, clustering, seed)
    return task.score(parent.using(converted.model), likelihood_loss=converted.loss)


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    definitions, clusterings, sizes = map(
        results.distinct, ("definition", "clustering", "prototypes")
    )
    wers = {
        (d, c): [results.wer(definition=d, clustering=c, prototypes=n) for n in sizes]
        for d, c in itertools.product(definitions, clusterings)
    }

    def compare(
        claim: str, paper: str, pairs: list[tuple[tuple[str, str], tuple[str, str]]]
    ) -> None:
        """Claims that the first system of each pair is better, on average over all sizes."""
        gaps = [
            a - b
            for new, old in pairs
            if new in wers and old in wers
            for a, b in zip(wers[new], wers[old], strict=True)
        ]
        if gaps:
            gap = Estimate.mean(gaps)
            page.claim(claim, paper, f"{gap:+} points", gap.below(0))

    for other, paper in ("conventional", "lower WER"), ("random", "not tested"):
        pairs = [(("correlated", c), (other, c)) for c in clusterings]
        compare(f"Correlated streams beat {other} ones", paper, pairs)
    pairs = [((d, "bhattacharyya"), (d, "agglomerative")) for d in definitions if d != "random"]
    compare("Modified k-means beats agglomerative clustering", "lower WER", pairs)
    new, old = ("correlated", "bhattacharyya"), ("conventional", "agglomerative")
    compare("Both together beat the older scheme", "lower WER", [(new, old)])
    if new in wers and old in wers and len(sizes) > 1:
        extra = (wers[old][0] - wers[new][0]) - (wers[old][-1] - wers[new][-1])
        claim = f"They gain more at {sizes[0]} prototypes than at {sizes[-1]}"
        page.claim(claim, "more with fewer", f"{extra:+} points more", extra.above(0))

    cdhmm, losses = results.wer(system="cdhmm"), {}
    title = f"{study.flags.streams} streams"
    with page.figure("stream_definition", title, 2, size=(9.6, 4.4)) as (left, right):
        for (d, c), estimates in wers.items():
            part = results.where(definition=d, clustering=c)
            losses[d, c] = [part.mean("likelihood_loss", prototypes=n) for n in sizes]
            colour = common.COLOURS[common.DEFINITIONS.index(d)]
            look = {"color": colour, "linestyle": LINES[clusterings.index(c)]}
            common.curve(left, sizes, estimates, f"{d}, {c}", band=(d, c) == new, **look)
            right.plot(sizes, losses[d, c], marker="o", **look)
        common.level(left, cdhmm, "CDHMM")
        for axes, label in (left, "Word error rate (%)"), (right, "Likelihood lost (nats a frame)"):
            common.log_axis(axes, sizes)
            axes.set(xlabel="Prototypes in each stream", ylabel=label)
        left.figure.legend(loc="outside lower center", ncols=4)
    header = ["Streams", "Clustering", *(f"{n} prototypes" for n in sizes)]
    page.table("Word error rates", header, [[*system, *wers[system]] for system in wers])
    page.text(f"The CDHMM has {cdhmm}. `bhattacharyya` is the paper's modified k-means.")
    rows = [[*system, *(f"{x:.2f}" for x in losses[system])] for system in wers]
    page.table("Likelihood lost, in nats a frame", header, rows)
    show_streams(page, results.values("correlation")[0], study.flags.streams)


def show_streams(page: common.Report, correlation: np.ndarray, count: int) -> None:
    """The correlation matrix, and the same in the order of the correlated streams."""
    streams = tying.correlated_streams(correlation, count)
    orders = {
        "Features in order": np.arange(len(correlation)),
        "By stream": np.concatenate(streams),
    }
    with page.figure("correlation", "Correlation of features", 2, size=(9.6, 4.9)) as panels:
        for axes, (title, order) in zip(panels, orders.items(), strict=True):
            image = axes.imshow(correlation[np.ix_(order, order)], "RdBu_r", vmin=-1, vmax=1)
            axes.set_xticks(range(len(order)), order, fontsize=5, rotation=90)
            axes.set_yticks(range(len(order)), order, fontsize=5)
            axes.set_title(title)
            axes.grid(False)
        for a, b in itertools.pairwise(np.cumsum([0, *map(len, streams)]) - 0.5):
            axes.plot([a, b, b, a, a], [a, a, b, b, a], color="black", linewidth=0.8)
        axes.figure.colorbar(image, ax=panels, shrink=0.8)
    page.text("The correlated streams, on the first fold: " + ", ".join(map(str, streams)) + ".")


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
