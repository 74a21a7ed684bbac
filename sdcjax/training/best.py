"""The fewest errors within a budget of bytes: `convert --budget` and `run --recipe=best`."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

from sdcjax import tying
from sdcjax.corpus import Example, minutes
from sdcjax.emissions.model import HMM
from sdcjax.estimation.labelled import Labels
from sdcjax.language.context import STATES_PER_PHONE
from sdcjax.language.graphs import MAX_LOOP_PRONUNCIATIONS
from sdcjax.recognition import Recognizer, tune
from sdcjax.training import compact
from sdcjax.training.contexts import tie_triphones
from sdcjax.training.data import TrainingSet
from sdcjax.training.journal import Journal
from sdcjax.training.material import Material, enough
from sdcjax.training.plans import (
    FRAMES_PER_STATE,
    MIN_BUDGET,
    Plan,
    Recipe,
    Shape,
    check_budget,
    least_budget,
    plans,
)
from sdcjax.training.stages import AdaptiveStages, Speech, Stages

__all__ = [
    "MIN_BUDGET",
    "Best",
    "Recipe",
    "best_plan",
    "least_budget",
    "prepare",
    "tied_model",
    "train_best",
    "train_within",
    "triphones",
    "tuned",
]

logger = logging.getLogger(__name__)

_BYTES_PER_GAUSSIAN = 14
"""What `triphones` allows a Gaussian, with its share of the codebooks and transform."""
_NETWORK_WEIGHTS = {"language_weight": 8.0, "word_penalty": 0.0}
"""Where tuning starts. A network's scores are flatter than the parent's."""


class Best(NamedTuple):
    one_pass: Recognizer
    adaptive: Recognizer
    """For `decode_adapted`. On LDA features it is trained on speaker-normalised speech."""


def train_within(
    parent: Recognizer,
    material: Material,
    recipe: Recipe | None = None,
    journal: Journal | None = None,
) -> Recognizer:
    """The best packed SDCHMM found within `recipe.budget`. `parent` only aligns the speech.

    Held-out speakers choose the features, states, mixtures, streams, epochs of MMI, language weight
    and word penalty. If they are borrowed from the training speech, the final model is then trained
    on all of it with those choices. Given the `journal` of a killed run, it goes on from there.
    """
    return _search(parent, material, recipe or Recipe(), journal or Journal())[0]


def train_best(
    parent: Recognizer,
    material: Material,
    recipe: Recipe | None = None,
    journal: Journal | None = None,
) -> Best:
    """The SDCHMM of `train_within`, and one of its shape for speaker-adaptive recognition."""
    one_pass, stages, shape, epochs = _search(
        parent, material, recipe or Recipe(), journal or Journal()
    )
    if stages.plan.network:
        return Best(one_pass, one_pass)
    logger.info("Training again, with a transform for each speaker")
    adaptive, _ = AdaptiveStages(stages).sdchmm(shape, epochs)
    return Best(one_pass, dataclasses.replace(one_pass, model=adaptive.model))


def best_plan(speech: Speech, recipe: Recipe) -> Plan:
    """The features and states that fit the held-out speakers best.

    Short trials choose among networks. Only a fully trained one can be compared with LDA.
    """
    options = plans(speech.parent, speech.frames, recipe)

    def fit(plan: Plan, trial: bool) -> float:
        logger.info("%s %s", "Trying" if trial else "Finishing", plan)
        found = Stages(speech, plan, recipe, trial).plain_fit()
        logger.info("Held-out fit %.4f", found)
        return found

    def best(among: list[Plan], trial: bool) -> Plan:
        compare = len(among) > 1 and speech.held_out
        return max(among, key=lambda plan: fit(plan, trial)) if compare else among[0]

    kinds = [p for p in options if not p.network], [p for p in options if p.network]
    return best([best(kind, trial=True) for kind in kinds if kind], trial=False)


def tuned(recognizer: Recognizer, held_out: Sequence[Example]) -> Recognizer:
    """`recognizer` with its language weight and word penalty, if there are words to tune on."""
    if recognizer.network is not None:
        recognizer = dataclasses.replace(recognizer, **_NETWORK_WEIGHTS)  # type: ignore[arg-type]
    return tune(recognizer, enough(held_out)) if any(e.words for e in held_out) else recognizer


def _search(
    parent: Recognizer, material: Material, recipe: Recipe, journal: Journal
) -> tuple[Recognizer, Stages, Shape, int]:
    check_budget(recipe.budget, least_budget(parent))
    speech = Speech(parent, material, journal)
    plan = best_plan(speech, recipe)
    logger.info("Chose %s", plan)
    stages = Stages(speech, plan, recipe)
    shape = stages.best_shape()
    recognizer, epochs = stages.sdchmm(shape)
    recognizer = tuned(recognizer, speech.held_out)
    if speech.borrowed:
        logger.info("Training on the held-out speakers too")
        stages = Stages(speech, plan, recipe, absorbs=True)
        weights = {name: getattr(recognizer, name) for name in _NETWORK_WEIGHTS}
        recognizer = dataclasses.replace(stages.sdchmm(shape, epochs)[0], **weights)
    return recognizer, stages, shape, epochs


def prepare(
    parent: Recognizer, examples: Sequence[Example], recipe: Recipe
) -> tuple[TrainingSet, Labels]:
    """The speech under the recipe's tree and features, with its alignment."""
    logger.info("Learning features and states from %.1f minutes", minutes(examples))
    data, labels = triphones(parent, examples, recipe)
    data = compact.discriminant_features(data, labels, recipe.splice)
    if data.recognizer.tree is parent.tree:
        return data, labels
    # So far the boundaries are where the parent's coarser states put them.
    labels = data.align(compact.fit_mixtures(data, labels, min(recipe.mixtures, 4), 5, recipe.seed))
    return compact.discriminant_features(data, labels, recipe.splice), labels


def triphones(
    parent: Recognizer, examples: Sequence[Example], recipe: Recipe
) -> tuple[TrainingSet, Labels]:
    """The speech aligned to the parent's triphones if the budget allows them, or to new ones."""
    data, tree = TrainingSet(parent, examples), parent.tree
    affordable = recipe.budget // (recipe.mixtures * _BYTES_PER_GAUSSIAN)
    if len(tree.subjects) and tree.num_states <= affordable:
        return data, data.align(parent.model)
    wanted = sum(example.num_frames for example in data.examples) // FRAMES_PER_STATE
    states = max(min(wanted, affordable), STATES_PER_PHONE * len(tree.phones))
    # In a small vocabulary, states are better spent within words than on their neighbours.
    cross_word = len(parent.language_model.words) > MAX_LOOP_PRONUNCIATIONS
    tree, labels = tie_triphones(parent.model, data, states, cross_word)
    by_id = {example.id: each for example, each in zip(data.examples, labels, strict=True)}
    data = TrainingSet(dataclasses.replace(parent, tree=tree), data.examples)
    return data, [by_id[example.id] for example in data.examples]


def tied_model(data: TrainingSet, labels: Labels, recipe: Recipe) -> HMM:
    """The maximum-likelihood SDCHMM: a new CDHMM, tied within the budget."""
    cdhmm = compact.fit_mixtures(data, labels, recipe.mixtures, recipe.passes, recipe.seed)
    stats = data.accumulate_labelled(cdhmm, data.labelled(labels))
    count = min(recipe.streams or 20, cdhmm.emissions.means.shape[-1])
    streams = tying.correlated_streams(tying.model_correlation(cdhmm, stats), count)
    budget = recipe.budget - compact.transform_bytes(data.recognizer)
    return compact.tie_within(cdhmm, stats, streams, budget, recipe.refit)
