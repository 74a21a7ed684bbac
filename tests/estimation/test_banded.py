"""Without a kernel, a beam keeps Baum-Welch and Viterbi to a band, with the same results."""

import chex
import numpy as np
import pytest

import sdcjax
from sdcjax.estimation import banded, em
from sdcjax.formats.arrays import from_arrays
from sdcjax.hmm.band import WIDTH

NODES = 3 * WIDTH


def problem(seed):
    """A well-spoken utterance, one that rushes past the band, and one that no path fits."""
    rng = np.random.default_rng(seed)
    means = 2 * rng.normal(size=(20, 2, 4))
    model = from_arrays(np.ones((20, 2)), means, np.ones_like(means), np.full(20, 0.6))
    states = rng.integers(20, size=NODES)
    noise = rng.normal(size=(NODES + 5, 4))
    spoken = rng.normal(means[np.repeat(states, rng.integers(1, 5, NODES)), 0])
    graph = sdcjax.chain_graph(states)
    return model, sdcjax.make_batch([spoken, 9 * noise, noise[:9]], [graph] * 3)


@pytest.mark.slow
def test_the_band_gives_what_the_whole_graph_does():
    model, batch = problem(0)
    with sdcjax.backend("jax"):
        pruned, whole = (em.expectations(model, batch, beam) for beam in (120.0, None))
        paths = [sdcjax.best_paths(model, batch, beam) for beam in (120.0, None)]
    chex.assert_trees_all_close(pruned, whole, atol=0.05, rtol=2e-3)
    states = np.append(batch.graphs.states[0], [-1])  # Neighbours of one state tie.
    chex.assert_trees_all_close(*((best, states[nodes]) for best, nodes in paths), rtol=1e-5)
    assert pruned.stats.skipped == 1
    assert banded.best_paths(model, batch, 120.0)[0][:2].tolist() == [True, False]
