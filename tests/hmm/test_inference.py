import importlib
import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from sdcjax import hmm
from sdcjax.errors import InputError

STATES, NODES, ARCS, FRAMES = 3, 4, 7, 5


def random_case(seed):
    """A graph with repeated states, cycles and parallel arcs, and its dense float64 matrices."""
    rng = np.random.default_rng(seed)
    states = rng.integers(STATES, size=NODES)
    sources = rng.integers(NODES, size=ARCS)
    targets = (sources + rng.integers(1, NODES, size=ARCS)) % NODES
    weights = rng.normal(size=ARCS)
    initial, final = np.where(rng.random((2, NODES)) < 0.7, rng.normal(size=(2, NODES)), -np.inf)
    initial[sources[0]] = final[targets[0]] = 0
    graph = hmm.make_graph(states, sources, targets, weights, initial, final)
    scores = 3 * rng.normal(size=(FRAMES, STATES)).astype(np.float32)
    self_loop = rng.uniform(0.1, 0.9, STATES).astype(np.float32)
    return scores, hmm.pad_graph(graph, NODES, ARCS), self_loop, (sources, targets, weights)


def enumerate_paths(scores, graph, self_loop, arcs, combine):
    stay = self_loop.astype(float)[graph.states]
    matrix = np.full((NODES, NODES), -np.inf)
    np.fill_diagonal(matrix, np.log(stay))
    for source, target, weight in zip(*arcs, strict=True):
        matrix[source, target] = combine(matrix[source, target], weight + np.log1p(-stay[source]))
    paths = np.array(list(itertools.product(range(NODES), repeat=len(scores))))
    totals = graph.initial[paths[:, 0]] + (graph.final + np.log1p(-stay))[paths[:, -1]]
    totals += matrix[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    return paths, totals + scores[np.arange(len(scores)), graph.states[paths]].sum(axis=1)


@pytest.mark.parametrize("seed", range(12))
def test_forward_backward_and_the_gradient_equal_path_enumeration(seed):
    scores, graph, self_loop, arcs = random_case(seed)
    paths, totals = enumerate_paths(scores, graph, self_loop, arcs, np.logaddexp)
    visits = np.eye(STATES)[graph.states[paths]] * np.exp(totals - logsumexp(totals))[:, None, None]
    stays = visits[:, 1:][paths[:, 1:] == paths[:, :-1]].sum(axis=0)

    result = jax.jit(hmm.forward_backward)(scores, graph, self_loop)
    np.testing.assert_allclose(result.log_likelihood, logsumexp(totals), atol=1e-4)
    np.testing.assert_allclose(result.occupancy, visits.sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(result.stays, stays, atol=1e-5)
    np.testing.assert_allclose(GRADIENT(scores, graph, self_loop), visits.sum(axis=0), atol=1e-5)


GRADIENT = jax.jit(jax.grad(hmm.forward))


@pytest.mark.parametrize("seed", range(12))
def test_viterbi_equals_path_enumeration(seed):
    scores, graph, self_loop, arcs = random_case(seed)
    paths, totals = enumerate_paths(scores, graph, self_loop, arcs, np.maximum)
    score, nodes = jax.jit(hmm.viterbi)(scores, graph, self_loop)
    np.testing.assert_allclose(score, totals.max(), atol=1e-4)
    np.testing.assert_allclose(totals[(paths == np.array(nodes)).all(1)], totals.max(), atol=1e-4)


def test_padding_changes_nothing_even_when_it_is_nan():
    scores, graph, self_loop, _ = random_case(0)
    padded = np.pad(scores, ((0, 3), (0, 0)), constant_values=np.nan), hmm.pad_graph(graph, 9, 11)
    plain = hmm.forward_backward(scores, graph, self_loop)
    result = hmm.forward_backward(*padded, self_loop, FRAMES)
    np.testing.assert_allclose(result.log_likelihood, plain.log_likelihood, rtol=1e-6)
    np.testing.assert_allclose(result.stays, plain.stays, atol=1e-6)
    np.testing.assert_allclose(
        result.occupancy, np.pad(plain.occupancy, ((0, 3), (0, 0))), atol=1e-6
    )
    score, nodes = hmm.viterbi(*padded, self_loop, FRAMES)
    plain_score, plain_nodes = hmm.viterbi(scores, graph, self_loop)
    assert score == pytest.approx(float(plain_score))
    assert nodes.tolist() == [*plain_nodes.tolist(), -1, -1, -1]


@pytest.mark.parametrize("length, blocked", [(0, False), (2, False), (5, True)])
def test_an_impossible_utterance_gives_minus_infinity_and_no_nan(length, blocked):
    graph, self_loop = hmm.chain_graph([0, 1, 2]), np.full(3, 0.5, np.float32)
    scores = np.zeros((5, 3), np.float32)
    scores[:, 1] = -np.inf if blocked else 0
    result = jax.jit(hmm.forward_backward)(scores, graph, self_loop, length)
    assert result.log_likelihood == -np.inf
    assert not np.any(result.occupancy) and not np.any(result.stays)
    score, nodes = jax.jit(hmm.viterbi)(scores, graph, self_loop, length)
    assert score == -np.inf and np.all(nodes == -1)


def test_the_only_path_survives_thousands_of_nats_behind_the_best():
    scores = np.zeros((40, 40), np.float32)
    scores[:, 0] = 500
    result = hmm.forward_backward(scores, hmm.chain_graph(range(40)), np.full(40, 0.5, np.float32))
    np.testing.assert_allclose(result.occupancy, np.eye(40), atol=1e-5)


def test_chunked_viterbi_finds_the_same_path(monkeypatch):
    _, graph, self_loop, _ = random_case(3)
    scores = np.random.default_rng(0).normal(size=(53, STATES)).astype(np.float32)
    whole = hmm.viterbi(scores, graph, self_loop, 47)
    monkeypatch.setattr(importlib.import_module("sdcjax.hmm.viterbi"), "_MAX_CELLS", 0)
    chunked = hmm.viterbi(scores, graph, self_loop, 47)
    assert chunked[0] == pytest.approx(float(whole[0]), rel=1e-5)
    np.testing.assert_array_equal(chunked[1], whole[1])


def test_min_frames_takes_the_short_cut():
    ends = np.array([0, -np.inf, -np.inf, -np.inf])
    graph = hmm.make_graph(range(4), [0, 1, 2, 0], [1, 2, 3, 2], np.zeros(4), ends, ends[::-1])
    assert hmm.min_frames(graph) == 3
    assert hmm.min_frames(hmm.make_graph(range(4), [0], [1], [0], ends, ends[::-1])) == np.inf


def test_shape_errors_name_both_arguments():
    with pytest.raises(InputError, match=r"log_likelihoods \(5, 2\).*self_loop \(3,\)"):
        hmm.forward(np.zeros((5, 2)), hmm.chain_graph([0, 1]), np.full(3, 0.5))
    with pytest.raises(InputError, match="nodes from 0 to 1"):
        hmm.make_graph([0, 1], [0], [2], [0], [0, 0], [0, 0])
