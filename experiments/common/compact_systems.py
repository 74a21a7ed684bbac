"""The systems of the frontier study. A journal in the store lets them share their stages."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import sdcjax
from sdcjax import HMM, Recognizer, TrainingSet, tying
from sdcjax.cli.recipe import default_budget
from sdcjax.estimation.labelled import Labels
from sdcjax.formats.journal import JournalFolder
from sdcjax.formats.packed import quantise
from sdcjax.training import best, compact, plans, steps
from sdcjax.training.discriminative import MMIOptions
from sdcjax.training.speaker_adaptive import AdaptedSet
from sdcjax.training.stages import BITS, AdaptiveStages, Speech, Stages

from . import distilling, few_bits, store
from .costed_streams import costed_streams
from .study import Study
from .tasks import Task

_WITHOUT: dict[str, dict[str, Any]] = {
    "no_speed": {"speed": 0.0},
    "no_speakers": {"speakers": 0.0},
    "unperturbed": {"shift": 0.0, "speed": 0.0, "speakers": 0.0},
}


class Systems:
    """Those of one task. None trains on the held-out speakers."""

    def __init__(self, study: Study, task: Task) -> None:
        values, self.task, self.parent = study.flags, task, task.parent(study.options())
        self.recipe = best.Recipe(
            values.budget or default_budget(self.parent.recognizer),
            values.mixtures,
            values.streams,
            passes=values.passes,
            mmi=MMIOptions(epochs=values.epochs),
            features="lda",
            effort=values.effort,
        )
        self.trials = values.trials
        folder = store.path_of("frontier", self.parent.key).with_suffix("")
        material = task.material._replace(borrowed=False)
        self.speech = Speech(self.parent.recognizer, material, JournalFolder(folder, ""))

    def stages(self, budget: int, features: str) -> Stages:
        """Of the plan that `convert --budget --features` chooses."""
        recipe = dataclasses.replace(self.recipe, budget=budget, features=features)
        plan = best.best_plan(self.speech, recipe) if self.trials else self._plans(recipe)[0]
        return Stages(self.speech, plan, recipe)

    def _plans(self, recipe: best.Recipe) -> list[plans.Plan]:
        found = plans.plans(self.parent.recognizer, self.speech.frames, recipe)
        return found if self.trials else found[:1]

    def sdchmm(self, budget: int, features: str) -> Recognizer:
        def make() -> Recognizer:
            stages = self.stages(budget, features)
            return self.tuned(stages.sdchmm(stages.best_shape())[0])

        return self._kept(make, "sdchmm", budget, features)

    def cdhmm(self, budget: int) -> Recognizer:
        def make() -> Recognizer:
            recipe = dataclasses.replace(self.recipe, budget=budget)
            candidates = [Stages(self.speech, plan, recipe) for plan in self._plans(recipe)]
            return self.tuned(few_bits.train(candidates))

        return self._kept(make, "cdhmm", budget)

    def tuned(self, recognizer: Recognizer) -> Recognizer:
        return best.tuned(recognizer, self.task.held_out)

    def sized(self, curve: str, mixtures: int) -> Recognizer:
        """A model of so many Gaussians a state, without MMI."""
        stages, shape = self._lda
        model = HMM(stages.untied(mixtures), stages.self_loop)
        if curve == "tied":
            model = self._tied_within(stages.room * mixtures // shape.mixtures, model)
        elif curve == "quantised":
            model = quantise(model, 5, 3, 4)
        return dataclasses.replace(self.step("allocated"), model=model)

    def step(self, name: str) -> Recognizer:
        """A row of the ablation, on LDA features within --budget."""
        if name == "parent":
            return self.parent.recognizer
        if name == "converted":
            rows = min(64, sdcjax.model_size(self.parent.model).gaussians)
            return self.parent.using(self.parent.convert(self.recipe.streams or 20, rows).model)
        if name == "rival":
            return self.cdhmm(self.recipe.budget)
        if name in ("packed", "fmllr"):
            return self.sdchmm(self.recipe.budget, "lda")
        return self._kept(lambda: self._make(name), name, self.recipe.budget)

    def _make(self, name: str) -> Recognizer:
        stages, shape = self._lda
        untied = HMM(stages.untied(shape.mixtures), stages.self_loop)
        tied = untied._replace(emissions=stages.tied(shape))
        seen = functools.partial(dataclasses.replace, stages.data.recognizer)
        match name:
            case "triphones":
                plain = AdaptedSet(stages.data, {}, seen(transform=None, splice=0))
                model = compact.fit_mixtures(plain, stages.labels, shape[0], self.recipe.passes)
                return self.tuned(dataclasses.replace(plain.recognizer, model=model))
            case "lda" | "allocated":
                return self.tuned(seen(model=untied if name == "lda" else quantise(tied, *BITS)))
            case "lda_mmi":
                return self.tuned(stages.sharpened(untied.emissions, f"untied {shape[0]}")[0])
            case "mmi":
                recipe = dataclasses.replace(stages.recipe, learn_links=False)
                return self.tuned(Stages(self.speech, stages.plan, recipe).sdchmm(shape)[0])
            case "no_speed" | "no_speakers" | "unperturbed":
                mmi = dataclasses.replace(stages.recipe.mmi or MMIOptions(), **_WITHOUT[name])
                recipe = dataclasses.replace(stages.recipe, mmi=mmi)
                return self.tuned(Stages(self.speech, stages.plan, recipe).sdchmm(shape)[0])
            case "distilled":
                return self.tuned(distilling.train(stages, shape))
            case "sat":
                model = AdaptiveStages(stages).sdchmm(shape, stages.sdchmm(shape)[1])[0].model
                return dataclasses.replace(self.step("packed"), model=model)
            case "retrained" | "relinked":
                model = quantise(
                    retrain(tied, stages.data, stages.labels, name == "relinked"), *BITS
                )
            case "costed":
                streams = costed_streams(untied, self._stats(untied), shape.streams)
                model = self._tied_within(stages.room, untied, streams)
            case "matched":
                model = self._tied_within(sdcjax.acoustic_bytes(self.step("equal").model), untied)
            case _:
                most = min(256, sdcjax.model_size(untied).gaussians)
                sizes = [1 << bits for bits in range(most.bit_length())]
                streams = tying.streams_of(tied.emissions)
                path = tying.mldc_path(untied, self._stats(untied), streams, sizes, refit=True)
                models = [quantise(model, *BITS) for model, _ in path.values()]
                model = [m for m in models if sdcjax.acoustic_bytes(m) <= stages.room][-1]
        return dataclasses.replace(self.step("allocated"), model=model)

    @functools.cached_property
    def _lda(self) -> tuple[Stages, plans.Shape]:
        stages = self.stages(self.recipe.budget, "lda")
        return stages, stages.best_shape()

    def _stats(self, model: HMM) -> sdcjax.Stats:
        stages, _ = self._lda
        return stages.data.accumulate_labelled(model, stages.data.labelled(stages.labels))

    def _tied_within(self, room: int, model: HMM, streams: tying.Streams | None = None) -> HMM:
        stages, shape = self._lda
        streams = streams or tying.streams_of(stages.tied(shape))
        tied = compact.tie_within(model, self._stats(model), streams, room, bits=BITS)
        return quantise(tied, *BITS)

    def _kept(self, make: Callable[[], Recognizer], *key: object) -> Recognizer:
        recipe = dataclasses.replace(self.recipe, budget=best.MIN_BUDGET)
        return store.recognizer("frontier", (self.parent.key, recipe, self.trials, key), make)


def retrain(sdchmm: HMM, data: TrainingSet, labels: Labels, relink: bool, passes: int = 6) -> HMM:
    """EM on a fixed alignment. With `relink`, MLDC moves learn the links with the prototypes."""
    frames = data.labelled(labels)
    for _ in range(passes):
        stats = data.accumulate_labelled(sdchmm, frames)
        if relink:
            sdchmm, _ = tying.relink(sdchmm, stats)
        sdchmm, _ = sdcjax.update(sdchmm, stats, steps.UPDATE)
    return sdchmm
