import itertools

import jax
import numpy as np
import pytest

from sdcjax import tying
from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.errors import InputError
from tests.tying.problems import problem


def random_correlation(dimension, seed=0):
    rng = np.random.default_rng(seed)
    return np.corrcoef(rng.normal(size=(dimension, 3 * dimension)))


def test_conventional_streams_are_the_papers():
    assert tying.conventional_streams(1) == (tuple(range(39)),)
    assert tying.conventional_streams(4) == (
        tuple(range(1, 13)),
        tuple(range(14, 26)),
        tuple(range(27, 39)),
        (0, 13, 26),
    )
    assert tying.conventional_streams(13) == tuple((c, c + 13, c + 26) for c in range(13))
    assert tying.conventional_streams(39) == tuple((f,) for f in range(39))
    with pytest.raises(InputError, match=r"\[1, 4, 13, 39\]"):
        tying.conventional_streams(20)


@pytest.mark.parametrize("width", [2, 3, 4])
def test_correlated_streams_follow_algorithm_1(width):
    correlation = random_correlation(12)
    sets = itertools.combinations(range(12), width)
    expected = []
    for features in sorted(sets, key=lambda s: np.linalg.det(correlation[np.ix_(s, s)])):
        if not set(features) & set(itertools.chain(*expected)):
            expected.append(features)
    assert tying.correlated_streams(correlation, 12 // width) == tuple(expected)


@pytest.mark.parametrize("num_streams", [1, 2, 3, 5, 7, 11, 13, 20, 38, 39])
def test_any_number_of_streams_is_an_even_partition(num_streams):
    for streams in (
        tying.correlated_streams(random_correlation(39), num_streams),
        tying.random_streams(jax.random.key(0), 39, num_streams),
    ):
        assert len(streams) == num_streams
        assert sorted(itertools.chain(*streams)) == list(range(39))
        assert np.ptp([len(stream) for stream in streams]) <= 1


@pytest.mark.parametrize("strength", [0.5, 1.0])
def test_wide_streams_find_planted_groups(strength):
    group = np.random.default_rng(0).permutation(39) % 3
    correlation = np.where(np.eye(39), 1, strength * (group[:, None] == group))
    streams = tying.correlated_streams(correlation, 3)
    if strength < 1:
        assert set(streams) == {tuple(np.flatnonzero(group == g)) for g in range(3)}
    assert [len(set(group[list(stream)])) for stream in streams] == [1, 1, 1]


@pytest.mark.parametrize(
    ("streams", "message"),
    [
        ([[0, 1], [1, 2]], r"more than once: \[1\]"),
        ([[0], [2]], r"in no stream: \[1\]"),
        ([[0, 1, 2, 3]], r"do not exist: \[3\]"),
        ([[0, 1, 2], []], r"empty streams: \[1\]"),
        ([0, 1, 2], "lists of feature numbers"),
        ([[0.5, 1, 2]], "lists of feature numbers"),
    ],
)
def test_a_bad_partition_is_explained(streams, message):
    with pytest.raises(InputError, match=message):
        tying.check_streams(streams, 3)


@pytest.mark.parametrize("matrix", [np.ones((2, 3)), np.full((3, 3), np.nan), 2 * np.eye(3)])
def test_only_a_correlation_matrix_will_do(matrix):
    with pytest.raises(InputError, match="correlation"):
        tying.correlated_streams(matrix, 2)


def test_feature_correlation_is_numpys_far_from_zero():
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 4)) + 1e8
    with_constant = np.c_[frames, np.full(300, 0.1)]
    correlation = tying.feature_correlation(iter(np.split(with_constant, [0, 1, 120])))
    np.testing.assert_allclose(correlation[:4, :4], np.corrcoef(frames.T), atol=1e-9)
    np.testing.assert_array_equal(correlation[4], [0, 0, 0, 0, 1])


@pytest.mark.parametrize(
    "arrays", [[], np.ones((5, 3)), [np.ones((5, 3)), np.ones((5, 2))], [np.full((5, 3), np.nan)]]
)
def test_feature_correlation_refuses_bad_arrays(arrays):
    with pytest.raises(InputError):
        tying.feature_correlation(arrays)


def test_model_correlation_is_that_of_frames_drawn_from_the_model():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(2), 3)
    means, variances = rng.normal(size=(3, 2, 4)), rng.uniform(0.2, 1, (3, 2, 4))
    model = HMM(Mixtures(np.log(weights), means, variances), np.full(3, 0.5))
    drawn = rng.choice(6, 200_000, p=weights.ravel() / 3)
    frames = rng.normal(means.reshape(6, 4)[drawn], np.sqrt(variances.reshape(6, 4)[drawn]))
    np.testing.assert_allclose(tying.model_correlation(model), np.corrcoef(frames.T), atol=0.01)


def test_a_definition_may_ask_for_the_parent_and_its_statistics():
    cdhmm, stats = problem()

    def by_spread(correlation, count, cdhmm, *, stats):
        spread = np.sum(stats.occupancy[..., None] * cdhmm.emissions.variances, axis=(0, 1))
        return np.array_split(np.argsort(spread), count)

    tied, _ = tying.convert(cdhmm, stats, 2, 2, stream_definition=by_spread)
    expected = by_spread(None, 2, cdhmm, stats=stats)
    assert [*map(sorted, tying.streams_of(tied.emissions))] == [*map(sorted, expected)]
