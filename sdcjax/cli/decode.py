"""Recognise audio or feature files. Prints a line for each: its path, a tab, its words.

  sdcjax decode --model=converted.npz one.wav two.flac

A file that cannot be read is reported and the others are still recognised.
"""

import logging
from collections.abc import Iterator

import numpy as np
from absl import flags

from sdcjax.cli import common
from sdcjax.corpus import read_features
from sdcjax.errors import InputError
from sdcjax.progress import progress
from sdcjax.recognition import decode

logger = logging.getLogger(__name__)

TAKES_FILES = True


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.language()
    add.search()


def run(values: flags.FlagValues, files: list[str]) -> None:
    if not files:
        raise InputError("name at least one file: sdcjax decode --model=M FILE...")
    recognizer = common.open_model(values)
    readable: list[str] = []
    failures: list[str] = []

    def features() -> Iterator[np.ndarray]:
        for path in progress(files, "Decoding"):
            try:
                yield read_features(path, recognizer.front_end)
                readable.append(path)
            except InputError as error:
                failures.append(str(error))

    hypotheses = decode(recognizer, features(), values.beam, values.max_active)
    for path, words in zip(readable, hypotheses, strict=True):
        print(f"{path}\t{' '.join(words)}")
    if failures:
        raise InputError("\n".join(failures))
