"""The recipe of `sdcjax run --recipe=best`: the fewest errors within a budget of bytes."""

import dataclasses
import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

from sdcjax import tying
from sdcjax.corpus import Example, minutes
from sdcjax.emissions.model import HMM
from sdcjax.errors import InputError
from sdcjax.estimation.labelled import Labels
from sdcjax.language.context import STATES_PER_PHONE
from sdcjax.language.graphs import MAX_LOOP_PRONUNCIATIONS
from sdcjax.recognition import Recognizer, tune
from sdcjax.training import compact
from sdcjax.training.contexts import tie_triphones
from sdcjax.training.data import TrainingSet
from sdcjax.training.discriminative import MMIOptions, mmi_epochs, train_mmi
from sdcjax.training.material import Material, enough

logger = logging.getLogger(__name__)

MIN_BUDGET = 20_000
"""The transform and the codebooks alone take most of this."""

_FRAMES_PER_STATE = 1000
_BYTES_PER_GAUSSIAN = 14
"""What the budget must allow a Gaussian, with its share of the codebooks and transform."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The settings of `train_best`."""

    budget: int = 64_000
    """Bytes of the model once `quantise` has packed it, with its feature transform."""
    mixtures: int = 16
    streams: int = 20
    splice: int = 5
    passes: int = 10
    """Of EM after each doubling of the mixtures."""
    mmi: MMIOptions | None = dataclasses.field(default_factory=MMIOptions)
    seed: int = 0

    def __post_init__(self) -> None:
        if self.budget < MIN_BUDGET:
            raise InputError(f"the budget must be at least {MIN_BUDGET} bytes, not {self.budget}")
        if min(self.mixtures, self.streams, self.passes) < 1 or self.splice < 1:
            raise InputError("mixtures, streams, splice and passes must be at least 1")


class Best(NamedTuple):
    one_pass: Recognizer
    adaptive: Recognizer
    """Trained on speaker-normalised features: decode with `decode_adapted`."""


def train_best(parent: Recognizer, material: Material, recipe: Recipe | None = None) -> Best:
    """Two SDCHMMs, each within the budget once quantised. `parent` only aligns the speech.

    Held-out speakers stop MMI and set the language weight and word penalty. If they are borrowed
    from the training speech, the recipe then runs again on all of it with those settings.
    """
    recipe, held_out = recipe or Recipe(), enough(material.held_out)
    data, labels = prepare(parent, material.train, recipe)
    recognizer = dataclasses.replace(data.recognizer, model=tied_model(data, labels, recipe))
    epochs = 0
    if held_out:
        recognizer = tune(recognizer, held_out)
        if recipe.mmi:
            recognizer, epochs = train_mmi(recognizer, data, labels, held_out, recipe.mmi)

    def finish(data: TrainingSet, labels: Labels) -> Recognizer:
        model = tied_model(data, labels, recipe)
        *_, model = model, *itertools.islice(mmi_epochs(model, data, labels, recipe.mmi), epochs)
        seen = data.recognizer
        return dataclasses.replace(
            recognizer, model=model, tree=seen.tree, transform=seen.transform
        )

    if material.borrowed and held_out:
        data, labels = prepare(parent, material.everything, recipe)
        recognizer = finish(data, labels)
    logger.info("Training again, with a transform for each speaker")
    return Best(recognizer, finish(compact.normalise_speakers(data, labels, recipe.seed), labels))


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
    wanted = sum(example.num_frames for example in data.examples) // _FRAMES_PER_STATE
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
    count = min(recipe.streams, cdhmm.emissions.means.shape[-1])
    streams = tying.correlated_streams(tying.model_correlation(cdhmm, stats), count)
    budget = recipe.budget - compact.transform_bytes(data.recognizer)
    return compact.tie_within(cdhmm, stats, streams, budget)
