"""Is an SDCHMM trained directly as good as one converted from a CDHMM?

Experiment I of Mak and Bocchieri (2001). A CDHMM is trained and converted. A new SDCHMM is then
trained on the same speech from nothing but the tying structure and the CDHMM's state labels.
Each seed trains its own CDHMM.
"""

import sys

import numpy as np

import sdcjax

from . import common
from .common import structures

QUICK = {"mixtures": "4,8", "prototypes": "32,16"}

SYSTEMS = "cdhmm", "converted", "direct"
MARGIN = 1.0
"""Points of WER that still count as "very similar" or "slightly worse"."""

define = structures.define


def cells(study: common.Study) -> list[common.Cell]:
    return [
        cell
        for structure in structures.chosen(study)
        for cell in study.grid(measure, **structure, seed=study.seeds, system=SYSTEMS)
    ]


def measure(
    study: common.Study, task: common.Task, mixtures: int, prototypes: int, seed: int, system: str
) -> common.Outcome:
    parent = task.parent(study.options(mixtures=mixtures, seed=seed))
    model = parent.model
    if system != "cdhmm":
        model = parent.convert(study.flags.streams, prototypes).model
    if system == "direct":
        # No speech is left to stop on, so the default number of passes serves.
        model = sdcjax.train_direct(model, parent.data, parent.labels(parent.data))
    return task.score(parent.using(model), parameters=sdcjax.model_size(model).parameters)


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    parts = {structures.name(s): results.where(**s) for s in structures.chosen(study)}
    wers = {name: [part.wer(system=s) for s in SYSTEMS] for name, part in parts.items()}
    for name, (cdhmm, converted, direct) in wers.items():
        page.claim(
            f"{name}: direct training is within {MARGIN:g} point of conversion",
            "very similar",
            f"{direct - converted:+} points",
            (direct - converted).at_most(MARGIN),
        )
        page.claim(
            f"{name}: conversion is within {MARGIN:g} point of the CDHMM",
            "slightly worse",
            f"{converted - cdhmm:+} points",
            (converted - cdhmm).at_most(MARGIN),
        )

    with page.figure("effectiveness", "Three ways to a model, on the same speech") as axes:
        for place, system in enumerate(SYSTEMS):
            x, estimates = (
                np.arange(len(wers)) + 0.2 * (place - 1),
                [w[place] for w in wers.values()],
            )
            common.curve(axes, x.tolist(), estimates, system, band=False, linestyle="", ms=6)
            lows, highs = zip(*((e.low, e.high) for e in estimates), strict=True)
            axes.vlines(x, lows, highs, color=common.COLOURS[place])
        axes.set_xticks(range(len(wers)), list(wers))
        axes.set(xlabel="Mixtures and prototypes", ylabel="Word error rate (%)")
        axes.set(xlim=(-0.6, len(wers) - 0.4), ylim=(0, None))
        axes.legend(loc="lower center", ncols=len(SYSTEMS))

    rows = [
        [name, system, wer, f"{parts[name].mean('parameters', system=system):,.0f}"]
        for name in wers
        for system, wer in zip(SYSTEMS, wers[name], strict=True)
    ]
    page.table("Word error rates", ["Structure", "System", "WER", "Parameters"], rows)


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
