"""What the budget recipe tries, and in which order."""

import itertools

import numpy as np
import pytest

import sdcjax
from sdcjax import compact
from sdcjax.compact.plans import shapes
from sdcjax.compact.recipe import climb
from sdcjax.features.network import on_grid


def test_a_climb_tries_each_field_once_and_ends_at_the_best():
    tried = []

    def fit(option):
        tried.append(option)
        return -abs(option[0] - 2) - abs(option[1] - 1)

    assert climb(list(itertools.product(range(3), repeat=2)), fit) == (2, 1)
    assert tried == [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2)]


def test_the_grid_start_is_the_few_bit_cdhmm():
    rng = np.random.default_rng(0)
    means, variances = np.float32(rng.normal(size=(50, 3, 4))), np.ones((50, 3, 4), np.float32)
    weights = np.log(np.full((50, 3), 1 / 3, np.float32))
    cdhmm = sdcjax.HMM(sdcjax.Mixtures(weights, means, variances), np.full(50, 0.5))
    tied = compact.tie_on_grid(cdhmm)
    assert sdcjax.model_size(tied)[:3] == (150, 4, 16)
    expected = on_grid(means.reshape(-1, 4), 3).reshape(means.shape)
    np.testing.assert_allclose(sdcjax.expand(tied).emissions.means, expected, atol=1e-5)


@pytest.mark.parametrize("room", [16_000, 45_000, 10**6])
def test_a_grid_is_offered_only_where_it_fits(room):
    found = shapes(compact.Plan(900), 39, room, compact.Recipe())
    grids = [shape for shape in found if shape.grid]
    assert len(grids) == (room > 20_000) and {shape.streams for shape in found} == {20, 39}
    for shape in grids:
        most, bits = int(np.ceil(1.4 * shape.mixtures)), compact.BITS
        sizes = 900, most, int(900 * shape.mixtures), [1] * 39, [16] * 39, bits
        assert sdcjax.tying.size.Layout(*sizes).bytes() <= room
