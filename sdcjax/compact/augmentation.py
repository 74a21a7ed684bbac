"""Speech as it might be heard in use: other voices, pauses, rooms, noises, microphones and levels.

All of it is done to the power in each mel filter and not to samples, so that every batch can be new
at a small share of the cost of training on it.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sdcjax.corpus import Example, noises
from sdcjax.corpus.noises import log_uniform
from sdcjax.estimation.data.chunks import Chunks
from sdcjax.estimation.passes.parallel import in_threads
from sdcjax.features import FrontEnd, _cepstra
from sdcjax.names import named
from sdcjax.progress import progress
from sdcjax.training.data import TrainingSet

Spectra = Float[np.ndarray, "frames chunks filters"]

_FINER = 3
"""Speech is kept in so many times the filters, from which those of any voice can be made."""
_CLIPS, _CLIP_SECONDS = 300, 4
_LOUDEST_FRAMES = 12
"""A signal-to-noise ratio compares the loudest run of so many frames of each."""
_TALKED_OVER = 0.3
"""In this share of the chunks one quieter talker is heard too, who counts as a pause."""
_BANDS = 0.12, 0.08, 0.8
"""The shares of chunks that are as narrow as a telephone, somewhat narrow, and whole."""
_FULL_SCALE = 2e11
"""About the `loudness` of speech that just does not clip."""


def fine_spectra(
    example: Example, front_end: FrontEnd, overload: float = 1.0
) -> Float[np.ndarray, "frames fine"]:
    """The power in narrow filters, at unit loudness, once the peak is clipped `overload` times."""
    fine = dataclasses.replace(front_end, num_filters=_FINER * (front_end.num_filters + 1) - 1)
    samples = example.samples
    if overload > 1:
        samples = (overload * samples / np.abs(samples).max()).clip(-1, 1)
    spectra = _spectra(samples, fine)[slice(None) if example.kept is None else example.kept]
    return (spectra / loudness(spectra)).astype(jnp.bfloat16)


def loudness(spectra: Float[np.ndarray, "frames *chunks filters"]) -> Float[np.ndarray, "*chunks"]:
    starts = np.arange(0, len(spectra), _LOUDEST_FRAMES)
    return np.add.reduceat(spectra.sum(axis=-1), starts).max(axis=0) / _LOUDEST_FRAMES + 1e-20


@named("Surroundings")
class Augmenter:
    """Draws chunks from the labelled speech of `data`, each with a voice and a place of its own.

    The examples must come from audio, through a live front end. The last ones are clipped, each by
    its factor among the `overloads`.
    """

    def __init__(self, data: TrainingSet, seed: int = 0, overloads: Sequence[float] = ()) -> None:
        self.data, self.seed, self.front_end = data, seed, data.recognizer.front_end
        self.overloads = overloads

    def __call__(self, step: int, shape: tuple[int, int], seed: int, stride: int) -> Chunks:
        """What `labelled.at_random` would give, as it might be heard."""
        if not hasattr(self, "speech"):
            self._prepare()
        rng, reach = np.random.default_rng([seed, step]), len(self.taps[-1]) // 2
        starts = rng.integers(len(self.speech), size=shape[0])
        rows = self._timing(rng, starts, shape[1] * stride + 2 * reach)
        speech = self.speech[rows.T].astype(np.float32) * (rows.T >= 0)[..., None]
        voiced = (speech.swapaxes(0, 1) @ self._voices(rng, len(rows))).swapaxes(0, 1)
        talked = _some(rng, (len(rows), 1), _TALKED_OVER)
        heard = self._microphone(rng, *self._room(rng, np.ascontiguousarray(voiced), talked))
        # An output serves its own frame and the next ones, so it learns the state of their middle.
        rows = rows[:, reach + stride // 2 : -reach : stride]
        states = np.where(rows >= 0, self.states[rows], self.pause)
        return Chunks(self._features(rng, *heard, stride, talked), states)

    def fingerprint(self) -> tuple:
        return self.data, self.seed, *self.overloads

    def _prepare(self) -> None:
        """Reads the audio, and makes the noises."""
        data, front_end = self.data, self.front_end
        used = [index for index, labels in enumerate(data.labels) if len(labels)]
        overloads = [1.0] * (len(data) - len(self.overloads)) + [*self.overloads]
        spectra = in_threads(
            lambda n: fine_spectra(data.examples[n], front_end, overloads[n]), used
        )
        speech = self.speech = np.concatenate(list(progress(spectra, "Spectra", len(used))))
        self.states, self.taps = np.concatenate(data.labels), _cepstra.delta_taps(front_end)
        self.silent = (data.recognizer.tree.state_phones[self.states] == 0) & (self.states >= 0)
        self.pause = np.bincount(self.states[self.silent], minlength=1).argmax().astype(np.int32)
        edges = np.log1p(np.array([front_end.low_hz, front_end.high_hz]) / 700)
        self.mels = np.linspace(edges[0], edges[1], speech.shape[1] + 2)
        self.hertz = 700 * np.expm1(self.mels[_FINER:-1:_FINER], dtype=np.float32)
        rng = np.random.default_rng(self.seed)
        self.white = self._record(rng, [noises.hiss], _CLIPS // 20, unit=False)
        self.flutter = self.white / self.white.mean(axis=0)
        self.steady = np.concatenate([self._record(rng, noises.STEADY), self._crowds(rng, 5, 15)])
        self.talkers = self._crowds(rng, 1, 1, 4 * _CLIPS)
        self.sudden = self._record(rng, noises.SUDDEN, 2 * _CLIPS)

    def _timing(self, rng: np.random.Generator, starts: np.ndarray, frames: int) -> np.ndarray:
        """Rows at a random pace. Some chunks stop in one of their pauses; some are all pause."""
        count, time = len(starts), np.arange(frames)
        paces = log_uniform(rng, 0.75, 1.2, (count, 1))

        def rows_at(time: np.ndarray) -> np.ndarray:
            return (starts[:, None] + (paces * time).astype(int)) % len(self.speech)

        silent = self.silent[rows_at(time)]
        stops = np.argmax(silent * rng.random(silent.shape), axis=1)[:, None]
        lengths = (
            rng.integers(frames // 2, size=count) * silent.any(axis=1) * _some(rng, count, 0.3)
        )
        waited = np.clip(time - stops, 0, lengths[:, None])
        absent = (np.diff(waited, prepend=0) > 0) | _some(rng, (count, 1), 0.05)
        return np.where(absent, -1, rows_at(time - waited))

    def _voices(
        self, rng: np.random.Generator, count: int
    ) -> Float[np.ndarray, "chunks fine filters"]:
        """Mel filters, moved as by a longer or shorter vocal tract and a little at random."""
        hertz = 700 * np.expm1(self.mels[1:-1])
        stretch = rng.uniform(-0.14, 0.14, (count, 1)) + 0.02 * _ripples(rng, count, len(hertz))
        moved = np.log1p(hertz * np.exp(stretch * (1 - (hertz / hertz[-1]) ** 3)) / 700)
        distances = (moved[..., None] - self.mels[_FINER:-1:_FINER]) / np.diff(self.mels[::_FINER])[
            0
        ]
        return np.maximum(1 - abs(distances), 0).astype(np.float32)

    def _room(
        self, rng: np.random.Generator, speech: Spectra, talked: np.ndarray
    ) -> tuple[Spectra, Spectra]:
        """The speech and the noise that reach a microphone. Where `talked`, somebody is behind."""
        frames, count, _ = speech.shape

        def noise(bank: np.ndarray, share: float, least: float, most: float) -> Spectra:
            sound = _stretches(rng, bank, frames, count) * self._colours(rng, count, 6, 3)
            level = _some(rng, count, share) * _power(-rng.uniform(least, most, count))
            return sound * (level / loudness(sound))[:, None]

        steady, sudden = noise(self.steady, 0.7, 8, 40), noise(self.sudden, 0.45, 2, 30)
        sudden += noise(self.talkers, 1, 12, 28) * talked
        speech = speech * self._colours(rng, count, 2.5, 1.2)
        echoes = self._echoes(rng, speech + sudden) * _stretches(rng, self.flutter, frames, count)
        return speech, steady + sudden + echoes

    def _echoes(self, rng: np.random.Generator, sound: Spectra) -> Spectra:
        """Reverberation: power that dies away by 60 dB in up to 0.9 s, and sooner in the treble."""
        count = sound.shape[1]
        seconds = rng.uniform(0.15, 0.9, (count, 1)) * (1 + self.hertz / 4000) ** -0.5
        kept = _power(-60 / seconds / self.front_end.frames_per_second)
        echoes = np.zeros_like(sound)
        for frame in range(1, len(sound)):
            echoes[frame] = kept * echoes[frame - 1] + sound[frame - 1]
        level = _some(rng, (count, 1), 0.35) * _power(rng.uniform(-18, 0, (count, 1)))
        return echoes * (level * (1 - kept))

    def _microphone(
        self, rng: np.random.Generator, speech: Spectra, noise: Spectra
    ) -> tuple[Spectra, Float[np.ndarray, "chunks filters"]]:
        """Their sum, in a random band and at a random level, and the gain of each filter."""
        frames, count, _ = speech.shape
        # Sounds interfere: the cosine between them varies half as much as the power of a hiss does.
        cosines = np.subtract(*(_stretches(rng, self.flutter, frames, count) for _ in range(2))) / 2
        sound = speech + noise + 2 * np.sqrt(speech * noise) * np.clip(cosines, -0.9, 0.9)
        low = log_uniform(rng, 20, 400, (count, 1))
        edges = rng.uniform(3400, 4000, (count, 1)), log_uniform(rng, 4000, 7500, (count, 1))
        high = np.choose(rng.choice(3, (count, 1), p=_BANDS), [*edges, np.inf])
        band = 1 / (1 + (low / self.hertz) ** 4) / (1 + (self.hertz / high) ** 60)
        gains = (_FULL_SCALE * band * _power(rng.uniform(-45, 0, (count, 1)))).astype(np.float32)
        rounding = _stretches(rng, self.white, frames, count) * _some(rng, (count, 1), 0.6) / 12
        return sound * gains + rounding, gains

    def _features(
        self,
        rng: np.random.Generator,
        spectra: Spectra,
        gains: np.ndarray,
        stride: int,
        talked: np.ndarray,
    ) -> np.ndarray:
        """The live front end, in the midst of a recording or, for some chunks, at its start."""
        front_end, (frames, count, filters) = self.front_end, spectra.shape
        cepstra = np.log(spectra + 1) @ _cepstra.cosine_transform(
            np.eye(filters), front_end
        ).astype(np.float32)
        reach = len(self.taps[-1]) // 2
        chosen = np.arange(reach, frames - reach, stride)
        parts = [cepstra[chosen]]
        for each in self.taps:
            near = enumerate(each.astype(np.float32), -(len(each) // 2))
            parts.append(sum(tap * cepstra[chosen + offset] for offset, tap in near))
        # Earlier speech, or an earlier bang, has left its peak. Only that shows a talker as quiet.
        deviation = np.where(talked, 3, 7)
        earlier = _power(rng.normal(-23, deviation)) * (_some(rng, (count, 1), 0.7) | talked)
        before = np.log1p(gains * earlier).sum(axis=1) / np.sqrt(filters)
        fall = front_end.level_decay * np.arange(frames, dtype=np.float32)[:, None]
        peaks = np.maximum(np.maximum.accumulate(cepstra[..., 0] + fall), before) - fall
        parts[0][..., 0] -= peaks[chosen]
        return np.concatenate(parts, axis=-1).swapaxes(0, 1)

    def _colours(
        self, rng: np.random.Generator, count: int, ripple: float, tilt: float
    ) -> np.ndarray:
        """Smooth gains. Their ripple deviates so many decibels, their tilt so many an octave."""
        slopes = rng.normal(0, tilt, (count, 1)) * np.log2((self.hertz + 200) / 1200)
        return _power(ripple * _ripples(rng, count, len(self.hertz)) + slopes)

    def _record(
        self,
        rng: np.random.Generator,
        kinds: Sequence[noises.Noise],
        clips: int = _CLIPS,
        unit: bool = True,
    ) -> np.ndarray:
        rate, found = self.front_end.sample_rate, []
        for clip in range(clips):
            sound = kinds[clip % len(kinds)](rng, _CLIP_SECONDS * rate, rate)
            spectra = _spectra(sound / 32768, self.front_end)
            if unit:
                # Without the tilt of pre-emphasis, a hiss is about as dark as most real noise.
                spectra *= (self.hertz + 200) ** -np.float32(rng.uniform(0, 3))
                spectra /= loudness(spectra)
            found.append(spectra)
        return np.concatenate(found)

    def _crowds(
        self, rng: np.random.Generator, least: int, most: int, clips: int = _CLIPS // 5
    ) -> np.ndarray:
        """Clips of so many talkers at once."""
        frames, found = round(_CLIP_SECONDS * self.front_end.frames_per_second), []
        for voice in self._voices(rng, clips):
            talkers = _stretches(rng, self.speech, frames, int(rng.integers(least, most + 1)))
            crowd = talkers.astype(np.float32).sum(axis=1) @ voice
            found.append(crowd / loudness(crowd))
        return np.concatenate(found)


def _spectra(samples: np.ndarray, front_end: FrontEnd) -> Float[np.ndarray, "frames filters"]:
    """In rows, or else `take` would copy the whole corpus for each stretch of it."""
    return np.ascontiguousarray(_cepstra.kaldi_spectra(_cepstra.scaled(samples), front_end)[0])


def _stretches(rng: np.random.Generator, bank: np.ndarray, frames: int, count: int) -> Spectra:
    return bank.take(
        np.arange(frames)[:, None] + rng.integers(len(bank), size=count), 0, mode="wrap"
    )


def _ripples(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    """Smooth random curves of about unit deviation."""
    orders = np.arange(1, 9)[:, None]
    waves = np.cos(np.pi * orders * np.linspace(0, 1, length)) / np.sqrt(orders)
    return 0.85 * rng.standard_normal((count, len(orders))) @ waves


def _some(rng: np.random.Generator, shape: int | tuple[int, ...], share: float) -> np.ndarray:
    return rng.random(shape) < share


def _power(decibels: np.ndarray | float) -> np.ndarray:
    return np.power(10, decibels / 10).astype(np.float32)
