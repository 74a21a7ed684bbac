import dataclasses
import itertools
import math
from pathlib import Path

import jax
import numpy as np
import pytest

from sdcjax.adaptation import (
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


def test_the_gains_are_differences_of_entropies(state):
    frames = two_modes().astype(float)
    evidence = feed(state, two_modes(), 0, SPLITTING).evidence
    halves = frames[::2], frames[1::2]
    means = np.sort(evidence.sub_means[:, 0, 0], axis=0)
    np.testing.assert_allclose(means, [half.mean(axis=0) for half in halves], atol=1e-4)

    def entropy(variance, count):
        return np.sum(np.log2(2 * np.pi * np.e * variance) + np.log2(np.e) / count) / 2

    within = np.mean([half.var(axis=0) for half in halves], axis=0)
    chance = WIDTH / (2 * FRAMES * np.log(2)) + 2 / np.sqrt(FRAMES)
    full = entropy(frames.var(0), FRAMES) - (1 + entropy(within, FRAMES / 2))
    simplified = np.sum(np.log2(frames.var(0) / within)) / 2
    for kind, expected in (False, full), (True, simplified):
        gain = entropy_gain(state.model.emissions, evidence, kind)[0, 0]
        np.testing.assert_allclose(gain, expected - chance, rtol=1e-4)


def splits_among_a_hundred(width, rule, frames, shift):
    """Each Gaussian gets ten frames at a time, moved by `shift(rng, frames so far)`."""
    rng, zeros = np.random.default_rng(width), np.zeros((100, 1, width), np.float32)
    state = online_init(HMM(Mixtures(zeros[..., 0], zeros, zeros + 1), zeros[:, 0, 0]))
    options, states = OnlineOptions(threshold=1.0, **rule), np.repeat(np.arange(100), 10)
    for done in range(0, frames, 10):
        features = rng.standard_normal((1000, width), np.float32)
        features[:, :4] += shift(rng, done)
        state = split_gaussians(update_means(state, features, states, options), options)[0]
    return counts(state).count(2)


@pytest.mark.parametrize("width", [1, 39])
@pytest.mark.parametrize(
    "rule", [{}, {"prior_frames": math.inf}, {"prior_frames": math.inf, "alpha": 0.1}]
)
def test_real_modes_split_and_correct_gaussians_do_not(width, rule):
    def even(rng, _):
        return rng.choice([-3, 3], (1000, 1))

    def late(rng, done):
        return 6 * (done >= 400) * (rng.random((1000, 1)) < 0.4)

    assert splits_among_a_hundred(width, rule, 800, lambda *_: 0) <= 5
    assert splits_among_a_hundred(width, rule, 200, even) >= 80
    assert splits_among_a_hundred(width, rule, 700, late) >= 80


@pytest.mark.parametrize("simplified", [True, False])
@pytest.mark.parametrize("keep_mean", [True, False])
def test_children_lie_at_the_modes_or_where_the_paper_puts_them(state, simplified, keep_mean):
    options = dataclasses.replace(SPLITTING, simplified=simplified, keep_mean=keep_mean)
    frames, far = noise(), np.arange(FRAMES) % 4 == 1
    frames[far] += 6
    # The second state's frames are far from its mean, but have only one mode.
    state = feed(feed(state, frames, 0, options), noise(1) + 45, 1, options)
    new, splits, gaussians = split_gaussians(state, options)
    assert (splits, gaussians, counts(new)) == (1, 6, [2, 1, 3])
    log_weights, means, variances = (field[0, :2] for field in new.model.emissions)
    order = np.argsort(means[:, 0])
    modes, papers = [frames[~far].mean(0), frames[far].mean(0)], [0 * frames[0], frames.mean(0)]
    np.testing.assert_allclose(means[order], papers if keep_mean else modes, atol=1e-4)
    weights = [0.5, 0.5] if keep_mean else [0.75, 0.25]
    np.testing.assert_allclose(np.exp(log_weights)[order], weights, rtol=1e-5)
    np.testing.assert_allclose(variances, 1, atol=0 if keep_mean else 0.25)
    assert split_gaussians(new, options)[1] == 0, "the children must gather their own evidence"


def test_gains_of_ones_own_choose_the_splits(state):
    state = feed(feed(state, two_modes(), 0, SPLITTING), noise() + 40, 1, SPLITTING)
    gains = np.zeros((3, 4), np.float32)
    gains[1, 0] = 2
    assert counts(split_gaussians(state, SPLITTING, gains)[0]) == [1, 2, 3]


def test_too_few_frames_do_not_split(state):
    options = dataclasses.replace(SPLITTING, min_frames=FRAMES + 1.0)
    assert split_gaussians(feed(state, two_modes(), 0, options), options)[1] == 0


@pytest.mark.parametrize(("cap", "expected"), [(2, [1, 1, 3]), (6, [1, 2, 3]), (9, [2, 2, 3])])
def test_under_a_cap_the_greatest_gain_splits_first(state, cap, expected):
    options = dataclasses.replace(SPLITTING, max_gaussians=float(cap))
    state = feed(feed(state, two_modes(), 0, options), two_modes(9) + 40, 1, options)
    assert counts(split_gaussians(state, options)[0]) == expected


def test_a_full_state_stops_splitting(state):
    for seed in range(5):
        state = split_gaussians(feed(state, two_modes(-6) - 20 * seed, 0, SPLITTING), SPLITTING)[0]
    assert counts(state) == [4, 1, 3]
    np.testing.assert_allclose(np.exp(state.model.emissions.log_weights).sum(axis=1), 1, rtol=1e-6)


def test_merging_pays_for_a_split_with_the_closest_pair(state):
    options = dataclasses.replace(SPLITTING, merge=True)
    state = feed(feed(state, two_modes(), 0, options), two_modes(9) + 40, 1, options)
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


def test_a_state_of_the_release_loads_whole_and_goes_on(state):
    """Version 0.1 saved it after `feed(state, noise() + 1, 0, None)`."""
    old = load_online_state(Path(__file__).with_name("state-v1.npz"), state.model)
    new = feed(state, noise() + 1, 0, None)
    for a, b in zip((old.frames, *old.evidence[:3]), (new.frames, *new.evidence[:3]), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)
    means = (each.model.emissions.means[:, 0] for each in (old, new))
    np.testing.assert_allclose(*means, atol=1e-5)
    assert split_gaussians(old, SPLITTING)[1] == 0
    assert counts(split_gaussians(feed(old, two_modes() + 1, 0, None), SPLITTING)[0]) == [2, 1, 3]


def test_capacity_must_hold_the_model(state):
    with pytest.raises(InputError, match="capacity is 2"):
        online_init(state.model, 2)
