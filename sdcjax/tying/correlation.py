"""The features' correlation matrix, from frames or from a model that came without its data."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike, Float

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.projection import weighted_gaussians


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


def model_correlation(
    model: HMM, stats: Stats | None = None
) -> Float[np.ndarray, "features features"]:
    """A stand-in for `feature_correlation`: the correlation of frames drawn from `model`.

    It sees how the Gaussians' means vary together, and misses any correlation inside a Gaussian.
    Without `stats`, all states count equally.
    """
    occupancy, (means, variances) = weighted_gaussians(model, stats)
    share = occupancy / occupancy.sum()
    centred = means - share @ means
    return _normalise((centred.T * share) @ centred + np.diag(share @ variances))


def _normalise(covariance: np.ndarray) -> np.ndarray:
    variances = np.diag(covariance)
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlation = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
