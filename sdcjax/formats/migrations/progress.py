"""The budget recipe's journal of version 1, whose entries lay under names that it made up.

Today's keys are hashes of what earlier stages gave, so an entry is taken over when the recipe first
asks for it. That covers the alignment, the trees and the networks. Later stages are quick to redo.
"""

import contextlib
import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sdcjax.errors import InputError
from sdcjax.formats import model_file
from sdcjax.formats.archive import read_archive
from sdcjax.formats.journal import JournalFolder
from sdcjax.language.context import ContextTree
from sdcjax.recognition import Recognizer
from sdcjax.training import Material, TrainingSet
from sdcjax.training.contexts import triphone_tree
from sdcjax.training.journal import Loop
from sdcjax.training.learnt_features import NetworkOptions


def open_progress(folder: Path, parent: Recognizer, material: Material) -> JournalFolder:
    """The journal in `folder`, with whatever version 1 did there for this parent and speech."""
    header, members = model_file.encode(dataclasses.replace(parent, trained_on=None))
    keys = [[(example.key, example.speaker) for example in part] for part in material[:2]]
    contents = ascii((material.borrowed, keys, header)).encode()
    digest = hashlib.sha256(contents + b"".join(map(np.ndarray.tobytes, members.values())))
    old = JournalFolder(folder, digest.hexdigest())
    return _TakingOver(old) if old.is_begun() else JournalFolder(folder)


class _TakingOver(JournalFolder):
    def __init__(self, old: JournalFolder) -> None:
        super().__init__(old.folder)
        self.old, self.states, self.names = old, 0, []
        for path in old.entries():
            with contextlib.suppress(InputError), read_archive(path, "journal entry", 1) as entry:
                self.names.append(entry[0]["name"])

    def is_begun(self) -> bool:
        return True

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

    def descent(self, inputs: Any, like: Any) -> Loop:
        loop = super().descent(inputs, like)
        if isinstance(options := inputs[0], NetworkOptions):
            start = f"network Plan(states={self.states},"
            end = f" {options} {inputs[1]}".replace(", live=False", "")
            for name in filter(lambda n: n.startswith(start) and n.endswith(end), self.names):
                done, *leaves = (self.old.read(name) or {"0": 0}).values()
                fits = [*map(np.shape, leaves)] == [*map(np.shape, jax.tree.leaves(like))]
                if fits and self.read(key := loop.key(options.steps)) is None:
                    self.write(key, (int(done), jax.device_put(leaves), [None] * int(done)))
        return loop
