"""Is an SDCHMM trained directly as good as one converted from a CDHMM?

Experiment I of Mak and Bocchieri (2001). A CDHMM is trained, and converted by modified k-means.
A new SDCHMM is then trained on the same speech from nothing but the tying structure and the CDHMM's
state labels. Each seed trains its own CDHMM.
"""

import sys

import sdcjax

from . import common
from .systems import structures

QUICK = {"mixtures": "4,8", "prototypes": "32,16"}

SYSTEMS = {"cdhmm": "CDHMM", "converted": "Converted", "direct": "Trained directly"}
MARGIN = 10
"""Percent more errors that count as "very similar" or "slightly worse". Our copy of the paper
lacks the table with its figures."""


def define(add: common.Flags) -> None:
    structures.define(add)
    add.number("minutes", None, "Train directly on only this much speech, as sdcjax run does.")


def cells(study: common.Study) -> list[common.Cell]:
    study.check_minutes(study.flags.minutes or 0)
    return [
        cell
        for structure in structures.checked(study)
        for cell in study.grid(measure, **structure, seed=study.seeds, system=SYSTEMS)
    ]


def measure(
    study: common.Study,
    task: common.Task,
    mixtures: int,
    prototypes: int,
    clustering: str,
    seed: int,
    system: str,
) -> common.Outcome:
    parent = task.parent(study.options(mixtures=mixtures, seed=seed))
    model = parent.model
    if system != "cdhmm":
        model = parent.convert(study.flags.streams, prototypes, clustering, task.draw(seed)).model
    if system == "direct" and (amount := study.flags.minutes):
        speech = sdcjax.take_minutes(task.material.train, amount, task.draw(seed))
        model = parent.train_direct(model, speech)
    elif system == "direct":
        # No speech is left to stop on, so the default number of passes serves.
        model = sdcjax.train_direct(model, parent.data, parent.labels(parent.data))
    parameters = sdcjax.model_size(model).parameters
    return task.score(parent.using(model), parameters=parameters, draw=task.draw(seed))


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    parts = {structures.name(s): results.where(**s) for s in structures.chosen(study)}
    wers = {name: [part.wer(system=s) for s in SYSTEMS] for name, part in parts.items()}
    little = f" on {study.flags.minutes:g} minutes" if study.flags.minutes else ""
    for name, (cdhmm, converted, direct) in wers.items():
        for claim, paper, new, old in (
            (
                f"direct training{little} is within {MARGIN}% of conversion",
                "very similar",
                direct,
                converted,
            ),
            (f"conversion is within {MARGIN}% of the CDHMM", "slightly worse", converted, cdhmm),
        ):
            rise = (new / old - 1) * 100
            ours = f"{new - old:+} points, or {rise.value:+.0f}%"
            paper = "not tested" if little and new is direct else paper
            page.claim(f"{name}: {claim}", paper, ours, rise.at_most(MARGIN))

    with page.figure("effectiveness", "Three ways to a model, from the same corpus") as axes:
        for place, system in enumerate(list(SYSTEMS)[1:], 1):
            x = [index + 0.2 * (place - 1.5) for index in range(len(wers))]
            gaps = [each[place] - each[0] for each in wers.values()]
            common.curve(axes, x, gaps, SYSTEMS[system], linestyle="", ms=5)
        axes.axhline(0, color="#555555", linewidth=1, label=SYSTEMS["cdhmm"])
        axes.set_xticks(range(len(wers)), [name.replace(" by", "\nby") for name in wers])
        axes.set(xlabel="Mixtures and prototypes", ylabel="WER less the CDHMM's (points)")
        axes.set(xlim=(-0.6, len(wers) - 0.4))

    rows = [
        [name, system, wer, f"{parts[name].mean('parameters', system=system):,.0f}"]
        for name in wers
        for system, wer in zip(SYSTEMS, wers[name], strict=True)
    ]
    about = f"{structures.NAMES} Parameters are the means, variances and weights, without links."
    page.table("Word error rates", ["Structure", "System", "WER", "Parameters"], rows, about)


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
