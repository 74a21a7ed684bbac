"""The pruned pass against the unpruned scan, where a plain beam would lose the path."""

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax import HMM, Mixtures
from sdcjax.estimation import best_nodes
from sdcjax.estimation.em import DEFAULT_BEAM
from sdcjax.kernels import passes
from tests.estimation.oracles import assert_close

STATES, WIDTH = 12, 8
MEANS = np.random.default_rng(0).normal(0, 2, (STATES, 2, WIDTH))

pytestmark = pytest.mark.usefixtures("native_pass")


@pytest.fixture
def native_pass():
    if not passes.library.available():
        pytest.skip("needs a C++ compiler")


def model_of(means, variance=1.0):
    mixtures = Mixtures(np.full((STATES, 2), -np.log(2)), means, np.full(means.shape, variance))
    return jax.tree.map(np.float32, HMM(mixtures, np.full(STATES, 0.7)))


def utterance(rng, nodes, silence=0):
    """A chain in which any node may be skipped, frames from a path through it, and that path."""
    states, steps = np.cumsum(rng.integers(1, STATES, nodes)) % STATES, np.arange(nodes)
    sources, targets = np.append(steps[:-1], steps[:-2]), np.append(steps[1:], steps[2:])
    start = np.where(steps == 0, 0, -np.inf)
    graph = sdcjax.make_graph(states, sources, targets, sources - targets, start, start[::-1])
    durations = rng.integers(2, 6, nodes)
    durations[nodes // 3] += silence
    path = np.repeat(steps, durations)
    return np.float32(rng.normal(MEANS[states[path], rng.integers(2, size=len(path))])), graph, path


MODELS = {
    "trained": model_of(MEANS),
    "flat": model_of(0 * MEANS, 5.0),
    "mismatched": model_of(MEANS[::-1], 0.3),
    "shifted": model_of(MEANS + 3),
}


@pytest.mark.parametrize("beam", [5.0, DEFAULT_BEAM])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_nothing_is_lost_and_the_statistics_are_the_exact_ones(name, beam):
    rng, model = np.random.default_rng(1), MODELS[name]
    features, graphs, _ = map(
        list, zip(*(utterance(rng, 60, n) for n in (0, 0, 0, 300)), strict=True)
    )
    features[0], features[1] = features[0][:31], features[1][:30]  # Just enough, and too short.
    batch = sdcjax.make_batch(features, graphs)
    exact, found = sdcjax.e_step(model, batch), sdcjax.accumulate(model, [batch], beam=beam)
    assert found.skipped == exact.skipped == 1
    assert np.abs(found.occupancy - np.asarray(exact.occupancy)).sum() < 1e-3 * found.frames
    assert_close(found.log_likelihood, exact.log_likelihood, 1e-5, 0)
    scores = [sdcjax.best_paths(model, batch, each)[0] for each in (beam, None)]
    assert_close(*scores, 1e-5, 0)


def test_an_utterance_of_any_length_is_aligned_and_counted(on_cpu):
    features, graph, path = utterance(np.random.default_rng(2), 30_000)
    data = sdcjax.make_dataset([features], [graph])
    assert np.mean(best_nodes(MODELS["trained"], data)[1][0] == path) > 0.99
    occupancy = sdcjax.accumulate(MODELS["trained"], data).occupancy.sum(axis=1)
    assert_close(occupancy, np.bincount(graph.states[path]), 0.01, 0)


def test_a_table_too_large_to_keep_is_worked_out_again():
    features, graph, path = utterance(np.random.default_rng(3), 1300)
    batches = sdcjax.make_batches([features], [graph])
    assert len(path) * 1300 > 1.3 * 2**22
    wide, narrow = (sdcjax.accumulate(MODELS["trained"], batches, beam=b) for b in (np.inf, 120.0))
    assert_close(wide, narrow)
