"""A corpus with the trained models that are measured on it."""

import dataclasses
import functools
import logging
from pathlib import Path

import sdcjax
from sdcjax import Recognizer, TrainingOptions

from ..common import Parent, make_tasks

logger = logging.getLogger("sdcjax.experiments")

STREAMS, PROTOTYPES = 20, 64


class Subject:
    """The models come from the studies' store, where they are trained if they are missing."""

    def __init__(self, source: str, options: TrainingOptions, model: str | None = None) -> None:
        self.source, self.corpus = source, sdcjax.load_corpus(source)
        self.name = "synthetic speech" if self.corpus.synthetic else self.corpus.name
        self._options, self._given = options, sdcjax.load_model(model) if model else None

    @functools.cached_property
    def parent(self) -> Parent:
        (task,) = make_tasks(self.corpus, front_end=self._given.front_end if self._given else None)
        if self._given is None:
            return task.parent(self._options)
        return Parent(
            task, dataclasses.replace(self._given, model=sdcjax.expand(self._given.model))
        )

    @property
    def cdhmm(self) -> Recognizer:
        return self.parent.recognizer

    @functools.cached_property
    def sdchmm(self) -> Recognizer:
        streams = min(STREAMS, self.cdhmm.model.emissions.means.shape[-1])
        return self.parent.using(self.parent.convert(streams, PROTOTYPES).model)

    def prepare(self) -> None:
        """Fetches or trains both models, so that no measurement waits for them."""
        logger.info("%s: %s, %d states", self.name, self.size, self.sdchmm.tree.num_states)

    @property
    def size(self) -> str:
        return f"{sdcjax.model_size(self.cdhmm.model).gaussians:,} Gaussians"


def saved(folder: Path, recognizer: Recognizer) -> Path:
    """A model file for another process."""
    sdcjax.save_model(folder / "model.npz", recognizer)
    return folder / "model.npz"
