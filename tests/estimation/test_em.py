import chex
import jax
import numpy as np
import pytest
from hmmlearn.hmm import GMMHMM
from scipy.stats import norm

from sdcjax import hmm
from sdcjax.emissions.growth import flat_start, split_mixtures, tying_only
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures, as_mixtures, expand
from sdcjax.emissions.update import UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation import (
    accumulate,
    accumulate_labelled,
    best_nodes,
    e_step,
    em_step,
    log_likelihood,
    make_batch,
    make_batches,
    make_dataset,
)

S, M, D, N = 6, 3, 5, 4
STEP = jax.jit(em_step)


def known_sdchmm(seed=0):
    rng = np.random.default_rng(seed)
    emissions = SubspaceMixtures(
        np.log(rng.dirichlet(np.full(M, 8.0), S)).astype(np.float32),
        (4.0 * rng.permuted(np.tile(np.arange(N) - 1.5, (D, 1)), axis=1).T).astype(np.float32),
        rng.uniform(0.5, 1.0, (N, D)).astype(np.float32),
        rng.integers(N, size=(S, M, 3)).astype(np.int32),
        np.array([0, 1, 0, 2, 1], np.int32),
    )
    return HMM(emissions, np.full(S, 0.8, np.float32))


def speak(model, utterances, seed=0):
    """Features, chain graphs and true labels, sampled from `model`."""
    rng = np.random.default_rng(seed)
    log_weights, means, variances = map(np.asarray, as_mixtures(model.emissions))
    features, graphs, labels = [], [], []
    for _ in range(utterances):
        states = rng.permutation(S)[: rng.integers(2, S)]
        frames = np.repeat(states, rng.geometric(0.2, len(states)))
        chosen = np.argmax(log_weights[frames] + rng.gumbel(size=(len(frames), M)), axis=1)
        x = rng.normal(means[frames, chosen], np.sqrt(variances[frames, chosen]))
        features.append(x.astype(np.float32))
        graphs.append(hmm.chain_graph(states))
        labels.append(frames)
    return features, graphs, labels


def assert_trees_close(a, b, **tolerance):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, **tolerance), a, b)


def test_likelihood_posteriors_path_and_update_agree_with_hmmlearn():
    rng = np.random.default_rng(1)
    peer = GMMHMM(S, M, covariance_type="diag", init_params="", params="mw", n_iter=1)
    peer.startprob_, peer.transmat_ = rng.dirichlet(np.ones(S)), rng.dirichlet(np.ones(S), S)
    peer.weights_, peer.means_ = rng.dirichlet(np.full(M, 5), S), rng.normal(size=(S, M, D))
    peer.covars_, peer.n_features = rng.uniform(0.5, 2, (S, M, D)), D
    x = peer.sample(400, random_state=0)[0]
    graph, self_loop = hmm.ergodic_graph(peer.startprob_, peer.transmat_)
    arrays = (np.float32(a) for a in (np.log(peer.weights_), peer.means_, peer.covars_))
    model, batches = HMM(Mixtures(*arrays), self_loop), make_batches([x], [graph])

    stats = accumulate(model, batches)
    np.testing.assert_allclose(stats.log_likelihood, peer.score(x), rtol=1e-5)
    np.testing.assert_allclose(stats.occupancy.sum(1), peer.predict_proba(x).sum(0), rtol=1e-3)
    np.testing.assert_array_equal(
        best_nodes(model, make_dataset([x], [graph]))[1][0], peer.decode(x)[1]
    )
    updated = update(model, stats)[0].emissions
    peer.fit(x)
    np.testing.assert_allclose(updated.means, peer.means_, atol=2e-3)
    np.testing.assert_allclose(np.exp(updated.log_weights), peer.weights_, atol=1e-3)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_em_never_lowers_the_likelihood(tied, seed):
    batch = make_batch(*speak(known_sdchmm(), 40)[:2])
    model = known_sdchmm(seed + 1) if tied else expand(known_sdchmm(seed + 1))
    history = []
    for _ in range(8):
        model, info = STEP(model, batch)
        history.append(float(info.log_likelihood))
    assert np.all(np.diff(history) > -1e-4) and history[-1] > history[0] + 1


def test_batching_and_padding_change_no_statistic():
    model = known_sdchmm()
    features, graphs, _ = speak(model, 30)
    together = e_step(model, make_batch(features, graphs))
    assert together.frames == pytest.approx(sum(map(len, features)), rel=1e-5)
    batches = make_batches(features, graphs)
    assert_trees_close(accumulate(model, batches), together, rtol=1e-3, atol=1e-2)
    halves = [
        accumulate(model, make_dataset(features, graphs).take(range(start, 30, 2)))
        for start in (0, 1)
    ]
    assert_trees_close(halves[0] + halves[1], together, rtol=1e-3, atol=1e-2)


def test_the_gradient_by_the_log_weights_is_the_occupancy():
    model = known_sdchmm(1)
    batch = make_batch(*speak(known_sdchmm(), 10)[:2])
    gradient = jax.grad(log_likelihood, allow_int=True)(model, batch)
    np.testing.assert_allclose(
        gradient.emissions.log_weights, e_step(model, batch).occupancy, rtol=2e-3, atol=2e-3
    )


@pytest.mark.parametrize("hard", [False, True])
def test_labelled_statistics_equal_float64_numpy(hard, monkeypatch):
    monkeypatch.setattr("sdcjax.estimation.passes.totals._RUN_FRAMES", (100, 100))
    model = expand(known_sdchmm(1))
    features, _, labels = speak(known_sdchmm(), 20)
    stats = accumulate_labelled(model, make_dataset(features, None, labels, S), hard)

    x, states = np.concatenate(features).astype(float), np.concatenate(labels)
    log_weights, means, variances = (np.asarray(a, float)[states] for a in model.emissions)
    joint = np.exp(log_weights + norm.logpdf(x[:, None], means, np.sqrt(variances)).sum(-1))
    shares = np.eye(M)[joint.argmax(1)] if hard else joint / joint.sum(1, keepdims=True)
    gamma = np.eye(S)[states][:, :, None] * shares[:, None]
    np.testing.assert_allclose(stats.log_likelihood, np.log(joint.sum(1)).sum(), rtol=1e-5)
    np.testing.assert_allclose(stats.occupancy, gamma.sum(0), atol=1e-2)
    np.testing.assert_allclose(stats.second, np.einsum("tsm,td->smd", gamma, x * x), 1e-3, 1e-2)
    assert stats.stays.sum() == sum(np.sum(np.diff(frames) == 0) for frames in labels)


def test_direct_training_recovers_a_known_sdchmm_from_its_tying_alone():
    truth = known_sdchmm()
    features, graphs, labels = speak(truth, 400)
    model = tying_only(truth, 0.0, 20.0)
    frames = make_dataset(features, None, labels, S)
    for _ in range(30):
        model, _ = update(model, accumulate_labelled(model, frames))
    model, _ = update(model, accumulate(model, make_batches(features, graphs)))
    found, expected = as_mixtures(model.emissions), as_mixtures(truth.emissions)
    np.testing.assert_allclose(found.means, expected.means, atol=0.2)
    np.testing.assert_allclose(found.variances, expected.variances, rtol=0.25)
    np.testing.assert_allclose(model.self_loop, 0.8, atol=0.04)


def test_em_step_keeps_its_precision_far_from_the_origin():
    model = expand(known_sdchmm())
    features, graphs, _ = speak(model, 40)
    moved = model._replace(emissions=model.emissions._replace(means=model.emissions.means + 3000))
    near = STEP(model, make_batch(features, graphs))[0].emissions
    far = STEP(moved, make_batch([x + 3000 for x in features], graphs))[0].emissions
    np.testing.assert_allclose(far.variances, near.variances, rtol=0.01)


@pytest.mark.parametrize("tied", [False, True])
def test_unseen_states_silence_and_too_short_utterances_give_no_nan(tied):
    model = known_sdchmm() if tied else expand(known_sdchmm())
    graphs = [hmm.chain_graph([0, 1]), hmm.chain_graph([2, 3, 4])]
    updated, info = STEP(model, make_batch([np.zeros((20, D)), np.ones((2, D))], graphs))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((updated, info)))
    assert info.frames == pytest.approx(20) and info.starved > 0
    np.testing.assert_array_equal(
        updated.emissions.log_weights[2:], model.emissions.log_weights[2:]
    )
    np.testing.assert_array_equal(updated.self_loop[2:], model.self_loop[2:])


def test_fixed_parameters_stay_bit_for_bit():
    model, batch = known_sdchmm(1), make_batch(*speak(known_sdchmm(), 40)[:2])
    updated = STEP(model, batch, UpdateOptions(fixed=("weights", "variances")))[0].emissions
    np.testing.assert_array_equal(updated.log_weights, model.emissions.log_weights)
    np.testing.assert_array_equal(updated.variances, model.emissions.variances)
    assert not np.allclose(updated.means, model.emissions.means)
    with pytest.raises(InputError, match="links"):
        UpdateOptions(fixed=("links",))


def test_splitting_meets_each_target_and_keeps_weight_and_mean():
    mixtures = flat_start(np.arange(D), np.ones(D), 3).emissions
    for step in range(3):
        mixtures = split_mixtures(jax.random.key(step), mixtures, np.array([1, 3, 99]), 6)
    weights = np.exp(mixtures.log_weights)
    assert (weights > 0).sum(axis=1).tolist() == [1, 3, 6]
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-6)
    centres = np.einsum("sm,smd->sd", weights, mixtures.means)
    np.testing.assert_allclose(centres, np.tile(np.arange(D), (3, 1)), atol=1e-5)
    assert len(np.unique(mixtures.means[2], axis=0)) == 6


def test_a_corpus_of_many_lengths_needs_few_compilations():
    lengths = np.random.default_rng(0).integers(50, 1500, 2000)
    graphs = [hmm.chain_graph(np.arange(length // 5) % S) for length in lengths]
    data = make_dataset([np.zeros((length, 1)) for length in lengths], graphs)
    batches = data.batches
    chex.clear_trace_counter()
    traced = jax.jit(chex.assert_max_traces(lambda batch: batch.lengths, n=6))
    for batch in [*batches, *data.take(range(0, 2000, 7)).batches]:
        traced(batch)
    assert sorted(np.concatenate(batches.members)) == list(range(2000))
    assert sum(batch.features[..., 0].size for batch in batches) < 1.4 * lengths.sum()


def test_bad_features_are_named():
    with pytest.raises(InputError, match=r"features\[1\] holds NaN"):
        make_batch([np.zeros((3, 2)), np.full((3, 2), np.nan)], [hmm.chain_graph([0])] * 2)
