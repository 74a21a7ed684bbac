"""How much less speech does direct training need than a CDHMM?

Experiment II of Mak and Bocchieri (2001), Figures 5 to 7. The training speech is halved again and
again. Each part trains CDHMMs of 1 to 32 mixtures, and SDCHMMs directly from two tying structures
of modified k-means, all from the same state labels. They train as in the paper, and with our
priors. Two controls on the first structure show where the gain comes from: its links shuffled, and
labels from a flat start instead of the parent.
"""

import functools
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

import sdcjax
from sdcjax import training
from sdcjax.corpus import minutes as minutes_of
from sdcjax.estimation import steps

from . import common
from .common import Estimate
from .systems import structures

QUICK = {"mixtures": "4", "prototypes": "32,16", "cdhmm_mixtures": 4, "shortest": 60}

METHODS = {"paper": "", "direct": " with priors"}
CONTROLS = {"shuffled": "links shuffled", "unlabelled": "no labels from the parent"}
VARIANCE_PRIORS = 10.0, 100.0
"""The CDHMMs' choices, in frames. Little speech needs the stronger."""
KNEE, SMALLEST, ALL = 8.3, 2.1, 374
"""The paper's minutes: where it finds its factors, where the WER is 20% higher, and all it has."""
FACTORS = {13: "13 in its abstract", 20: "20 in its text"}
PAPER_MIXTURES = 32


def define(add: common.Flags) -> None:
    structures.define(add)
    add.grid("minutes", None, "Amounts of speech. Default: all, halved down to --shortest.", float)
    add.number("shortest", 8, "Halving stops at this many seconds.")
    add.integer("cdhmm_mixtures", 32, "CDHMMs have 1, 2, 4, ... up to this many Gaussians a state.")


def cells(study: common.Study) -> list[common.Cell]:
    flags, tyings = study.flags, structures.checked(study)
    halves = [study.minutes / 2**n for n in range(32)]
    amounts = flags.minutes or [m for m in halves if 60 * m >= flags.shortest] or halves[:1]
    study.check_minutes(amounts)
    sizes, grid = [1, *steps.doublings(flags.cdhmm_mixtures)], []
    labeller = tyings[0]["mixtures"]
    for minutes in sorted(amounts):
        for seed in study.seeds:
            part = functools.partial(study.grid, minutes=round(minutes, 3), seed=seed)
            grid += part(measure_cdhmm, system="cdhmm", mixtures=sizes, labeller=labeller)
            grid += part(measure_cdhmm, system="best cdhmm", labeller=labeller)
            for tying in tyings:
                systems = [*METHODS, *CONTROLS] if tying is tyings[0] else list(METHODS)
                grid += part(measure_direct, system=systems, **tying, labeller=labeller)
    return grid


@functools.lru_cache(maxsize=16)
def labelled(
    parent: common.Parent, minutes: float, seed: int
) -> tuple[sdcjax.TrainingSet, Sequence[np.ndarray]]:
    """The speech and the labels that every system gets."""
    speech = sdcjax.take_minutes(parent.task.material.train, minutes, parent.task.draw(seed))
    data = parent.speech.subset(sorted(speech, key=lambda example: example.id))
    return data, parent.labels(data)


@functools.lru_cache(maxsize=1)
def cdhmms(parent: common.Parent, minutes: float, seed: int, most: int) -> dict[int, sdcjax.HMM]:
    """A CDHMM of each size, with the variance prior that fits the held-out speakers best."""
    held_out = parent.speech.subset(parent.task.held_out)
    frames = held_out.labelled(parent.labels(held_out))
    priors = [sdcjax.UpdateOptions(weight_prior=1.0, variance_prior=p) for p in VARIANCE_PRIORS]
    data, labels = labelled(parent, minutes, seed)
    families = [dict(training.cdhmms_from_labels(data, labels, most, p, seed)) for p in priors]

    def fit(model: sdcjax.HMM) -> float:
        return float(held_out.accumulate_labelled(model, frames).log_likelihood)

    return {size: max((family[size] for family in families), key=fit) for size in families[0]}


def measure_cdhmm(
    study: common.Study,
    task: common.Task,
    system: str,
    minutes: float,
    seed: int,
    labeller: int,
    mixtures: int | None = None,
) -> common.Outcome:
    parent = task.parent(study.options(mixtures=labeller))
    models = cdhmms(parent, minutes, seed, study.flags.cdhmm_mixtures)
    amount = minutes_of(labelled(parent, minutes, seed)[0].examples)
    measures: dict[str, Any] = {"train_minutes": amount, "draw": task.draw(seed)}
    if mixtures:
        return task.score(parent.using(models[mixtures]), **measures)
    # The rival: held-out speakers choose its size, its language weight and its word penalty.
    best = min(
        models, key=lambda n: task.score(parent.using(models[n]), task.held_out).errors.sum()
    )
    tuned = sdcjax.tune(parent.using(models[best]), task.held_out)
    return task.score(tuned, **measures, chosen_mixtures=best)


@functools.lru_cache(maxsize=16)
def sdchmms(
    study: common.Study,
    parent: common.Parent,
    teacher: common.Parent,
    system: str,
    minutes: float,
    prototypes: int,
    clustering: str,
) -> list[sdcjax.HMM]:
    """Each seed's model: its own tying structure, trained on its own speech."""
    task, seeds = parent.task, study.seeds
    tyings = [
        parent.convert(study.flags.streams, prototypes, clustering, task.draw(seed)).model
        for seed in seeds
    ]
    speech = [labelled(teacher, minutes, seed) for seed in seeds]
    held_out = parent.speech.subset(task.held_out)
    if system == "shuffled":
        tyings = [sdcjax.shuffle_links(jax.random.key(seed), tyings[seed]) for seed in seeds]
    if system == "unlabelled":
        return [
            sdcjax.train_direct(
                tying, data, training.flat_start_labels(data), held_out, realign=True
            )
            for tying, (data, _) in zip(tyings, speech, strict=True)
        ]
    sets = [data.labelled(labels) for data, labels in speech]
    return structures.train_each(tyings, sets, held_out, priors=system != "paper")


def measure_direct(
    study: common.Study,
    task: common.Task,
    system: str,
    minutes: float,
    seed: int,
    labeller: int,
    mixtures: int,
    prototypes: int,
    clustering: str,
) -> common.Outcome:
    parent = task.parent(study.options(mixtures=mixtures))
    # Triphone parents of different sizes may have different trees, and so different states.
    teacher = (
        task.parent(study.options(mixtures=labeller)) if study.flags.context == "mono" else parent
    )
    model = sdchmms(study, parent, teacher, system, minutes, prototypes, clustering)[seed]
    data, labels = labelled(teacher, minutes, seed)
    occupancy = data.accumulate_labelled(model, data.labelled(labels)).occupancy
    counts = frame_counts(parent.using(model), np.asarray(occupancy))
    measures = {"train_minutes": minutes_of(data.examples), "draw": task.draw(seed)}
    return task.score(parent.using(model), None, **measures, **counts, **unseen(counts))


def frame_counts(recognizer: sdcjax.Recognizer, occupancy: np.ndarray) -> dict[str, Any]:
    """The training frames of each phone, and of each prototype of each stream."""
    tree, emissions = recognizer.tree, recognizer.model.emissions
    links = np.asarray(emissions.links).reshape(occupancy.size, -1)  # type: ignore[union-attr]
    rows = len(emissions.means)
    return {
        "phones": np.array(tree.phones),
        "phone_frames": np.bincount(tree.state_phones, occupancy.sum(axis=1)),
        "prototype_frames": np.array([np.bincount(k, occupancy.ravel(), rows) for k in links.T]),
    }


def unseen(measures: Mapping[str, Any]) -> dict[str, float]:
    """The shares of phones and of prototypes without a frame, unless `measures` has them."""
    return {
        f"unseen_{kind}s": measures[f"unseen_{kind}s"]
        if f"unseen_{kind}s" in measures
        else float(np.mean(measures[f"{kind}_frames"] < 1))
        for kind in ("phone", "prototype")
    }


def wer_at(minutes: float, amounts: Sequence[float], wers: Sequence[Estimate]) -> Estimate:
    """A curve's WER between two amounts, interpolated in the logarithm of the amount."""
    weights = [np.interp(np.log(minutes), np.log(amounts), row) for row in np.eye(len(amounts))]
    return Estimate.of(lambda *columns: np.dot(weights, columns), *wers)


def minutes_needed(
    target: Estimate, amounts: Sequence[float], wers: Sequence[Estimate]
) -> Estimate:
    """Where a curve first falls to `target`; its last amount if it never does."""

    def crossing(level: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        curve = np.minimum.accumulate(columns)
        # Each step of the curve counts by the part of it that lies above the level.
        above = (curve[:-1] - level) / np.maximum(curve[:-1] - curve[1:], 1e-12)
        return amounts[0] * np.exp(np.diff(np.log(amounts)) @ np.clip(above, 0, 1))

    return Estimate.of(crossing, target, *wers)


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    amounts, tyings = results.distinct("minutes"), structures.chosen(study)

    def curve(**settings: str | int) -> list[Estimate]:
        return [results.wer(**settings, minutes=m) for m in amounts]

    rival, first = curve(system="best cdhmm"), structures.name(tyings[0]) + METHODS["direct"]
    direct = {
        structures.name(tying) + label: curve(system=system, **tying)
        for system, label in METHODS.items()
        for tying in tyings
        if results.where(system=system)
    }
    controls = {label: curve(system=system) for system, label in CONTROLS.items()}
    knee, smallest = (max(share / ALL * amounts[-1], amounts[0]) for share in (KNEE, SMALLEST))
    page.differs = f"{amounts[-1]:.0f} minutes in all, not {ALL:.0f}, and labels from the parent"
    most = study.flags.cdhmm_mixtures
    capped = [m for m in amounts if np.median(results.values("chosen_mixtures", minutes=m)) == most]

    def factor(minutes: float, wers: list[Estimate], least: int = 20) -> tuple[str, common.Verdict]:
        wer = wer_at(minutes, amounts, wers)
        if (behind := wer - wer_at(minutes, amounts, rival)).value >= 0:
            return "1 or less", behind.below(0)
        saved = minutes_needed(wer, amounts, rival) / minutes
        beyond = wer.value < min(estimate.value for estimate in rival)
        text, verdict = (
            f"over {saved.value:.0f}" if beyond else f"{saved:.0f}",
            saved.at_least(least),
        )
        # Amounts that span less than the factor can show neither that factor nor its absence.
        short = amounts[-1] < least * minutes and saved.high > 0.999 * amounts[-1] / minutes
        if most < PAPER_MIXTURES and min(capped, default=np.inf) <= least * minutes:
            text, short = (
                f"{text}, with CDHMMs held to {most} mixtures",
                short or verdict == common.Verdict.HOLDS,
            )
        return text, common.Verdict.UNDECIDED if short else verdict

    for name, wers in direct.items():
        own = not name.endswith(METHODS["direct"])
        for least, paper in FACTORS.items():
            claim = f"A CDHMM needs {least} times the speech to match {name} on {knee:.2f} minutes"
            text, verdict = factor(knee, wers, least)
            page.claim(
                claim,
                f"{paper}, on 1/45 of its speech",
                f"a factor of {text}",
                verdict,
                least == 13,
            )
        if amounts[0] <= KNEE < amounts[-1]:
            gap = wer_at(KNEE, amounts, wers) - rival[-1]
            claim = f"{name} on {KNEE} minutes matches the CDHMM on all {amounts[-1]:.0f}"
            page.claim(claim, "it does, on 105", f"{gap:+} points", gap.at_most(0), own)
        at = SMALLEST if amounts[0] <= SMALLEST < amounts[-1] else smallest
        rise = wer_at(at, amounts, wers) / wers[-1] - 1
        claim = f"The WER of {name} rises by at most 20% on {at:.2f} minutes"
        page.claim(claim, f"about 20%, on {SMALLEST}", f"{rise:+.0%}", rise.at_most(0.2), own)
    if capped:
        listed = ", ".join(f"{m:.2f}" for m in capped)
        page.text(f"On {listed} minutes the best CDHMM was the largest of --cdhmm_mixtures={most}.")
    gap = Estimate.mean(controls[CONTROLS["shuffled"]]) - Estimate.mean(direct[first])
    claim = "The gain comes from the links: shuffling them raises the WER"
    page.claim(claim, "not tested", f"{gap:+} points", gap.above(0))
    gap = wer_at(knee, amounts, controls[CONTROLS["unlabelled"]]) - wer_at(knee, amounts, rival)
    claim = f"Even without labels, {first} beats the labelled CDHMM on {knee:.2f} minutes"
    page.claim(claim, "not tested", f"{gap:+} points", gap.below(0))

    with page.figure("data_requirement", "Error against training speech", size=(7.4, 3.9)) as axes:
        for name, wers in direct.items():
            common.curve(axes, amounts, wers, f"SDCHMM {name}", False, linewidth=2, zorder=3)
        for (label, wers), dashes in zip(controls.items(), (":", "--"), strict=True):
            look = {"color": common.COLOURS[4], "linestyle": dashes, "marker": "", "linewidth": 1.2}
            common.curve(
                axes, amounts, wers, f"{structures.name(tyings[0])}, {label}", False, **look
            )
        common.curve(axes, amounts, rival, "Best CDHMM", color="black", marker="s", linewidth=2)
        sizes = results.distinct("mixtures", system="cdhmm")
        cdhmm = {size: curve(system="cdhmm", mixtures=size) for size in sizes}
        for size, grey in zip(sizes, np.linspace(0.82, 0.35, len(sizes)), strict=True):
            look = {"color": str(grey), "marker": "", "linewidth": 0.9, "zorder": 1.8}
            common.curve(axes, amounts, cdhmm[size], f"CDHMM M{size}", False, **look)
        common.log_axis(axes)
        if min(wer.low for wers in (rival, *direct.values()) for wer in wers) > 1:
            common.log_axis(axes, which="y")
        axes.set(xlabel="Training speech (minutes)", ylabel="Word error rate (%)")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

    def table(title: str, columns: dict[str, list], about: str) -> None:
        rows = zip((f"{m:.2f}" for m in amounts), *columns.values(), strict=True)
        page.table(title, ["Minutes", *columns], rows, about)

    about = (
        "Each row has so many minutes of training speech. Held-out speakers chose the best CDHMM. "
        f"{structures.NAMES} The last two columns are controls on {first}."
    )
    table("Word error rates", {"Best CDHMM": rival, **direct, **controls}, about)
    factors = {name: [factor(m, wers)[0] for m in amounts] for name, wers in direct.items()}
    about = f"No factor can exceed {amounts[-1]:.1f} minutes over the row's own."
    table("Times the speech that a CDHMM needs for the same WER", factors, about)
    by_size = {f"M{n}": [wer.value for wer in cdhmm[n]] for n in sizes}
    table("CDHMMs by mixtures", by_size, "Each column has the WER with so many Gaussians a state.")
    near = min(amounts, key=lambda m: abs(np.log(m / smallest)))
    last = [tying for tying in tyings if tying["clustering"] == tyings[0]["clustering"]][-1]
    show_coverage(page, results.where(system="direct", minutes=near, **last))
    page.text(structures.provenance(study))


def show_coverage(page: common.Report, results: common.Results) -> None:
    """Figures 6 and 7: the frames of one small training set, by phone and by prototype."""
    shares = [unseen(cell.outcome.measures) for cell in results]
    phones, prototypes = (Estimate.over([each[name] for each in shares]) for name in shares[0])
    page.claim(
        f"In {results.mean('minutes'):.2f} minutes, fewer prototypes than phones lack a frame",
        "phones are missing, prototypes are not",
        f"{prototypes.value:.1%} of prototypes, {phones.value:.0%} of phones",
        (prototypes - phones).below(0),
    )
    found = results.cells[0].outcome.measures
    if "prototype_frames" not in found:  # The cells have them, but results.csv does not.
        return
    order, frames = np.argsort(-found["phone_frames"]), found["prototype_frames"]
    title = f"Frames in {60 * found['train_minutes']:.0f} seconds of training speech"
    with page.figure("coverage", title, 2, size=(8, 3.2), sharey=True) as (left, right):
        left.bar(found["phones"][order], found["phone_frames"][order], color="#555555")
        left.tick_params("x", labelsize=6, rotation=90)
        left.set(xlabel="Phone", ylabel="Frames")
        left.set_yscale("symlog", linthresh=1, linscale=0.3)
        left.yaxis.set_major_formatter("{x:g}")
        left.xaxis.grid(False)
        ranks = np.arange(1, frames.shape[1] + 1)
        right.plot(ranks, -np.sort(-frames).T, color=common.COLOURS[0], alpha=0.4, linewidth=0.8)
        right.set(xlabel="Prototype, by rank; a line for each stream")


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
