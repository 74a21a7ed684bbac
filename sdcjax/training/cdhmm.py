"""The recipe for a CDHMM, from transcripts alone."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.emissions.update import UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation.labelled import LabelledFrames, Labels
from sdcjax.progress import progress
from sdcjax.recognition import Recognizer, tune
from sdcjax.training import steps
from sdcjax.training.contexts import tie_triphones
from sdcjax.training.data import TrainingSet
from sdcjax.training.material import enough

logger = logging.getLogger(__name__)

CONTEXTS = ("mono", "triphone")

_FLAT_START_SECONDS = 1200
_FLAT_START_PASSES = 10
_PASSES_PER_SPLIT = 9
_FRAMES_PER_STATE = 900
"""Sets the default number of tied states."""
_MIN_GAIN = 0.01
"""Baum-Welch stops when a pass gains less on held-out speech, in nats a frame."""


@dataclasses.dataclass(frozen=True)
class TrainingOptions:
    """What kind of CDHMM to train."""

    context: str = "mono"
    mixtures: int = 16
    """Components in a state. A state with little data gets fewer."""
    states: int | None = None
    """Tied triphone states; by default one for every nine seconds of speech."""
    cross_word: bool = True
    baum_welch_passes: int = 2
    """At most this many, after the Viterbi passes."""
    seed: int = 0
    update: UpdateOptions = steps.UPDATE

    def __post_init__(self) -> None:
        if self.context not in CONTEXTS:
            raise InputError(f"context is {self.context!r}: choose from {', '.join(CONTEXTS)}")
        if self.mixtures < 1 or (self.states is not None and self.states < 1):
            raise InputError("mixtures and states must be at least 1")


class Checkpoint(NamedTuple):
    """All that training needs to go on after a pass."""

    passes: int
    recognizer: Recognizer
    labels: Labels
    held_out_fit: float
    """The latest log-likelihood per held-out frame; inf once Baum-Welch has stopped."""


def train_cdhmm(
    start: Recognizer,
    examples: Sequence[Example],
    held_out: Sequence[Example] = (),
    options: TrainingOptions | None = None,
    *,
    absorb_held_out: bool = True,
    mesh: Mesh | None = None,
    resume: Checkpoint | None = None,
    on_pass: Callable[[Checkpoint], None] | None = None,
) -> Recognizer:
    """Trains from a flat start; `start` is what `untrained` gives.

    Single Gaussians align the speech; mixtures then double, with a pass of segmental k-means and a
    few of EM on the Viterbi alignment each time; Baum-Welch finishes. `held_out` stops Baum-Welch
    and sets the language weight and word penalty, and then joins the last passes unless
    `absorb_held_out` is false. `on_pass` receives a checkpoint after each pass, and `resume`
    continues from one.
    """
    trainer = _Trainer(start, examples, held_out, options or TrainingOptions(), mesh)
    if resume:
        _, trainer.recognizer, trainer.labels, trainer.held_out_fit = resume
    schedule = list(enumerate(trainer.schedule(absorb_held_out), 1))
    for passes, step in progress(schedule[resume.passes if resume else 0 :], "training"):
        step()
        if on_pass:
            on_pass(Checkpoint(passes, trainer.recognizer, trainer.labels, trainer.held_out_fit))
    return trainer.recognizer


class _Trainer:
    """The passes of the recipe. Each changes only what a `Checkpoint` holds."""

    def __init__(
        self,
        start: Recognizer,
        examples: Sequence[Example],
        held_out: Sequence[Example],
        options: TrainingOptions,
        mesh: Mesh | None,
    ) -> None:
        self.options, self.mesh = options, mesh
        self.recognizer, self.held_out_fit = start, -np.inf
        self.labels: Labels = []
        self.parts = {
            "all": [*examples, *held_out],
            "train": examples,
            "held out": enough(held_out),
            "short": _short_utterances(examples, options.seed),
        }
        self._sets: dict[str, TrainingSet] = {}
        self._frames: tuple[Labels, LabelledFrames] | None = None

    def schedule(self, absorb: bool) -> list[Callable[[], None]]:
        options, call = self.options, functools.partial
        passes: list[Callable[[], None]] = [self.flat_start]
        passes += [call(self.realign, "short")] * _FLAT_START_PASSES
        if options.context == "triphone":
            passes += self.growth("short", min(options.mixtures, 4), realign={2, 4})
            passes += [self.tie]
            passes += self.growth("train", options.mixtures, realign={2, 8})
        else:
            passes += [call(self.realign, "train")]
            passes += self.growth("train", options.mixtures, realign={4, 8, 16, 32})
        passes += [self.baum_welch] * options.baum_welch_passes
        if any(example.words for example in self.parts["held out"]):
            passes += [self.tune]
        if absorb and self.parts["held out"]:
            passes += [call(self.realign, "all"), *[call(self.reestimate, "all")] * 3]
        return passes

    def growth(self, part: str, mixtures: int, realign: set[int]) -> list[Callable[[], None]]:
        passes: list[Callable[[], None]] = []
        for size in steps.doublings(mixtures):
            if size in realign:
                passes += [functools.partial(self.realign, part)]
            passes += [functools.partial(self.split, part, size, mixtures)]
            passes += [functools.partial(self.reestimate, part)] * _PASSES_PER_SPLIT
        return passes

    def flat_start(self) -> None:
        self.labels = self.data("short").uniform_labels()
        self.restart("short")

    def tie(self) -> None:
        data, options = self.data("train"), self.options
        frames = sum(example.num_frames for example in data.examples)
        states = options.states or max(frames // _FRAMES_PER_STATE, len(self.model.self_loop))
        tree, self.labels = tie_triphones(self.model, data, states, options.cross_word)
        self.recognizer = dataclasses.replace(self.recognizer, tree=tree)
        self.restart("train")

    def restart(self, part: str) -> None:
        self.model = steps.single_gaussians(self.data(part), self.frames(part), self.options.update)

    def realign(self, part: str) -> None:
        self.labels = self.data(part).align(self.model)
        self.reestimate(part)

    def split(self, part: str, size: int, capacity: int) -> None:
        self.model = steps.grow(self.model, self.frames(part), size, capacity, self.options.seed)
        self.reestimate(part, hard=True)

    def reestimate(self, part: str, hard: bool = False) -> None:
        data, frames = self.data(part), self.frames(part)
        self.model = steps.reestimate(self.model, data, frames, self.options.update, hard)

    def baum_welch(self) -> None:
        if self.held_out_fit == np.inf:
            return
        model, _ = update(
            self.model, self.data("train").accumulate(self.model), self.options.update
        )
        if not self.parts["held out"]:
            self.model = model
            return
        held_out, before = self.data("held out"), self.held_out_fit
        before = before if np.isfinite(before) else steps.fit(self.model, held_out)
        after = steps.fit(model, held_out)
        logger.debug("Baum-Welch: held-out fit %.3f -> %.3f", before, after)
        self.model = model if after > before else self.model
        self.held_out_fit = after if after > before + _MIN_GAIN else np.inf

    def tune(self) -> None:
        self.recognizer = tune(self.recognizer, self.parts["held out"])

    @property
    def model(self) -> HMM:
        return self.recognizer.model

    @model.setter
    def model(self, model: HMM) -> None:
        self.recognizer = dataclasses.replace(self.recognizer, model=model)

    def data(self, part: str) -> TrainingSet:
        if not self._sets or self._sets["all"].recognizer.tree is not self.recognizer.tree:
            whole = TrainingSet(self.recognizer, self.parts["all"], self.mesh)
            self.parts["all"] = whole.examples
            self._sets = {name: whole.subset(part) for name, part in self.parts.items()}
            if not self._sets["short"].examples:
                raise InputError("no usable utterance is left once the held-out ones are set aside")
        return self._sets[part]

    def frames(self, part: str) -> LabelledFrames:
        if self._frames is None or self._frames[0] is not self.labels:
            self._frames = self.labels, self.data(part).labelled(self.labels)
        return self._frames[1]


def _short_utterances(examples: Sequence[Example], seed: int) -> list[Example]:
    """Speech for the flat start, whose equal shares go further wrong the longer an utterance is."""
    shuffled = [examples[i] for i in np.random.default_rng(seed).permutation(len(examples))]
    ranked = sorted(shuffled, key=lambda example: max(example.seconds, 8))
    starts = np.cumsum([0, *(example.seconds for example in ranked)])
    return ranked[: np.searchsorted(starts, _FLAT_START_SECONDS)]
