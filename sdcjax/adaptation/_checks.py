"""Checks that the adaptation methods share."""

from sdcjax.emissions.model import Emissions
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError


def check_stats(emissions: Emissions, stats: Stats) -> None:
    """Raises unless `stats` has a row for each Gaussian of `emissions`."""
    shape = (*emissions.log_weights.shape, emissions.means.shape[-1])
    if stats.first.shape != shape:
        raise InputError(
            f"stats has {stats.first.shape} states, components and features, but model has {shape}"
        )
