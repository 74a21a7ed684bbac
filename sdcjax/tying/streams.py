"""Stream definitions: partitions of the features (Mak, Bocchieri and Barnard, 1997, section 3)."""

import inspect
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from sdcjax.emissions.model import Emissions, Mixtures, SubspaceMixtures
from sdcjax.errors import InputError
from sdcjax.tying.checks import is_traced

Streams = tuple[tuple[int, ...], ...]
"""The features of each stream. Every feature is in exactly one."""

StreamDefinition = Callable[[np.ndarray, int], Iterable[Iterable[int]]]
"""`definition(correlation, num_streams)`, which returns the feature numbers of each stream."""

STREAM_DEFINITIONS = "correlated", "conventional", "random"

_MAX_ENUMERATED = 100_000
"""Enough to try every set of up to four of 39 features."""

_RIDGE = 1e-9
"""Keeps determinants positive, and so comparable, when some features copy others."""


def check_streams(streams: Iterable[Iterable[int]], dimension: int) -> Streams:
    """`streams` as sorted tuples, or an `InputError` unless they partition the features."""
    if is_traced(streams):
        raise InputError("streams set the shapes, so they cannot be traced: make them static")
    try:
        checked = tuple(tuple(sorted(map(operator.index, stream))) for stream in streams)
    except TypeError:
        raise InputError(
            f"streams must be lists of feature numbers, such as [[0, 2], [1]], not {streams!r}"
        ) from None
    uses = Counter(itertools.chain.from_iterable(checked))
    problems = {
        "features that do not exist": sorted(f for f in uses if not 0 <= f < dimension),
        "features listed more than once": sorted(f for f in uses if uses[f] > 1),
        "features in no stream": [f for f in range(dimension) if f not in uses],
        "empty streams": [k for k, stream in enumerate(checked) if not stream],
    }
    if found := "; ".join(f"{what}: {which}" for what, which in problems.items() if which):
        raise InputError(f"streams must partition features 0 to {dimension - 1}; {found}")
    return checked


def stream_widths(num_streams: int, dimension: int) -> tuple[int, ...]:
    """Widths as even as can be, the wide ones first: 20 of 39 are 19 pairs and a single."""
    if not isinstance(num_streams, int | np.integer) or not 1 <= num_streams <= dimension:
        raise InputError(
            f"cannot make {num_streams} streams of {dimension} features: "
            f"ask for a whole number from 1 to {dimension}"
        )
    width, wider = divmod(dimension, int(num_streams))
    return (width + 1,) * wider + (width,) * (num_streams - wider)


def streams_of(emissions: Emissions) -> Streams:
    """The streams that `emissions` uses. A CDHMM has one."""
    if isinstance(emissions, Mixtures):
        return (tuple(range(emissions.means.shape[-1])),)
    stream_of = np.asarray(emissions.stream_of)
    return tuple(
        tuple(np.flatnonzero(stream_of == k).tolist()) for k in range(emissions.links.shape[-1])
    )


def feature_table(streams: Streams, width: int = 0) -> Int[np.ndarray, "streams width"]:
    """The features of each stream in a row, padded with -1 to the widest stream or to `width`."""
    width = max(width, *map(len, streams))
    return np.array([[*stream, *[-1] * (width - len(stream))] for stream in streams])


def feature_table_of(emissions: SubspaceMixtures) -> Int[np.ndarray | Array, "streams width"]:
    """The `feature_table` of an SDCHMM. Traced streams get the greatest width that one can have."""
    if not is_traced(emissions.stream_of):
        return feature_table(streams_of(emissions))
    count, dimension = emissions.links.shape[-1], len(emissions.stream_of)

    def features(stream: Array) -> Array:
        own = emissions.stream_of == stream
        return jnp.flatnonzero(own, size=dimension - count + 1, fill_value=-1)

    return jax.vmap(features)(jnp.arange(count))


def define_streams(
    definition: str | StreamDefinition,
    correlation: Float[ArrayLike, "features features"],
    num_streams: int,
    key: PRNGKeyArray | None = None,
    **parent: Callable[[], object],
) -> Streams:
    """The checked streams of one of `STREAM_DEFINITIONS`, or of a function of your own.

    Only "random" uses `key` (seed 0 if None). `parent` has functions that give `cdhmm` and `stats`,
    for a definition that has a parameter of that name.
    """
    matrix = _checked_correlation(correlation)
    dimension = len(matrix)
    stream_widths(num_streams, dimension)
    if definition == "correlated":
        return correlated_streams(matrix, num_streams)
    if definition == "conventional":
        return conventional_streams(num_streams, dimension)
    if definition == "random":
        return random_streams(jax.random.key(0) if key is None else key, dimension, num_streams)
    if not callable(definition):
        raise InputError(
            f"unknown stream definition {definition!r}: choose from "
            f"{', '.join(STREAM_DEFINITIONS)}, or pass a function"
        )
    name = f"stream definition {getattr(definition, '__name__', definition)}"
    wanted = inspect.signature(definition).parameters
    found = definition(
        matrix, num_streams, **{n: get() for n, get in parent.items() if n in wanted}
    )
    try:
        streams = check_streams(found, dimension)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if len(streams) != num_streams:
        raise InputError(f"{name} gave {len(streams)} streams when asked for {num_streams}")
    return streams


def conventional_streams(num_streams: int, dimension: int = 39) -> Streams:
    """The usual streams of features ordered statics, Δ, ΔΔ, each block with its energy first.

    Of 39 features: 1 stream; 4 (cepstra, Δ, ΔΔ, the three energies); 13 (each coefficient with
    its Δ and ΔΔ); or 39 scalars.
    """
    features = np.arange(dimension)
    known: dict[int, Iterable[np.ndarray]] = {1: [features], dimension: features[:, None]}
    if dimension % 3 == 0 and dimension > 3:
        blocks = features.reshape(3, -1)
        # With 12 features two definitions have four streams. The one named for that number wins.
        known[dimension // 3] = blocks.T
        known[4] = [*blocks[:, 1:], blocks[:, 0]]
    if num_streams not in known:
        raise InputError(
            f"{dimension} features have no conventional definition of {num_streams} streams: "
            f"choose from {sorted(known)}, or use correlated streams"
        )
    return check_streams(known[num_streams], dimension)


def random_streams(key: PRNGKeyArray, dimension: int, num_streams: int) -> Streams:
    """A control: a random partition with the widths that `correlated_streams` gives."""
    ends = np.cumsum(stream_widths(num_streams, dimension))
    features = np.asarray(jax.random.permutation(key, dimension))
    return check_streams(np.split(features, ends[:-1]), dimension)


def correlated_streams(
    correlation: Float[ArrayLike, "features features"], num_streams: int
) -> Streams:
    """Streams of the most correlated features, by `R = 1 − det(correlation of the set)`.

    Each stream is the set of greatest R among the features still free (the paper's Algorithm 1).
    Where there are more than 100,000 such sets, one is grown greedily from each feature instead.
    """
    matrix = _checked_correlation(correlation)
    dimension = len(matrix)
    matrix = matrix + _RIDGE * np.eye(dimension)
    free, streams = np.arange(dimension), []
    for width in stream_widths(num_streams, dimension):
        among = matrix[np.ix_(free, free)]
        if math.comb(len(free), width) <= _MAX_ENUMERATED:
            sets = np.array(list(itertools.combinations(range(len(free)), width)))
        else:
            sets = np.array([_grow_set(among, seed, width) for seed in range(len(free))])
        log_determinants = np.linalg.slogdet(among[sets[:, :, None], sets[:, None, :]])[1]
        best = sets[np.argmin(log_determinants)]
        streams.append(free[best])
        free = np.delete(free, best)
    return check_streams(streams, dimension)


def _checked_correlation(correlation: ArrayLike) -> np.ndarray:
    """A copy, so that a user's definition may write to it."""
    if is_traced(correlation):
        raise InputError("streams set the shapes, so they must be chosen outside jit and vmap")
    matrix = np.array(correlation, np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"correlation must be a square matrix, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError("correlation holds NaN or infinity")
    if not np.allclose(np.diag(matrix), 1, atol=1e-3):
        raise InputError("correlation must have ones on its diagonal: is it a covariance matrix?")
    return matrix


def _grow_set(correlation: np.ndarray, seed: int, width: int) -> list[int]:
    """Adding a feature multiplies the determinant by its variance given those already chosen."""
    chosen, residual = [seed], correlation
    while len(chosen) < width:
        last = residual[chosen[-1]]
        residual = residual - np.outer(last, last) / max(last[chosen[-1]], _RIDGE)
        variances = np.diag(residual).copy()
        variances[chosen] = np.inf
        chosen.append(int(np.argmin(variances)))
    return chosen
