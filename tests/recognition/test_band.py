"""The search in a band, against `viterbi` on the whole graph."""

import numpy as np
import pytest

import sdcjax
from sdcjax.language.graphs import transcript_graph
from sdcjax.recognition import band


@pytest.mark.parametrize(("count", "width"), [(1, 2048), (9, 2048), (150, 512)])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_path(toy, say, monkeypatch, count, width, seed):
    monkeypatch.setattr(band, "_KEPT_BLOCKS", 2)
    recognizer = toy(seed=seed)
    words = np.random.default_rng(seed).choice(list(recognizer.lexicon.pronunciations), count)
    features = say(recognizer, words.tolist(), noise=2, seed=seed).features
    scores = np.asarray(sdcjax.state_log_likelihoods(recognizer.model.emissions, features))
    graph = transcript_graph(words.tolist(), recognizer.lexicon, recognizer.tree).graph
    loops = recognizer.model.self_loop
    found = band.best_path(
        lambda n: scores[n * band.BLOCK :][: band.BLOCK], len(scores), graph, loops, width, 500
    )
    score, nodes = sdcjax.viterbi(scores, graph, loops)
    assert (len(graph.states) > width) == (count == 150)
    assert found.score == pytest.approx(float(score), rel=1e-5)
    np.testing.assert_array_equal(graph.states[found.nodes], graph.states[nodes])


def test_the_band_is_dragged_to_the_end_in_work_that_is_linear():
    """Every frame would rather stay in the first node."""
    asked = []

    def scores(block):
        asked.append(block)
        return np.tile(np.float32([0, -5]), (band.BLOCK, 1))

    graph = sdcjax.chain_graph([0] + [1] * 4999)
    found = band.best_path(scores, 60 * band.BLOCK, graph, np.float32([0.5, 0.5]), 256, 50)
    assert found.nodes.tolist() == [0] * 2681 + list(range(1, 5000))
    assert len(asked) <= 2 * 60


def test_too_few_frames_have_no_path():
    scores = np.zeros((3, 1), np.float32)
    assert (
        band.best_path(lambda _: scores, 3, sdcjax.chain_graph([0] * 4), np.float32([0.5]), 128, 50)
        is None
    )
