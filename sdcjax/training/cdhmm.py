"""The recipe for a CDHMM from transcripts alone."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from sdcjax.corpus import Example
from sdcjax.emissions.update import UpdateOptions
from sdcjax.errors import InputError
from sdcjax.estimation import best_of, iterate, mean_log_likelihood, run_steps, steps
from sdcjax.estimation.data.chunks import Labels
from sdcjax.estimation.loop import Step
from sdcjax.estimation.steps import Training
from sdcjax.features.pauses import runs
from sdcjax.names import named
from sdcjax.recognition import Recognizer, tune
from sdcjax.training.contexts import states_of, triphone_tree
from sdcjax.training.data import TrainingSet
from sdcjax.training.journal import Journal
from sdcjax.training.lda import with_lda
from sdcjax.training.material import enough
from sdcjax.training.transcripts import doubtful, without_doubtful

CONTEXTS = ("mono", "triphone")
FEATURES = ("cepstra", "lda")

_FLAT_START_SECONDS = 1200
_FLAT_START_PASSES = 10
_PASSES_PER_SPLIT = 10
_FRAMES_PER_STATE, _FRAMES_PER_GAUSSIAN = 900, 128
"""They set the default size of triphones."""
_MIN_GAIN = 0.01
"""Baum-Welch stops when a pass gains less on held-out speech, in nats a frame."""


Examples = Sequence[Example]


@named("TrainingOptions")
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
    features: str = "cepstra"
    """With `lda`, a small model first aligns the speech, and training starts again on LDA."""
    splice: int = 4
    """Frames on either side that LDA reads."""
    gaussians: int | None = None
    """In all states together, shared out by their frames. Monophones have no limit by default.

    Triphones have one for every 1.28 seconds of speech, and more if `mixtures` is above 16.
    """

    def __post_init__(self) -> None:
        if self.context not in CONTEXTS:
            raise InputError(f"context is {self.context!r}: choose from {', '.join(CONTEXTS)}")
        if self.features not in FEATURES:
            raise InputError(f"features is {self.features!r}: choose from {', '.join(FEATURES)}")
        sizes = self.mixtures, self.states, self.splice, self.gaussians
        if any(size is not None and size < 1 for size in sizes):
            raise InputError("mixtures, states, splice and gaussians must be at least 1")


def train_cdhmm(
    start: Recognizer,
    examples: Examples,
    held_out: Examples = (),
    options: TrainingOptions | None = None,
    *,
    absorb_held_out: bool = True,
    mesh: Mesh | None = None,
    journal: Journal | None = None,
) -> Recognizer:
    """Trains from a flat start by `cdhmm_schedule`; `start` is what `untrained` gives.

    `held_out` stops Baum-Welch and sets the language weight and word penalty, and then joins the
    last passes unless `absorb_held_out` is false. Given the `journal` of a killed run, it goes on
    from there.
    """
    options = options or TrainingOptions()
    state, schedule = flat_start_job(start, examples, held_out, options, absorb_held_out, mesh)
    loop = journal and journal.loop((state, schedule), stored, partial(restored, state.data))
    state, _ = run_steps(state, schedule, journal=loop, label="Training")
    return recognizer_of(state).having_learnt([*examples, *(held_out if absorb_held_out else ())])


def flat_start_job(
    start: Recognizer,
    train: Examples,
    held_out: Examples,
    options: TrainingOptions,
    absorb: bool,
    mesh: Mesh | None = None,
) -> tuple[Training, list[Step[Training]]]:
    """The first state and the schedule of `train_cdhmm`."""
    data = TrainingSet(start, [*train, *held_out], mesh)
    if not data.subset(train):
        raise InputError("no usable utterance is left once the held-out ones are set aside")
    return Training(start.model, data), cdhmm_schedule(train, held_out, options, absorb)


def cdhmm_schedule(
    train: Examples, held_out: Examples, options: TrainingOptions, absorb: bool
) -> list[Step[Training]]:
    """The steps from a flat start to a tuned CDHMM, on a `TrainingSet` of all the speech.

    Single Gaussians align the speech. Mixtures then double, with a pass of segmental k-means and a
    few of EM on the Viterbi alignment each time. For triphones and for LDA, a small model aligns
    the speech and the mixtures grow anew. Baum-Welch finishes.
    """
    short, unseen, update = short_utterances(train, options.seed), enough(held_out), options.update

    def growth(part: Examples, mixtures: int, realign_at: set[int]) -> list[Step[Training]]:
        found: list[Step[Training]] = []
        for size in steps.doublings(mixtures):
            found += [partial(realign, part, update)] * (size in realign_at)
            found += [partial(split, size, mixtures, options)]
            found += [partial(steps.reestimate, options=update)] * (_PASSES_PER_SPLIT - 1)
        return found

    schedule: list[Step[Training]] = [partial(flat_start, short, update)]
    schedule += [partial(realign, short, update)] * _FLAT_START_PASSES
    if options.context == "mono" and options.features == "cepstra":
        schedule += [partial(realign, train, update)]
        schedule += [*growth(train, options.mixtures, {4, 8, 16, 32}), screen]
    else:
        schedule += [*growth(short, min(options.mixtures, 4), {2, 4}), screen]
        if options.features == "lda":
            first = dataclasses.replace(options, features="cepstra")
            schedule += [partial(new_states, train, first), *growth(train, 2, {2})]
        schedule += [partial(new_states, train, options), *growth(train, options.mixtures, {2, 8})]
    schedule += [partial(baum_welch, train, unseen, update, options.baum_welch_passes)]
    if any(example.words for example in held_out):
        schedule += [partial(tune_weights, held_out)]
    if absorb and held_out:
        schedule += [partial(steps.realign, options=update)]
        schedule += [partial(steps.reestimate, options=update)] * 3
    return schedule


@named("cdhmm:flat_start")
def flat_start(part: Examples, options: UpdateOptions, state: Training) -> tuple[Training, None]:
    """Single Gaussians, with equally many frames for every state of a transcript in `part`."""
    some = state.data.subset(part)
    data = state.data.labelled_like(some.labelled(some.uniform_labels()))
    return Training(steps.single_gaussians(data, options), data), None


@named("cdhmm:realign")
def realign(part: Examples, options: UpdateOptions, state: Training) -> tuple[Training, Any]:
    """A pass of Viterbi training on `part`, to which the following passes keep."""
    return steps.realign(state, options, state.data.places(part))


@named("cdhmm:screen")
def screen(state: Training) -> tuple[Training, None]:
    """Leaves out the speech that its transcripts do not fit. The next step must realign."""
    data, recognizer = state.data, recognizer_of(state)
    if doubts := doubtful(recognizer, data, rough=True):
        data = TrainingSet(recognizer, without_doubtful(data.examples, doubts), data.mesh)
        data = data.labelled([np.zeros(0, int)] * len(data))
    return Training(state.model, data), None


@named("cdhmm:new_states")
def new_states(part: Examples, options: TrainingOptions, state: Training) -> tuple[Training, None]:
    """Single Gaussians on the options' features and contexts, from the alignment of `part`."""
    some = state.data.subset(part)
    contexts, seen = some.align_contexts(state.model), some.recognizer
    if options.features == "lda":
        seen = with_lda(some.labelled(states_of(seen.tree, contexts)), options.splice)
    if options.context == "triphone":
        states = options.states or max(some.lengths.sum() // _FRAMES_PER_STATE, seen.tree.num_roots)
        tree = triphone_tree(some.under(seen), contexts, int(states), options.cross_word)
        seen = dataclasses.replace(seen, tree=tree)
    data = state.data.under(seen)
    data = data.labelled_like(data.subset(part).labelled(states_of(seen.tree, contexts)))
    return Training(steps.single_gaussians(data, options.update), data), None


@named("cdhmm:split")
def split(
    size: int, mixtures: int, options: TrainingOptions, state: Training
) -> tuple[Training, Any]:
    """One doubling on the way to `mixtures`. The number of Gaussians rises by equal factors."""
    states, total = state.data.num_states, options.gaussians or math.inf
    if not options.gaussians and len(state.data.recognizer.tree.subjects):
        total = state.data.frames / _FRAMES_PER_GAUSSIAN * max(options.mixtures / 16, 1)
        total = max(total, 4 * states)
    total = steps.total_at(size, options.mixtures, states, total)
    return steps.split(state, size, mixtures, options.update, options.seed, total)


@named("cdhmm:baum_welch")
def baum_welch(
    part: Examples, held_out: Examples, options: UpdateOptions, passes: int, state: Training
) -> tuple[Training, None]:
    """Up to `passes` of Baum-Welch on `part`, for as long as `held_out` gains by them."""
    schedule = [partial(steps.baum_welch, options=options)] * passes
    later = iterate(Training(state.model, state.data.subset(part)), schedule)
    models = itertools.chain([state.model], (each.model for each, _ in later))
    if unseen := state.data.subset(held_out):
        model = best_of(models, partial(mean_log_likelihood, data=unseen), _MIN_GAIN)[0]
    else:
        *_, model = models
    return Training(model, state.data), None


@named("cdhmm:tune_weights")
def tune_weights(held_out: Examples, state: Training) -> tuple[Training, None]:
    """Sets the language weight and the word penalty."""
    tuned = tune(recognizer_of(state), state.data.subset(held_out).examples or held_out)
    return Training(state.model, state.data.under(tuned)), None


def short_utterances(examples: Examples, seed: int) -> list[Example]:
    """Speech for the flat start, whose equal shares go further wrong the longer an utterance is."""
    shuffled = [examples[i] for i in np.random.default_rng(seed).permutation(len(examples))]
    ranked = sorted(shuffled, key=lambda example: max(example.seconds, 8))
    starts = np.cumsum([0, *(example.seconds for example in ranked)])
    return ranked[: np.searchsorted(starts, _FLAT_START_SECONDS)]


def recognizer_of(state: Training) -> Recognizer:
    """The model of `state`, with the tree, features and weights that its data has come to."""
    return dataclasses.replace(state.data.recognizer, model=state.model)


def stored(state: Training) -> tuple[Recognizer, dict[str, Any], list[np.ndarray]]:
    """All of `state` that the speech itself does not hold."""
    frames = {e.id: e.kept if e.kept is None else runs(e.kept) for e in state.data.examples}
    return recognizer_of(state), frames, list(state.data.labels)


def restored(data: TrainingSet, value: tuple[Recognizer, dict[str, Any], Labels]) -> Training:
    """The state that was `stored`, given the speech that training started with."""
    recognizer, frames, labels = value
    examples = [example for example in data.examples if example.id in frames]
    for index, example in enumerate(examples):
        if frames[example.id] is not None:
            kept = np.zeros(example.whole().num_frames, bool)
            for start, end in frames[example.id]:
                kept[start:end] = True
            examples[index] = example.whole().only(kept)
    return Training(recognizer.model, TrainingSet(recognizer, examples, data.mesh).labelled(labels))
