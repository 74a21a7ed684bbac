import math

import numpy as np
import pytest

from sdcjax.adaptation import MapOptions, map_adapt
from sdcjax.emissions.update import update


def test_a_cdhmm_follows_the_closed_form(cdhmm, stats_of):
    stats = stats_of(cdhmm, lambda means: means + 1, 400)
    new = map_adapt(cdhmm, stats, MapOptions(mean_prior=5.0, variance_prior=5.0)).emissions
    old, share = cdhmm.emissions, stats.occupancy[..., None] / (stats.occupancy[..., None] + 5)
    np.testing.assert_allclose(new.means, old.means + share, atol=1e-5)
    # Two equally wide groups of frames, one apart.
    np.testing.assert_allclose(new.variances, old.variances + share * (1 - share), atol=1e-3)


def test_weights_blend_with_the_counts(cdhmm, stats_of):
    stats = stats_of(cdhmm, lambda means: means, 0)
    stats.occupancy[0, 0] = 10
    new = map_adapt(cdhmm, stats, MapOptions(weight_prior=10.0)).emissions
    np.testing.assert_allclose(np.exp(new.log_weights[0]), [0.75, 0.25, 0, 0], atol=1e-6)
    assert np.isneginf(new.log_weights[0, 2:]).all()


@pytest.mark.parametrize("kind", ["cdhmm", "sdchmm"])
def test_runs_from_the_model_to_maximum_likelihood(kind, request, stats_of):
    model = request.getfixturevalue(kind)
    stats = stats_of(model, lambda means: 0.9 * means + 1, 1000)
    for same in (
        map_adapt(model, stats, MapOptions(*[math.inf] * 4)),
        map_adapt(model, stats_of(model, lambda means: means, 0)),
    ):
        for new, old in zip(same.emissions, model.emissions, strict=True):
            np.testing.assert_array_equal(new, old)
    free = map_adapt(model, stats, MapOptions(*[0.0] * 4))
    for new, best in zip(free.emissions, update(model, stats)[0].emissions, strict=True):
        np.testing.assert_allclose(new, best, atol=1e-3)
