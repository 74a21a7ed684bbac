"""Aligned speech cut into equal chunks, and the ways to make it sound like new speakers."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from sdcjax.errors import InputError
from sdcjax.estimation.labelled import Labels
from sdcjax.estimation.mmi import Chunks, StateBigram, state_bigram
from sdcjax.language.context import ContextTree

_MOST_FRAMES = 2**24
"""About 46 hours. Of more speech, evenly spread utterances are taken: they are held in memory."""
_ARCS_PADDED_TO = 1024
"""So that the denominators of similar alignments share one compilation."""


class AlignedSpeech:
    """Utterances end to end with their states. Frames of the garbage phone have the state -1.

    `speakers` are the directions of `compact.speaker_differences`, if they are to perturb it.
    """

    def __init__(
        self,
        load: Callable[[int], np.ndarray],
        labels: Labels,
        tree: ContextTree,
        speakers: np.ndarray | None = None,
    ) -> None:
        used = [index for index, states in enumerate(labels) if len(states)]
        used = used[:: 1 + sum(map(len, labels)) // _MOST_FRAMES]
        if not used:
            raise InputError("labels holds no frames")
        states = np.concatenate([labels[index] for index in used]).astype(np.int32)
        if not 0 <= states.min() <= states.max() < tree.num_states:
            raise InputError(f"labels must name states from 0 to {tree.num_states - 1}")
        self.features = np.concatenate([load(index) for index in used], dtype=np.float32)
        if len(self.features) != len(states):
            raise InputError(f"there are {len(self.features)} frames but {len(states)} labels")
        self.tree, self.speakers = tree, speakers
        self.states = np.where(tree.state_phones[states] == tree.garbage, np.int32(-1), states)

    def __len__(self) -> int:
        return len(self.states)

    @functools.cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's mean and deviation. A constant feature gets a deviation of one."""
        some = self.features[:: 1 + len(self) // 100_000].astype(float)
        mean, deviation = some.mean(axis=0), some.std(axis=0)
        deviation = np.where(deviation > 1e-6 * abs(mean), deviation, 1)
        return mean.astype(np.float32), deviation.astype(np.float32)

    def bigram(self, power: float = 1.0, stride: int = 1) -> StateBigram:
        """The denominator of MMI on every `stride`-th frame."""
        bigram = state_bigram([self.states[::stride]], self.tree.num_states, power=power)
        extra = (0, -len(bigram.sources) % _ARCS_PADDED_TO)
        sources, targets = (np.pad(end, extra, "edge") for end in bigram[:2])
        probabilities = np.pad(bigram.probabilities, extra)
        return StateBigram._make((sources, targets, probabilities, *bigram[3:]))

    def steps(self, shape: tuple[int, int], stride: int = 1) -> int:
        """How many batches of `shape` it takes to pass over the speech once."""
        return -(-len(self) // (shape[0] * shape[1] * stride))

    def batch(
        self, step: int, shape: tuple[int, int], seed: int, speed: float = 0, stride: int = 1
    ) -> Chunks:
        """The `[chunks, frames]` of one step. Each pass cuts and shuffles the speech anew.

        A chunk takes every `stride`-th frame, faster or slower by a share of up to `speed`.
        """
        steps, (chunks, frames) = self.steps(shape, stride), shape
        epoch, place = divmod(step, steps)
        rng = np.random.default_rng([seed, epoch])
        order = rng.permutation(steps * chunks).reshape(steps, chunks, 1)
        starts = rng.integers(len(self)) + order[place] * frames * stride
        paces = stride * np.random.default_rng([seed, 1, step]).uniform(-speed, speed, (chunks, 1))
        rows = (starts + np.rint((stride + paces) * np.arange(frames)[None]).astype(int)) % len(
            self
        )
        return Chunks(self.features[rows], self.states[rows])

    def in_order(self, shape: tuple[int, int]) -> Iterator[Chunks]:
        """Every frame once, in batches of `shape`."""
        for rows in np.arange(self.steps(shape) * shape[0] * shape[1]).reshape(-1, *shape):
            states = np.where(rows < len(self), self.states[rows % len(self)], np.int32(-1))
            yield Chunks(self.features[rows % len(self)], states)

    def directions(
        self, shift: float, scale: float, speakers: float
    ) -> Float[np.ndarray, "directions features features+1"]:
        """For `mmi.perturb`: each feature moves by `shift` deviations and stretches by `scale`.

        On top of that, a voice differs by `speakers` times as much as the training speakers do.
        """
        mean, deviation = self.moments
        each = np.arange(len(mean))
        table = np.zeros((2, len(mean), len(mean), len(mean) + 1), np.float32)
        table[0, each, each, -1] = shift * deviation
        table[1, each, each, each], table[1, each, each, -1] = scale, -scale * mean
        others = [] if self.speakers is None else [speakers * self.speakers]
        return np.concatenate([*table, *others])
