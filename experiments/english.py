"""The second stage of `make model`: a live model goes on learning, from many more voices.

  python -m experiments.english --model=first.npz --corpus=librispeech \\
      --voices=voices/manifest.csv --out=en.npz

`first.npz` was trained on `--corpus` alone. It aligns all the speech, and keeps its states, shape
and language. A killed run goes on from `OUT.progress`.
"""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from absl import flags

import sdcjax
from sdcjax.cli import common, process
from sdcjax.cli.recipe import resumable
from sdcjax.compact import Recipe
from sdcjax.compact.augmentation import Augmenter
from sdcjax.compact.features import Prepared
from sdcjax.compact.gaussians import BITS, tie, untied
from sdcjax.compact.plans import UNPERTURBED, plans
from sdcjax.compact.recipe import shapes_of, tuned
from sdcjax.corpus import Example
from sdcjax.corpus.noises import log_uniform
from sdcjax.emissions.model import Mixtures, as_mixtures
from sdcjax.estimation.passes.parallel import in_threads
from sdcjax.estimation.steps import flat_model
from sdcjax.language.english import english_lexicon
from sdcjax.recognition.blocks import on_device, score_blocks
from sdcjax.training import Material, TrainingSet, training_material
from sdcjax.training.discriminative import MMIOptions, Trainee, Trainer
from sdcjax.training.journal import Journal
from sdcjax.training.learnt_features import train_network
from sdcjax.tying.learnt_links import Linked

RECIPE = Recipe(160_000, features="network", effort=6)
MMI = MMIOptions(acoustic_scale=0.2, epochs=1, frame_weight=0.2, **UNPERTURBED)  # type: ignore[arg-type]
_WORD_PENALTY = 10.0
"""The bigram would take more, but then a grammar's optional words get lost in noise."""
_FAR_BEHIND = 4.0
"""A phone was not said if its states are on average so many nats behind each frame's best."""
_CLIPPED_SHARE, _OVERLOADS = 0.08, ((20, 60), (2, 8))
"""So many utterances are clipped: half of them by the first factors, and half by the second."""


def as_said(states: np.ndarray, scores: np.ndarray, phones: np.ndarray) -> np.ndarray:
    """`states`, with -1 for each phone that was not said as the dictionary has it.

    An accent that drops an R would otherwise teach the model that a vowel will do for one.
    """
    behind = scores.max(axis=1) - scores[np.arange(len(states)), states]
    number = np.cumsum(np.diff(phones[states], prepend=phones[states[:1]]) != 0)
    unlike = np.bincount(number, behind) > _FAR_BEHIND * np.bincount(number)
    return np.where(unlike[number] & (phones[states] > 0), -1, states)


def labels_of(data: TrainingSet, doubted: Sequence[int] = ()) -> list[np.ndarray]:
    """The alignment of its own recogniser. That of each `doubted` utterance is only `as_said`."""
    first = data.recognizer
    labels, emissions = data.align(first.model), on_device(first.model.emissions)

    def checked(index: int) -> np.ndarray:
        scores = np.concatenate(list(score_blocks(emissions, data.arrays[index])))
        return as_said(labels[index], scores, first.tree.state_phones)

    aligned = [index for index in doubted if len(labels[index])]
    for index, states in zip(aligned, list(in_threads(checked, aligned)), strict=True):
        labels[index] = states
    return labels


def labelled(
    first: sdcjax.Recognizer, plain: list[Example], voices: list[Example], journal: Journal
) -> TrainingSet:
    """Both kinds of speech with their labels, and with the features that a network takes."""
    lexicon = english_lexicon(word for example in plain + voices for word in example.words)
    data = TrainingSet(dataclasses.replace(first, lexicon=lexicon), plain + voices)
    labels, width = journal.call(labels_of, data, data.places(voices)), first.front_end.dimension
    flat = flat_model(np.zeros(width), np.ones(width), data.num_states)
    bare = dataclasses.replace(data.recognizer, model=flat, network=None, bits=None)
    return data.under(bare).labelled(labels)


def with_clipping(data: TrainingSet) -> Augmenter:
    """A source of `data`, and of a few of its utterances once more, clipped.

    Those that are clipped hard are labelled as garbage. Too many of their words would be misheard,
    so the model learns to fit no word to them, and they are rejected.
    """
    rng, tree = np.random.default_rng(0), data.recognizer.tree
    chosen = rng.permutation(len(data))[: round(_CLIPPED_SHARE * len(data))]
    hard = np.arange(len(chosen)) % 2 == 1
    overloads = np.where(hard, *(log_uniform(rng, *ends, len(chosen)) for ends in _OVERLOADS))
    garbage, labels = np.flatnonzero(tree.state_phones == tree.garbage), list(data.labels)
    for index, spoilt in zip(chosen, hard, strict=True):
        states = data.labels[index]
        lost = spoilt & ((states < 0) | (tree.state_phones[states] > 0))
        labels.append(np.where(lost, garbage[states % len(garbage)], states))
    return Augmenter(
        data.take([*range(len(data)), *chosen]).labelled(labels), 0, overloads.tolist()
    )


def continued(first: sdcjax.Recognizer, train: TrainingSet, journal: Journal) -> sdcjax.Recognizer:
    """`first` after more cross-entropy training, and then tied, trained by MMI and packed again."""
    plan = plans(first, train.frames, RECIPE)[0]._replace(states=first.tree.num_states)
    assert first.network
    assert plan.network
    source, means = with_clipping(train.without_garbage()), as_mixtures(first.model.emissions).means
    start = jax.device_get((first.network, Mixtures(0 * means[..., 0], means, 0 * means + 1)))
    network, gaussians = train_network(source.data, plan.network, 0, journal, start, source=source)
    room = RECIPE.budget - plan.network.packed_bytes(first.front_end.dimension)
    prepared = Prepared(train, None, plan, room, network, gaussians)
    cdhmm = untied(prepared, 1, RECIPE, journal)
    tied = journal.call(tie, prepared, cdhmm, shapes_of(prepared, RECIPE)[0].streams)
    trainer = Trainer(source.data, MMI, bits=prepared.bits, source=source)
    linked = Linked._make([tied.emissions, cdhmm.emissions])
    emissions, sharpened = trainer.after(Trainee(linked, network), MMI.epochs, journal)
    model = cdhmm._replace(emissions=emissions)
    return sdcjax.pack(dataclasses.replace(first, model=model, network=sharpened), BITS)


def main(arguments: Sequence[str]) -> None:
    add = common.Flags(values := flags.FlagValues())
    add.model()
    add.text("corpus", None, "The corpus of --model, with a dev split.", required=True)
    add.text("voices", None, "A corpus of other speakers, who may have accents.", required=True)
    add.text("out", None, "The model file to write.", required=True)
    add.parse(arguments)
    process.set_up()
    first = sdcjax.load_model(values.model)
    train, dev, _ = training_material(sdcjax.load_corpus(values.corpus), first.front_end)
    voices = sdcjax.load_examples(sdcjax.load_corpus(values.voices).split("train"), first.front_end)
    material = Material(train + voices, dev, borrowed=False)
    with resumable(Path(f"{values.out}.progress"), first, material) as journal:
        train_set = labelled(first, train, voices, journal)
        model = tuned(continued(first, train_set, journal), dev)
        model = dataclasses.replace(model, word_penalty=_WORD_PENALTY)
        sdcjax.save_model(values.out, model.having_learnt(material.train))


if __name__ == "__main__":
    sys.exit(process.guard("english", lambda: main(sys.argv[1:])))
