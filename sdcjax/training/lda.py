"""Features that tell the states of an alignment apart: LDA, then MLLT."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from sdcjax.features import transforms
from sdcjax.names import named
from sdcjax.recognition import Recognizer
from sdcjax.training.data import TrainingSet

_UTTERANCES_AT_ONCE = 128


@named("lda:with_lda")
def with_lda(data: TrainingSet, splice: int = 4, width: int | None = None) -> Recognizer:
    """The recogniser of `data` with a transform for its labels. `data.under` it gives the features.

    LDA reads the static features of `splice` frames on either side, in place of Δ and ΔΔ.
    Ready-made features have no known static part, so they go a frame at a time. It keeps `width`
    features, by default as many as there were.
    """
    recognizer, labels = data.recognizer, data.labels
    given = recognizer.front_end.dimension
    splice = 0 if recognizer.front_end.kind == "precomputed" else splice
    used = np.flatnonzero([len(states) for states in labels])

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(used), _UTTERANCES_AT_ONCE):
            part = used[start : start + _UTTERANCES_AT_ONCE]
            inputs = (data.examples[i].features[:, : given // 3 if splice else given] for i in part)
            spliced = [transforms.splice(features, splice) for features in inputs]
            yield np.concatenate(spliced), np.concatenate([labels[i] for i in part])

    moments = transforms.class_moments(pairs(), recognizer.tree.num_states)
    transform = transforms.lda(moments, width or given)
    transform = transforms.compose(transforms.mllt(moments.transformed(transform)), transform)
    # Rounded before any Gaussian is fitted, the transform takes a quarter of the room.
    transform = transforms.in_whole_numbers(transform, moments)
    return dataclasses.replace(recognizer, transform=transform, splice=splice)
