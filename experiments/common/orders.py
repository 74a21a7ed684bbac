"""Spoken orders with their slots, and the sounds that must not be taken for one.

The layout and the rule for mixing in noise are those of Picovoice's speech-to-intent benchmark.
"""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdcjax import InputError, load_corpus
from sdcjax.corpus import noises
from sdcjax.corpus.audio import read_audio

from .sounds import RATE, crowd, mixed, peaking, synthetic_noise

_NOISE_CLIPS, _NOISE_SECONDS = 100, 4


class Clip(NamedTuple):
    id: str
    samples: np.ndarray
    slots: dict[str, str] | None = None
    """What an order should fill. None if the clip is no order."""
    text: str = ""


class Orders:
    """A folder with one JSGF grammar, `lexicon.txt`, `slots.json` and one FLAC file of noise.

    That noise is kept for the `test` split. Any other split is heard in synthetic noises.
    """

    def __init__(self, folder: str, split: str) -> None:
        self.folder, self.split = Path(folder), split
        self.grammar, self.lexicon = self._one("*.jsgf"), self._one("lexicon.txt")

    @functools.cached_property
    def clean(self) -> list[Clip]:
        path = self._one("slots.json")
        try:
            slots = dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: is no JSON object of recordings: {error}") from error
        if not (names := [name for name in slots if name.startswith(f"{self.split}/")]):
            raise InputError(f"{path}: lists no recording in {self.split}/")
        return [Clip(name, read_audio(self.folder / name, RATE), slots[name]) for name in names]

    def noisy(self, decibels: int, seed: int, talkers: Sequence[Clip] = ()) -> list[Clip]:
        """The ratio is between the energies of the loudest blocks. The sum peaks at a half.

        With `talkers`, the noise is three to eight of them at once.
        """
        rng, clips = np.random.default_rng([seed, decibels]), []
        voices = [talker.samples for talker in talkers]
        for clip in self.clean:
            count = len(clip.samples)
            noise = (
                crowd(rng, count, voices, int(rng.integers(3, 9)))
                if talkers
                else self._noise(rng, count)
            )
            clips.append(clip._replace(samples=mixed(clip.samples, noise, decibels)))
        return clips

    def noises(self, seed: int) -> list[Clip]:
        """Noise alone, at many levels: half of it as in `noisy`, and half synthetic."""
        rng, count = np.random.default_rng(seed), _NOISE_SECONDS * RATE
        sounds = [(self._noise, synthetic_noise)[n % 2](rng, count) for n in range(_NOISE_CLIPS)]
        levels = noises.log_uniform(rng, 0.01, 0.9, len(sounds))
        return [Clip(f"noise{n}", peaking(x, levels[n])) for n, x in enumerate(sounds)]

    def other_speech(self, corpora: list[str]) -> list[Clip]:
        """The same split of each corpus or, for want of it, its training speech."""
        clips = []
        for corpus in map(load_corpus, corpora):
            for each in corpus.split(self.split if self.split in corpus.splits else "train"):
                samples = read_audio(each.path, RATE, each.start, each.end, each.channel)
                clips.append(Clip(each.id, samples, None, " ".join(each.words).lower()))
        return clips

    @functools.cached_property
    def _recorded(self) -> np.ndarray:
        return read_audio(self._one("*.flac"), RATE)

    def _noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.split != "test":
            return synthetic_noise(rng, count)
        start = rng.integers(max(len(self._recorded) - count, 1))
        return np.resize(self._recorded[start : start + count], count)

    def _one(self, pattern: str) -> Path:
        if len(found := list(self.folder.glob(pattern))) != 1:
            raise InputError(
                f"{self.folder}: a folder of orders has one {pattern}, not {len(found)}"
            )
        return found[0]
