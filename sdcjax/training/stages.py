"""The stages of the compact recipe. A journal keeps what each makes, so none is done twice."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sdcjax import tying
from sdcjax.corpus import Example
from sdcjax.emissions.growth import flat_start
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures
from sdcjax.errors import InputError
from sdcjax.estimation.labelled import Labels
from sdcjax.features.network import Network
from sdcjax.language.context import ContextTree
from sdcjax.language.graphs import MAX_LOOP_PRONUNCIATIONS
from sdcjax.recognition import Recognizer
from sdcjax.training import compact, plans
from sdcjax.training.chunks import AlignedSpeech
from sdcjax.training.contexts import tie_triphones
from sdcjax.training.data import TrainingSet
from sdcjax.training.discriminative import MMIOptions, Trainee, Trainer, as_stored, phone_fit
from sdcjax.training.journal import Journal
from sdcjax.training.learnt_features import train_network
from sdcjax.training.material import Material
from sdcjax.training.plans import Plan, Recipe, Shape
from sdcjax.training.speaker_adaptive import AdaptedSet
from sdcjax.tying.grids import quantise
from sdcjax.tying.learnt_links import Linked

logger = logging.getLogger(__name__)

BITS = 6, 4, 4
"""Of a prototype's mean and variance, and of a weight."""
_SHARES = 0.15, 0.85, 0.4
"""Of a network's frames: in its trial, after it, and once more if it absorbs held-out speech."""
_FLATTER = 3
_NONE = np.zeros(0, np.int32)


class Speech:
    """The training and the held-out speech, aligned by the parent, under any number of states."""

    def __init__(self, parent: Recognizer, material: Material, journal: Journal) -> None:
        self.parent, self.journal = parent, journal
        self.data = _AlignedOnce(parent, material.train + material.held_out)
        others = set(material.held_out)
        self.is_held_out = [example in others for example in self.data.examples]
        self.held_out = [example for example in self.data.examples if example in others]
        self.train = [example for example in self.data.examples if example not in others]
        if not self.train:
            raise InputError("none of the training utterances is usable")
        self.frames = sum(example.num_frames for example in self.train)
        self.borrowed = material.borrowed and bool(self.held_out)
        logger.info("Aligning %d utterances", len(self.data.examples))
        align = functools.partial(TrainingSet.align_contexts, self.data, parent.model)
        contexts = self._ragged("contexts", align)
        self.data.contexts = dict(zip(self.data.examples, contexts, strict=True))
        self.tree, self.labels = functools.cache(self._tree), functools.cache(self._labels)

    def only(self, labels: Labels, held_out: bool) -> Labels:
        """`labels` of one part of the speech, with none for the rest."""
        pairs = zip(labels, self.is_held_out, strict=True)
        return [states if flag == held_out else _NONE for states, flag in pairs]

    def parents_labels(self, tree: ContextTree) -> list[np.ndarray]:
        return self.data.align(self.parent.model, tree)

    def _tree(self, states: int) -> ContextTree:
        def grow() -> dict[str, np.ndarray]:
            logger.info("Tying %d states", states)
            # In a small vocabulary, states are better spent within words than on their neighbours.
            cross_word = len(self.parent.language_model.words) > MAX_LOOP_PRONUNCIATIONS
            data = self.data.subset(self.train)
            return tie_triphones(self.parent.model, data, states, cross_word)[0].to_arrays()

        return ContextTree.from_arrays(self.journal.named(f"tree {states}", grow))

    def _labels(self, states: int) -> Labels:
        tree = self.tree(states)
        labels = self.parents_labels(tree)
        if len(self.parent.tree.subjects):
            return labels

        def realign() -> list[np.ndarray]:
            """So far the boundaries are where the parent's monophones put them."""
            data = TrainingSet(dataclasses.replace(self.parent, tree=tree), self.data.examples)
            known = dict(zip(self.data.examples, self.only(labels, False), strict=True))
            first = [known[example] for example in data.examples]
            data = compact.discriminant_features(data, first)
            again = data.align(compact.fit_mixtures(data, first, 4, 4))
            found = dict(zip(data.examples, again, strict=True))
            return [found.get(example, _NONE) for example in self.data.examples]

        return self._ragged(f"labels {states}", realign)

    def _ragged(self, name: str, make: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        def joined() -> list[np.ndarray]:
            each = make()
            return [np.concatenate(each).astype(np.int32), np.cumsum(list(map(len, each)))]

        rows, ends = self.journal.arrays(name, joined)
        return np.split(rows, ends[:-1])


class Stages:
    """One plan's features, and the models that can be built on them.

    In a `trial` a network is trained only briefly. If it `absorbs`, the held-out speech is trained
    on too. Each network goes on from the weights of the one before.
    """

    def __init__(
        self, speech: Speech, plan: Plan, recipe: Recipe, trial: bool = False, absorbs: bool = False
    ) -> None:
        self.speech, self.plan, self.recipe = speech, plan, recipe
        self.trial, self.absorbs = trial and plan.network is not None, absorbs
        self.journal, self.tree = speech.journal, speech.tree(plan.states)
        labels = speech.labels(plan.states)
        self.labels = labels if absorbs else speech.only(labels, held_out=False)
        phase = "absorbs" if absorbs else self.trial
        self.name = f"{plan!r} {phase} {recipe.splice} {recipe.passes} {recipe.seed}"

    @functools.cached_property
    def data(self) -> TrainingSet:
        """The speech after LDA or, as a network takes it, from the front end."""
        parent, width = self.speech.parent, self.speech.parent.front_end.dimension
        flat = flat_start(np.zeros(width), np.ones(width), self.tree.num_states)
        plain = dataclasses.replace(
            parent, model=flat, tree=self.tree, transform=None, splice=0, network=None
        )
        data = AdaptedSet(self.speech.data, {}, plain)
        if self.plan.network:
            return data

        def estimate() -> list[Any]:
            seen = compact.discriminant_features(data, self.labels, self.recipe.splice).recognizer
            return [seen.transform, seen.splice]

        transform, splice = self.journal.arrays(f"LDA {self.name}", estimate)
        seen = dataclasses.replace(plain, transform=transform, splice=int(splice))
        needed = compact.transform_bytes(seen) + plans.least_room(self.plan, len(transform))
        return _Remembered(data, {}, seen) if needed <= self.recipe.budget else data

    @functools.cached_property
    def chunks(self) -> AlignedSpeech:
        def compare() -> list[np.ndarray]:
            return [compact.speaker_differences(self.data, self.labels)]

        name = f"{self.plan.states} {self.absorbs}" if self.plan.network else self.name
        (speakers,) = self.journal.arrays(f"speakers {name}", compare)
        return AlignedSpeech(self.data.features, self.labels, self.tree, speakers)

    @functools.cached_property
    def judge(self) -> AlignedSpeech | None:
        """The held-out speech, if it still is. Every plan is judged on the parent's alignment."""
        labels = self.speech.only(self.speech.parents_labels(self.tree), held_out=True)
        if self.absorbs or not any(map(len, labels)):
            return None
        return AlignedSpeech(self.data.features, labels, self.tree)

    @functools.cached_property
    def learnt(self) -> tuple[Network, Mixtures] | tuple[None, None]:
        """The network, and a unit Gaussian for each state."""
        if not (options := self.plan.network):
            return None, None
        phase, start = 0 if self.trial else 2 if self.absorbs else 1, None
        if phase:
            start = Stages(self.speech, self.plan, self.recipe, trial=phase == 1).learnt
        share, seed = _SHARES[phase], len(_SHARES) * self.recipe.seed + phase
        options = dataclasses.replace(options, frames=max(round(share * options.frames), 1))
        return train_network(self.chunks, options, seed, self.journal, start, self.name)  # type: ignore[arg-type]

    @property
    def width(self) -> int:
        """Of the features that the Gaussians model."""
        network = self.plan.network
        return network.outputs if network else self.speech.parent.front_end.dimension

    @property
    def room(self) -> int:
        """The bytes that the transform or the network leaves."""
        network, recognizer = self.plan.network, self.data.recognizer
        if network:
            return self.recipe.budget - network.packed_bytes(recognizer.front_end.dimension)
        return self.recipe.budget - compact.transform_bytes(recognizer)

    @property
    def shapes(self) -> list[Shape]:
        plan = self.plan._replace(states=self.tree.num_states)
        return plans.shapes(plan, self.width, self.room, self.recipe)

    def untied(self, mixtures: int) -> Mixtures:
        """A CDHMM's Gaussians: those that the network learnt, or else fitted by EM."""
        if self.learnt[1] is not None:
            return self.learnt[1]

        def fit() -> Any:
            logger.info("Fitting %d Gaussians to each of %d states", mixtures, self.tree.num_states)
            settings = mixtures, self.recipe.passes, self.recipe.seed
            return compact.fit_mixtures(self.data, self.labels, *settings).emissions

        return Mixtures(*jax.device_put(self.journal.arrays(f"EM {self.name} {mixtures}", fit)))

    def tied(self, shape: Shape) -> SubspaceMixtures:
        """`untied`, tied by MLDC with the codebook sizes that use the room best."""
        untied, refit = self.untied(shape.mixtures), self.recipe.refit and not self.plan.network

        def tie() -> Any:
            model, stats = HMM(untied, self.self_loop), None
            if not self.plan.network:
                stats = self.data.accumulate_labelled(model, self.data.labelled(self.labels))
            streams = tying.correlated_streams(tying.model_correlation(model, stats), shape.streams)
            return compact.tie_within(model, stats, streams, self.room, refit, BITS).emissions

        fields = self.journal.arrays(f"{self.name} {self._tag(shape)}", tie)
        return SubspaceMixtures(*jax.device_put(fields))

    def plain_fit(self) -> float:
        """How well the plan does before tying and MMI."""
        mixtures = self.shapes[0].mixtures
        return self.fit(self.untied(mixtures), f"untied {mixtures}")

    def best_shape(self) -> Shape:
        """The one whose SDCHMM fits the held-out speakers best, before MMI."""
        if len(self.shapes) == 1 or self.judge is None:
            return self.shapes[0]
        fits = {each: self.fit(self.tied(each), self._tag(each)) for each in self.shapes}
        for shape, fit in fits.items():
            logger.info("%d Gaussians a state in %d streams: held-out fit %.4f", *shape, fit)
        return max(fits, key=fits.__getitem__)

    def sdchmm(self, shape: Shape, epochs: int | None = None) -> tuple[Recognizer, int]:
        """The packed SDCHMM after MMI, and its epochs, as `sharpened` gives them."""
        tied, untied = self.tied(shape), self.untied(shape.mixtures)
        start = Linked(tied, untied) if self.recipe.learn_links else tied
        name = f"{self._tag(shape)} {self.recipe.learn_links}"
        recognizer, epochs = self.sharpened(start, name, epochs)
        return dataclasses.replace(recognizer, model=quantise(recognizer.model, *BITS)), epochs

    def _tag(self, shape: Shape) -> str:
        return f"tied {shape} {self.room} {self.recipe.refit}"

    def fit(self, emissions: Any, name: str) -> float:
        """`phone_fit` on the held-out speakers. `name` tells these emissions from others."""

        def measure() -> list[Any]:
            model = as_stored(Trainee(emissions, self.learnt[0]), bits=self.bits)
            return [phone_fit(model, self.judge, self.chunks.bigram(MMIOptions.bigram_power))]  # type: ignore[arg-type]

        return float(self.journal.arrays(f"fit {self.name} {name}", measure)[0])

    def sharpened(
        self,
        emissions: Any,
        name: str,
        epochs: int | None = None,
        rounding: Callable[[Any], Any] | None = None,
    ) -> tuple[Recognizer, int]:
        """The recogniser after MMI, and its epochs: `epochs`, or the best on held-out speech."""
        options = self.recipe.mmi or MMIOptions(epochs=0)
        if self.plan.network:
            # Trained on few frames and with unit variances, a network's scores are flatter.
            options = dataclasses.replace(
                options,
                acoustic_scale=_FLATTER * options.acoustic_scale,
                epochs=-(-options.epochs // 2),
                scale=self.plan.network.scale,
            )
        trainer = Trainer(self.chunks, options, self.recipe.seed, rounding, self.bits)
        start, name = Trainee(emissions, self.learnt[0]), f"{self.name} {name}"
        if epochs is None and self.judge:
            model, epochs = trainer.best(start, self.judge, self.journal, name)
        else:
            model, epochs = trainer.stored(start), options.epochs if epochs is None else epochs
            for _, model in zip(range(epochs), trainer.epochs(start, self.journal, name)):  # noqa: B007, B905
                pass
        hmm = HMM(model.emissions, self.self_loop)
        return dataclasses.replace(self.data.recognizer, model=hmm, network=model.network), epochs

    @property
    def bits(self) -> int:
        return self.plan.network.bits if self.plan.network else 8

    @functools.cached_property
    def self_loop(self) -> jax.Array:
        frames = self.data.labelled(self.labels)
        return jax.device_put(np.float32((frames.stays + 1) / (frames.counts + 2)))


class AdaptiveStages(Stages):
    """Like the `Stages` of an LDA plan, on speech that fMLLR has freed of its speakers."""

    def __init__(self, plain: Stages) -> None:
        super().__init__(plain.speech, plain.plan, plain.recipe, absorbs=plain.absorbs)
        self.name += " adaptive"
        self.data = compact.normalise_speakers(plain.data, self.labels, self.recipe.seed)
        self.chunks = AlignedSpeech(self.data.features, self.labels, self.tree)


class _AlignedOnce(TrainingSet):
    contexts: dict[Example, np.ndarray]

    def align_contexts(self, model: HMM) -> list[np.ndarray]:
        return [self.contexts[example] for example in self.examples]


class _Remembered(AdaptedSet):
    """Transforms each utterance once, and not in every pass."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._seen: dict[Example, np.ndarray] = {}

    def features(self, index: int) -> np.ndarray:
        if (example := self.examples[index]) not in self._seen:
            self._seen[example] = super().features(index)
        return self._seen[example]
