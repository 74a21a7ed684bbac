"""The budget recipe as `train --budget`, `convert --budget` and `run --recipe=best` run it."""

import contextlib
import ctypes
import dataclasses
import logging
import platform
from collections.abc import Iterator
from pathlib import Path

from absl import flags

from sdcjax.cli import common
from sdcjax.compact import Best, Recipe, least_budget, train_best, train_within
from sdcjax.compact.plans import MIN_BUDGET
from sdcjax.corpus import minutes
from sdcjax.errors import InputError
from sdcjax.formats.journal import JournalFolder
from sdcjax.formats.migrations.progress import open_progress
from sdcjax.formats.model_file import save_model
from sdcjax.recognition import Recognizer
from sdcjax.recognition.size import acoustic_bytes
from sdcjax.training import Material

logger = logging.getLogger(__name__)

_SMALLER_BY = 20
_TRIPHONE_MINUTES = 120
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX = -1, -2, -4


def define(add: common.Flags) -> None:
    add.choice("recipe", "papers", ("papers", "best"), "best adds best.npz and best_adapted.npz.")
    about = f"Bytes for each of those. Default: {Recipe.budget}, or a 20th of the CDHMM if more."
    add.integer("budget", None, about, least=MIN_BUDGET)


def check(values: flags.FlagValues) -> None:
    if values.budget and values.recipe != "best":
        raise InputError("--budget needs --recipe=best")


def context(values: flags.FlagValues, material: Material) -> str:
    """The CDHMM's units. On hours of speech, monophones would be too easy for `best` to beat."""
    large = values.recipe == "best" and minutes(material.everything) > _TRIPHONE_MINUTES
    return "triphone" if large and not values["context"].present else str(values.context)


def default_budget(parent: Recognizer) -> int:
    return max(Recipe.budget, least_budget(parent), acoustic_bytes(parent) // _SMALLER_BY)


def best(values: flags.FlagValues, parent: Recognizer, material: Material) -> Best:
    """The recipe's two recognisers, packed."""
    budget = values.budget or default_budget(parent)
    streams = values.streams if values["streams"].present else None
    recipe = Recipe(budget, values.mixtures, streams, seed=values.seed)
    with resumable(Path(values.out) / "best.progress", parent, material) as journal:
        return train_best(parent, material, recipe, journal)


def save_within(out: Path, parent: Recognizer, material: Material, recipe: Recipe) -> Recognizer:
    """Trains within the budget and writes `out`. A killed run goes on from `OUT.progress`."""
    with resumable(Path(f"{out}.progress"), parent, material) as journal:
        result = train_within(parent, material, recipe, journal)
        result = dataclasses.replace(result, trained_on=parent.trained_on)
        save_model(out, result := result.having_learnt(material.everything))
    return result


def keep_freed_memory() -> None:
    """XLA frees a step's buffers. If glibc hands them back, page faults add two fifths to it."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**30), (_M_TOP_PAD, 2**26):
            ctypes.CDLL(None).mallopt(option, value)


@contextlib.contextmanager
def resumable(folder: Path, parent: Recognizer, material: Material) -> Iterator[JournalFolder]:
    """The journal of this parent and speech. It is removed only if the block ends well."""
    journal = open_progress(common.writable_folder(str(folder)), parent, material)
    if journal.is_begun():
        logger.info("Resuming from %s", folder)
    keep_freed_memory()
    yield journal
    journal.remove()
