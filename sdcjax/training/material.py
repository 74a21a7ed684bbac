"""Divides a corpus's speech into what trains a model and what tunes it. No test speech is read."""

from collections.abc import Sequence
from typing import NamedTuple

from sdcjax import corpus as corpora
from sdcjax.corpus import Corpus, Example
from sdcjax.features.frontend import FrontEnd

_ENOUGH_MINUTES = 8.0
"""More held-out speech than this makes tuning slower and hardly better."""


class Material(NamedTuple):
    train: list[Example]
    held_out: list[Example]
    """Other speakers, for the language weight, the word penalty and stopping."""
    borrowed: bool
    """Whether `held_out` belongs to the training speech, and so may join it after tuning."""

    @property
    def everything(self) -> list[Example]:
        """All the speech that the finished model has been trained on."""
        return self.train + self.held_out if self.borrowed else self.train


def training_material(
    corpus: Corpus, front_end: FrontEnd | None = None, minutes: float | None = None, seed: int = 0
) -> Material:
    """The `train` split, or `minutes` of it, and the `dev` split or else 15% of the speakers."""
    front_end = front_end or corpus.front_end
    examples = corpora.load_examples(corpus.split("train"), front_end)
    if "dev" in corpus.splits:
        train, held_out = examples, corpora.load_examples(corpus.split("dev"), front_end)
    else:
        train, held_out = corpora.hold_out_speakers(examples, 0.15, seed=0)
    borrowed = "dev" not in corpus.splits
    if minutes is not None and borrowed and minutes > corpora.minutes(train):
        chosen = set(corpora.take_minutes(examples, minutes, seed))
        train, held_out = ([e for e in part if e in chosen] for part in (train, held_out))
    elif minutes is not None:
        train, borrowed = corpora.take_minutes(train, minutes, seed), False
    return Material(train, held_out, borrowed)


def enough(held_out: Sequence[Example]) -> list[Example]:
    """As much of `held_out` as tuning needs, spread over its speakers."""
    if corpora.minutes(held_out) <= _ENOUGH_MINUTES:
        return list(held_out)
    return corpora.take_minutes(held_out, _ENOUGH_MINUTES)
