"""Refuses what a clustering cannot tie. Only values that are at hand can be checked."""

from typing import Any

import jax
import numpy as np

from sdcjax.emissions.model import Emissions, Mixtures
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require(condition: Any, message: str) -> None:
    """An `InputError` unless `condition` holds. A traced condition cannot be known, and passes."""
    if not is_traced(condition) and not condition:
        raise InputError(message)


def check_parent(emissions: Emissions, stats: Stats | None) -> None:
    """Refuses unmasked Gaussians, or statistics of them, that are not valid."""
    shape = *emissions.log_weights.shape, emissions.means.shape[-1]
    if stats is not None and (stats.occupancy.shape != shape[:2] or stats.first.shape != shape):
        raise InputError(
            f"stats are for Gaussians of shape {stats.first.shape} but the model has "
            f"{shape}: accumulate them with this model"
        )
    if is_traced(emissions):
        return
    log_weights, means, variances, *tying = map(np.asarray, emissions)
    live = ~np.isneginf(log_weights)
    require(live.any(), "every Gaussian of the model is masked")
    used = (
        live if isinstance(emissions, Mixtures) else (tying[0][live][:, tying[1]], range(shape[2]))
    )
    require(
        _finite(log_weights[live], means[used], variances[used]) and (variances[used] > 0).all(),
        "the model holds NaN, infinity or a variance that is not positive",
    )
    if stats is not None and not is_traced(stats):
        count, *sums = (np.asarray(x)[live] for x in stats[:3])
        require(_finite(count, *sums), "stats hold NaN or infinity")
        require((count >= 0).all(), "stats hold a negative occupancy")


def _finite(*arrays: np.ndarray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)
