"""The first stage of the budget recipe: the states, and the features that their Gaussians model."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdcjax.compact.augmentation import Augmenter
from sdcjax.compact.plans import Plan, Recipe, least_room
from sdcjax.corpus import Example
from sdcjax.emissions.model import Mixtures
from sdcjax.errors import InputError
from sdcjax.estimation.data.chunks import Labels
from sdcjax.estimation.steps import fit_mixtures, flat_model
from sdcjax.features.network import Network
from sdcjax.language.graphs import MAX_LOOP_PRONUNCIATIONS
from sdcjax.names import named
from sdcjax.recognition.size import count_bytes
from sdcjax.training.contexts import states_of, triphone_tree
from sdcjax.training.data import TrainingSet
from sdcjax.training.journal import Journal
from sdcjax.training.lda import with_lda
from sdcjax.training.learnt_features import train_network
from sdcjax.training.speaker_adaptive import speaker_differences

logger = logging.getLogger(__name__)

_SHARES = 0.15, 0.85, 0.4
"""Of a network's frames: in its trial, after it, and once more if it absorbs held-out speech."""


@named("Prepared")
class Prepared(NamedTuple):
    """Labelled speech after LDA or, as a network takes it, from the front end."""

    train: TrainingSet
    held_out: TrainingSet | None
    plan: Plan
    room: int
    """The bytes that the transform or the network leaves of the budget."""
    network: Network | None = None
    gaussians: Mixtures | None = None
    """The unit Gaussian that the network learnt for each state."""
    source: Augmenter | None = None
    """For a live network, the training speech in noise."""

    @property
    def width(self) -> int:
        """Of the features that the Gaussians model."""
        return self.network.outputs if self.network else len(self.train.moments[0])

    @property
    def bits(self) -> int:
        """Of the network's weights."""
        return self.plan.network.bits if self.plan.network else 8


def label_states(
    speech: TrainingSet,
    held_out: Sequence[Example],
    states: int,
    journal: Journal,
    absorb: bool = False,
) -> tuple[TrainingSet, TrainingSet | None]:
    """The training and the held-out part of `speech`, labelled with new tied triphone states.

    The recogniser of `speech` is the parent, which only aligns it. Held-out speech always keeps the
    parent's alignment, so that any two plans can be compared on it. With `absorb` it has no part in
    the tree, but is then trained on like the rest.
    """
    parent, others = speech.recognizer, speech.places(held_out)
    if not (own := sorted(set(range(len(speech))) - set(others))):
        raise InputError("none of the training utterances is usable")
    contexts = journal.call(TrainingSet.align_contexts, speech, parent.model)
    # In a small vocabulary, states are better spent within words than on their neighbours.
    cross_word = len(parent.language_model.words) > MAX_LOOP_PRONUNCIATIONS
    seen = speech.take(own), [contexts[index] for index in own]
    tree = journal.call(triphone_tree, *seen, states, cross_word)

    width = parent.front_end.dimension
    flat = flat_model(np.zeros(width), np.ones(width), tree.num_states)
    plain = {"transform": None, "splice": 0, "network": None}
    data = speech.under(dataclasses.replace(parent, model=flat, tree=tree, **plain))  # type: ignore[arg-type]
    data = data.labelled(states_of(tree, contexts))
    unseen = data.take(others)
    if not len(parent.tree.subjects):
        data = data.labelled(journal.call(triphone_labels, data, own))
    return (data, None) if absorb else (data.take(own), unseen if unseen.frames else None)


@named("features:triphone_labels")
def triphone_labels(data: TrainingSet, train: Sequence[int]) -> Labels:
    """`data` aligned by small triphones of its `train` part, for labels that monophones made."""
    data = data.under(with_lda(data.take(train)))
    return data.align(fit_mixtures(data.take(train), mixtures=4, passes=4))


def prepare_features(
    train: TrainingSet,
    held_out: TrainingSet | None,
    plan: Plan,
    recipe: Recipe,
    journal: Journal,
    trial: bool = False,
    start: Prepared | None = None,
) -> Prepared:
    """Estimates LDA, or trains the plan's network: briefly for a `trial`, or on from a `start`."""
    width = train.recognizer.front_end.dimension
    if (options := plan.network) is None:
        seen = journal.call(with_lda, train, recipe.splice, plan.width)
        room = recipe.budget - count_bytes(seen)["transform"]
        if room < least_room(plan, plan.width or width):
            return Prepared(train, held_out, plan, recipe.budget)
        held_out = held_out and held_out.under(seen).remembered()
        return Prepared(train.under(seen).remembered(), held_out, plan, room)

    speakers, data = journal.call(speaker_differences, train), train.without_garbage()
    source = Augmenter(data, recipe.seed) if options.live else None
    learnt = start and (start.network, start.gaussians)
    for phase in (2,) if start else (0,) if trial else (0, 1):
        part = dataclasses.replace(options, frames=max(round(_SHARES[phase] * options.frames), 1))
        seed = len(_SHARES) * recipe.seed + phase
        learnt = train_network(data, part, seed, journal, learnt, speakers, source)  # type: ignore[arg-type]
    assert learnt
    room = recipe.budget - options.packed_bytes(width)
    return Prepared(train, held_out, plan, room, *learnt, source)
