"""The fewest errors within a budget of bytes: `train --budget` and `run --recipe=best`."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from sdcjax.compact.features import Prepared, label_states, prepare_features
from sdcjax.compact.gaussians import BITS, held_out_merit, sharpen, tie, tie_on_grid, untied
from sdcjax.compact.plans import Plan, Recipe, Shape, check_budget, least_budget, plans, shapes
from sdcjax.corpus import Example
from sdcjax.recognition import Recognizer, tune
from sdcjax.recognition.size import pack
from sdcjax.training.data import TrainingSet
from sdcjax.training.journal import Journal
from sdcjax.training.material import Material
from sdcjax.training.speaker_adaptive import normalise_speakers
from sdcjax.tying.learnt_links import Linked

logger = logging.getLogger(__name__)

Option = TypeVar("Option", bound=tuple)

_TRIAL_FRAMES = 600_000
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
    return search(parent, material, recipe or Recipe(), journal or Journal())[0]


def train_best(
    parent: Recognizer,
    material: Material,
    recipe: Recipe | None = None,
    journal: Journal | None = None,
) -> Best:
    """The SDCHMM of `train_within`, and one of its shape for speaker-adaptive recognition."""
    recipe, journal = recipe or Recipe(), journal or Journal()
    one_pass, prepared, shape, epochs = search(parent, material, recipe, journal)
    if prepared.network:
        return Best(one_pass, one_pass)
    logger.info("Training again, with a transform for each speaker")
    train = normalise_speakers(prepared.train, prepared.train.labels, recipe.seed)
    adaptive, _ = build(prepared._replace(train=train), shape, recipe, journal, epochs)
    return Best(one_pass, dataclasses.replace(one_pass, model=adaptive.model))


def search(
    parent: Recognizer, material: Material, recipe: Recipe, journal: Journal
) -> tuple[Recognizer, Prepared, Shape, int]:
    """The recipe of `train_within`: its recogniser, with its features, shape and epochs."""
    check_budget(recipe.budget, least_budget(parent))
    speech, held_out = TrainingSet(parent, material.train + material.held_out), material.held_out
    plan = best_plan(speech, held_out, recipe, journal)
    logger.info("Chose %s", plan)
    parts = label_states(speech, held_out, plan.states, journal)
    prepared = prepare_features(*parts, plan, recipe, journal)
    shape = best_shape(prepared, recipe, journal)
    recognizer, epochs = build(prepared, shape, recipe, journal)
    recognizer = tuned(recognizer, speech.subset(held_out).examples)
    if material.borrowed and prepared.held_out:
        logger.info("Training on the held-out speakers too")
        weights = {name: getattr(recognizer, name) for name in _NETWORK_WEIGHTS}
        parts = label_states(speech, held_out, plan.states, journal, absorb=True)
        prepared = prepare_features(*parts, plan, recipe, journal, start=prepared)
        recognizer, _ = build(prepared, shape, recipe, journal, epochs)
        recognizer = dataclasses.replace(recognizer, **weights)
    return recognizer, prepared, shape, epochs


def build(
    prepared: Prepared, shape: Shape, recipe: Recipe, journal: Journal, epochs: int | None = None
) -> tuple[Recognizer, int]:
    """Tie, MMI, pack: the SDCHMM of one shape, and its epochs as `sharpen` gives them."""
    cdhmm = untied(prepared, shape.mixtures, recipe, journal)
    if shape.grid:
        tied = tie_on_grid(cdhmm).emissions
    else:
        tied = journal.call(tie, prepared, cdhmm, shape.streams, recipe.refit).emissions
    start = Linked._make([tied, cdhmm.emissions]) if recipe.learn_links else tied
    recognizer, epochs = sharpen(prepared, start, recipe, journal, epochs)
    return pack(recognizer, BITS), epochs


def best_plan(
    speech: TrainingSet, held_out: Sequence[Example], recipe: Recipe, journal: Journal
) -> Plan:
    """The features and states that fit the held-out speakers best.

    Short trials choose among networks, and among LDAs. Only a fully trained network can be
    compared with LDA, and that is done before tying and MMI.
    """
    others = speech.subset(held_out)
    options = plans(speech.recognizer, int(speech.lengths.sum() - others.lengths.sum()), recipe)

    def merit(plan: Plan, trial: bool) -> float:
        logger.info("%s %s", "Trying" if trial else "Finishing", plan)
        parts = label_states(speech, held_out, plan.states, journal)
        prepared = prepare_features(*parts, plan, recipe, journal, trial)
        shape = shapes_of(prepared, recipe)[0]
        if trial and not plan.network:
            return trial_merit(prepared, shape, recipe, journal)
        cdhmm = untied(prepared, shape.mixtures, recipe, journal)
        found = journal.call(held_out_merit, prepared, cdhmm.emissions)
        logger.info("Held-out fit %.4f", found)
        return found

    kinds = [p for p in options if not p.network], [p for p in options if p.network]
    if not others:
        return (kinds[0] or kinds[1])[0]
    best = [climb(kinds[0], partial(merit, trial=True))] if kinds[0] else []
    best += [_best(kinds[1], partial(merit, trial=True))] if kinds[1] else []
    return _best(best, partial(merit, trial=False))


def best_shape(prepared: Prepared, recipe: Recipe, journal: Journal) -> Shape:
    """The mixtures, streams and start with the best `trial_merit`."""
    options = shapes_of(prepared, recipe)[: None if prepared.held_out else 1]
    return _best(options, lambda shape: trial_merit(prepared, shape, recipe, journal))


def trial_merit(prepared: Prepared, shape: Shape, recipe: Recipe, journal: Journal) -> float:
    """How the SDCHMM of this shape fits the held-out speakers, packed and after a little MMI.

    MMI favours fewer and finer Gaussians. A network's are discriminative already, and get none.
    """
    brief = dataclasses.replace(recipe, mmi=None) if prepared.network else briefly(recipe)
    recognizer, _ = build(prepared, shape, brief, journal, epochs=int(bool(brief.mmi)))
    found = journal.call(held_out_merit, prepared, recognizer.model.emissions)
    logger.info("%s: held-out fit %.4f", shape, found)
    return found


def briefly(recipe: Recipe) -> Recipe:
    """`recipe` with one short epoch of MMI."""
    short = recipe.mmi and dataclasses.replace(recipe.mmi, epochs=1, epoch_frames=_TRIAL_FRAMES)
    return dataclasses.replace(recipe, mmi=short)


def climb(options: Sequence[Option], merit: Callable[[Option], float]) -> Option:
    """Starts at the first of these tuples, and takes the best value of each field in turn."""
    best, merit = options[0], functools.cache(merit)
    for field in range(len(best)):
        rest = best[:field], best[field + 1 :]
        best = _best([each for each in options if (each[:field], each[field + 1 :]) == rest], merit)
    return best


def _best(options: Sequence[Option], merit: Callable[[Option], float]) -> Option:
    return max(options, key=merit) if len(options) > 1 else options[0]


def shapes_of(prepared: Prepared, recipe: Recipe) -> list[Shape]:
    """The SDCHMMs worth trying on these features."""
    plan = prepared.plan._replace(states=prepared.train.num_states)
    return shapes(plan, prepared.width, prepared.room, recipe)


def tuned(recognizer: Recognizer, held_out: Sequence[Example]) -> Recognizer:
    """`recognizer` with its language weight and word penalty, if there are words to tune on."""
    if recognizer.network is not None:
        recognizer = dataclasses.replace(recognizer, **_NETWORK_WEIGHTS)  # type: ignore[arg-type]
    return tune(recognizer, held_out) if any(e.words for e in held_out) else recognizer
