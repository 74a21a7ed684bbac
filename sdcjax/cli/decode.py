"""Recognise audio or feature files. Prints a line for each: its path, a tab, its words.

  sdcjax decode --model=converted.npz one.wav two.flac
  sdcjax decode --model=converted.npz --phrases=commands.txt recordings/
  sdcjax decode --model=en --grammar=orders.jsgf --json order.wav

A folder stands for the recordings in it and below it. A file that cannot be read is reported and
the others are still recognised.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from absl import flags

from sdcjax.cli import common
from sdcjax.corpus import read_features
from sdcjax.corpus._listing import SPEECH_SUFFIXES, walk
from sdcjax.errors import InputError
from sdcjax.formats.transcripts import as_cell
from sdcjax.progress import progress
from sdcjax.recognition import recognize, with_rules

TAKES_FILES = True


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.language()
    add.search()
    add.rejection()
    add.switch("json", "Print an object for each file, with times, confidences and slots.")


def run(values: flags.FlagValues, files: list[str]) -> None:
    if not files:
        raise InputError("name at least one file: sdcjax decode --model=M FILE...")
    files = [file for given in files for file in _recordings(given)]
    recognizer = with_rules(common.open_model(values), values.rules)
    readable: list[str] = []
    failures: list[str] = []

    def features() -> Iterator[np.ndarray]:
        for path in progress(files, "Decoding"):
            try:
                yield read_features(path, recognizer.front_end)
                readable.append(path)
            except InputError as error:
                failures.append(str(error))

    limits = values.min_confidence, values.beam, values.max_active
    for path, result in zip(readable, recognize(recognizer, features(), *limits), strict=True):
        line = f"{as_cell(path)}\t{result.text}"
        print(json.dumps({"path": path, **result.to_json()}) if values.json else line)
    if failures:
        raise InputError("\n".join(failures))


def _recordings(given: str) -> list[str]:
    """The file itself, or a folder's audio and feature files in order."""
    if not os.path.isdir(folder := os.path.expanduser(given)):
        return [given]
    found = [str(path) for path in walk(Path(folder)) if path.suffix.lower() in SPEECH_SUFFIXES]
    if not found:
        raise InputError(f"{given}: the folder holds no file of {' '.join(SPEECH_SUFFIXES)}")
    return found
