"""A caller's sequences as plain arrays, or the reason why they would give a wrong result."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from sdcjax.emissions.stats import resolution
from sdcjax.errors import InputError

logger = logging.getLogger(__name__)

_SAMPLE = 4096
"""About this many frames show how a feature is spread."""
_WILD = 30
"""A value is wild at this many times the range of the middle 80%: 77 deviations of a Gaussian."""


def checked_features(
    features: Iterable[ArrayLike], columns: Sequence[str] | None = None
) -> list[np.ndarray]:
    """Finite arrays `[frames, features]` of one width and one type of float.

    A table's columns are put in the order of `columns`, or else in that of the first table.
    """
    tables = listed(features)
    columns = columns or first_columns(tables)
    given = [_numbers(table, f"features[{i}]", columns) for i, table in enumerate(tables)]
    for index, array in enumerate(given):
        if array.shape[1] != given[0].shape[1]:
            raise InputError(
                f"features[{index}] has shape {array.shape} and features[0] {given[0].shape}: "
                "every utterance must have the same number of features"
            )
    dtype = np.result_type(*{float_type(array) for array in given})
    largest = np.sqrt(np.finfo(dtype).max) / 10
    for index, array in enumerate(given):
        if array.size and not max(float(array.max()), -float(array.min())) < largest:
            frame, feature = np.argwhere(~(abs(array.astype(float)) < largest))[0]
            value = array[frame, feature]
            fault = f"values too large for {dtype} to square"
            fault = fault if np.isfinite(value) else "NaN or infinite values"
            raise InputError(
                f"features[{index}] holds {fault}: feature {feature} of frame {frame} is {value:g}"
            )
    _refuse_tiny(sample := _sample(given), dtype)
    _warn_of_rounding(sample, dtype)
    return [np.asarray(array, dtype) for array in given]


def listed(features: Iterable[ArrayLike]) -> list[Any]:
    """The sequences in a list. One sequence on its own is not mistaken for a list of its rows."""
    if isinstance(features, Mapping):
        raise InputError("features is a mapping: give the list of its values")
    if len(shape := getattr(features, "shape", ())) == 2:
        raise InputError(
            f"features has shape {shape}, but must be a list of arrays [frames, features]. Put a "
            "single one in a list, or cut joined ones apart: np.split(x, np.cumsum(lengths)[:-1])"
        )
    if not (tables := list(features)):
        raise InputError("features is empty: give at least one utterance")
    return tables


def first_columns(tables: Sequence[Any]) -> tuple[str, ...] | None:
    """The names of the columns of the first sequence that has any."""
    return next(filter(None, map(_columns, tables)), None)


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    """A JAX key, given one or a seed."""
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def float_type(array: np.ndarray) -> np.dtype:
    """float32, unless that would round the array and JAX is set to keep float64."""
    wide = array.itemsize > (2 if array.dtype.kind in "iu" else 4)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def warn_of_wild_frames(arrays: Sequence[np.ndarray]) -> None:
    """Names the frame that lies farthest from all others, if a fit would spend a Gaussian on it."""
    if not (sample := _sample(arrays)).size:
        return
    low, middle, high = np.quantile(sample, [0.1, 0.5, 0.9], axis=0)
    limit = np.where(high > low, _WILD * (high - low), np.inf)
    found = [
        (abs(x[frame, feature] - middle[feature]) / limit[feature], index, frame, feature)
        for index, x in enumerate(arrays)
        for frame, feature in np.argwhere(abs(x - middle) > limit)
    ]
    if found:
        _, index, frame, feature = max(found)
        logger.warning(
            "Frame %d of sequence %d is an outlier: feature %d is %.6g there, and mostly from %.3g "
            "to %.3g. Such wild frames (%d in all) take a state or a component for themselves. "
            "If they are faults or mark missing values, cut them out.",
            *(frame, index, feature, arrays[index][frame, feature], low[feature], high[feature]),
            len({place[1:3] for place in found}),
        )


def _columns(table: Any) -> tuple[str, ...]:
    """The names in a table of pandas, Polars or Arrow."""
    names = next((name for name in ("column_names", "columns") if hasattr(type(table), name)), None)
    return tuple(map(str, getattr(table, names))) if names else ()


def _numbers(table: Any, name: str, columns: Sequence[str] | None) -> np.ndarray:
    try:
        masked = np.ma.asarray(table) if isinstance(table, list | tuple) else table
        array = np.asarray(masked)
        if array.dtype.kind in "OSU":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind in "cmM" or array.dtype.names:
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != 2:
        raise InputError(
            f"{name} has shape {array.shape}; every utterance must be [frames, features], also "
            "if it has one feature. Put a single one in a list"
        )
    if isinstance(masked, np.ma.MaskedArray) and np.ma.is_masked(masked):
        raise InputError(
            f"{name} has masked values, first in frame {np.argwhere(masked.mask)[0, 0]}, and a "
            "model has no missing values. Fill them in, or cut the sequence at those frames"
        )
    own = _columns(table)
    if not own or not columns or own == tuple(columns):
        return array
    if sorted(own) == sorted(set(columns)):
        return array[:, [own.index(column) for column in columns]]
    if not set(own).isdisjoint(columns):
        raise InputError(f"{name} has the columns {list(own)}, but needs {list(columns)}")
    logger.warning("The columns %s of %s are taken to be %s.", list(own), name, list(columns))
    return array


def _sample(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Frames from all over `arrays`, in float64. No period in the data lines up with them."""
    ends = np.cumsum([len(x) for x in arrays])
    chosen = np.sort(np.random.default_rng(0).choice(ends[-1], min(ends[-1], _SAMPLE), False))
    parts = zip(arrays, np.split(chosen, np.searchsorted(chosen, ends[:-1])), ends, strict=True)
    return np.concatenate([x[rows - end] for x, rows, end in parts], dtype=float)


def _refuse_tiny(sample: np.ndarray, dtype: np.dtype) -> None:
    """A state's variance may be far below the feature's, and must still be a normal number."""
    if not sample.size:
        return
    spread = np.ptp(sample, axis=0)
    for feature in np.flatnonzero((spread > 0) & (spread < 1e4 * np.sqrt(np.finfo(dtype).tiny))):
        raise InputError(
            f"feature {feature} varies by only {spread[feature]:.3g}, which is too small for "
            f"{dtype} to square. Multiply it by a constant first"
        )


def _warn_of_rounding(sample: np.ndarray, dtype: np.dtype) -> None:
    """Names a feature, such as a timestamp, that varies by only a few steps of `dtype`."""
    if not sample.size:
        return
    offset, deviation = sample.mean(axis=0), (sample - sample[0]).std(axis=0)
    varies = deviation > resolution(np.float64) * abs(offset)
    if (lost := np.flatnonzero(varies & (deviation < 2 * resolution(dtype) * abs(offset)))).size:
        logger.warning(
            "Feature %d varies by only %.3g around an offset of %.3g, which %s cannot resolve. "
            "Subtract its mean first.",
            *(lost[0], deviation[lost[0]], offset[lost[0]], dtype),
        )
