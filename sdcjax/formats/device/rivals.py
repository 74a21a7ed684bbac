"""The chains of states with which runtime/rivals.c tries a word against its rivals."""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Int

from sdcjax.formats.device.writer import ImageWriter
from sdcjax.recognition import Recognizer, listening
from sdcjax.recognition.rivals import Chain, Rivals

_DEVIATIONS = 4
"""A kept row is clipped so far beyond the outermost prototypes."""
_LATEST = 2 * listening.SHORT_PAUSE
"""A command is first read within so many seconds of its end."""


class RivalTables:
    """Has the chains of each word that can be tried. Words share their rivals' chains."""

    def __init__(self, recognizer: Recognizer) -> None:
        self._recognizer, self._rivals = recognizer, Rivals(recognizer)
        words = recognizer.language_model.words
        self._numbers = {number: words[number] for number in self._rivals.words()}
        self._chains = {word: self._rivals.chains(word) for word in self._numbers.values()}

    @property
    def states(self) -> set[int]:
        return {s for own, others in self._chains.values() for chain in own + others for s in chain}

    def write(
        self, image: ImageWriter, numbers: Int[np.ndarray, " states"]
    ) -> tuple[dict[str, Any], dict[int, int]]:
        """The image's fields, and the part of each word. `numbers` are the states' in the image."""
        if not self._chains:
            return {}, {}

        def written(chains: list[Chain]) -> list[int]:
            return [x for chain in chains for x in (len(chain), *numbers[list(chain)])]

        shared = [*dict.fromkeys(x for _, others in self._chains.values() for x in others)]
        starts = itertools.accumulate((len(chain) + 1 for chain in shared), initial=0)
        places = dict(zip(shared, starts, strict=False))
        parts = {}
        for word, (own, others) in self._chains.items():
            listed = [len(others), len(own), *(places[chain] for chain in others), *written(own)]
            parts[word] = image.part(listed, "<u2")
        fields = self._row_fields(image) | {
            "chains": image.part(written(shared), "<u2"),
            "most_cells": max(sum(map(len, own + others)) for own, others in self._chains.values()),
        }
        return fields, {number: parts[word] for number, word in self._numbers.items()}

    def _row_fields(self, image: ImageWriter) -> dict[str, Any]:
        recognizer, reach, margin = self._recognizer, self._rivals.reach, self._rivals.margin
        emissions: Any = recognizer.model.emissions
        means, width = np.asarray(emissions.means), _DEVIATIONS * np.sqrt(emissions.variances)
        low, high = (means - width).min(axis=0), (means + width).max(axis=0)
        frames = margin + reach + _LATEST * recognizer.front_end.frame_rate
        return {
            "most_tried": self._rivals.most_words,
            "reach": reach,
            "margin": margin,
            "kept_rows": math.ceil(frames / listening.hold_of(recognizer)),
            "row_width": len(low),
            "ranges": image.part(np.column_stack([low, (high - low) / 255]), "<f4"),
        }
