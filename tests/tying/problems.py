"""A small CDHMM that most tests share, so that they share the compiled steps too."""

import numpy as np

from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.emissions.stats import Stats

SHAPE = 12, 4, 5
STREAMS = ((0, 3), (2,), (1, 4))


def problem(seed=0, means=None, variances=None, occupancy=None):
    """A CDHMM, and float64 statistics of which it is the maximum-likelihood estimate."""
    rng = np.random.default_rng(seed)
    means = rng.normal(size=SHAPE) * [1, 3, 1, 0.5, 2] + 5 if means is None else means
    variances = rng.uniform(0.3, 2, SHAPE) if variances is None else variances
    weights = rng.dirichlet(np.ones(SHAPE[1]) * 3, SHAPE[0])
    n = 400 * weights if occupancy is None else occupancy
    first, second = n[..., None] * means, n[..., None] * (variances + means**2)
    emissions = Mixtures(*(np.float32(x) for x in (np.log(weights), means, variances)))
    return HMM(emissions, np.full(SHAPE[0], 0.6)), Stats(n, first, second, n.sum(1) / 2, 0, n.sum())
