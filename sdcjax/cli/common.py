"""Flags that several commands share, and what they load."""

import dataclasses
import logging
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from sdcjax import plugins
from sdcjax.corpus import Corpus, Example, load_corpus, load_examples
from sdcjax.errors import InputError
from sdcjax.files import expanded, followed, note_input, refuse_input
from sdcjax.formats.model_file import load_model
from sdcjax.native import BACKENDS
from sdcjax.outputs import claim
from sdcjax.recognition import Recognizer
from sdcjax.recognition.decoder import DEFAULT_BEAM, DEFAULT_MAX_ACTIVE
from sdcjax.recognition.listening import END_PAUSE
from sdcjax.recognition.vocabulary import with_language_files

logger = logging.getLogger(__name__)

_OUTPUTS = "out", "state"
_NOT_PATHS = "split", "speaker", "fixed", "streams", "stream_definition", "clustering", "emissions"
"""Any other text flag is taken for an input, so that a new one is protected without a thought."""
_ONCE = "corpus", "lexicon", "lm", "grammar", "phrases", "speaker"
"""Given twice, these look as if both counted, where absl would take the last."""


class _Once(flags.Flag):
    def parse(self, argument: str) -> None:
        first = self.value if self.present else None
        super().parse(argument)
        if first not in (None, self.value):
            raise flags.IllegalFlagValueError(f"--{self.name} is given twice, but takes only one")


class _PathParser(flags.ArgumentParser):
    """Expands `~`, which a shell leaves alone in `--model=~/m.npz`, and protects an input."""

    def __init__(self, is_input: bool) -> None:
        self.is_input = is_input

    def parse(self, argument: str) -> str:
        path = os.path.expanduser(argument)
        if self.is_input:
            note_input(path)
        return path


class Flags:
    """Defines absl flags on one command's own `FlagValues`."""

    def __init__(self, values: flags.FlagValues) -> None:
        self.values = values

    def text(self, name: str, default: str | None, about: str, required: bool = False) -> None:
        about += " Required." if required else ""
        parser = flags.ArgumentParser() if name in _NOT_PATHS else _PathParser(name not in _OUTPUTS)
        serializer: flags.ArgumentSerializer[str] = flags.ArgumentSerializer()
        flag = (_Once if name in _ONCE else flags.Flag)(parser, serializer, name, default, about)
        flags.DEFINE_flag(flag, self.values, required=required)
        self._check(name, bool, "it is empty")

    def integer(self, name: str, default: int | None, about: str, least: int = 1) -> None:
        flags.DEFINE_integer(name, default, about, least, 2**31 - 1, self.values)

    def number(self, name: str, default: float | None, about: str, positive: bool = True) -> None:
        flags.DEFINE_float(name, default, about, flag_values=self.values)
        if positive:
            self._check(name, lambda value: value > 0, "it must be above 0")
        else:
            self._check(name, math.isfinite, "it must be a finite number")

    def choice(self, name: str, default: str | None, choices: Any, about: str) -> None:
        flags.DEFINE_enum(name, default, list(choices), about, self.values, required=not default)

    def switch(self, name: str, about: str, default: bool = False) -> None:
        flags.DEFINE_bool(name, default, about, self.values)

    def model(self) -> None:
        self.text(
            "model", None, "The model file, or en for the bundled English one.", required=True
        )
        self.text("emissions", None, "For a model with emissions of your own: file.py:Class.")

    def backend(self) -> None:
        self.choice("backend", "native", BACKENDS, "jax keeps to plain JAX, with no C or C++.")

    def corpus(self, default: str | None = None, required: bool = True) -> None:
        about = "A corpus folder, a manifest (CSV, TSV or JSON lines), or 'synthetic'."
        self.text("corpus", default, about, required=required and not default)

    def language(self) -> None:
        self.text(
            "lexicon", None, "A pronunciation dictionary in place of the corpus's or model's."
        )
        self.text("lm", None, "An ARPA language model in place of the corpus's or model's.")

    def search(self, max_active: int | None = DEFAULT_MAX_ACTIVE) -> None:
        self.text("phrases", None, "A file with a phrase on each line. Only these are recognised.")
        self.text("grammar", None, "A JSGF grammar. Only its sentences are recognised.")
        self.number("language_weight", None, "In place of the model's own.", positive=False)
        self.number("word_penalty", None, "Nats a word, in place of the model's.", positive=False)
        self.number("beam", DEFAULT_BEAM, "The pruning beam in nats; inf turns all pruning off.")
        self.integer("max_active", max_active, "The most hypotheses kept at a frame.")

    def rejection(self) -> None:
        about = "Reject an utterance that is less sure. Default: 0.5 for commands, otherwise 0."
        self.number("min_confidence", None, about, positive=False)
        self._check("min_confidence", lambda value: 0 <= value <= 1, "it must be from 0 to 1")
        flags.DEFINE_list("rules", None, "Only these public rules of the grammar.", self.values)

    def pause(self) -> None:
        self.number("pause", END_PAUSE, "The seconds of pause that end an utterance.")

    def parse(self, arguments: Sequence[str]) -> None:
        """For a script with flags of its own. A mistake in them is an `InputError`."""
        try:
            self.values(["", *arguments])
        except flags.Error as error:
            raise InputError(str(error)) from None

    def _check(self, name: str, holds: Any, problem: str) -> None:
        flags.register_validator(name, lambda v: v is None or holds(v), problem, self.values)


def open_corpus(values: flags.FlagValues) -> Corpus:
    """The corpus of `--corpus`, with `--lexicon` and `--lm`."""
    corpus = load_corpus(values.corpus, values.lexicon, values.lm)
    for name in filter(values.__contains__, _OUTPUTS):
        refuse_input(values[name].value or "")  # It may be one of the corpus's files.
    if corpus.synthetic:
        logger.info("This is synthetic speech: its results say nothing of real speech.")
    return corpus


def own_classes(values: flags.FlagValues) -> list[type]:
    """The classes that `--emissions` names."""
    given = values.emissions if "emissions" in values else None
    return [plugins.load_function(name) for name in (given or "").split(",") if name]  # type: ignore[misc]


def open_model(values: flags.FlagValues, path: str | None = None) -> Recognizer:
    """The model of `--model`, with whatever the other flags override."""
    recognizer = load_model(path or values.model, own_classes(values))
    changes: dict[str, Any] = {
        name: values[name].value
        for name in ("language_weight", "word_penalty")
        if name in values and values[name].value is not None
    }
    names = "lexicon", "lm", "phrases", "grammar"
    files = {name: values[name].value for name in names if name in values}
    recognizer = with_language_files(recognizer, **files)
    return dataclasses.replace(recognizer, **changes)


def split_examples(values: flags.FlagValues, recognizer: Recognizer) -> list[Example]:
    """The examples of `--split` of `--corpus`, with the model's features."""
    return load_examples(open_corpus(values).split(values.split), recognizer.front_end)


def writable(path: str, flag: str = "out") -> Path:
    """The file `path`, once it is known that it may be written. Better now than at the end."""
    if os.path.isdir(target := expanded(path)):
        raise InputError(f"--{flag}={path} is a folder")
    _check_folder(followed(target).parent, f"--{flag}={path}")
    claim([target])
    return target


def writable_folder(path: str, names: Iterable[str] = ()) -> Path:
    """The folder `path`, once it is known that the files `names` may be written in it."""
    if os.path.exists(target := expanded(path)) and not target.is_dir():
        raise InputError(f"--out={path} is a file, not a folder")
    _check_folder(followed(target), f"--out={path}")
    claim(target / name for name in names)
    return target


def _check_folder(folder: Path, flag: str) -> None:
    nearest = next(filter(os.path.exists, [folder, *folder.parents]))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{flag} cannot be written: {nearest} is not a writable folder")
