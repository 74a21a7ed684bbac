"""A corpus or one of its folds, and the parent CDHMM trained on it with all that follows."""

import contextlib
import dataclasses
import functools
import inspect
import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import sdcjax
from sdcjax import HMM, Corpus, Example, FrontEnd, InputError, Recognizer, Stats, tying
from sdcjax.corpus import minutes
from sdcjax.language.context import STATES_PER_PHONE
from sdcjax.training import Material, TrainingOptions, TrainingSet
from sdcjax.training.material import enough

from . import store
from .running.cells import Outcome
from .running.code import Plugin

logger = logging.getLogger("sdcjax.experiments")

DEFINITIONS = tying.STREAM_DEFINITIONS
K_MEANS = "bhattacharyya"
"""The modified k-means by which the 2001 paper ties. Its start is fitted to the Gaussians."""
ALGORITHM_2, LETTER = "algorithm2", "letter"
"""That k-means with its start fitted to frames, as in 1997, and MLDC by its letter's procedure."""
CLUSTERINGS = *tying.CLUSTERINGS, ALGORITHM_2, LETTER


@dataclasses.dataclass(eq=False)
class Task:
    """Speech to train, tune and test on, with its language."""

    corpus: Corpus
    front_end: FrontEnd
    language_model: sdcjax.LanguageModel
    material: Material
    test: list[Example]
    fold: int = 0
    _parents: dict[TrainingOptions, "Parent"] = dataclasses.field(default_factory=dict, repr=False)
    states_per_phone: int = STATES_PER_PHONE
    choose_size: bool = False
    """Whether held-out speech may choose a smaller parent than its options ask for."""
    given: Recognizer | None = None
    """The parent, if it is not to be trained."""

    @functools.cached_property
    def key(self) -> str:
        """A hash of all that training sees. The test speech is no part of it."""
        return store.digest(self.front_end, self.corpus.lexicon, self.language_model, self.material)

    @property
    def width(self) -> int:
        """Of the features that the parent's Gaussians model."""
        return (
            self.given.model.emissions.means.shape[-1] if self.given else self.front_end.dimension
        )

    @property
    def held_out(self) -> list[Example]:
        """The speech for stopping and tuning. `material.train` has none of its speakers."""
        return enough(self.material.held_out)

    @functools.cached_property
    def rehearsal(self) -> "Task":
        """The same task, tested on the held-out speakers, whom its parent has not heard."""
        material = self.material._replace(borrowed=False)
        return dataclasses.replace(self, material=material, test=self.held_out, _parents={})

    def parent(self, options: TrainingOptions | None = None) -> "Parent":
        """The CDHMM that `sdcjax train` gives with these options, from the store if it is there."""
        options = options or TrainingOptions()
        if options not in self._parents:
            sized = self._sized(options) if self.choose_size else options
            trained = self.given or self._trained(sized, self.material.borrowed)
            self._parents[options] = Parent(self, trained)
        return self._parents[options]

    def score(
        self, recognizer: Recognizer, examples: Sequence[Example] | None = None, **measures: Any
    ) -> Outcome:
        """The errors on the test speech, or on `examples`. No study decodes the same twice."""
        examples = self.test if examples is None else examples

        def decode() -> dict[str, np.ndarray]:
            result = sdcjax.evaluate(recognizer, examples)
            return {"errors": result.utterance_errors, "words": result.utterance_words}

        system = store.digest(recognizer)
        counts = store.arrays("errors", (system, examples), decode)
        ids, speakers = [e.id for e in examples], [e.speaker for e in examples]
        return Outcome(ids, counts["errors"], counts["words"], measures, speakers, system[:8])

    def draw(self, seed: int) -> int:
        """A seed that no other fold uses.

        A cell that uses it and reports it as the measure `draw` is a repeat of its own. Four folds
        of three seeds then estimate the seeds' variance with eight degrees of freedom, not two.
        """
        return seed + 10_000 * self.fold

    def _sized(self, options: TrainingOptions) -> TrainingOptions:
        """`options` with the Gaussians halved for as long as that adds no held-out errors."""

        def errors(recognizer: Recognizer) -> int:
            return int(self.score(recognizer, self.material.held_out).errors.sum())

        best = self._trained(options, absorb=False)
        while (half := sdcjax.model_size(best.model).gaussians // 2) >= best.tree.num_states:
            smaller = dataclasses.replace(options, gaussians=half)
            if errors(trial := self._trained(smaller, absorb=False)) > errors(best):
                break
            options, best = smaller, trial
        return options

    def _trained(self, options: TrainingOptions, absorb: bool) -> Recognizer:
        def train() -> Recognizer:
            (train, held_out, _), everything = self.material, self.material.everything
            logger.info(
                "Training a %d-mixture %s parent on %.1f minutes of %s",
                *(options.mixtures, options.context, minutes(everything), self.corpus.name),
            )
            language = self.corpus.lexicon, self.language_model
            start = sdcjax.untrained(everything, self.front_end, *language, self.states_per_phone)
            return sdcjax.train_cdhmm(start, train, held_out, options, absorb_held_out=absorb)

        return store.recognizer("parent", (self.key, options, self.states_per_phone, absorb), train)


def make_tasks(corpus: Corpus, folds: int = 1, front_end: FrontEnd | None = None) -> list[Task]:
    """One task that tests on the test split, or `folds` that each test on some training speakers.

    A fold's speakers are in neither its training nor its held-out speech. An undivided corpus has
    no test split, so one fold of it tests on a fifth of its speakers.
    """
    front_end = front_end or corpus.front_end
    whole = sdcjax.training_material(corpus, front_end)
    if folds == 1 and "test" in corpus.splits:
        test = sdcjax.load_examples(corpus.split("test"), front_end)
        return [Task(corpus, front_end, corpus.language_model_from(whole.train), whole, test)]
    if folds == 1:
        logger.info("%s has no test split; testing on a fifth of its speakers", corpus.name)
        parts = [sdcjax.hold_out_speakers(whole.everything, 0.2)]
    else:
        parts = sdcjax.speaker_folds(whole.everything, folds)
    tasks, share = [], len(whole.held_out) / len(whole.train + whole.held_out)
    for fold, (rest, test) in enumerate(parts):
        material = whole._replace(train=rest)
        if whole.borrowed and share:
            material = Material(*sdcjax.hold_out_speakers(rest, share), borrowed=True)
        if not test or not material.held_out:
            raise InputError(f"{corpus.name} has too few utterances to train, tune and test on")
        ngram = corpus.language_model_from(material.train)
        tasks.append(Task(corpus, front_end, ngram, material, test, fold))
    return tasks


def trained_parent(corpus: Corpus, options: TrainingOptions | None = None) -> Recognizer:
    """What `sdcjax train` gives, through the store that every study reads."""
    material = sdcjax.training_material(corpus)
    ngram = corpus.language_model_from(material.train)
    task = Task(corpus, corpus.front_end, ngram, material, test=[])
    return task.parent(options).recognizer


class Conversion(NamedTuple):
    model: HMM
    loss: float
    """The log-likelihood that tying costs the training speech, in nats a frame."""
    seconds: float
    """The CPU time of the clustering, with any compiling that it needed."""


class Parent:
    """A CDHMM trained on `task.material.everything`. What it yields is computed once."""

    def __init__(self, task: Task, recognizer: Recognizer) -> None:
        self.task, self.recognizer, self.model = task, recognizer, recognizer.model
        self.key = store.digest(task.key, recognizer)

    def using(self, model: HMM) -> Recognizer:
        """`model` with the parent's tree, language and tuned weights."""
        return dataclasses.replace(self.recognizer, model=model)

    @functools.cached_property
    def speech(self) -> TrainingSet:
        """The training and held-out speech. Take parts of it with `subset`."""
        return TrainingSet(self.recognizer, self.task.material.train + self.task.material.held_out)

    @functools.cached_property
    def data(self) -> TrainingSet:
        """The speech that the parent was trained on."""
        return self.speech.subset(self.task.material.everything)

    @functools.cached_property
    def stats(self) -> Stats:
        """The statistics of one Baum-Welch pass over `data`."""
        found: dict[str, Any] = store.arrays(
            "stats", self.key, lambda: vars(self.data.accumulate(self.model))
        )
        return Stats(**found)

    @functools.cached_property
    def correlation(self) -> np.ndarray:
        """The correlation matrix of the features of `data`."""
        return store.arrays("correlation", self.key, lambda: {"r": self.data.correlation()})["r"]

    def labels(self, data: TrainingSet) -> list[np.ndarray]:
        """The parent's state at each frame of `data`, which is a subset of `speech`."""
        return store.labels((self.key, data.examples), lambda: data.align(self.model), "alignment")

    def streams(self, count: int, definition: str = "correlated", seed: int = 0) -> tying.Streams:
        """`count` streams by one of `DEFINITIONS`, or by a `function(correlation, count)`."""
        key = jax.random.key(seed)
        return tying.define_streams(
            definition,
            self.correlation.copy(),
            count,
            key,
            cdhmm=lambda: self.model,
            stats=lambda: self.stats,
        )

    def convert(
        self, streams: int | tying.Streams, prototypes: int, clustering: str = "mldc", seed: int = 0
    ) -> Conversion:
        """The converted SDCHMM. A number of streams means correlated ones."""
        found = self._converted(streams, prototypes, clustering, seed)
        return Conversion(found["model"], float(found["loss"]), float(found["seconds"]))

    def clustering_seconds(
        self, streams: int | tying.Streams, prototypes: int, clustering: str, seed: int = 0
    ) -> float:
        """The CPU time of a clustering. One that had to be compiled is run again."""
        found = self._converted(streams, prototypes, clustering, seed)
        if found["compiled"]:
            found = self._converted(streams, prototypes, clustering, seed, again=True)
        return float(found["seconds"])

    def score_conversion(
        self, streams: int | tying.Streams, prototypes: int, clustering: str, draw: int
    ) -> Outcome:
        """A converted model's errors, with its `likelihood_loss` and `clustering_seconds`."""
        converted = self.convert(streams, prototypes, clustering, draw)
        seconds = self.clustering_seconds(streams, prototypes, clustering, draw)
        return self.task.score(
            self.using(converted.model),
            likelihood_loss=converted.loss,
            clustering_seconds=seconds,
            draw=draw,
        )

    def _converted(
        self,
        streams: int | tying.Streams,
        prototypes: int,
        clustering: str,
        seed: int,
        again: bool = False,
    ) -> dict[str, Any]:
        partition = self.streams(streams) if isinstance(streams, int) else streams
        if callable(clustering) and not isinstance(clustering, str):
            clustering = Plugin(clustering, 4)

        def once() -> dict[str, Any]:
            method = self._method(clustering)
            arguments = self.stats, partition, prototypes, method, jax.random.key(seed)
            with timed() as cost:
                model, info = jax.block_until_ready(tying.convert(self.model, *arguments))
            return {"model": model, "loss": float(info.loss), **cost}

        def cluster() -> dict[str, Any]:
            found = once()  # Another process may have made the first run.
            return once() if again and found["compiled"] else found

        key = self.key, partition, prototypes, clustering, is_random(clustering) and seed, again
        return store.kept("conversion", key, cluster)

    def _method(self, clustering: str) -> Any:
        """What `tying.convert` takes for one of `CLUSTERINGS`."""
        if clustering == ALGORITHM_2:
            some = self.data.subset(enough(self.task.material.everything))
            return functools.partial(tying.kmeans, frames=np.concatenate(list(some.arrays)))
        if clustering == LETTER:
            return functools.partial(tying.mldc, growth=0, refit=True)
        return clustering

    def train_direct(
        self, structure: HMM, examples: Sequence[Example], fixed: Sequence[str] = ()
    ) -> HMM:
        """An SDCHMM trained on `examples` from the parent's labels. Held-out speech stops it."""
        data, held_out = self.speech.subset(examples), self.speech.subset(self.task.held_out)
        return sdcjax.train_direct(structure, data, self.labels(data), held_out, fixed)


@contextlib.contextmanager
def timed() -> Iterator[dict[str, float]]:
    """Gives the CPU `seconds` of a block, and whether JAX `compiled` anything in it."""
    cost = {"seconds": -time.process_time(), "compiled": False}

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            cost["compiled"] = True

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield cost
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
        cost["seconds"] += time.process_time()


def is_random(*choices: str) -> bool:
    """Whether a conversion by this clustering or stream definition depends on a seed."""
    return any(
        "key" in inspect.signature(choice).parameters
        if callable(choice)
        else choice not in ("mldc", LETTER, "agglomerative", "correlated", "conventional")
        for choice in choices
    )
