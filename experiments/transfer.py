"""Does a tying structure from one corpus serve another?

The strict form of the claim of Mak and Bocchieri (2001): no part of the structure, and no label,
owes anything to the new task. A parent of --source is converted by MLDC, and aligns a little speech
of --corpus. On that speech an SDCHMM is trained directly, with the source's links or shuffled ones,
and so is a CDHMM from scratch. Or the source's models are adapted. The task's own is the goal.
"""

import dataclasses
import functools
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sdcjax
from sdcjax import HMM, InputError, Recognizer, TrainingSet, tying
from sdcjax.language.context import monophones
from sdcjax.training import cdhmms_from_labels
from sdcjax.training.adapt import adapt

from . import common
from .common import Estimate

DEFAULTS = {"context": "triphone"}
QUICK = {
    "context": "mono",
    "systems": "transferred,auto,own,map,shuffled",
    "minutes": "0.2,0.5",
    "prototypes": 16,
}

SYSTEMS = {
    "transferred": "direct, source's links",
    "auto": "source SDCHMM, auto",
    "own": "direct, task's own links",
    "map": "source CDHMM, map",
    "cdhmm_auto": "source CDHMM, auto",
    "mllr": "source CDHMM, full MLLR",
    "scratch": "CDHMM from scratch",
    "shuffled": "direct, shuffled links",
    "as_run": "direct, as in sdcjax run",
}
BASELINES = {
    "source": "source CDHMM as it is",
    "source_sdchmm": "source SDCHMM as it is",
    "converted": "task's own converted SDCHMM",
}
_METHODS = {"auto": "auto", "cdhmm_auto": "auto", "map": "map", "mllr": "full"}
_UNTUNED = "as_run", "converted"
"""These keep the weights of the task's parent."""
MARGIN = 2.0
"""Points of WER within which another task's structure counts as being as good."""
_TUNING_MINUTES = 3.0


def define(add: common.Flags) -> None:
    about = "The structure's corpus, with the task's phones. Default: --corpus itself, for a trial."
    add.text("source", None, about)
    add.grid("systems", ",".join(SYSTEMS), "What learns from the new task.", tuple(SYSTEMS))
    add.grid("minutes", "0.25,1,4", "Amounts of the new task's speech.", float)
    add.number("tune_at", None, "The minutes at which weights are tuned. Default: 1, or all.")
    add.integer("streams", 20, "Streams of correlated features.")
    add.integer("prototypes", 64, "Prototypes in each stream.")


def cells(study: common.Study) -> list[common.Cell]:
    if study.flags.folds > 1 and not study.flags.source:
        raise InputError("--folds needs a --source: the task's own has heard every fold's speakers")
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
    return study.grid(measure, system=BASELINES, minutes=0.0) + study.grid(
        measure, system=study.flags.systems, minutes=study.flags.minutes, seed=study.seeds
    )


def measure(
    study: common.Study, task: common.Task, system: str, minutes: float, seed: int = 0
) -> common.Outcome:
    recognizer = _train(study, task, system, minutes, seed)
    weights = {} if system in _UNTUNED else _weights(study, task, system)
    measures = {"acoustic_bytes": sdcjax.acoustic_bytes(recognizer), "draw": task.draw(seed)}
    return task.score(dataclasses.replace(recognizer, **weights), None, **measures, **weights)


def _train(
    study: common.Study, task: common.Task, system: str, minutes: float, seed: int
) -> Recognizer:
    values, parent = study.flags, _source(study).parent(study.options())
    start = dataclasses.replace(
        parent.recognizer, lexicon=task.corpus.lexicon, language_model=task.language_model
    )
    speech = sdcjax.take_minutes(task.material.train, minutes, task.draw(seed)) if minutes else []
    if system in ("own", "as_run", "converted"):
        own = task.parent(study.options(context="mono", features="cepstra", states=None))
        model = own.convert(values.streams, values.prototypes).model
        if system == "as_run":
            model = own.train_direct(model, speech)
        elif system == "own":
            data = own.speech.subset(speech)
            model = sdcjax.train_direct(model, data, own.labels(data))
        return own.using(model)

    structure = _structure(parent, values.streams, values.prototypes)
    tied = dataclasses.replace(start, model=structure)
    if system in BASELINES:
        return start if system == "source" else tied
    if system in _METHODS:
        return adapt(tied if system == "auto" else start, speech, _METHODS[system])

    aligned = TrainingSet(start, speech)
    labels = common.store.labels((start, speech), lambda: aligned.align(start.model))
    if system == "scratch":
        return _from_scratch(task, aligned, labels)
    if system == "shuffled":
        structure = sdcjax.shuffle_links(jax.random.key(task.draw(seed)), structure)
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
    mono = monophones(tree.phones, states_per_phone=task.states_per_phone)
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
    return study.open(study.flags.source or study.corpus)[0]


def _held_out(task: common.Task) -> list[sdcjax.Example]:
    return sdcjax.take_minutes(
        task.held_out, min(_TUNING_MINUTES, sdcjax.corpus.minutes(task.held_out))
    )


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    amounts, source = sorted(set(study.flags.minutes)), study.flags.source or study.flags.corpus
    systems = [name for name in SYSTEMS if results.where(system=name)]
    wers = {s: [results.wer(system=s, minutes=m) for m in amounts] for s in systems}
    levels = {name: results.wer(system=name) for name in BASELINES if results.where(system=name)}
    claims(amounts, wers, levels, page)
    page.text(
        "Claims are about the mean over the amounts of speech, unless they name one. Labels are "
        "model-labelled: the source's alignments, or for the task's own links those of its own "
        "monophone parent, which has seen all its training speech. The converted SDCHMM and the "
        "one trained as in sdcjax run keep that parent's language weight and word penalty. Those "
        f"of the others are tuned once, on up to {_TUNING_MINUTES:g} minutes of held-out speech."
    )
    if source == study.flags.corpus:
        page.text("**The source is the task itself here, so nothing is transferred.**")

    title = f"Models from {Path(source).name} meet a new task"
    with page.figure("transfer", title, size=(7.5, 4)) as axes:
        for system, colour in zip(SYSTEMS, common.COLOURS, strict=False):
            if system in wers:
                common.curve(axes, amounts, wers[system], SYSTEMS[system], color=colour)
        for name, style in ("source", "--"), ("converted", ":"):
            if name in levels:
                common.level(axes, levels[name], BASELINES[name], linestyle=style)
        common.log_axis(axes, amounts)
        axes.set(xlabel="Minutes of the new task", ylabel="Word error rate (%)", ylim=(0, None))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    rows: list[list[object]] = [[SYSTEMS[system], *wers[system]] for system in wers]
    rows += [[BASELINES[name], *[wer.value] * len(amounts)] for name, wer in levels.items()]
    about = "Each column has so many minutes of the new task. The last three systems use none."
    page.table("Word error rates", ["System", *(f"{m:g} min" for m in amounts)], rows, about)


def claims(
    amounts: list[float],
    wers: dict[str, list[Estimate]],
    levels: dict[str, Estimate],
    page: common.Report,
) -> None:
    means = {system: Estimate.mean(curve) for system, curve in wers.items()}
    for new, old, margin, claim, paper in (
        ("transferred", "own", MARGIN, "The source's parent serves as the task's own", "left open"),
        ("transferred", "shuffled", 0, "The source's links beat shuffled ones", None),
        ("transferred", "scratch", 0, "They beat a CDHMM from the same labels", "the task's do"),
        ("auto", "transferred", 0, "On the source's SDCHMM, auto beats direct training", None),
        ("cdhmm_auto", "map", 0, "On the source's CDHMM, auto beats MAP", None),
        ("auto", "cdhmm_auto", MARGIN, "Under auto, the SDCHMM does as well as the CDHMM", None),
    ):
        if new in means and old in means:
            gap, within = means[new] - means[old], f", within {margin:g} points" * bool(margin)
            verdict = gap.at_most(margin) if margin else gap.below(0)
            page.claim(claim + within, paper or "not tested", f"{gap:+} points", verdict)
    if "as_run" in wers:
        gap = wers["as_run"][0] - levels["converted"]
        claim = f"With its own links, {amounts[0]:g} minutes come within 3 points of conversion"
        page.claim(claim, "not tested", f"{gap:+} points", gap.at_most(3))


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
