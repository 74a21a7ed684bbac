"""Does a tying structure from one corpus serve another?

The strict form of the claim of Mak and Bocchieri (2001): no part of the structure, and no label,
owes anything to the new task. A parent of --source is converted, and aligns a little speech of
--corpus. From that speech come an SDCHMM on the source's structure, one on its shuffled links, the
parent adapted by MAP and by MLLR, and a CDHMM from scratch. The task's own structure is the goal.
"""

import dataclasses
import functools
import sys
from typing import Any

import jax
import numpy as np

import sdcjax
from sdcjax import HMM, InputError, Recognizer, TrainingSet, adaptation, tying
from sdcjax.language.context import monophones
from sdcjax.training import cdhmms_from_labels

from . import common

DEFAULTS = {"context": "triphone"}
QUICK = {"context": "mono", "minutes": "0.2,0.5", "prototypes": 16}

SYSTEMS = {
    "transferred": "SDCHMM, source's structure",
    "own": "SDCHMM, task's own structure",
    "shuffled": "SDCHMM, shuffled links",
    "map": "source CDHMM, MAP",
    "mllr": "source CDHMM, MLLR",
    "scratch": "CDHMM from scratch",
}
MARGIN = 2.0
"""Points of WER within which another task's structure counts as being as good."""
_TUNING_MINUTES = 3.0


def define(add: common.Flags) -> None:
    add.text("source", "synthetic", "The corpus of the structure. It must have --corpus's phones.")
    add.grid("minutes", "0.25,1,4", "Amounts of the new task's speech.", float)
    add.number("tune_at", None, "The minutes at which weights are tuned. Default: 1, or all.")
    add.integer("streams", 20, "Streams of correlated features.")
    add.integer("prototypes", 64, "Prototypes in each stream.")


def cells(study: common.Study) -> list[common.Cell]:
    source = _source(study)
    corpus = study.corpus if study.corpus.has_lexicon else study.pronounced_as(source.corpus)
    if lacking := set(corpus.lexicon.phones) - set(source.corpus.lexicon.phones):
        raise InputError(
            f"{source.corpus.name} lacks the phones {', '.join(sorted(lacking)[:8])} of "
            f"{study.corpus.name}: give --lexicon in the source's phones"
        )
    if corpus is not study.corpus or source.front_end != corpus.front_end:
        study.tasks = study.open(corpus, study.flags.folds, source.front_end)
    study.check_minutes(study.flags.minutes)
    study.check_minutes(study.flags.tune_at or 0, "tune_at")
    study.check_sizes(study.flags.streams, study.flags.prototypes)
    return study.grid(measure, system="source", minutes=0.0) + study.grid(
        measure, system=SYSTEMS, minutes=study.flags.minutes, seed=study.seeds
    )


def measure(
    study: common.Study, task: common.Task, system: str, minutes: float, seed: int = 0
) -> common.Outcome:
    recognizer = _train(study, task, system, minutes, seed)
    weights = _weights(study, task, system)
    size = sdcjax.acoustic_bytes(recognizer)
    return task.score(dataclasses.replace(recognizer, **weights), acoustic_bytes=size, **weights)


def _train(
    study: common.Study, task: common.Task, system: str, minutes: float, seed: int
) -> Recognizer:
    values, parent = study.flags, _source(study).parent(study.options())
    start = dataclasses.replace(
        parent.recognizer, lexicon=task.corpus.lexicon, language_model=task.language_model
    )
    if system == "source":
        return start
    speech = sdcjax.take_minutes(task.material.train, minutes, seed)
    if system == "own":
        own = task.parent(study.options(context="mono", states=None))
        data = own.speech.subset(speech)
        structure = own.convert(values.streams, values.prototypes).model
        return own.using(sdcjax.train_direct(structure, data, own.labels(data)))

    aligned = TrainingSet(start, speech)
    labels = common.store.labels((start, speech), lambda: aligned.align(start.model))
    if system == "scratch":
        return _from_scratch(task, aligned, labels)
    if system in ("map", "mllr"):
        stats = aligned.accumulate_labelled(start.model, aligned.labelled(labels))
        adapt = adaptation.map_adapt if system == "map" else _mllr
        return dataclasses.replace(start, model=adapt(start.model, stats))
    structure = _structure(parent, values.streams, values.prototypes)
    if system == "shuffled":
        structure = sdcjax.shuffle_links(jax.random.key(seed), structure)
    return dataclasses.replace(start, model=sdcjax.train_direct(structure, aligned, labels))


def _structure(parent: common.Parent, streams: int, prototypes: int) -> HMM:
    """The parent's own Gaussians decide it, so a published model would do, without its speech."""

    def convert() -> HMM:
        partition = tying.correlated_streams(tying.model_correlation(parent.model), streams)
        return tying.mldc(parent.model, None, partition, prototypes)[0]

    return common.store.model("structure", (parent.key, streams, prototypes), convert)


def _from_scratch(task: common.Task, data: TrainingSet, labels: list[np.ndarray]) -> Recognizer:
    """Monophones on the same labels, with the number of mixtures that held-out speech prefers."""
    tree = data.recognizer.tree
    mono = monophones(tree.phones)
    states = mono.lookup(0, tree.state_phones, 0, 0, tree.state_positions)
    start = dataclasses.replace(data.recognizer, tree=mono)
    options = sdcjax.UpdateOptions(weight_prior=1.0, variance_prior=30.0)
    models = cdhmms_from_labels(
        TrainingSet(start, data.examples), [states[each] for each in labels], 8, options
    )
    candidates = [dataclasses.replace(start, model=model) for _, model in models]
    return min(candidates, key=lambda each: task.score(each, _held_out(task)).errors.sum())


@functools.cache
def _weights(study: common.Study, task: common.Task, system: str) -> dict[str, Any]:
    """One language weight and word penalty for each system, for all amounts and seeds."""
    recognizer = _train(study, task, system, study.flags.tune_at or min(1.0, study.minutes), 0)

    def tune() -> dict[str, float]:
        tuned = sdcjax.tune(recognizer, _held_out(task))
        return {"language_weight": tuned.language_weight, "word_penalty": tuned.word_penalty}

    found = common.store.arrays("weights", (recognizer, _held_out(task)), tune)
    return {name: float(value) for name, value in found.items()}


@functools.cache
def _source(study: common.Study) -> common.Task:
    return study.open(study.flags.source)[0]


def _held_out(task: common.Task) -> list[sdcjax.Example]:
    return sdcjax.take_minutes(
        task.held_out, min(_TUNING_MINUTES, sdcjax.corpus.minutes(task.held_out))
    )


def _mllr(model: HMM, stats: sdcjax.Stats) -> HMM:
    return adaptation.mllr(model, stats)[0]


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    amounts, source = sorted(set(study.flags.minutes)), _source(study).corpus.name
    wers = {s: [results.wer(system=s, minutes=m) for m in amounts] for s in SYSTEMS}
    unadapted, mean = results.wer(system="source"), common.Estimate.mean
    gaps = {system: mean(wers["transferred"]) - mean(wers[system]) for system in SYSTEMS}
    page.claim(
        f"The source's structure is within {MARGIN:g} points of the task's own",
        "left open",
        f"{gaps['own']:+} points",
        gaps["own"].at_most(MARGIN),
    )
    for system in ("scratch", "shuffled", "map", "mllr"):
        page.claim(
            f"The source's structure beats: {SYSTEMS[system]}",
            "with the task's own structure" if system == "scratch" else "not tested",
            f"{gaps[system]:+} points",
            gaps[system].below(0),
        )
    page.text(
        "Claims are about the mean over the amounts of speech. Labels are model-labelled: the "
        "source parent's alignments, or for the task's own structure those of its own monophone "
        "parent, which has seen all its training speech. Each system's language weight and word "
        f"penalty are tuned once, on at most {_TUNING_MINUTES:g} minutes of held-out speakers."
    )
    if _source(study).corpus.name == study.corpus.name:
        page.text("**The source is the task itself here, so nothing is transferred.**")

    with page.figure("transfer", f"A structure from {source}", size=(7.5, 4)) as axes:
        for system, label in SYSTEMS.items():
            common.curve(axes, amounts, wers[system], label)
        common.level(axes, unadapted, "source CDHMM as it is")
        common.log_axis(axes, amounts)
        axes.set(xlabel="Minutes of the new task", ylabel="Word error rate (%)", ylim=(0, None))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    rows: list[list[object]] = [[SYSTEMS[system], *wers[system]] for system in SYSTEMS]
    rows.append(["source CDHMM as it is", *[unadapted] * len(amounts)])
    page.table("Word error rates", ["System", *(f"{m:g} min" for m in amounts)], rows)


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
