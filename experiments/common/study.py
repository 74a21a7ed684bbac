"""One run of a study: its flags, its corpora, and the grid of its cells."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from absl import flags

from sdcjax import Corpus, FrontEnd, InputError, Lexicon, TrainingOptions, load_corpus, tying
from sdcjax.cli.common import open_corpus
from sdcjax.corpus import minutes, take_minutes
from sdcjax.formats.model_file import load_model
from sdcjax.language.english import english_lexicon

from . import store
from .running.cells import Cell, Outcome, Setting
from .tasks import Task, is_random, make_tasks


class Study:
    """What a study's functions are given.

    Attributes:
        flags: The parsed flags.
        seeds: 0 up to --seeds.
        tasks: --corpus, as one task for each fold.
        facts: What a report may know of --corpus without opening it: `name`, `synthetic`, and the
            first fold's `train_minutes` and `held_out_minutes`, among others.
        inputs: Hashes of the corpora and of whatever else `depends_on` was told.
    """

    def __init__(self, values: flags.FlagValues) -> None:
        self.flags, self.seeds = values, range(values.seeds)
        self.inputs: list[str] = []
        self.speakers: dict[str, str] = {}

    @functools.cached_property
    def corpus(self) -> Corpus:
        return open_corpus(self.flags)

    @functools.cached_property
    def tasks(self) -> list[Task]:
        if not self.flags.parent:
            return self.open(self.corpus, self.flags.folds)
        given = load_model(self.flags.parent)
        (task,) = self.open(self.corpus, 1, given.front_end)
        task.given = given
        self.flags["context"].value = "triphone" if len(given.tree.subjects) else "mono"
        self.depends_on(given)
        return [task]

    @functools.cached_property
    def facts(self) -> dict[str, Any]:
        first, tests = self.tasks[0], [example for task in self.tasks for example in task.test]
        return {
            "name": self.corpus.name,
            "synthetic": self.corpus.synthetic,
            "features": first.width,
            "train_minutes": round(minutes(first.material.everything), 2),
            "held_out_minutes": round(minutes(first.held_out), 2),
            "borrowed": first.material.borrowed,
            "utterances": len(tests),
            "words": sum(len(example.words) for example in tests),
            "speakers": len({example.speaker for example in tests}),
        }

    def open(
        self, corpus: str | Corpus, folds: int = 1, front_end: FrontEnd | None = None
    ) -> list[Task]:
        """The tasks of a further corpus. Call it in `cells`, so that they are keyed by it."""
        corpus = load_corpus(corpus) if isinstance(corpus, str) else corpus
        tasks = make_tasks(corpus, folds, front_end)
        for task in tasks:
            task.states_per_phone = self.flags.states_per_phone
            task.choose_size = self.flags.choose_size
            if (most := self.flags.test_minutes) and most < minutes(task.test):
                task.test = take_minutes(task.test, most)
        self.depends_on([(task.key, task.test) for task in tasks])
        for task in tasks:
            speech = *task.material.train, *task.material.held_out, *task.test
            self.speakers = {example.id: example.speaker for example in speech} | self.speakers
        return tasks

    def pronounced_as(self, other: Corpus) -> Corpus:
        """--corpus with the pronunciations of `other`, for a task that brings no lexicon."""
        zero = {
            "ZERO": english_lexicon(["zero"]).pronounce("zero")
        }  # Books rarely have this digit.
        known = Lexicon(zero | other.lexicon.pronunciations)
        words = sorted({known.spell(w) for each in self.corpus.split("train") for w in each.words})
        if missing := [word for word in words if word not in known]:
            raise InputError(f"the lexicon of {other.name} lacks {missing[0]!r}; give --lexicon")
        lexicon = Lexicon({word: known.pronunciations[word] for word in words})
        return load_corpus(self.flags.corpus, lexicon, self.flags.lm)

    def depends_on(self, *contents: object) -> None:
        """Keys all cells by `contents` too, such as what a file named by a flag holds."""
        self.inputs.append(store.digest(*contents))

    def options(self, **changes: Any) -> TrainingOptions:
        """The parent's options: the flags', with `changes` such as `mixtures` or `seed`."""
        names = "context", "features", "mixtures", "states", "cross_word"
        given: dict[str, Any] = {name: self.flags[name].value for name in names}
        return TrainingOptions(**given | changes)

    def grid(
        self,
        measure: Callable[..., Outcome],
        tasks: Sequence[Task] | None = None,
        **axes: Setting | Iterable[Setting],
    ) -> list[Cell]:
        """A cell `measure(study, task, **settings)` for each fold and combination of `axes`.

        An axis is a list or one value. Join grids with `+`; no two cells may have equal settings.
        """
        lists = [
            [a] if isinstance(a, str | int | float) else dict.fromkeys(a) for a in axes.values()
        ]
        points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*lists)]
        return [
            Cell({**point, "fold": task.fold}, functools.partial(measure, self, task, **point))
            for task in tasks or self.tasks
            for point in points
        ]

    def seeds_for(self, *choices: str) -> range:
        """`seeds` if one of these clusterings or stream definitions is random, or else only 0."""
        return self.seeds if is_random(*choices) else range(1)

    def check_sizes(
        self,
        streams: int | Sequence[int],
        prototypes: int | Sequence[int],
        mixtures: int | Sequence[int] | None = None,
    ) -> None:
        """Refuses streams or prototypes that no parent with these flags could have."""
        task, values = self.tasks[0], self.flags
        states = values.states_per_phone * (len(task.corpus.lexicon.phones) + 2)
        if values.context == "triphone":
            # By default a tied state gets nine seconds of speech.
            tied = np.min(values.states or minutes(task.material.train) * 60 / 9)
            states = max(states, int(tied))
        most = states * int(np.min(values.mixtures if mixtures is None else mixtures))
        most = tying.model_size(task.given.model).gaussians if task.given else most
        tying.check_sizes(
            int(np.max(streams)),
            int(np.max(prototypes)),
            dimension=task.width,
            gaussians=most,
        )

    def check_minutes(self, amounts: float | Sequence[float], flag: str = "minutes") -> None:
        """Refuses more speech than every fold has to train on, held-out speakers apart."""
        if (most := float(np.max(amounts))) > self.minutes + 0.005:
            raise InputError(
                f"--{flag} asks for {most:g} minutes, but {self.corpus.name} has only "
                f"{self.minutes:.2f} to train on, beside its held-out speech"
            )

    @property
    def minutes(self) -> float:
        """The speech that every fold has to train on, held-out speakers apart."""
        return min(minutes(task.material.train) for task in self.tasks)


def study_of(module: ModuleType, values: flags.FlagValues) -> Study:
    """A study whose --corpus is not transcribed speech defines a `Study` of its own."""
    return getattr(module, "Study", Study)(values)
