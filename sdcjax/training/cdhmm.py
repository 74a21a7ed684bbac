"""The recipe for a CDHMM from transcripts alone: passes from `Checkpoint` to `Checkpoint`."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.emissions.update import UpdateOptions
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
    options = options or TrainingOptions()
    speech = _Speech(examples, held_out, options.seed, mesh)
    state = resume or Checkpoint(0, start, [], -np.inf)
    for step in progress(_recipe(speech, options, absorb_held_out)[state.passes :], "training"):
        state = step(state, speech, options)._replace(passes=state.passes + 1)
        if on_pass:
            on_pass(state)
    return state.recognizer


class _Speech:
    """The parts of the speech. It only remembers what took time to prepare for the latest state."""

    def __init__(
        self, train: Sequence[Example], held_out: Sequence[Example], seed: int, mesh: Mesh | None
    ) -> None:
        self.parts = {
            "all": [*train, *held_out],
            "train": train,
            "held out": enough(held_out),
            "short": _short_utterances(train, seed),
        }
        self._mesh = mesh
        self._sets: dict[str, TrainingSet] = {}
        self._frames: tuple[Labels, LabelledFrames] | None = None

    def data(self, state: Checkpoint, part: str) -> TrainingSet:
        known = self._sets.get("all")
        if known is None or known.recognizer.tree is not state.recognizer.tree:
            usable = known.examples if known else self.parts["all"]
            whole = TrainingSet(state.recognizer, usable, self._mesh)
            self._sets = {name: whole.subset(part) for name, part in self.parts.items()}
            if not self._sets["short"].examples:
                raise InputError("no usable utterance is left once the held-out ones are set aside")
        return self._sets[part]

    def labelled(self, state: Checkpoint, part: str) -> tuple[TrainingSet, LabelledFrames]:
        data = self.data(state, part)
        if self._frames is None or self._frames[0] is not state.labels:
            self._frames = state.labels, data.labelled(state.labels)
        return data, self._frames[1]


_Pass = Callable[[Checkpoint, _Speech, TrainingOptions], Checkpoint]


def _recipe(speech: _Speech, options: TrainingOptions, absorb: bool) -> list[_Pass]:
    """The passes in order. A stored checkpoint counts them, so the order is part of its format."""
    passes: list[_Pass] = [_flat_start, *[partial(_realign, "short")] * _FLAT_START_PASSES]
    if options.context == "triphone":
        passes += _growth("short", min(options.mixtures, 4), realign={2, 4})
        passes += [_tie, *_growth("train", options.mixtures, realign={2, 8})]
    else:
        passes += [partial(_realign, "train")]
        passes += _growth("train", options.mixtures, realign={4, 8, 16, 32})
    passes += [_baum_welch] * options.baum_welch_passes
    if any(example.words for example in speech.parts["held out"]):
        passes += [_tune]
    if absorb and speech.parts["held out"]:
        passes += [partial(_realign, "all"), *[partial(_reestimate, "all")] * 3]
    return passes


def _growth(part: str, mixtures: int, realign: set[int]) -> list[_Pass]:
    passes: list[_Pass] = []
    for size in steps.doublings(mixtures):
        passes += [partial(_realign, part)] * (size in realign)
        passes += [partial(_split, part, size, mixtures)]
        passes += [partial(_reestimate, part)] * _PASSES_PER_SPLIT
    return passes


def _flat_start(state: Checkpoint, speech: _Speech, options: TrainingOptions) -> Checkpoint:
    state = state._replace(labels=speech.data(state, "short").uniform_labels())
    return _with(state, steps.single_gaussians(*speech.labelled(state, "short"), options.update))


def _tie(state: Checkpoint, speech: _Speech, options: TrainingOptions) -> Checkpoint:
    data, model = speech.data(state, "train"), state.recognizer.model
    frames = sum(example.num_frames for example in data.examples)
    states = options.states or max(frames // _FRAMES_PER_STATE, len(model.self_loop))
    tree, labels = tie_triphones(model, data, states, options.cross_word)
    recognizer = dataclasses.replace(state.recognizer, tree=tree)
    state = state._replace(recognizer=recognizer, labels=labels)
    return _with(state, steps.single_gaussians(*speech.labelled(state, "train"), options.update))


def _realign(part: str, state: Checkpoint, speech: _Speech, options: TrainingOptions) -> Checkpoint:
    labels = speech.data(state, part).align(state.recognizer.model)
    return _reestimate(part, state._replace(labels=labels), speech, options)


def _split(
    part: str, size: int, room: int, state: Checkpoint, speech: _Speech, options: TrainingOptions
) -> Checkpoint:
    data, frames = speech.labelled(state, part)
    grown = steps.grow(state.recognizer.model, frames, size, room, options.seed)
    return _with(state, steps.reestimate(grown, data, frames, options.update, hard=True))


def _reestimate(
    part: str, state: Checkpoint, speech: _Speech, options: TrainingOptions
) -> Checkpoint:
    model = state.recognizer.model
    return _with(state, steps.reestimate(model, *speech.labelled(state, part), options.update))


def _baum_welch(state: Checkpoint, speech: _Speech, options: TrainingOptions) -> Checkpoint:
    if state.held_out_fit == np.inf:
        return state
    old = state.recognizer.model
    new, _ = steps.maximise(old, speech.data(state, "train").accumulate(old), options.update)
    if not speech.parts["held out"]:
        return _with(state, new)
    held_out = speech.data(state, "held out")
    before = state.held_out_fit if np.isfinite(state.held_out_fit) else steps.fit(old, held_out)
    after = steps.fit(new, held_out)
    logger.debug("Baum-Welch: held-out fit %.3f -> %.3f", before, after)
    state = _with(state, new if after > before else old)
    return state._replace(held_out_fit=after if after > before + _MIN_GAIN else np.inf)


def _tune(state: Checkpoint, speech: _Speech, _: TrainingOptions) -> Checkpoint:
    return state._replace(recognizer=tune(state.recognizer, speech.parts["held out"]))


def _with(state: Checkpoint, model: HMM) -> Checkpoint:
    return state._replace(recognizer=dataclasses.replace(state.recognizer, model=model))


def _short_utterances(examples: Sequence[Example], seed: int) -> list[Example]:
    """Speech for the flat start, whose equal shares go further wrong the longer an utterance is."""
    shuffled = [examples[i] for i in np.random.default_rng(seed).permutation(len(examples))]
    ranked = sorted(shuffled, key=lambda example: max(example.seconds, 8))
    starts = np.cumsum([0, *(example.seconds for example in ranked)])
    return ranked[: np.searchsorted(starts, _FLAT_START_SECONDS)]
