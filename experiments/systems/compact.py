"""The systems of the frontier study. A journal in the store lets them share their stages."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import sdcjax
from sdcjax import HMM, Recognizer, TrainingSet, compact, tying
from sdcjax.cli.recipe import default_budget
from sdcjax.compact import BITS, Plan, Prepared, Recipe, Shape, retraining
from sdcjax.compact.plans import plans
from sdcjax.estimation import accumulate_labelled
from sdcjax.estimation.gradients import mmi
from sdcjax.training.contexts import states_of
from sdcjax.training.discriminative import MMIOptions, train_mmi
from sdcjax.training.held_out import phone_fit

from ..common import store
from ..common.study import Study
from ..common.tasks import Task
from . import few_bits


class Systems:
    """Those of one task and seed. None trains on the held-out speakers.

    Shapes are searched for with seed 0, so all seeds train the same shapes and share that work.
    """

    def __init__(self, study: Study, task: Task, seed: int = 0) -> None:
        values, self.task, self.parent = study.flags, task, task.parent(study.options())
        self.recipe = Recipe(
            values.budget or default_budget(self.parent.recognizer),
            values.mixtures,
            values.streams,
            passes=values.passes,
            mmi=MMIOptions(epochs=values.epochs),
            seed=seed,
            features="lda",
            effort=values.effort,
        )
        self.trials, self.journal = values.trials, store.journal("frontier")
        self.speech, self.held_out = self.parent.speech, task.material.held_out

    def within(self, budget: int, features: str = "lda") -> Recipe:
        return dataclasses.replace(self.recipe, budget=budget, features=features)

    def plans(self, recipe: Recipe) -> list[Plan]:
        frames = int(self.speech.subset(self.task.material.train).lengths.sum())
        return plans(self.parent.recognizer, frames, recipe)[: None if self.trials else 1]

    def plan(self, recipe: Recipe) -> Plan:
        """The one that `train --budget` would choose."""
        if not self.trials:
            return self.plans(recipe)[0]
        return compact.best_plan(self.speech, self.held_out, _first(recipe), self.journal)

    def prepared(self, recipe: Recipe, plan: Plan | None = None) -> Prepared:
        """The features of `plan`, by default the chosen one."""
        plan = plan or self.plan(recipe)
        parts = compact.label_states(self.speech, self.held_out, plan.states, self.journal)
        return compact.prepare_features(*parts, plan, recipe, self.journal)

    def best_shape(self, recipe: Recipe, plan: Plan) -> Shape:
        return compact.best_shape(self.prepared(_first(recipe), plan), _first(recipe), self.journal)

    def tuned(self, recognizer: Recognizer) -> Recognizer:
        return self.journal.call(compact.tuned, recognizer, self.task.material.held_out)

    def sdchmm(self, recipe: Recipe) -> Recognizer:
        prepared = self.prepared(recipe)
        shape = self.best_shape(recipe, prepared.plan)
        return self.tuned(compact.build(prepared, shape, recipe, self.journal)[0])

    def cdhmm(self, recipe: Recipe) -> Recognizer:
        prepared = functools.lru_cache(2)(functools.partial(self.prepared, recipe))
        return self.tuned(few_bits.train(self.plans(recipe), prepared, recipe, self.journal))

    def phone_fit(self, recognizer: Recognizer) -> float:
        """The measure that makes the recipe's choices, for any finished model."""
        contexts = self.journal.call(TrainingSet.align_contexts, self.speech, self.parent.model)
        data = self.speech.under(recognizer).labelled(states_of(recognizer.tree, contexts))
        train = data.subset(self.task.material.train).without_garbage()
        bigram = mmi.state_bigram(train.labels, train.num_states, power=MMIOptions.bigram_power)
        return phone_fit(recognizer.model.emissions, data.subset(self.held_out), bigram)

    def own(self, make: Callable[..., Any], recipe: Recipe) -> Recognizer:
        """A user's `make(cdhmm, stats, bytes)` gives the emissions, and MMI trains them."""
        plan = self.plan(recipe)._replace(width=None)
        prepared, shape = self.prepared(recipe, plan), self.best_shape(recipe, plan)
        cdhmm = compact.untied(prepared, shape.mixtures, recipe, self.journal)
        made = make(cdhmm, accumulate_labelled(cdhmm, prepared.train), prepared.room)
        emissions = made.emissions if isinstance(made, HMM) else made
        return self.tuned(compact.sharpen(prepared, emissions, recipe, self.journal)[0])

    def sized(self, curve: str, mixtures: int) -> Recognizer:
        """A model of so many Gaussians a state, without MMI."""
        model = compact.untied(self.lda, mixtures, self.recipe, self.journal)
        if curve == "tied":
            return self.tied_within(int(self.lda.room * mixtures / self.shape.mixtures), model)
        plain = dataclasses.replace(self.allocated, model=model, bits=None)
        return compact.pack(plain, tying.Bits(5, 3, 4)) if curve == "quantised" else plain

    # What the rows of the ablation share: LDA features within --budget, and the steps before MMI.

    @functools.cached_property
    def lda(self) -> Prepared:
        return self.prepared(self.recipe)

    @functools.cached_property
    def shape(self) -> Shape:
        return self.best_shape(self.recipe, self.lda.plan)

    @functools.cached_property
    def untied(self) -> HMM:
        return compact.untied(self.lda, self.shape.mixtures, self.recipe, self.journal)

    @functools.cached_property
    def tied(self) -> HMM:
        return self.journal.call(compact.tie, self.lda, self.untied, self.shape.streams)

    @functools.cached_property
    def allocated(self) -> Recognizer:
        tied = dataclasses.replace(self.lda.train.recognizer, model=self.tied)
        return self.tuned(compact.pack(tied, BITS))

    def tied_within(self, room: int, model: HMM) -> Recognizer:
        stats, streams = (
            accumulate_labelled(model, self.lda.train),
            tying.streams_of(self.tied.emissions),
        )
        tied = compact.tie_within(model, stats, streams, room, bits=BITS)
        return compact.pack(dataclasses.replace(self.allocated, model=tied), BITS)

    def sharpened(self, learn_links: bool = True) -> Recognizer:
        recipe = dataclasses.replace(self.recipe, learn_links=learn_links)
        return self.tuned(compact.build(self.lda, self.shape, recipe, self.journal)[0])


def _first(recipe: Recipe) -> Recipe:
    return dataclasses.replace(recipe, seed=0)


def _converted(s: Systems) -> Recognizer:
    rows = min(64, sdcjax.model_size(s.parent.model).gaussians)
    return s.parent.using(s.parent.convert(s.recipe.streams or 20, rows).model)


def _converted_mmi(s: Systems) -> Recognizer:
    given = s.parent.recognizer, _converted(s), s.task.material, s.recipe.mmi
    return retraining.retrain(*given, s.recipe.seed, s.journal)


def _parent_mmi(s: Systems) -> Recognizer:
    data = s.speech.subset(s.task.material.train)
    given = s.parent.recognizer, data, s.parent.labels(data), s.held_out
    return train_mmi(*given, s.recipe.mmi, s.recipe.seed)[0]


def _tuned_on_half(s: Systems, half: int) -> Recognizer:
    untuned = compact.build(s.lda, s.shape, s.recipe, s.journal)[0]
    return compact.tuned(untuned, sdcjax.speaker_folds(s.held_out, 2)[half][1])


STEPS: dict[str, Callable[[Systems], Recognizer]] = {
    "parent": lambda s: s.parent.recognizer,
    "parent_mmi": _parent_mmi,
    "converted": _converted,
    "converted_mmi": _converted_mmi,
    "allocated": lambda s: s.allocated,
    "mmi": lambda s: s.sharpened(learn_links=False),
    "packed": Systems.sharpened,
    "half": lambda s: _tuned_on_half(s, 0),
    "other_half": lambda s: _tuned_on_half(s, 1),
}
"""The rows of the ablation."""
