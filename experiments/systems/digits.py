"""The Free Spoken Digit Dataset as plain sequences, and a model for each of its digits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sdcjax

STATES, COMPONENTS = 5, 4
_TEST_TAKES = 5
"""Takes 0 to 4 are the official test set."""


class Takes(NamedTuple):
    sequences: list[np.ndarray]
    labels: list[Any]


def read_digits(folder: str, takes: int) -> tuple[Takes, Takes]:
    """So many training takes of each speaker and digit, and the test set."""
    if not (files := sorted(Path(folder).glob("recordings/?_*_*.*"))):
        raise sdcjax.InputError(f"{folder}: it has no recordings/DIGIT_SPEAKER_TAKE files")
    front_end = sdcjax.FrontEnd(sample_rate=8000)

    def read(numbers: range) -> Takes:
        some = [file for file in files if int(file.stem.rpartition("_")[2]) in numbers]
        return Takes([sdcjax.read_features(f, front_end) for f in some], [f.name[0] for f in some])

    return read(range(_TEST_TAKES, _TEST_TAKES + takes)), read(range(_TEST_TAKES))


def cdhmms(train: Takes, seed: int = 0, components: int = COMPONENTS, **how: Any) -> sdcjax.Classes:
    """A chain for each label. `how` goes to `fit`."""
    sequences, labels = train
    start = sdcjax.kmeans_start(seed, sequences, STATES, components, "chain", labels=labels)
    return sdcjax.fit(start, sequences, labels=labels, **how)[0]


def accuracy(heard: Sequence[Any], test: Takes) -> float:
    """In percent."""
    return 100 * float(np.mean([a == b for a, b in zip(heard, test.labels, strict=True)]))
