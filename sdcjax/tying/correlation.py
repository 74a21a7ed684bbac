"""The features' correlation, from frames or from a model, and the streams that it suggests."""

from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from sdcjax.emissions.model import HMM, keeping_graph
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.checks import check_parent, is_traced
from sdcjax.tying.moments import gaussian_emissions, weighted_gaussians
from sdcjax.tying.streams import StreamDefinition, Streams, check_streams, define_streams

_weighted_gaussians = jax.jit(weighted_gaussians)


def feature_correlation(
    arrays: Iterable[Float[ArrayLike, "frames features"]],
) -> Float[np.ndarray, "features features"]:
    """Pearson's correlation over the frames of all `arrays`, read one at a time, in float64.

    A constant feature counts as uncorrelated with every other.
    """
    count, origin, first, second = 0, None, np.zeros(()), np.zeros(())
    for number, array in enumerate(arrays):
        frames = np.asarray(array, np.float64)
        if frames.ndim != 2 or (origin is not None and frames.shape[1] != len(origin)):
            raise InputError(
                f"feature array {number} has shape {frames.shape}: "
                "give a list of [frames, features] arrays with the same number of features"
            )
        if not np.isfinite(frames).all():
            raise InputError(f"feature array {number} holds NaN or infinity")
        if len(frames):
            # Sums about a real frame do not cancel, however far the features are from zero.
            origin = frames[0].copy() if origin is None else origin
            frames = frames - origin
            count, first, second = (
                count + len(frames),
                first + frames.sum(0),
                second + frames.T @ frames,
            )
    if count < 2:
        raise InputError(f"a correlation needs at least 2 frames, not {count}")
    return _normalise(second / count - np.outer(first, first) / count**2)


@keeping_graph
def model_correlation(
    model: HMM, stats: Stats | None = None
) -> Float[np.ndarray, "features features"]:
    """A stand-in for `feature_correlation`: the correlation of frames drawn from `model`.

    It sees how the Gaussians' means vary together, and misses any correlation inside a Gaussian.
    Without `stats`, all states count equally.
    """
    if is_traced(model.emissions, stats):
        raise InputError("streams set the shapes, so they must be chosen outside jit and vmap")
    check_parent(emissions := gaussian_emissions(model), stats)
    with jax.ensure_compile_time_eval():
        found = _weighted_gaussians(emissions, stats and stats.occupancy)
    share, means, variances = (np.asarray(x, float) for x in jax.tree.leaves(found))
    centred = means - means[share.argmax()]  # A constant feature's deviations are then exactly 0.
    centred -= share @ centred
    return _normalise((centred.T * share) @ centred + np.diag(share @ variances))


def streams_for(
    model: HMM,
    stats: Stats | None,
    streams: int | Iterable[Iterable[int]],
    definition: str | StreamDefinition = "correlated",
    correlation: Float[ArrayLike, "features features"] | None = None,
    key: PRNGKeyArray | None = None,
) -> Streams:
    """`streams` checked or, for a number, as many by `definition`, from `model_correlation`."""
    dimension = gaussian_emissions(model).means.shape[-1]
    if not isinstance(streams, int | np.integer):
        if definition != "correlated":
            raise InputError("a stream definition needs a number of streams, not explicit ones")
        return check_streams(streams, dimension)
    if correlation is None:
        correlation = model_correlation(model, stats)
    elif np.shape(correlation) != (dimension, dimension):
        raise InputError(
            f"correlation has shape {np.shape(correlation)} but the model has {dimension} features"
        )
    return define_streams(
        definition, correlation, int(streams), key, cdhmm=lambda: model, stats=lambda: stats
    )


def _normalise(covariance: np.ndarray) -> np.ndarray:
    variances = np.diag(covariance)
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlation = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
