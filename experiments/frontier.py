"""How few errors can a given number of bytes buy?

At each of --budgets, sets what `sdcjax convert --budget` trains against a rival with the same
features, speech and discriminative training: a few-bit CDHMM on LDA features, and a neural network
on learnt ones. --systems adds the recipe's steps one at a time, on LDA features within --budget.
No model here but the parent trains on the held-out speakers, who make every choice. They choose
each model's shape once, and that shape is then trained with each of --seeds.

A curve of your own is a function(cdhmm, stats, bytes) that returns emissions of at most that size.
They get LDA features, as many as the front end has, and the same MMI.
"""

import functools
import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

import sdcjax
from sdcjax import Recognizer
from sdcjax.compact.plans import MIN_BUDGET, Recipe, check_budget
from sdcjax.corpus import minutes
from sdcjax.training.discriminative import MMIOptions

from . import common
from .systems import compact, devices, softmax
from .systems.compact import Systems

QUICK = {
    **{"systems": "parent,packed", "curves": "tied,quantised", "budgets": "25000"},
    **{"budget": 25000, "passes": 2, "epochs": 1, "streams": 20, "effort": 0.1, "trials": False},
}

SYSTEMS = {
    "parent": "parent CDHMM",
    "parent_mmi": "(parent with the MMI of --retrain)",
    "converted": "parent converted as in the papers",
    "converted_mmi": "(+ convert --retrain)",
    "allocated": "+ tying within the budget",
    "mmi": "+ MMI",
    "packed": "+ learnt links: the recipe",
    "half": "(tuned on half of the held-out speakers)",
    "other_half": "(tuned on the other half)",
}
"""Those in brackets are side branches."""

STEPS = (
    ("Retraining improves the converted model", "converted_mmi", "converted"),
    ("The retrained model beats its parent", "converted_mmi", "parent"),
    ("It beats its parent with the same MMI", "converted_mmi", "parent_mmi"),
    ("MMI helps the SDCHMM", "mmi", "allocated"),
    ("Learning the links helps MMI", "packed", "mmi"),
    ("MMI with learnt links helps", "packed", "allocated"),
    ("The recipe beats the parent", "packed", "parent"),
)
CURVES = {
    "tied": "SDCHMM on LDA",
    "quantised": "Few-bit CDHMM on LDA",
    "learnt": "SDCHMM on learnt features",
    "network": "Network",
    "float": "Float32 CDHMM on LDA",
}
RIVALS = (
    ("On LDA features, an SDCHMM beats a few-bit CDHMM", "tied", "quantised"),
    ("On learnt features, an SDCHMM beats a softmax layer", "learnt", "network"),
    ("A network beats an SDCHMM on LDA features", "network", "tied"),
    ("An SDCHMM is better on learnt features than on LDA", "learnt", "tied"),
)
_FIXED = "parent", "converted"
"""No seed changes these."""
_BY_BUDGET, _BY_SIZE = ("tied", "quantised", "learnt", "network"), ("float", "quantised", "tied")


def define(add: common.Flags) -> None:
    add.grid("budgets", "25000,50000,100000,200000,500000", "The bytes along the curves.")
    add.grid("curves", ",".join(CURVES), "Kinds of model.", (*CURVES, "none"), plug_in=3)
    add.grid("sizes", None, "In place of --budgets: Gaussians in a state, on LDA and without MMI.")
    add.grid("systems", "parent,allocated,mmi,packed", "The rows of the ablation.", tuple(SYSTEMS))
    add.integer("budget", None, "Its bytes. Default: as sdcjax run.", least=MIN_BUDGET)
    add.integer("streams", None, "Streams of the SDCHMMs. Default: chosen on held-out speakers.")
    add.integer("passes", Recipe.passes, "Passes of EM after each doubling of the mixtures.")
    add.integer("epochs", MMIOptions.epochs, "The most epochs of MMI.", least=0)
    add.number("effort", 1.0, "Multiplies the length of a network's training.")
    add.switch("trials", "Try two numbers of states; --notrials takes the larger.", True)
    devices.define(add)


def cells(study: common.Study) -> list[common.Cell]:
    values = study.flags
    study.check_sizes(values.streams or 1, 1)
    devices.check(study)
    check_budget(min(values.budgets), MIN_BUDGET)
    grid = functools.partial(study.grid, measure, None, seed=study.seeds)
    steps = study.grid(measure, system=[name for name in values.systems if name in _FIXED], seed=0)
    steps += grid(system=[name for name in values.systems if name not in _FIXED])
    if values.sizes:
        curves = [curve for curve in values.curves if curve in _BY_SIZE]
        return steps + grid(system=curves, size=values.sizes)
    curves = [curve for curve in values.curves if curve in _BY_BUDGET or callable(curve)]
    return steps + grid(budget=values.budgets, system=curves)


def measure(
    study: common.Study,
    task: common.Task,
    system: str,
    size: int = 0,
    budget: int = 0,
    seed: int = 0,
) -> common.Outcome:
    systems = _systems(study, task, seed)
    if not budget:
        recognizer = systems.sized(system, size) if size else compact.STEPS[system](systems)
    elif callable(system):
        recognizer = systems.own(system, systems.within(budget))
    elif system == "quantised":
        recognizer = systems.cdhmm(systems.within(budget))
    elif system == "network":
        recipe = systems.within(budget, "network")
        recognizer = systems.tuned(softmax.train(systems.prepared(recipe), recipe, systems.journal))
    else:
        recognizer = systems.sdchmm(
            systems.within(budget, "lda" if system == "tied" else "network")
        )
    gaussian = isinstance(recognizer.model.emissions, sdcjax.Emissions)
    measures: dict[str, Any] = {
        "acoustic_bytes": sdcjax.acoustic_bytes(recognizer),
        "states": recognizer.tree.num_states,
        "gaussians": sdcjax.model_size(recognizer.model).gaussians if gaussian else 0,
    }
    measures |= {
        "phone_fit": systems.phone_fit(recognizer),
        **devices.measures(study, task, recognizer),
    }
    return task.score(recognizer, None, **measures, **_speed(recognizer, task))


_systems = functools.lru_cache(maxsize=1)(Systems)


def _speed(recognizer: Recognizer, task: common.Task) -> dict[str, float]:
    """CPU seconds to recognise a minute of features, once compiled."""
    some = sdcjax.take_minutes(task.test, min(2, minutes(task.test)))
    features = [example.features for example in some]
    sdcjax.decode(recognizer, features[:1])
    began = time.process_time()
    sdcjax.decode(recognizer, features)
    return {"seconds_a_minute": (time.process_time() - began) / minutes(some)}


def bytes_for(wer: float, sizes: Sequence[float], wers: Sequence[float]) -> float | None:
    """Where a curve of rising `sizes` first falls to `wer`, if that is between two of them."""
    lowest = np.minimum.accumulate(wers)
    if not lowest[-1] <= wer < lowest[0]:
        return None
    after = int(np.argmax(lowest <= wer))
    pair = [after, after - 1]
    return float(np.exp(np.interp(wer, lowest[pair], np.log(sizes)[pair])))


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    axis = "size" if results.values("size") else "budget"
    curves = {
        name: {x: results.where(system=name, **{axis: x}) for x in sorted(along)}
        for name in dict.fromkeys([*CURVES, *results.distinct("system")])
        if (along := results.distinct(axis, system=name))
    }
    others = [name for name in results.distinct("system") if name not in curves]
    steps = {n: part for n in [*SYSTEMS, *others] if len(part := results.where(system=n))}
    for claim, new, old in RIVALS if axis == "budget" else ():
        page.lower(claim, "not tested", results.gap({"system": new}, {"system": old}))
    for claim, new, old in STEPS:
        if new in steps and old in steps:
            page.lower(claim, "not tested", steps[new].wer() - steps[old].wer())

    with page.figure("frontier", "Errors against size", size=(7, 4)) as axes:
        for name, points in curves.items():
            x = [point.mean("acoustic_bytes") / 1000 for point in points.values()]
            common.curve(axes, x, [point.wer() for point in points.values()], _label(name), False)
        if "parent" in steps:
            size = steps["parent"].mean("acoustic_bytes") / 1000
            common.level(axes, steps["parent"].wer(), f"Parent CDHMM, {size:,.0f} kB")
        common.log_axis(axes, [budget / 1000 for budget in results.distinct("budget")] or None)
        axes.set(xlabel="Acoustic model with its features (kB)", ylabel="Word error rate (%)")

    rows = [
        [
            SYSTEMS.get(name, name),
            *(f"{part.mean(n):,.0f}" for n in ("gaussians", "acoustic_bytes")),
            part.wer(),
        ]
        for name, part in steps.items()
    ]
    about = "A row with a plus adds a step to those before it. One in brackets is a side branch."
    page.table("The steps", ["System", "Gaussians", "Bytes", "WER"], rows, about)
    if curves:
        _tabulate(page, curves, "Bytes" if axis == "budget" else "Gaussians a state")
    named = {f"{_label(n)}, {x:,}": p for n, points in curves.items() for x, p in points.items()}
    devices.tabulate(page, named | {SYSTEMS.get(name, name): part for name, part in steps.items()})
    _tabulate_fits(page, named)


def _tabulate_fits(page: common.Report, systems: dict[str, common.Results]) -> None:
    """Shows whether the measure that made the choices follows the errors."""
    fits = {name: part.mean("phone_fit") for name, part in systems.items()}
    wers = [part.wer().value for part in systems.values()]
    if len(set(wers)) > 2 and np.isfinite(list(fits.values())).all():
        about = (
            "The fit is the mean log posterior of the right phone on the held-out speakers. Its "
            f"rank correlation with the WER is {stats.spearmanr([*fits.values()], wers)[0]:.2f}."
        )
        rows = [
            [name, f"{fit:.3f}", wer] for (name, fit), wer in zip(fits.items(), wers, strict=True)
        ]
        page.table("Held-out fit against errors", ["System", "Fit", "WER"], rows, about)


def _label(curve: str) -> str:
    return CURVES.get(curve, str(curve))


def _tabulate(page: common.Report, curves: dict[str, dict[int, common.Results]], axis: str) -> None:
    def cell(point: common.Results | None) -> str:
        seconds = point.values("seconds_a_minute") if point else []
        speed = f" in {np.mean(seconds):.2f} s" if seconds else ""
        return f"{point.wer().value:.1f}{speed}" if point else ""

    along = sorted({x for points in curves.values() for x in points})
    rows = [[f"{x:,}", *(cell(points.get(x)) for points in curves.values())] for x in along]
    about = "Each cell has the WER, and the CPU time to recognise a minute of speech."
    page.table("The curves", [axis, *map(_label, curves)], rows, about)

    lines = {
        name: [(p.mean("acoustic_bytes"), p.wer().value) for p in points.values()]
        for name, points in curves.items()
    }
    rows = []
    for _, one, other in RIVALS:
        if one in lines and other in lines:
            ratios = [
                n / size
                for size, wer in lines[one]
                if (n := bytes_for(wer, *zip(*lines[other], strict=True)))
            ]
            ratios += [
                size / n
                for size, wer in lines[other]
                if (n := bytes_for(wer, *zip(*lines[one], strict=True)))
            ]
            found = (
                f"{min(ratios):.1f} to {max(ratios):.1f}" if ratios else "the curves share no WER"
            )
            rows.append([CURVES[other], CURVES[one], found])
    about = "The first kind of model needs so many times the bytes of the second, for the same WER."
    page.table("Bytes at equal WER", ["This", "Against", "Times the bytes"], rows, about)


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
