import numpy as np
import pytest

from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures, as_mixtures
from sdcjax.emissions.stats import Stats

STATES, COMPONENTS, WIDTH = 20, 4, 6


def _log_weights():
    log_weights = np.full((STATES, COMPONENTS), -np.log(COMPONENTS), np.float32)
    log_weights[0] = [np.log(0.5), np.log(0.5), -np.inf, -np.inf]
    return log_weights


@pytest.fixture
def cdhmm():
    rng, shape = np.random.default_rng(0), (STATES, COMPONENTS, WIDTH)
    means, variances = np.float32(rng.normal(1, 3, shape)), np.float32(rng.uniform(0.5, 2, shape))
    return HMM(Mixtures(_log_weights(), means, variances), np.full(STATES, 0.6, np.float32))


@pytest.fixture
def sdchmm():
    rng, shape = np.random.default_rng(1), (16, WIDTH)
    means, variances = np.float32(rng.normal(1, 3, shape)), np.float32(rng.uniform(0.5, 2, shape))
    links = rng.integers(0, 16, (STATES, COMPONENTS, 3), np.int32)
    emissions = SubspaceMixtures(
        _log_weights(), means, variances, links, np.int32([0, 1, 2, 0, 1, 2])
    )
    return HMM(emissions, np.full(STATES, 0.6, np.float32))


@pytest.fixture
def stats_of():
    """The exact statistics of `frames` frames from `model`, with its means moved by `move`."""

    def stats_of(model, move, frames):
        log_weights, means, variances = map(np.asarray, as_mixtures(model.emissions))
        count, means = np.exp(log_weights) * frames / STATES, move(means)
        moments = count[..., None] * means, count[..., None] * (means**2 + variances)
        return Stats(*map(np.float32, (count, *moments, np.zeros(STATES), 0, frames)))

    return stats_of
