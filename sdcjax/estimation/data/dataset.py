"""The one value that holds training data, and from which every kind of batch is drawn."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from sdcjax.errors import InputError
from sdcjax.estimation.data.batches import Batch, checked_with_graphs
from sdcjax.estimation.data.checks import checked_features
from sdcjax.estimation.data.chunks import Chunks, Labels, in_order
from sdcjax.estimation.data.layout import ACCELERATED, PRUNED, UNPRUNED, Batching, Layout
from sdcjax.hmm import Graph

logger = logging.getLogger(__name__)

T = TypeVar("T")

_KEPT_FRAMES = 2**18
"""The windows of so many frames stay in memory from pass to pass."""
_MOST_JOINED_FRAMES = 2**24
"""About 46 hours of speech, or 2.6 GB."""
_SAMPLE_UTTERANCES = 200


class Lazy(Sequence[T]):
    """The sequence `function(0)` to `function(length - 1)`. Each is computed when it is read."""

    def __init__(self, function: Callable[[int], T], length: int) -> None:
        self.function, self.indices = function, range(length)

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.indices[index]
        return [*map(self.function, chosen)] if isinstance(chosen, range) else self.function(chosen)


class Batches(Lazy[Batch]):
    """Batches that are padded as they are read. `members[i]` lists the utterances in batch `i`."""

    def __init__(self, layout: Layout, arrays: Sequence[np.ndarray]) -> None:
        super().__init__(functools.partial(layout.batch, arrays), len(layout.members))
        self.members = layout.members


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Utterances with their features and, where known, their graphs and labels.

    It never changes: `take` and `labelled` give new values. Baum-Welch and alignment read `batches`
    of whole utterances, which need the graphs. EM on an alignment reads `windows` and gradient
    training cuts up `joined`; those need the labels. `make_dataset` makes one from arrays, and
    `TrainingSet` from transcribed speech.
    """

    arrays: Sequence[Float[np.ndarray, "frames features"]]
    """A list, or any sequence that loads on demand."""
    lengths: Int[np.ndarray, " utterances"]
    graphs: Sequence[Graph] = ()
    labels: Labels = ()
    num_states: int = 0
    """That the labels name."""
    mesh: Mesh | None = None
    """The devices over which a pass is spread."""

    _EACH_UTTERANCE: ClassVar[tuple[str, ...]] = "arrays", "graphs", "labels"

    def __len__(self) -> int:
        return len(self.lengths)

    def features(self, index: int) -> Float[np.ndarray, "frames features"]:
        """What a model sees of one utterance."""
        return self.arrays[index]

    def name(self, index: int) -> str:
        """What a message calls one utterance."""
        return f"utterance {index}"

    def take(self, utterances: Iterable[int]) -> Self:
        """Some of the utterances, in batches of the shapes that are already compiled."""
        chosen = tuple(map(int, utterances))
        parts = {name: _picked(getattr(self, name), chosen) for name in self._EACH_UTTERANCE}
        layouts = {batching: layout.take(chosen) for batching, layout in self._layouts.items()}
        return self._with(**parts, lengths=self.lengths[list(chosen)], _layouts=layouts)

    def labelled(self, labels: Labels, num_states: int | None = None) -> Self:
        """With a state for each frame, or -1. An utterance whose entry is empty has no labels."""
        if len(labels) != len(self):
            raise InputError(f"labels has {len(labels)} entries for {len(self)} utterances")
        labels = [np.asarray(states, np.int32) for states in labels]
        highest = max((int(states.max()) for states in labels if len(states)), default=0)
        num_states = num_states or self.num_states or highest + 1
        for index, (states, frames) in enumerate(zip(labels, self.lengths, strict=True)):
            if states.shape not in ((0,), (frames,)):
                raise InputError(f"{self.name(index)} has {frames} frames but {len(states)} labels")
        if highest >= num_states or any(states.min(initial=0) < -1 for states in labels):
            raise InputError(f"labels must name states from 0 to {num_states - 1}")
        return self._with(labels=labels, num_states=num_states)

    def remembered(self) -> Self:
        """The same data, with each utterance's features kept once they have been read."""
        return self._with(arrays=Lazy(functools.cache(self.arrays.__getitem__), len(self)))

    @property
    def batches(self) -> Batches:
        """Whole utterances with their graphs, padded to a few shapes."""
        return self.batched(UNPRUNED)

    def batched(self, batching: Batching) -> Batches:
        """`batches`, or the fewer and larger ones that suit another kind of pass."""
        if len(self.graphs) != len(self):
            raise InputError("this needs a graph for each utterance, and the data has none")
        return Batches(self._layouts[batching], self.arrays)

    def windows(self, size: int) -> Iterable[Chunks]:
        """Every labelled frame once, in rows of `size` frames."""
        windows = in_order(self.arrays, self.labels, (size,))
        if self.frames > _KEPT_FRAMES:
            return windows
        if size not in self._windows:
            self._windows[size] = list(windows)
        return self._windows[size]

    @functools.cached_property
    def joined(self) -> Chunks:
        """The labelled utterances end to end, in memory, for `labelled.at_random`."""
        used = self.labelled_utterances()
        if (spacing := 1 + self.frames // _MOST_JOINED_FRAMES) > 1:
            logger.warning(
                "Gradient training holds its frames in memory, at most %d of them. Of these %d, "
                "it takes one utterance in %d.",
                *(_MOST_JOINED_FRAMES, self.frames, spacing),
            )
        features = np.concatenate([self.arrays[i] for i in used[::spacing]], dtype=np.float32)
        return Chunks(features, np.concatenate([self.labels[i] for i in used[::spacing]]))

    @property
    def frames(self) -> int:
        """Of the utterances that have labels."""
        return sum(map(len, self.labels))

    @functools.cached_property
    def counts(self) -> Int[np.ndarray, " states"]:
        """Each state's frames."""
        return self._count(self.labels)

    @property
    def log_priors(self) -> np.ndarray:
        """Of each state, from its labelled frames and one more."""
        counts = self.counts + 1
        return np.log(counts / counts.sum(), dtype=np.float32)

    @functools.cached_property
    def stays(self) -> Float[np.ndarray, " states"]:
        """Each state's frames that follow a frame of the same state."""
        return self._count(states[1:][np.diff(states) == 0] for states in self.labels).astype(float)

    @functools.cached_property
    def moments(self) -> tuple[Float[np.ndarray, " features"], Float[np.ndarray, " features"]]:
        """The mean and variance of a sample of the utterances; of those with labels, if any."""
        used = self.labelled_utterances() if self.frames else range(len(self))
        sample = used[:: max(1, len(used) // _SAMPLE_UTTERANCES)]
        frames = np.concatenate([self.arrays[index] for index in sample])
        return frames.mean(axis=0, dtype=float), frames.var(axis=0, dtype=float)

    def fingerprint(self) -> tuple:
        """What a `Journal` tells this data from other data by."""
        return self.arrays, self.graphs, self.labels, self.num_states

    @functools.cached_property
    def _layouts(self) -> dict[Batching, Layout]:
        kinds = UNPRUNED, PRUNED, ACCELERATED
        return {batching: Layout(self.lengths, self.graphs, batching) for batching in kinds}

    @functools.cached_property
    def _windows(self) -> dict[int, list[Chunks]]:
        return {}

    def labelled_utterances(self) -> Sequence[int]:
        """Those that have labels. It is an `InputError` if none has."""
        if not (used := [index for index, states in enumerate(self.labels) if len(states)]):
            raise InputError("labels holds no frames")
        return used

    def _count(self, labels: Iterable[np.ndarray]) -> np.ndarray:
        states = np.concatenate([np.zeros(0, np.int32), *labels])
        return np.bincount(states + 1, minlength=self.num_states + 1)[1:]

    def _with(self, **changes: Any) -> Self:
        """A copy without what was cached, but for the layouts while the graphs stay."""
        kept = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        new = object.__new__(type(self))
        layouts = {} if "graphs" in changes else {"_layouts": self._layouts}
        vars(new).update(kept | layouts | changes)
        return new


def make_dataset(
    features: Sequence[ArrayLike],
    graphs: Sequence[Graph] | None = None,
    labels: Labels | None = None,
    num_states: int | None = None,
) -> Dataset:
    """Checked arrays `[frames, features]`, each with its graph, its labels, or both."""
    arrays = checked_features(features) if graphs is None else checked_with_graphs(features, graphs)
    data = Dataset(arrays, np.array([len(array) for array in arrays]), graphs or ())
    return data if labels is None else data.labelled(labels, num_states)


def make_batches(features: Sequence[ArrayLike], graphs: Sequence[Graph]) -> Batches:
    """The utterances in batches of a few shapes, where one `make_batch` would be mostly padding."""
    return make_dataset(features, graphs).batches


def _picked(items: Sequence[T], chosen: Sequence[int]) -> Sequence[T]:
    if isinstance(items, list | tuple):
        return [items[index] for index in chosen] if items else ()
    return Lazy(lambda index: items[chosen[index]], len(chosen))
