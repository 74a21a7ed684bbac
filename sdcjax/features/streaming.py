"""Features from samples that arrive in pieces, in constant memory.

A stream is a chain of stages. Each takes the rows that are new, and whether they are the last, and
gives the rows that are now certain. No stage's arithmetic depends on how many rows come at once.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Real

from sdcjax.errors import InputError
from sdcjax.features import _cepstra, pauses
from sdcjax.features._cepstra import row_by_row
from sdcjax.features._settings import FrontEnd
from sdcjax.features.network import SPACING, LiveNetwork, Network

MEAN_FRAMES = 600
"""The running mean forgets with this time constant."""
PAUSE_FRAMES = 30
"""It counts only so many frames of each pause, as an utterance's own mean does."""
SPEECH_RISE, FLOOR_DRIFT = 2.0, 0.005
"""Speech is so many nats above the quietest recent frame, whose level drifts up at every frame."""

_Stage = Callable[[np.ndarray, bool], np.ndarray]


class FeatureStream:
    """What a model sees of one recording, frame by frame as its samples arrive.

    The arguments are the fields of a `Recognizer`. The frames are the same, bit for bit, however
    the samples are cut, and equal `observe(compute_features(samples))` but for rounding.

    The exception is a front end that subtracts the utterance's mean, which a stream cannot know.
    It subtracts a running mean instead, at some cost in accuracy.

    Attributes:
        look_ahead: The most frames that must follow a frame before it is given.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        network: Network | None = None,
        transform: Float[np.ndarray, "observed inputs+1"] | None = None,
        splice: int = 0,
    ) -> None:
        if front_end.kind == "precomputed":
            raise InputError("this model takes ready-made features; it cannot listen to audio")
        self._cepstra, self._ended, self._wide = _Cepstra(front_end), False, False
        self._stages: list[_Stage] = [deltas := _deltas(front_end)]
        self.look_ahead, self._width = deltas.after, front_end.dimension
        if front_end.live:
            self._stages.append(_Level(front_end))
        if network is not None:
            self._stages.append(learnt := _Learnt(network))
            self.look_ahead, self._width = self.look_ahead + learnt.after, network.outputs
        if transform is not None:
            self._stages.append(_affine(np.asarray(transform, np.float32), splice))
            self.look_ahead, self._width = self.look_ahead + splice, len(transform)

    def feed(self, samples: Real[np.ndarray, " samples"]) -> Float[np.ndarray, "frames observed"]:
        """The frames that these samples complete. They are scaled as for `compute_features`."""
        self._wide = self._wide or _cepstra.is_wide(samples)
        return self._advance(_cepstra.scaled(samples, self._wide), last=False)

    def finish(self) -> Float[np.ndarray, "frames observed"]:
        """The frames that were waiting for more. A new recording needs a new stream."""
        return self._advance(np.zeros(0, np.float32), last=True)

    def _advance(self, samples: np.ndarray, last: bool) -> np.ndarray:
        if self._ended:
            raise InputError("this stream is finished; start another for more audio")
        self._ended, rows = last, self._cepstra(samples, last)
        if not (len(rows) or last):
            return np.zeros((0, self._width), np.float32)
        for stage in self._stages:
            rows = stage(rows, last)
        return rows


class _Cepstra:
    """From samples to static cepstra, less their running mean if the front end takes one."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end, self.waiting = front_end, np.zeros(0, np.float32)
        self.start, self.previous, self.begun = 0, 0.0, False
        self.dither, self.gains = np.random.default_rng(0), _cepstra.NoiseSuppression()
        self.mean = _RunningMean(front_end)

    def __call__(self, samples: np.ndarray, last: bool) -> np.ndarray:
        front_end, sphinx = self.front_end, self.front_end.kind == "sphinx"
        if sphinx and len(samples):
            before, self.previous = self.previous, samples[-1]
            samples = _cepstra.emphasise(samples, front_end, before)
        if sphinx and last and self.begun:
            samples = np.zeros(front_end.shift)
        samples = np.concatenate([self.waiting, samples])
        # Where frames leave gaps between them, the next may start beyond what has arrived.
        skipped = min(self.start, len(samples))
        samples, self.start = samples[skipped:], self.start - skipped
        if len(samples) < front_end.window_length:
            self.waiting = samples
            return np.zeros((0, front_end.dimension // 3))
        if sphinx:
            cepstra = _cepstra.emphasised_cepstra(samples, front_end, self.gains)
            audible = cepstra[:, 0] >= 0
        else:
            cepstra, audible = _cepstra.kaldi_cepstra(samples, front_end, self.dither)
        used = len(cepstra) * front_end.shift
        self.waiting, self.start = samples[used:].copy(), max(used - len(samples), 0)
        self.begun = True
        return self.mean(cepstra, audible) if front_end.subtract_mean else cepstra


class _RunningMean:
    def __init__(self, front_end: FrontEnd) -> None:
        self.mean, self.count = np.zeros(front_end.dimension // 3), 0
        self.front_end, self.floor, self.quiet = front_end, np.inf, 0

    def __call__(self, cepstra: np.ndarray, audible: np.ndarray) -> np.ndarray:
        means = np.empty(cepstra.shape)
        for frame, level in enumerate(pauses.levels(cepstra, self.front_end)):
            if audible[frame]:
                self.floor = min(level, self.floor + FLOOR_DRIFT)
                self.quiet = 0 if level > self.floor + SPEECH_RISE else self.quiet + 1
                if self.quiet <= PAUSE_FRAMES:
                    self.count = min(self.count + 1, MEAN_FRAMES)
                    self.mean += (cepstra[frame] - self.mean) / self.count
            means[frame] = self.mean
        return cepstra - means


class _Window:
    """Applies `function` to each row's neighbours: a list of arrays, from `before` to `after`.

    Beyond the ends of the recording, rows are zero or, with `repeat`, the first and the last.
    """

    def __init__(
        self, function: Callable[[list], np.ndarray], before: int, after: int, repeat: bool
    ) -> None:
        self.function, self.before, self.after, self.repeat = function, before, after, repeat
        self.kept: np.ndarray | None = None

    def __call__(self, rows: np.ndarray, last: bool) -> np.ndarray:
        if self.kept is None and len(rows):
            self.kept = np.repeat(self.repeat * rows[:1], self.before, axis=0)
        if self.kept is not None:
            rows = np.concatenate([self.kept, rows])
        if last:
            rows = np.concatenate([rows, np.repeat(self.repeat * rows[-1:], self.after, axis=0)])
        span = self.before + self.after
        ready = max(len(rows) - span, 0)
        if self.kept is not None:
            self.kept = rows[ready:].copy()
        return self.function([rows[n : n + ready] for n in range(span + 1)])


def _deltas(front_end: FrontEnd) -> _Window:
    filters = [np.ones(1), *_cepstra.delta_taps(front_end)]
    reach = len(filters[-1]) // 2

    def apply(near: list[np.ndarray]) -> np.ndarray:
        parts = [_weighted(taps, near[reach - len(taps) // 2 :]) for taps in filters]
        return np.concatenate(parts, axis=1, dtype=np.float32)

    return _Window(apply, reach, reach, repeat=True)


def _weighted(taps: np.ndarray, near: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add, map(np.multiply, taps, near))


class _Level:
    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end, self.peak = front_end, -np.inf

    def __call__(self, features: np.ndarray, last: bool) -> np.ndarray:
        if len(features):
            peaks = _cepstra.peaks(features[:, 0], self.front_end, self.peak)
            features[:, 0], self.peak = features[:, 0] - peaks, peaks[-1]
        return features


class _Learnt:
    """A network, with a window for each block."""

    def __init__(self, network: Network) -> None:
        self.network = jax.tree.map(np.asarray, network)
        self.hold = SPACING if isinstance(network, LiveNetwork) else 1
        self.blocks = [self._block(index) for index in range(len(network.mixers))]
        self.after = self.hold * sum(block.after for block in self.blocks)
        self.taken = self.given = 0

    def _block(self, index: int) -> _Window:
        network, spacing = self.network, SPACING // self.hold
        before, after = (spacing * taps for taps in network.reach(index))

        def apply(near: list[np.ndarray]) -> np.ndarray:
            filtered = _weighted(network.filters[index], near[::spacing])
            mixed = row_by_row(filtered, network.mixers[index]) + network.biases[index]
            return near[before] + np.maximum(mixed, 0)

        return _Window(apply, before, after, repeat=False)

    def __call__(self, features: np.ndarray, last: bool) -> np.ndarray:
        network, chosen = self.network, features[-self.taken % self.hold :: self.hold]
        self.taken += len(features)
        if not (len(chosen) or last):
            return np.zeros((0, network.outputs), np.float32)
        hidden = row_by_row((chosen - network.centre) / network.spread, network.first)
        for block in self.blocks:
            hidden = block(hidden, last)
        outputs = row_by_row(hidden, network.last).repeat(self.hold, axis=0)
        outputs = outputs[: self.taken - self.given]
        self.given += len(outputs)
        return outputs


def _affine(transform: np.ndarray, splice: int) -> _Window:
    each = (transform.shape[1] - 1) // (2 * splice + 1)
    matrix = np.ascontiguousarray(transform[:, :-1].T)

    def apply(near: list[np.ndarray]) -> np.ndarray:
        return row_by_row(np.hstack([rows[:, :each] for rows in near]), matrix) + transform[:, -1]

    return _Window(apply, splice, splice, repeat=True)
