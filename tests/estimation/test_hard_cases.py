"""One step off the beaten path: what no path fits, odd features, and JAX's transformations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sdcjax
from sdcjax import HMM, InputError, Mixtures, SequenceModel, chain_graph, make_batch
from sdcjax.estimation import expectations, sample_padded, shared_batch
from tests.estimation import oracles
from tests.estimation.oracles import assert_close

pytestmark = pytest.mark.slow

MEANS = np.array([[-2.0, 0.0], [2.0, 1.0]])
SPEECH = np.float32(np.random.default_rng(0).normal(np.repeat(MEANS, 20, axis=0), 0.5, (4, 40, 2)))
BEAMS = pytest.mark.parametrize("beam", [None, 120.0])


def single_gaussians(means=MEANS, variance=1.0, self_loop=0.9):
    means = means[:, None]
    mixtures = Mixtures(jnp.zeros(means.shape[:2]), means, jnp.full(means.shape, variance))
    model = HMM(mixtures, np.full(len(means), self_loop))
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), model)


def chains(sequences, states=(0, 1)):
    return make_batch(list(sequences), [chain_graph(states)] * len(sequences))


@BEAMS
def test_a_sequence_without_a_path_is_impossible_and_counted(beam):
    model, batch = single_gaussians(), chains([SPEECH[0, :1], *SPEECH[1:]])
    assert np.isneginf(sdcjax.log_likelihoods(model, batch)).tolist() == [True, False, False, False]
    assert sdcjax.log_likelihood(model, batch) == -np.inf
    updated, info = sdcjax.em_step(model, batch, beam=beam)
    assert (info.skipped, round(float(info.frames))) == (1, 120)
    assert_close(updated.emissions.means[:, 0], SPEECH[1:].reshape(3, 2, 20, 2).mean(axis=(0, 2)))
    same, info = sdcjax.em_step(model, batch._replace(lengths=np.int32([1] * 4)), beam=beam)
    assert info.log_likelihood == -np.inf
    assert_close(same, model, 0, 0)


@BEAMS
@pytest.mark.parametrize("value", [0.0, 5.0, -1234.567])
def test_a_constant_feature_leaves_the_others_to_be_learnt(beam, value):
    sequences = np.float32(np.dstack([SPEECH, np.full((4, 40), value)]))
    model = sdcjax.flat_start(sequences.mean(axis=(0, 1)), sequences.var(axis=(0, 1)), 2)
    for _ in range(5):
        model, info = sdcjax.em_step(model, chains(sequences), beam=beam)
    assert np.isfinite(info.log_likelihood)
    assert_close(model.emissions.means[:, 0], sequences.reshape(4, 2, 20, 3).mean((0, 2), float))


@BEAMS
def test_a_forbidden_self_loop_stays_so_and_a_long_stay_is_learnt(beam):
    means = np.array([[-9.0], [0.0], [9.0]])
    frames = np.float32(np.random.default_rng(0).normal(np.repeat(means, [1, 2000, 5], axis=0)))
    model = single_gaussians(means, self_loop=[0, 0.9, 0.9])
    model, _ = sdcjax.em_step(model, chains([frames], [0, 1, 2]), beam=beam)
    assert_close(1 - model.self_loop, np.array([1, 1 / 2000, 1 / 5]), 1e-3, 0)
    assert model.self_loop[0] == 0


@BEAMS
def test_statistics_survive_a_large_offset(beam):
    model = single_gaussians(MEANS + 1e4)
    stats = sdcjax.accumulate(model, [chains(SPEECH + 1e4)] * 2, beam=beam)
    variances = sdcjax.update(model, stats)[0].emissions.variances[:, 0]
    assert_close(variances, SPEECH.reshape(4, 2, 20, 2).var(axis=(0, 2)), 1e-2, 0)


@BEAMS
def test_nan_in_a_frame_and_an_unknown_state_are_not_hidden(beam):
    model, batch = single_gaussians(), chains(SPEECH)
    broken = batch._replace(features=jnp.asarray(SPEECH).at[0, 3, 0].set(np.nan))
    assert np.isnan(sdcjax.log_likelihoods(model, broken)).tolist() == [True, False, False, False]
    assert np.isnan(sdcjax.best_paths(model, broken, beam)[0][0])
    assert np.isnan(sdcjax.em_step(model, broken, beam=beam)[0].emissions.means).all()
    with pytest.raises(InputError, match="from 0 to 1"):
        sdcjax.e_step(model, chains(SPEECH, [0, 2]), beam)
    assert np.isnan(jax.jit(sdcjax.e_step)(model, chains(SPEECH, [0, 2]), beam).log_likelihood)


def test_states_that_lie_far_apart_are_scored_precisely():
    model = SequenceModel(single_gaussians(1e4 * MEANS), chain_graph([0, 1]))
    x = SPEECH[0] + np.float32(np.repeat(1e4 * MEANS, 20, axis=0))
    assert_close(sdcjax.score(model, [x])[0], oracles.textbook(model, x)[0], 1e-5, 0)


def test_probabilities_that_do_not_sum_to_one_are_refused():
    with pytest.raises(InputError, match=r"transitions\[0\]"):
        sdcjax.ergodic_graph([0.5, 0.5], [[0.9, 0.9], [0.5, 0.5]])
    with pytest.raises(InputError, match="start"):
        sdcjax.ergodic_graph([0.5, 0.6], np.eye(2))


@BEAMS
def test_the_gradient_of_an_em_step_equals_finite_differences(beam):
    def first_mean(shift):
        model = single_gaussians(MEANS + shift, 9.0)
        return sdcjax.em_step(model, chains(SPEECH), beam=beam)[0].emissions.means[0, 0, 0]

    def by_textbook(shift):
        model = SequenceModel(single_gaussians(MEANS + shift, 9.0), chain_graph([0, 1]))
        weights = np.array([oracles.textbook(model, x)[1][:, 0] for x in SPEECH])
        return np.average(SPEECH[..., 0], weights=weights)

    expected = (by_textbook(0.01) - by_textbook(-0.01)) / 0.02
    assert_close(jax.grad(first_mean)(0.0), expected, 1e-2, 0)


def test_float64_stays_float64():
    with jax.enable_x64(True):
        rng = np.random.default_rng(0)
        model, sequences = oracles.random_model(rng), oracles.random_sequences(rng)
        model = model._replace(hmm=jax.tree.map(np.float64, model.hmm))
        sequences = [np.float64(x) for x in sequences]
        fitted, history = sdcjax.fit(model, sequences, steps=1)
        assert fitted.hmm.emissions.means.dtype == fitted.graph.jump.dtype == np.float64
        expected = oracles.true_likelihood(model, sequences) / sum(map(len, sequences))
        assert_close(history.log_likelihood[0], expected, 1e-10, 0)


class Laplace(NamedTuple):
    medians: jax.Array

    def state_log_likelihoods(self, features):
        return -jnp.sum(abs(features[:, None] - self.medians[None]) + jnp.log(2), axis=-1)


def test_own_emissions_have_a_likelihood_a_gradient_and_paths():
    model, batch = HMM(Laplace(np.float32(MEANS)), np.float32([0.9, 0.9])), chains(SPEECH[:, 19:21])
    offsets = SPEECH[:, 19:21] - MEANS
    total, gradient = jax.value_and_grad(sdcjax.log_likelihood)(model, batch)
    assert_close(total, 8 * np.log(0.1) - np.sum(abs(offsets) + np.log(2)))
    assert_close(gradient.emissions.medians, np.sign(offsets).sum(axis=0))
    paths = sdcjax.best_states(SequenceModel(model, chain_graph([0, 1])), SPEECH)
    assert_close(np.array(paths), np.tile(np.repeat([0, 1], 20), (4, 1)), 0, 0)
    with pytest.raises(InputError, match=r"jax\.grad"):
        sdcjax.em_step(model, batch)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("tied", [False, True])
def test_the_steps_lower_for_accelerators_without_native_code(platform, tied):
    def steps(model, features, lengths):
        hmm, batch = model.hmm, shared_batch(model, features, lengths)
        return jax.tree.leaves([
            sdcjax.state_log_likelihoods(hmm.emissions, features),
            jax.grad(sdcjax.log_likelihood, allow_int=True)(hmm, batch).emissions.means,
            expectations(hmm, batch, beam=120.0),
            sdcjax.best_paths(hmm, batch, beam=120.0),
            sdcjax.fit_step(model, features, lengths),
            sample_padded(jax.random.key(0), model, 8),
        ])  # fmt: skip

    model = oracles.random_model(np.random.default_rng(0), tied)
    arguments = model, np.zeros((2, 8, oracles.FEATURES), np.float32), np.int32([8, 5])
    exported = jax.export.export(jax.jit(steps), platforms=[platform])(*arguments)
    assert exported.platforms == (platform,) and "@sdcjax_" not in exported.mlir_module()


@pytest.mark.parametrize("scale", [1e-14, 1e-17, 1e-21, 1e-40])
def test_features_too_small_to_square_are_fitted_or_named(scale):
    states = np.arange(400) // 50 % 2
    frames = np.float32(
        (np.random.default_rng(0).normal(size=(400, 2)) + 6 * states[:, None]) * scale
    )
    if scale < 1e-16:
        with pytest.raises(sdcjax.InputError, match="feature 0 varies by only"):
            sdcjax.kmeans_start(0, [frames], 2)
    else:
        model, _ = sdcjax.fit(sdcjax.kmeans_start(0, [frames], 2), [frames])
        assert np.mean(sdcjax.best_states(model, [frames])[0] == states) in (0, 1)
