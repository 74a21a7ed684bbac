"""Starts for plain sequences, and data that is wild, offset, masked or in named columns."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp
from scipy.stats import norm

import sdcjax


def regimes(count=3, frames=3000):
    """Sticky regimes, each with two components that lie among the others'."""
    rng = np.random.default_rng(0)
    states = np.repeat(rng.permutation(frames // 100) % count, 100)
    angles = np.pi * (states / count + rng.integers(2, size=frames))
    return 6 * np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(
        size=(frames, 2)
    ), states


def accuracy(model, frames, states):
    table = np.zeros((states.max() + 1,) * 2)
    np.add.at(table, (sdcjax.best_states(model, [frames])[0][: len(states)], states), 1)
    return table[linear_sum_assignment(-table)].sum() / len(states)


def fitted(frames):
    return sdcjax.fit(sdcjax.kmeans_start(0, [frames], 3, 2, window=21), [frames], 20)[0]


def test_interleaved_regimes_are_found_from_their_order_from_restarts_and_from_a_few_labels():
    frames, states = regimes()
    labelled = sdcjax.labelled_start(0, [frames], [np.where(np.arange(3000) % 10, -1, states)], 2)
    models = (
        fitted(frames),
        sdcjax.best_fit(0, [frames], 3, 2)[0],
        sdcjax.fit(labelled, [frames])[0],
    )
    for model in models:
        assert accuracy(model, frames, states) > 0.98
        np.testing.assert_allclose(model.transitions.sum(axis=1), 1, atol=1e-5)
        assert np.diag(model.transitions).min() > 0.98


@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize("wild", [1e4, -1e7, 1e9])
def test_a_wild_frame_does_not_flatten_the_states(wild, backend):
    frames, states = regimes()
    start = sdcjax.labelled_start(0, [frames], [states], 2)
    frames[1234, 1] = wild
    with sdcjax.backend(backend):
        variances = np.asarray(sdcjax.fit(start, [frames], 5)[0].hmm.emissions.variances)
    assert np.median(variances[..., 1]) == pytest.approx(1, rel=0.3)


def test_a_large_offset_is_kept_or_named(caplog):
    frames, states = regimes()
    assert accuracy(fitted(frames + 1e4), frames + 1e4, states) > 0.98
    if not jax.config.jax_enable_x64:
        fitted(frames + np.array([0, 1e10]))
        assert "float32" in caplog.text


def test_masked_values_are_refused():
    with pytest.raises(sdcjax.InputError, match="mask"):
        fitted(np.ma.masked_greater(regimes()[0], 7))


def test_a_model_reads_tables_by_the_names_of_their_columns():
    @dataclasses.dataclass
    class Table:
        columns: str = ""
        values: object = None

        def __array__(self, dtype=None, copy=None):
            return self.values

    frames = regimes()[0] * [1, 5]
    model = fitted(Table("xy", frames))
    swapped = sdcjax.score(model, [Table("yx", frames[:, ::-1])])
    np.testing.assert_array_equal(swapped, sdcjax.score(model, [frames]))
    with pytest.raises(sdcjax.InputError, match="columns"):
        sdcjax.score(model, [Table("xz", frames)])


def test_a_large_constant_column_costs_a_large_model_no_digits():
    rng = np.random.default_rng(0)
    means, frames = rng.normal(size=(40, 4, 20)), rng.normal(size=(50, 20))
    means[..., 0] = frames[:, 0] = 3e7
    mixtures = sdcjax.Mixtures(*map(np.float32, (np.zeros((40, 4)), means, np.ones_like(means))))
    expected = logsumexp(norm.logpdf(frames[:, None, None], means).sum(axis=-1), axis=-1)
    for backend in "native", "jax":
        with sdcjax.backend(backend):
            found = sdcjax.state_log_likelihoods(mixtures, np.float32(frames))
        np.testing.assert_allclose(found, expected, atol=1e-3)
