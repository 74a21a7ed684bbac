"""Draws the accuracy of ten spoken digits against bytes, and against examples, and prints it.

  python -m experiments.classes --fsdd=fsdd --out=docs/figures

The models train on takes 5 to 24 and are tested on takes 0 to 4. Each point is a mean over seeds.
"""

import collections
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from absl import flags
from matplotlib.figure import Figure

import sdcjax
from sdcjax.cli import common, process
from sdcjax.outputs import replacing

from .common.reporting.figures import MARKERS, STYLE, log_axis
from .systems.digits import Takes, accuracy, cdhmms, read_digits

COMPONENTS, PROTOTYPES, EXAMPLES = (1, 2, 4), (2, 4, 8, 16, 32), (1, 2, 4, 8, 16, 32)
PANELS = "Acoustic bytes", "Examples of each class"
FEW = sdcjax.UpdateOptions(weight_prior=1.0, variance_prior=10.0)
"""A CDHMM needs priors too, if it is to be a fair rival on a few examples."""


def models(train: Takes, seed: int) -> Iterator[tuple[str, str, int, sdcjax.Classes]]:
    """The panel, the curve, the setting and the model of each point."""
    sequences, labels = train
    for components in COMPONENTS:
        parent: Any = cdhmms(train, seed, components)
        yield PANELS[0], "CDHMMs", components, parent
        yield PANELS[0], "CDHMMs, packed", components, sdcjax.pack(parent)
    stats = sdcjax.statistics(parent, sequences, labels=labels)
    tied: dict[int, Any] = {}
    for count in PROTOTYPES:
        tied[count] = sdcjax.convert(parent, stats, streams=20, num_prototypes=count)[0]
        fitted, _ = sdcjax.fit(tied[count], sequences, labels=labels)
        yield PANELS[0], "SDCHMM, packed", count, sdcjax.pack(fitted)

    order = np.random.default_rng(seed).permutation(len(labels))
    for count in EXAMPLES:
        rows = [n for x in parent.labels for n in [n for n in order if labels[n] == x][:count]]
        few = Takes([sequences[n] for n in rows], [labels[n] for n in rows])
        for size in 1, 4:
            yield (
                PANELS[1],
                f"{size}-mixture CDHMMs",
                count,
                cdhmms(few, seed, size, options=FEW),
            )
        yield PANELS[1], "SDCHMM, given its links", count, sdcjax.train_direct(tied[16], *few)


def run(values: flags.FlagValues) -> None:
    out = common.writable_folder(values.out, ["classes.png"])
    train, test = read_digits(values.fsdd, 20)
    curves: dict = collections.defaultdict(lambda: collections.defaultdict(list))
    for seed in range(values.seeds):
        for panel, name, setting, model in models(train, seed):
            x = sdcjax.acoustic_bytes(model) if panel == PANELS[0] else setting
            right = accuracy(sdcjax.classify(model, test.sequences), test)
            curves[panel, name][setting].append((x, right))
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(7.8, 3.2), layout="constrained")
        panels = dict(zip(PANELS, figure.subplots(1, 2), strict=True))
        for (panel, name), points in curves.items():
            (x, y), axes = np.mean(list(points.values()), axis=1).T, panels[panel]
            axes.plot(x, y, marker=MARKERS[len(axes.lines)], label=name)
            print(f"{name}:", *(f"{a:.0f} → {b:.1f}%" for a, b in zip(x, y, strict=True)), sep="  ")
        for label, axes in panels.items():
            log_axis(axes, EXAMPLES if label == PANELS[1] else None)
            axes.set(xlabel=label, ylabel="Digits right (%)")
            axes.legend(loc="lower right")
        with replacing(Path(out) / "classes.png") as partial:
            figure.savefig(partial, format="png")


def main(arguments: Sequence[str]) -> None:
    add = common.Flags(values := flags.FlagValues())
    add.text("fsdd", None, "The folder of the Free Spoken Digit Dataset.", required=True)
    add.text("out", "out", "The folder for classes.png.")
    add.integer("seeds", 5, "Each draws its own starts and examples.")
    add.parse(arguments)
    run(values)


if __name__ == "__main__":
    sys.exit(process.guard("classes", lambda: main(sys.argv[1:])))
