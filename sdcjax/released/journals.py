"""Journals of version 1, whose entries were lists of arrays under names that callers made up."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from sdcjax.errors import InputError
from sdcjax.formats import model_file
from sdcjax.formats.archive import read_archive
from sdcjax.formats.journal import JournalFolder
from sdcjax.language.context import ContextTree
from sdcjax.recognition import Recognizer
from sdcjax.training import Journal, Material, TrainingSet
from sdcjax.training.contexts import triphone_tree
from sdcjax.training.fingerprints import fingerprint
from sdcjax.training.learnt_features import NetworkOptions

State = TypeVar("State")


def named(journal: Journal, name: str, make: Callable[[], Mapping[str, Any]]) -> dict[str, Any]:
    """Now `Journal.call`."""
    if (found := journal.read(name)) is None:
        journal.write(name, found := {key: np.asarray(each) for key, each in make().items()})
    return dict(found)


def arrays(journal: Journal, name: str, make: Callable[[], Iterable[Any]]) -> list[np.ndarray]:
    """Now `Journal.call`."""
    return list(named(journal, name, lambda: {str(n): a for n, a in enumerate(make())}).values())


def loop(
    journal: Journal,
    name: str,
    label: str,
    state: State,
    step: Callable[[State, int], State],
    count: int,
) -> State:
    """Now `Journal.run`."""
    schedule = [functools.partial(lambda n, s: (step(s, n), None), n) for n in range(count)]
    _carry_over(journal, journal.read(name), name, state, count)
    return journal.run(name, state, schedule, label)


class Upgraded(JournalFolder):
    """The budget recipe's journal, which also takes up the work of one of version 1.

    That is the alignment, the trees and the networks. The later stages are quick to do again.
    """

    def __init__(self, folder: Path, parent: Recognizer, material: Material) -> None:
        super().__init__(folder)
        header, members = model_file.encode(dataclasses.replace(parent, trained_on=None))
        keys = [[(example.key, example.speaker) for example in part] for part in material[:2]]
        contents = ascii((material.borrowed, keys, header)).encode()
        digest = hashlib.sha256(contents + b"".join(map(np.ndarray.tobytes, members.values())))
        self.old, self.states, self.names = JournalFolder(folder, digest.hexdigest()), 0, []
        for path in self.old.entries():
            with contextlib.suppress(InputError), read_archive(path, "journal entry", 1) as entry:
                self.names.append(entry[0]["name"])

    def call(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if function is TrainingSet.align_contexts and (found := self.old.read("contexts")):
            pairs = zip(np.split(found["0"], found["1"][:-1]), arguments[0].examples, strict=False)
            if len(found["1"]) == len(arguments[0]):
                return [
                    rows if e.kept is None or not len(rows) else rows[e.kept] for rows, e in pairs
                ]
        if function is triphone_tree:
            self.states = arguments[2]
            if found := self.old.read(f"tree {self.states}"):
                return ContextTree.from_arrays(found)
        return super().call(function, *arguments, **keywords)

    def run(self, inputs: Any, state: Any, schedule: Any, *rest: Any, **keywords: Any) -> Any:
        if isinstance(inputs, tuple) and isinstance(options := inputs[0], NetworkOptions):
            start, end = f"network Plan(states={self.states},", f" {options} {inputs[1]}"
            for name in filter(lambda n: n.startswith(start) and n.endswith(end), self.names):
                _carry_over(self, self.old.read(name), inputs, state, len(schedule))
        return super().run(inputs, state, schedule, *rest, **keywords)


def _carry_over(journal: Journal, entry: Any, inputs: object, state: Any, count: int) -> None:
    """Files the steps and leaves of a loop where `Journal.run` will look for them."""
    leaves, structure = jax.tree.flatten(state)
    done, *kept = (entry or {"0": 0}).values()
    key = fingerprint(inputs, count)
    if list(map(np.shape, kept)) == list(map(np.shape, leaves)) and journal.read(key) is None:
        journal.write(key, (int(done), jax.tree.unflatten(structure, jax.device_put(kept))))
