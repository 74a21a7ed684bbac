"""Direct training, sweeps of sizes, starts and the search, each as one program."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sdcjax
from sdcjax import InputError, UpdateOptions
from sdcjax.estimation import DIRECT, Borrowing
from sdcjax.formats.arrays import from_arrays

STREAMS = (0, 1), (2,)


def stacked(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@pytest.fixture(scope="module")
def parent():
    rng = np.random.default_rng(0)
    means = rng.normal(size=(6, 1, 3)) + 0.5 * rng.normal(size=(6, 4, 3))
    return from_arrays(np.ones((6, 4)), means, rng.uniform(0.2, 1, (6, 4, 3)), [0.6] * 6)


@pytest.fixture(scope="module")
def tying(parent):
    return sdcjax.mldc(parent, None, STREAMS, 5)[0]


def frames(parent, seed):
    """Two utterances with a gap, and NaN in the padding."""
    rng = np.random.default_rng(seed)
    states = np.concatenate([np.repeat(rng.permutation(6), 5), [-1], np.repeat([1, 2], 4), [-1]])
    features = rng.normal(np.asarray(parent.emissions.means)[states, rng.integers(4, size=40)], 0.5)
    return np.where(states[:, None] < 0, np.nan, features).astype("f4"), states.astype("i4")


def test_without_priors_the_bootstrap_pools_the_frames_of_linked_states(parent, tying):
    features, states = frames(parent, 0)
    model, _ = sdcjax.fit_direct(tying, features, states, UpdateOptions(), passes=0)
    links, known = np.asarray(tying.emissions.links)[states[states >= 0]], features[states >= 0]
    for feature, stream in enumerate([0, 0, 1]):
        shares = (links[..., stream, None] == np.arange(5)).sum(axis=1)
        expected = known[:, feature] @ shares / shares.sum(axis=0)
        np.testing.assert_allclose(model.emissions.means[:, feature], expected, atol=1e-4)


def test_without_priors_each_pass_raises_the_likelihood(parent, tying):
    _, info = sdcjax.fit_direct(tying, *frames(parent, 0), UpdateOptions())
    assert (np.diff(info.log_likelihood) > 0).all()


def test_train_direct_gives_the_same_model_in_one_program_or_pass_by_pass(
    parent, tying, monkeypatch
):
    features, states = frames(parent, 0)
    expected = sdcjax.fit_direct(tying, features, states)[0]
    data = sdcjax.make_dataset([features[:30], features[31:39]], [sdcjax.chain_graph([0])] * 2)
    for most in 2**20, 0:
        monkeypatch.setattr(sdcjax.estimation.direct.training, "_FRAMES_AT_ONCE", (64, most))
        found = sdcjax.train_direct(tying, data, [states[:30], states[31:39]])
        chex.assert_trees_all_close(found, expected, atol=2e-3)


def test_subsets_by_vmap_equal_a_loop(parent, tying):
    subsets = [frames(parent, seed) for seed in range(3)]
    together = jax.vmap(sdcjax.fit_direct, (None, 0, 0))(tying, *stacked(*subsets))[0]
    apart = stacked(*(sdcjax.fit_direct(tying, *subset)[0] for subset in subsets))
    chex.assert_trees_all_close(together, apart, atol=1e-3)


@pytest.mark.slow
def test_the_gradient_by_each_prior_matches_finite_differences(parent, tying):
    (features, states), (unseen, truth) = frames(parent, 0), frames(parent, 1)

    @jax.jit
    def held_out(scales):
        priors = scales * jnp.array([20, 50, 0.7, 3, 4, 0.75])
        options = dataclasses.replace(DIRECT, weight_prior=priors[0], variance_prior=priors[1])
        model, _ = sdcjax.fit_direct(tying, features, states, options, Borrowing(*priors[2:]))
        scores = sdcjax.state_log_likelihoods(model.emissions, unseen[:30], exact=True)
        return scores[np.arange(30), truth[:30]].sum()

    steps = [(held_out(1 + step) - held_out(1 - step)) / 0.02 for step in 0.01 * np.eye(6)]
    np.testing.assert_allclose(jax.grad(held_out)(jnp.ones(6)), steps, rtol=0.02, atol=3e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, states: (x, states[1:]), "must be"),
        (lambda x, states: (x, states + 0.5), "whole numbers"),
        (lambda x, states: (x, states * 0 - 1), "no frame"),
        (lambda x, states: (x, states + 3), "last state"),
        (lambda x, states: (x[:, 1:], states), "features"),
    ],
)
def test_fit_direct_refuses_what_does_not_fit(parent, tying, change, message):
    with pytest.raises(InputError, match=message):
        sdcjax.fit_direct(tying, *change(*frames(parent, 0)))


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [sdcjax.mldc, sdcjax.kmeans])
def test_a_sweep_of_sizes_is_one_vmap_with_a_gradient(parent, cluster):
    counts = np.array([2, 5, 8])
    models, info = jax.vmap(lambda n: cluster(parent, None, STREAMS, n, capacity=8))(counts)
    apart = [cluster(parent, None, STREAMS, int(count))[1].loss for count in counts]
    np.testing.assert_allclose(info.loss, apart, rtol=1e-3)
    np.testing.assert_array_equal(models.emissions.links.max(axis=(1, 2, 3)), counts - 1)

    def centre(shift):
        moved = parent.emissions._replace(means=parent.emissions.means + shift)
        return cluster(parent._replace(emissions=moved), None, STREAMS, 4)[0].emissions.means.mean()

    assert jax.grad(centre)(0.0) == pytest.approx(1, abs=1e-3)


def test_starts_by_vmap_equal_a_loop():
    sequences = list(np.random.default_rng(0).normal(size=(3, 50, 2)))
    keys = jax.random.split(jax.random.key(0), 2)
    together = jax.vmap(lambda key: sdcjax.kmeans_start(key, sequences, 3, 2))(keys)
    apart = stacked(*(sdcjax.kmeans_start(key, sequences, 3, 2) for key in keys))
    chex.assert_trees_all_close(together, apart, atol=1e-4)
    assert not np.allclose(*together.hmm.emissions.means)


def test_batches_of_one_shape_stack(tying):
    rng, graphs = np.random.default_rng(0), [sdcjax.chain_graph(np.arange(n)) for n in (6, 2)]
    large = sdcjax.make_batch([rng.normal(size=(n, 3)) for n in (40, 9)], graphs)
    few = [rng.normal(size=(5, 3))], graphs[1:]
    both = stacked(large, sdcjax.make_batch(*few, like=large))
    apart = [sdcjax.log_likelihood(tying, x) for x in (large, sdcjax.make_batch(*few))]
    np.testing.assert_allclose(jax.vmap(sdcjax.log_likelihood, (None, 0))(tying, both), apart, 1e-5)
    with pytest.raises(InputError, match="like"):
        sdcjax.make_batch([rng.normal(size=(400, 3))], graphs[1:], like=large)
