"""How few errors can a given number of bytes buy?

Adds the steps of `sdcjax run --recipe=best` one at a time, and sets the result against CDHMMs with
the same states, features and training, quantised to the same size. No model here but the parent
trains on the held-out speakers, so their errors can choose among the steps.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable

import numpy as np

import sdcjax
from sdcjax import HMM, Recognizer, Stats, TrainingSet, tying
from sdcjax.cli.recipe import default_budget
from sdcjax.estimation.labelled import Labels
from sdcjax.formats.packed import quantise
from sdcjax.training import best, compact, steps
from sdcjax.training.discriminative import MMIOptions, train_mmi
from sdcjax.training.speaker_adaptive import evaluate_adapted

from . import common
from .common import store
from .common.costed_streams import costed_streams

QUICK = {"systems": "parent,lda,allocated,packed,rival", "sizes": "2", "passes": 3}

SYSTEMS = {
    "parent": "parent CDHMM",
    "converted": "parent converted as in the papers",
    "triphones": "CDHMM on the recipe's triphones",
    "lda": "+ LDA and MLLT",
    "lda_mmi": "(+ MMI, untied)",
    "equal": "(tied, codebooks of equal size)",
    "allocated": "+ tying, codebook sizes chosen by cost",
    "costed": "(streams chosen by cost too)",
    "retrained": "(+ EM with fixed links)",
    "relinked": "(+ EM with re-linking)",
    "mmi": "+ MMI",
    "packed": "+ packing: the recipe",
    "rival": "quantised CDHMM of that size",
    "fmllr": "recipe + fMLLR",
    "sat": "recipe + fMLLR + speaker-adaptive training",
}
"""Those in brackets are side branches."""

STEPS = (
    ("LDA and MLLT help", "lda", "triphones"),
    ("Codebook sizes chosen by cost beat equal ones", "allocated", "equal"),
    ("Streams chosen by cost beat correlated ones", "costed", "allocated"),
    ("Retraining with re-linking helps", "relinked", "allocated"),
    ("Re-linking beats EM with fixed links", "relinked", "retrained"),
    ("MMI helps the SDCHMM", "mmi", "allocated"),
    ("The recipe beats the parent", "packed", "parent"),
    ("The recipe beats a CDHMM of its size", "packed", "rival"),
    ("fMLLR helps", "fmllr", "packed"),
    ("Speaker-adaptive training helps further", "sat", "fmllr"),
)
CURVES = {"float": "CDHMM, float32", "quantised": "CDHMM, quantised", "tied": "SDCHMM, packed"}

_RIVAL_BITS = 5, 3, 4
"""For a mean, a variance and a weight."""


def define(add: common.Flags) -> None:
    add.grid("systems", ",".join(SYSTEMS), "The rows of the ablation.", tuple(SYSTEMS))
    add.grid("curves", ",".join(CURVES), "Kinds of model for WER against bytes.", tuple(CURVES))
    add.grid("sizes", "2,4,8,16", "Their Gaussians in a state. None of them gets MMI.")
    add.integer("budget", None, "Bytes. Default: as sdcjax run.", least=best.MIN_BUDGET)
    add.integer("streams", best.Recipe.streams, "Streams of the SDCHMMs.")
    add.integer("passes", best.Recipe.passes, "Passes of EM after each doubling of the mixtures.")
    add.integer("epochs", MMIOptions.epochs, "The most epochs of MMI.", least=0)


def cells(study: common.Study) -> list[common.Cell]:
    values = study.flags
    study.check_sizes(values.streams, 1)
    return study.grid(measure, system=values.systems) + study.grid(
        measure, system=values.curves, size=values.sizes
    )


def measure(study: common.Study, task: common.Task, system: str, size: int = 0) -> common.Outcome:
    models = _models(study, task)
    recognizer = models.point(system, size) if size else models.system(system)
    measures = {
        "acoustic_bytes": sdcjax.acoustic_bytes(recognizer),
        "gaussians": sdcjax.model_size(recognizer.model).gaussians,
    }
    if system in ("fmllr", "sat"):
        result, ids = evaluate_adapted(recognizer, task.test), [e.id for e in task.test]
        return common.Outcome(ids, result.utterance_errors, result.utterance_words, measures)
    if size or (system in ("parent", "converted") and task.material.borrowed):
        return task.score(recognizer, None, **measures)
    held_out = task.score(recognizer, task.held_out)
    wer = 100 * held_out.errors.sum() / held_out.words.sum()
    return task.score(recognizer, None, **measures, held_out_wer=wer)


class _Models:
    """The systems of one task. Each is trained when first needed, and kept in the store."""

    def __init__(self, study: common.Study, task: common.Task) -> None:
        values, self.task, self.parent = study.flags, task, task.parent(study.options())
        budget = values.budget or default_budget(self.parent.recognizer)
        self.recipe = best.Recipe(
            budget,
            values.mixtures,
            values.streams,
            passes=values.passes,
            mmi=MMIOptions(epochs=values.epochs),
        )

    def system(self, name: str) -> Recognizer:
        return self._kept(name, lambda: self._make(name))

    def point(self, curve: str, size: int) -> Recognizer:
        """A model of `size` mixtures, with the weights tuned for the recipe's."""
        model = self.cdhmm(size)
        if curve == "tied":
            budget = self.room * size // self.recipe.mixtures
            model = quantise(self.tied(size, budget))
        elif curve == "quantised":
            model = quantise(model, *_RIVAL_BITS)
        return dataclasses.replace(self.system("allocated"), model=model)

    def _make(self, name: str) -> Recognizer:
        recipe, parent, full = self.recipe, self.parent, self.recipe.mixtures
        match name:
            case "parent":
                return parent.recognizer
            case "converted":
                rows = min(64, sdcjax.model_size(parent.model).gaussians)
                return parent.using(parent.convert(recipe.streams, rows).model)
            case "triphones":
                data, labels = best.triphones(parent.recognizer, self.task.material.train, recipe)
                return self.tuned(data, compact.fit_mixtures(data, labels, full, recipe.passes))
            case "lda":
                return self.tuned(self.speech[0], self.cdhmm(full))
            case "allocated":
                return self.tuned(self.speech[0], self.tied(full, self.room))
            case "mmi" | "lda_mmi":
                return self.sharpened(self.system("allocated" if name == "mmi" else "lda"))
            case "packed" | "fmllr":
                return _packed(self.system("mmi"))
            case "rival":
                size = self.rival_mixtures()
                trained = self.sharpened(self.tuned(self.speech[0], self.cdhmm(size)))
                return _packed(trained, *_RIVAL_BITS)
            case "sat":
                data, labels = compact.normalise_speakers(*self.speech), self.speech[1]
                model = best.tied_model(data, labels, recipe)
                return _packed(dataclasses.replace(self.system("allocated"), model=model))
        return dataclasses.replace(self.system("allocated"), model=self._branch(name))

    def _branch(self, name: str) -> HMM:
        full, count = self.recipe.mixtures, self.recipe.streams
        if name in ("retrained", "relinked"):
            return retrain(self.tied(full, self.room), *self.speech, relink=name == "relinked")
        cdhmm, stats = self.cdhmm(full), self.stats(full)
        if name == "costed":
            streams = costed_streams(cdhmm, stats, count)
            return compact.tie_within(cdhmm, stats, streams, self.room)
        most = min(256, sdcjax.model_size(cdhmm).gaussians)
        sizes = [1 << bits for bits in range(most.bit_length())]
        path = tying.mldc_path(cdhmm, stats, self.streams(full), sizes, refit=True)
        return [m for m, _ in path.values() if sdcjax.acoustic_bytes(quantise(m)) <= self.room][-1]

    @functools.cached_property
    def speech(self) -> tuple[TrainingSet, Labels]:
        return best.prepare(self.parent.recognizer, self.task.material.train, self.recipe)

    @property
    def room(self) -> int:
        """The budget beside the transform."""
        return self.recipe.budget - compact.transform_bytes(self.speech[0].recognizer)

    def cdhmm(self, size: int) -> HMM:
        fit = lambda: compact.fit_mixtures(*self.speech, size, self.recipe.passes)  # noqa: E731
        return store.model("frontier", self._key("cdhmm", size), fit)

    def stats(self, size: int) -> Stats:
        data, labels = self.speech
        return data.accumulate_labelled(self.cdhmm(size), data.labelled(labels))

    def streams(self, size: int) -> tying.Streams:
        correlation = tying.model_correlation(self.cdhmm(size), self.stats(size))
        return tying.correlated_streams(correlation, self.recipe.streams)

    def tied(self, size: int, budget: int) -> HMM:
        def tie() -> HMM:
            return compact.tie_within(
                self.cdhmm(size), self.stats(size), self.streams(size), budget
            )

        return store.model("frontier", self._key("tied", size, budget), tie)

    def rival_mixtures(self) -> int:
        """The most components a state for which a quantised CDHMM is sure to fit the budget."""
        states, _, width = self.cdhmm(self.recipe.mixtures).emissions.means.shape
        mean, variance, weight = _RIVAL_BITS
        each = states * (width * (mean + variance) + weight + 1) / 8
        return int(np.clip((self.room - 16 * width - 24) // each, 1, self.recipe.mixtures))

    def tuned(self, data: TrainingSet, model: HMM) -> Recognizer:
        return sdcjax.tune(dataclasses.replace(data.recognizer, model=model), self.task.held_out)

    def sharpened(self, recognizer: Recognizer) -> Recognizer:
        if not (self.recipe.mmi and self.recipe.mmi.epochs):
            return recognizer
        return train_mmi(recognizer, *self.speech, self.task.held_out, self.recipe.mmi)[0]

    def _kept(self, name: str, make: Callable[[], Recognizer]) -> Recognizer:
        return store.recognizer("frontier", self._key(name), make)

    def _key(self, *parts: object) -> tuple[object, ...]:
        return self.parent.key, self.recipe, *parts


_models = functools.lru_cache(maxsize=1)(_Models)


def retrain(sdchmm: HMM, data: TrainingSet, labels: Labels, relink: bool, passes: int = 6) -> HMM:
    """EM on a fixed alignment. With `relink`, MLDC moves learn the links with the prototypes."""
    frames = data.labelled(labels)
    for _ in range(passes):
        stats = data.accumulate_labelled(sdchmm, frames)
        if relink:
            sdchmm, _ = tying.relink(sdchmm, stats)
        sdchmm, _ = sdcjax.update(sdchmm, stats, steps.UPDATE)
    return sdchmm


def _packed(recognizer: Recognizer, *bits: int) -> Recognizer:
    return dataclasses.replace(recognizer, model=quantise(recognizer.model, *bits))


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    systems = [name for name in SYSTEMS if name in study.flags.systems]
    wers = {name: results.wer(system=name) for name in systems}
    sizes = {name: results.mean("acoustic_bytes", system=name) for name in systems}
    for claim, new, old in STEPS:
        if new in wers and old in wers:
            gap = wers[new] - wers[old]
            page.claim(claim, "not tested", f"{gap:+} points", gap.below(0))
    if "packed" in wers and "parent" in wers:
        page.text(f"The parent is {sizes['parent'] / sizes['packed']:.1f} times the recipe's size.")

    with page.figure("frontier", "Errors against size", size=(7.5, 4)) as axes:
        for curve in study.flags.curves:
            points = [results.where(system=curve, size=n) for n in sorted(set(study.flags.sizes))]
            x = [point.mean("acoustic_bytes") / 1000 for point in points]
            common.curve(axes, x, [point.wer() for point in points], CURVES[curve])
        marks = {"parent": "s", "converted": "D", "rival": "^", "packed": "*", "sat": "P"}
        for name in filter(marks.__contains__, systems):
            label = SYSTEMS[name].replace("+ packing: ", "")
            x = [sizes[name] / 1000]
            common.curve(
                axes, x, [wers[name]], label, False, marker=marks[name], ms=7, ls="", c="k"
            )
        common.log_axis(axes)
        axes.set(xlabel="Acoustic model with its transform (kB)", ylabel="Word error rate (%)")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    def row(label: str, **settings: str | int) -> list[object]:
        part = results.where(**settings)
        held_out = part.mean("held_out_wer") if part.values("held_out_wer") else ""
        counts = (f"{part.mean(name):,.0f}" for name in ("gaussians", "acoustic_bytes"))
        return [label, *counts, held_out, part.wer()]

    header = ["System", "Gaussians", "Bytes", "Held-out WER", "WER"]
    page.table("The steps", header, [row(SYSTEMS[name], system=name) for name in systems])
    grid = [(curve, size) for curve in study.flags.curves for size in study.flags.sizes]
    rows = [row(f"{CURVES[c]}, {n} a state", system=c, size=n) for c, n in grid]
    page.table("The curves", header[:3] + header[4:], [r[:3] + r[4:] for r in rows])


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
