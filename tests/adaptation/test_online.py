import dataclasses
import itertools
import math

import jax
import numpy as np
import pytest

from sdcjax.adaptation import (
    Evidence,
    OnlineOptions,
    Speech,
    entropy_gain,
    online_init,
    online_model,
    online_step,
    split_gaussians,
    update_means,
)
from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.errors import InputError
from sdcjax.formats.acoustic import encode
from sdcjax.formats.online_state import load_online_state, save_online_state
from sdcjax.hmm import chain_graph

WIDTH, FRAMES = 8, 64
SPLITTING = OnlineOptions(prior_frames=math.inf, threshold=1.0)


@pytest.fixture
def state():
    """Three states far apart. The first two have one Gaussian; the last has three, two alike."""
    means = (
        np.zeros((3, 3, WIDTH), np.float32)
        + np.float32([[0, 0, 0], [40] * 3, [80, 90, 91]])[..., None]
    )
    with np.errstate(divide="ignore"):
        log_weights = np.log(np.float32([[1, 0, 0], [1, 0, 0], [0.5, 0.2, 0.3]]))
    model = HMM(Mixtures(log_weights, means, np.ones_like(means)), np.full(3, 0.9, np.float32))
    return online_init(model, capacity=4)


def noise(seed=0):
    return np.float32(np.random.default_rng(seed).normal(size=(FRAMES, WIDTH)))


def speech(features, length=FRAMES):
    return Speech(features, np.int32(length), np.arange(3, dtype=np.int32), chain_graph([0, 1]))


def feed(state, features, to, options):
    return update_means(state, features, np.full(FRAMES, to, np.int32), options)


def two_modes(gap=6):
    return noise() + np.float32(gap * (np.arange(FRAMES) % 2)[:, None])


def counts(state):
    return np.isfinite(state.model.emissions.log_weights).sum(axis=1).tolist()


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_the_decaying_update_is_the_posterior_mean(state):
    frames = np.concatenate([noise(0), noise(1)]) + 41
    for part in np.split(frames, 2):
        state = feed(state, part, 1, OnlineOptions(prior_frames=7.0))
    expected = (7 * 40 + frames.sum(axis=0, dtype=float)) / (7 + len(frames))
    np.testing.assert_allclose(state.model.emissions.means[1, 0], expected, atol=1e-4)
    np.testing.assert_allclose(state.evidence.mean[1, 0], frames.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(state.evidence.variance[1, 0], frames.var(axis=0), atol=1e-3)
    assert state.frames.sum() == state.frames[1, 0] == len(frames)


def test_the_constant_update_is_an_exponential_average(state):
    frames = noise() + 41
    new = feed(state, frames, 1, OnlineOptions(alpha=0.1, prior_frames=math.inf))
    expected = 0.9**FRAMES * 40 + 0.1 * 0.9 ** np.arange(FRAMES)[::-1] @ frames
    np.testing.assert_allclose(new.model.emissions.means[1, 0], expected, atol=1e-4)


def test_a_frame_goes_to_the_likeliest_gaussian(state):
    new = feed(state, np.full((FRAMES, WIDTH), 91.2, np.float32), 2, None)
    np.testing.assert_array_equal(new.frames[2], [0, 0, FRAMES, 0])


def test_the_gains_are_differences_of_entropies():
    frames = two_modes().astype(float)
    mixtures = Mixtures(np.zeros((1, 1)), np.zeros((1, 1, WIDTH)), np.ones((1, 1, WIDTH)))
    evidence = Evidence(
        np.full((1, 1), 64.0), frames.mean(0)[None, None], frames.var(0)[None, None]
    )

    def entropy(variance, count):
        return np.sum(np.log2(2 * np.pi * np.e * variance) + np.log2(np.e) / count) / 2

    about_the_mean = np.mean(frames**2, axis=0)
    full = entropy(about_the_mean, FRAMES) - (1 + entropy(frames.var(0), FRAMES / 2))
    simplified = np.sum(np.log2(about_the_mean / frames.var(0))) / 2
    np.testing.assert_allclose(entropy_gain(mixtures, evidence), full, rtol=1e-5)
    np.testing.assert_allclose(entropy_gain(mixtures, evidence, True), simplified, rtol=1e-5)


@pytest.mark.parametrize("simplified", [True, False])
def test_two_modes_split_and_one_stays_whole(state, simplified):
    options = dataclasses.replace(SPLITTING, simplified=simplified)
    state = feed(feed(state, two_modes(), 0, options), noise(1) + 40, 1, options)
    new, splits, gaussians = split_gaussians(state, options)
    assert (splits, gaussians, counts(new)) == (1, 6, [2, 1, 3])
    log_weights, means, variances = (field[0, :2] for field in new.model.emissions)
    np.testing.assert_allclose(np.exp(log_weights), 0.5, rtol=1e-6)
    np.testing.assert_allclose(means, [np.zeros(WIDTH), two_modes().mean(axis=0)], atol=1e-5)
    np.testing.assert_array_equal(variances, 1)
    assert split_gaussians(new, options)[1] == 0, "the children must gather their own evidence"


def test_too_few_frames_do_not_split(state):
    options = dataclasses.replace(SPLITTING, min_frames=FRAMES + 1.0)
    assert split_gaussians(feed(state, two_modes(), 0, options), options)[1] == 0


@pytest.mark.parametrize(("cap", "expected"), [(2, [1, 1, 3]), (6, [1, 2, 3]), (9, [2, 2, 3])])
def test_under_a_cap_the_greatest_gain_splits_first(state, cap, expected):
    options = dataclasses.replace(SPLITTING, max_gaussians=float(cap))
    state = feed(feed(state, two_modes(), 0, options), noise() + 45, 1, options)
    assert counts(split_gaussians(state, options)[0]) == expected


def test_a_full_state_stops_splitting(state):
    for seed in range(5):
        state = split_gaussians(feed(state, noise() - 4 * seed - 4, 0, SPLITTING), SPLITTING)[0]
    assert counts(state) == [4, 1, 3]
    np.testing.assert_allclose(np.exp(state.model.emissions.log_weights).sum(axis=1), 1, rtol=1e-6)


def test_merging_pays_for_a_split_with_the_closest_pair(state):
    options = dataclasses.replace(SPLITTING, merge=True)
    state = feed(feed(state, two_modes(), 0, options), noise() + 45, 1, options)
    new, splits, gaussians = split_gaussians(state, options)
    assert (splits, gaussians, counts(new)) == (1, 5, [1, 2, 2]), (
        "only one state has a pair to give"
    )
    log_weights, means, variances = (field[2, 1] for field in new.model.emissions)
    np.testing.assert_allclose(np.exp(log_weights), 0.5, rtol=1e-6)
    np.testing.assert_allclose(means, 90.6, rtol=1e-6)
    np.testing.assert_allclose(variances, 1 + 0.4 * 0.6, rtol=1e-5)
    assert online_model(new).emissions.log_weights.shape == (3, 2)
    assert np.isfinite(online_model(new).emissions.log_weights).sum() == 5


def test_the_step_aligns_ignores_padding_and_traces_once(state):
    features = np.float32(noise() + np.repeat([0, 40, np.nan], [20, 30, 14])[:, None])
    traces = itertools.count()

    @jax.jit
    def step(*arguments):
        next(traces)
        return online_step(*arguments)

    new, info = step(state, speech(features, 50), OnlineOptions())
    np.testing.assert_array_equal(new.frames[:, 0], [20, 30, 0])
    assert info.frames == 50 and np.isfinite(info.log_likelihood)
    assert np.isfinite(new.model.emissions.means).all()
    # One frame cannot pass through two states.
    same, info = step(new, speech(features, 1), dataclasses.replace(SPLITTING, merge=True))
    assert_same(same, new)
    assert info.frames == 0 and np.isneginf(info.log_likelihood)
    assert next(traces) == 1


def test_a_saved_state_goes_on_as_if_it_had_never_stopped(state, tmp_path):
    origin, path = state.model, tmp_path / "state.npz"
    state = split_gaussians(feed(state, two_modes(), 0, SPLITTING), SPLITTING)[0]
    state = feed(state, noise(), 0, None)
    save_online_state(path, state, origin)
    for model in (None, origin, online_model(state)):
        resumed = load_online_state(path, model)
        a, b = (feed(each, noise(3), 0, None) for each in (resumed, state))
        # Masked components are not stored.
        assert_same((encode(a.model), *a[1:]), (encode(b.model), *b[1:]))
    with pytest.raises(InputError, match="belongs to another model"):
        load_online_state(path, origin._replace(self_loop=origin.self_loop / 2))
    save_online_state(path, state._replace(frames=state.frames[1:]))
    with pytest.raises(InputError, match="inconsistent: frames has shape"):
        load_online_state(path)


def test_capacity_must_hold_the_model(state):
    with pytest.raises(InputError, match="capacity is 2"):
        online_init(state.model, 2)
