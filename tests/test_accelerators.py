"""What only an accelerator is given, run on whatever device is here, against the usual results."""

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax.estimation import accumulate_labelled, best_nodes
from sdcjax.estimation.passes import limits, parallel
from sdcjax.kernels import lowering
from tests.estimation.oracles import assert_close
from tests.estimation.test_pruning import MODELS, utterance


@pytest.fixture
def both_ways(monkeypatch):
    def run(job):
        usual = job()
        monkeypatch.setattr(limits, "runs_on_cpu", lambda mesh: False)
        monkeypatch.setattr(parallel, "in_threads", lambda work, items, **_: map(work, items))
        with lowering._off_cpu(True):
            return job(), usual

    return run


def test_passes_in_large_batches_give_the_same_totals_and_paths(both_ways):
    rng, model = np.random.default_rng(0), MODELS["trained"]
    features, graphs, paths = zip(*(utterance(rng, n) for n in range(5, 24)), strict=True)
    labels = [graph.states[path] for graph, path in zip(graphs, paths, strict=True)]
    data = sdcjax.make_dataset(features, graphs, labels)

    def passes():
        return (
            sdcjax.accumulate(model, data),
            accumulate_labelled(model, data),
            best_nodes(model, data),
        )

    assert_close(*both_ways(passes), 1e-3, 1e-2)
    assert [batch.features.shape[0] for batch in limits.batches_for(model, data)] == [32]


@pytest.mark.parametrize("clustering", ["mldc", "bhattacharyya"])
def test_all_streams_at_once_are_clustered_as_each_alone(both_ways, clustering):
    means = np.random.default_rng(0).normal(size=(100, 4, 4)).astype(np.float32)
    mixtures = sdcjax.Mixtures(np.log(np.full((100, 4), 0.25)), means, np.exp(means[::-1] / 3))
    cdhmm, streams = sdcjax.HMM(mixtures, np.full(100, 0.5)), ((0, 1), (2, 3))
    found, usual = both_ways(lambda: sdcjax.convert(cdhmm, None, streams, 70, clustering))
    assert np.mean(found[0].emissions.links == usual[0].emissions.links) > 0.95
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0.02), found[1], usual[1])


def test_work_done_in_advance_is_that_of_plain_calls():
    squares = parallel.in_advance(lambda number: number**2, 40)
    asked = [*range(7, 40), 3, 4, 4, 39]
    assert [squares(number) for number in asked] == [number**2 for number in asked]
