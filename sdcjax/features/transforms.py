"""Linear transforms of features, learnt from frames whose classes are known: LDA and MLLT.

An affine transform is a matrix whose last column is the offset.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from sdcjax.errors import InputError

Affine = Float[np.ndarray, "outputs inputs+1"]

_RIDGE = 1e-6
"""This share of the total variance is added within classes, for features that never vary there."""
_MLLT_PRIOR_FRAMES = 10.0
"""Frames of the average covariance that each class gets, so that a small one is not singular."""
_ROUNDING = 0.25
"""Rounding may change a feature by this share of its deviation within classes."""
_ONE_THREAD = 2**18
"""OpenBLAS spreads a larger product over threads. They then spin, and halve the speed of ours."""


class ClassMoments(NamedTuple):
    """Σ 1, Σ x and Σ x xᵀ over the frames of each class."""

    counts: Float[np.ndarray, " classes"]
    first: Float[np.ndarray, "classes features"]
    second: Float[np.ndarray, "classes features features"]

    def transformed(self, transform: Affine) -> "ClassMoments":
        """The moments that the transformed frames would give."""
        matrix, offset = transform[:, :-1], transform[:, -1]
        first = self.first @ matrix.T
        shifted = first + self.counts[:, None] * offset
        cross = first[:, :, None] * offset + offset[:, None] * shifted[:, None]
        return ClassMoments(self.counts, shifted, matrix @ self.second @ matrix.T + cross)


def class_moments(
    frames: Iterable[tuple[Float[np.ndarray, "frames features"], Int[np.ndarray, " frames"]]],
    num_classes: int,
) -> ClassMoments:
    """Sums over pairs of features and their classes. A few long pairs are quickest."""
    moments = None
    for features, classes in frames:
        if len(features) != len(classes) or not np.all((classes >= 0) & (classes < num_classes)):
            raise InputError(f"every frame needs a class from 0 to {num_classes - 1}")
        width = features.shape[1]
        moments = moments or ClassMoments(
            *(np.zeros((num_classes, *[width] * n)) for n in range(3))
        )
        order = np.argsort(classes, kind="stable")
        seen, starts = np.unique(classes[order], return_index=True)
        for label, rows in zip(seen, np.split(order, starts[1:]), strict=False):
            x = features[rows].astype(np.float64)
            for total, part in zip(moments, (len(x), x.sum(axis=0), x.T @ x), strict=True):
                total[label] += part
    if moments is None or not moments.counts.any():
        raise InputError("there are no frames to estimate a transform from")
    return moments


def lda(moments: ClassMoments, dimension: int) -> Affine:
    """The `dimension` directions that best separate the classes, best first.

    The result is centred, and has unit covariance within classes.
    """
    if not 1 <= dimension <= moments.first.shape[1]:
        raise InputError(f"LDA can keep 1 to {moments.first.shape[1]} features, not {dimension}")
    frames = moments.counts.sum()
    mean = moments.first.sum(axis=0) / frames
    total = moments.second.sum(axis=0) / frames - np.outer(mean, mean)
    within = _scatter(moments).sum(axis=0) / frames
    ridge = _RIDGE * np.diag(np.diag(total) + _RIDGE)
    matrix = scipy.linalg.eigh(total - within, within + ridge)[1].T[::-1][:dimension]
    return np.column_stack([matrix, -matrix @ mean])


def mllt(moments: ClassMoments, iterations: int = 40) -> Affine:
    """The square transform under which diagonal Gaussians, one a class, fit best.

    This is the row-by-row update of Gales, "Semi-tied covariance matrices for hidden Markov models"
    (1999). No iteration lowers the likelihood. Rows are scaled to unit variance within classes.
    """
    counts, scatter = moments.counts, _scatter(moments)
    within = scatter.sum(axis=0) / counts.sum()
    within += _RIDGE * np.diag(np.diag(within) + _RIDGE)
    covariances = scatter + _MLLT_PRIOR_FRAMES * within
    covariances /= (counts + _MLLT_PRIOR_FRAMES)[:, None, None]
    matrix = np.eye(len(within))
    for _ in range(iterations):
        variances = np.sum((matrix @ covariances) * matrix, axis=-1)
        for row, gram in enumerate(np.tensordot(counts / variances.T, covariances, 1)):
            direction = np.linalg.solve(gram, np.linalg.inv(matrix)[:, row])
            matrix[row] = direction / np.sqrt(direction @ within @ direction)
    return np.column_stack([matrix, np.zeros(len(matrix))])


def splice(
    features: Float[np.ndarray, "frames features"], context: int
) -> Float[np.ndarray, "frames spliced"]:
    """Each frame with `context` frames on either side. The first and last frames repeat."""
    offsets = np.arange(-context, context + 1)
    frames = np.clip(np.arange(len(features))[:, None] + offsets, 0, len(features) - 1)
    return features[frames].reshape(len(features), len(offsets) * features.shape[1])


def apply_affine(
    transform: Affine, features: Float[np.ndarray, "frames inputs"]
) -> Float[np.ndarray, "frames outputs"]:
    """The transformed features, in float32."""
    transform = np.asarray(transform, np.float32)
    features, matrix = np.asarray(features, np.float32), np.ascontiguousarray(transform[:, :-1].T)
    rows = max(_ONE_THREAD // max(matrix.size, 1), 1)
    whole = len(features) // rows * rows
    blocks = features[:whole].reshape(-1, rows, len(matrix)) @ matrix
    return np.concatenate([*blocks, features[whole:] @ matrix]) + transform[:, -1]


def compose(outer: Affine, inner: Affine | None) -> Affine:
    """The transform that applies `inner`, if there is one, and then `outer`."""
    if inner is None:
        return outer
    return outer @ np.vstack([inner, np.eye(inner.shape[1])[-1]])


def narrowest(transform: Affine) -> np.ndarray:
    """`transform` as it is stored: in the first of int8, float16 and float32 that holds it."""
    single = np.asarray(transform, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        narrow: list[np.ndarray] = [single.astype(np.int8), single.astype(np.float16)]
    return next((each for each in narrow if np.array_equal(each, single)), single)


def in_whole_numbers(transform: Affine, moments: ClassMoments) -> Affine:
    """`transform`, each row scaled and rounded to take one byte a value if that does no harm.

    Gaussians fitted afterwards mind neither the scale of a feature nor a small offset. `moments`
    are those of the inputs. Where their units differ too much, the result is float16 or float32.
    """
    frames = moments.counts.sum()
    mean = np.append(moments.first.sum(axis=0) / frames, [1])
    within = _scatter(moments).sum(axis=0) / frames

    def spread(rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.sum(rows[:, :-1] @ within * rows[:, :-1], axis=1), 0))

    largest = np.abs(transform[:, :-1]).max(axis=1, keepdims=True)
    scaled = 127 * transform / np.where(largest > 0, largest, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        half = transform.astype(np.float16)
        for exact, rounded in (scaled, np.rint(scaled).clip(-127, 127)), (transform, half):
            error, room = rounded - exact, spread(exact)
            if np.all((spread(error) <= _ROUNDING * room) & (np.abs(error @ mean) <= 3 * room)):
                return rounded.astype(np.float32)
    return transform.astype(np.float32)


def _scatter(moments: ClassMoments) -> Float[np.ndarray, "classes features features"]:
    means = moments.first / np.maximum(moments.counts, 1e-10)[:, None]
    return moments.second - means[:, :, None] * moments.first[:, None]
