"""How much does direct training on seconds of speech depend on which seconds?

Experiment III of Mak and Bocchieri (2001), Figure 8. SDCHMMs of each tying structure are trained on
ten disjoint sets of 15 utterances, and on 5 utterances of each. Each seed draws ten new sets.
"""

import functools
import itertools
import sys

import numpy as np
from matplotlib import ticker
from scipy.interpolate import make_smoothing_spline

import sdcjax
from sdcjax.corpus import minutes

from . import common
from .common import Estimate
from .common.reporting.figures import MARKERS
from .systems import structures

QUICK = {"mixtures": "4", "prototypes": "32,16", "sets": 3}

SMALL = 0.1
"""A standard deviation of this part of the mean WER still counts as a small fluctuation."""


def define(add: common.Flags) -> None:
    structures.define(add)
    add.integer("sets", 10, "Disjoint training sets.", least=2)
    add.grid("utterances", "15,5", "Utterances in a set. A smaller set is part of a larger.")


def cells(study: common.Study) -> list[common.Cell]:
    sets, sizes = study.flags.sets, sorted(study.flags.utterances)
    if sets * sizes[-1] > (available := min(len(task.material.train) for task in study.tasks)):
        raise sdcjax.InputError(
            f"--sets={sets} of --utterances={sizes[-1]} need {sets * sizes[-1]} utterances, "
            f"but {study.corpus.name} has only {available} to train on"
        )
    # Every set is a repeat of its own, and so has a seed of its own.
    repeats = range(sets * len(study.seeds))
    return [
        cell
        for structure in structures.checked(study)
        for cell in study.grid(measure, **structure, utterances=sizes, seed=repeats)
    ]


def training_set(
    examples: list[sdcjax.Example], sets: int, seed: int, size: int, fold: int = 0
) -> list[sdcjax.Example]:
    """Seeds 0 to `sets - 1` give disjoint sets, and so do the next `sets`, and so on."""
    draw, place = divmod(seed, sets)
    speakers_in_turn = sdcjax.take_minutes(examples, minutes(examples), draw + 10_000 * fold)
    return speakers_in_turn[place::sets][:size]


@functools.lru_cache(maxsize=1)
def trained(
    parent: common.Parent, tying: tuple[int, int, str], sets: int, seeds: int, utterances: int
) -> list[tuple[sdcjax.HMM, float]]:
    """The model of every training set, with its minutes of speech."""
    task, structure = parent.task, parent.convert(*tying).model
    speech = [
        training_set(task.material.train, sets, seed, utterances, task.fold)
        for seed in range(sets * seeds)
    ]
    labelled = [data.labelled(parent.labels(data)) for data in map(parent.speech.subset, speech)]
    held_out = parent.speech.subset(task.held_out)
    models = structures.train_each([structure] * len(speech), labelled, held_out)
    return list(zip(models, map(minutes, speech), strict=True))


def measure(
    study: common.Study,
    task: common.Task,
    mixtures: int,
    prototypes: int,
    clustering: str,
    utterances: int,
    seed: int,
) -> common.Outcome:
    parent = task.parent(study.options(mixtures=mixtures))
    tying = study.flags.streams, prototypes, clustering
    model, amount = trained(parent, tying, study.flags.sets, len(study.seeds), utterances)[seed]
    return task.score(parent.using(model), train_seconds=60 * amount, draw=task.draw(seed))


def without_folds(results: common.Results) -> np.ndarray:
    """Each cell's WER, as if its fold's test speakers were as hard as the others'.

    Folds differ more than training sets do. Taking out their means costs degrees of freedom, which
    are given back, so that the deviation of these values is that of the sets within a fold.
    """
    wers = (
        np.array([cell.outcome.errors.sum() / cell.outcome.words.sum() for cell in results]) * 100
    )
    fold = np.unique(results.values("fold"), return_inverse=True)[1]
    means = np.bincount(fold, wers) / np.bincount(fold)
    return wers.mean() + (wers - means[fold]) * np.sqrt((len(wers) - 1) / (len(wers) - len(means)))


def spline(seconds: np.ndarray, wers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cubic smoothing spline in the logarithm of time; of too few points, the points."""
    x, group, counts = np.unique(np.log(seconds).round(2), return_inverse=True, return_counts=True)
    y = np.bincount(group, wers) / counts
    if len(x) < 5:
        return np.exp(x), y
    # Cross-validation would choose a wiggly fit for two clumps of points.
    fit = make_smoothing_spline(x, y, counts, lam=1e-3 * len(wers) * np.ptp(x) ** 3)
    fine = np.linspace(x[0], x[-1], 100)
    return np.exp(fine), fit(fine)


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    parts = {structures.name(s): results.where(**s) for s in structures.chosen(study)}
    sizes, rows = results.distinct("utterances"), []
    with page.figure("variability", "Direct training on many small sets") as axes:
        looks = itertools.cycle(zip(common.COLOURS, MARKERS, strict=True))
        for (colour, marker), (name, part) in zip(looks, parts.items(), strict=False):
            seconds = np.array([part.values("train_seconds", utterances=n) for n in sizes])
            wers = np.array([without_folds(part.where(utterances=n)) for n in sizes])
            axes.scatter(seconds, wers, 14, colour, marker=marker, alpha=0.6, lw=0, label=name)
            axes.plot(*spline(seconds.ravel(), wers.ravel()), color=colour)
            for size, times, each in zip(sizes, seconds, wers, strict=True):
                spread = Estimate.over(each, lambda x, axis: np.std(x, axis, ddof=1))
                share = spread / Estimate.over(each)
                page.claim(
                    f"{name}, {size} utterances: sets differ by at most {SMALL:.0%} of the WER",
                    "small fluctuations",
                    f"standard deviation {share:.0%}",
                    share.at_most(SMALL),
                )
                span = f"{times.min():.0f} to {times.max():.0f}"
                wer = part.wer(utterances=size)
                rows.append([name, size, span, wer, spread.value, each.min(), each.max()])
        common.log_axis(axes)
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        axes.set(xlabel="Training speech (seconds)", ylabel="Word error rate (%)")

    alike = [name for name in parts if parts[name].where(clustering=study.flags.clustering[0])]
    by_codebook = sorted(alike, key=lambda name: parts[name].mean("prototypes"))
    small, large = by_codebook[0], by_codebook[-1]
    if parts[small].mean("prototypes") < parts[large].mean("prototypes") and len(sizes) > 1:
        a, b = (
            parts[name].wer(utterances=sizes[0]) - parts[name].wer(utterances=sizes[-1])
            for name in (small, large)
        )
        page.claim(
            f"From {sizes[-1]} utterances to {sizes[0]}, {small} loses less than {large}",
            "fewer prototypes degrade more slowly",
            f"{a.value:+.1f} against {b.value:+.1f}: {a - b:+} points",
            (a - b).below(0),
        )
    header = ["Structure", "Utterances", "Seconds", "Mean WER", "Deviation", "Best", "Worst"]
    about = (
        f"{structures.NAMES} Utterances and seconds are those of one training set. Deviation, best "
        "and worst are of the sets' WERs, with the differences between folds taken out."
    )
    page.table("Spread over the sets", header, rows, about)
    page.text(structures.provenance(study))


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
