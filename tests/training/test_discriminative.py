import itertools

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from sdcjax import Mixtures, SubspaceMixtures, make_graph, state_log_likelihoods
from sdcjax.emissions.model import as_mixtures
from sdcjax.estimation import Chunks, make_dataset, mmi_objective
from sdcjax.features.network import random_network
from sdcjax.training.discriminative import MMIOptions, Trainee, Trainer

pytestmark = pytest.mark.slow

BIGRAM = np.array([[0, 1 / 2, 1 / 2], [0, 0, 1], [2 / 3, 1 / 3, 0]])
VISITS = np.array([3, 2, 3]) / 8
OPTIONS = MMIOptions(acoustic_scale=0.4, boost=0.2)


def problem():
    rng = np.random.default_rng(0)
    log_weights = np.float32([[-0.7, -0.7], [0, -np.inf], [-0.2, -1.7]])
    means, variances = np.float32([rng.normal(size=(4, 3)), rng.uniform(0.5, 2, (4, 3))])
    links = rng.integers(4, size=(3, 2, 2))
    emissions = SubspaceMixtures(log_weights, means, variances, links, np.array([0, 1, 0]))
    states = np.array([[0, 0, 1, 2], [2, 1, 1, 2]])
    return emissions, Chunks(np.float32(rng.normal(size=(2, 4, 3))), states)


def enumerated(emissions, chunks):
    log_weights, means, variances = map(np.float64, as_mixtures(emissions))
    total, steps = 0, BIGRAM + np.eye(3)
    for x, truth in zip(*chunks, strict=True):
        each = scipy.stats.norm.logpdf(x[:, None, None], means, np.sqrt(variances)).sum(axis=-1)
        scores = OPTIONS.acoustic_scale * scipy.special.logsumexp(log_weights + each, axis=-1)
        paths = np.array(list(itertools.product(range(3), repeat=4)))
        weights = VISITS[paths[:, 0]] * steps[paths[:, :-1], paths[:, 1:]].prod(axis=1) * 0.5**4
        boosted = scores[range(4), paths].sum(axis=1) + OPTIONS.boost * (paths != truth).sum(axis=1)
        total += scores[range(4), truth].sum() - scipy.special.logsumexp(boosted, b=weights)
    return total / chunks.states.size


def test_the_objective_and_its_gradient_match_an_enumeration_of_paths():
    emissions, chunks = problem()
    arcs = np.nonzero(BIGRAM)
    graph = make_graph(np.arange(3), *arcs, np.log(BIGRAM[arcs]), np.log(VISITS), np.zeros(3))

    def objective(emissions):
        scores = state_log_likelihoods(emissions, chunks.features)
        return mmi_objective(scores, chunks.states, graph, OPTIONS.acoustic_scale, OPTIONS.boost)

    value, gradient = jax.jit(jax.value_and_grad(objective, allow_int=True))(emissions)
    assert value == pytest.approx(enumerated(emissions, chunks), abs=1e-5)
    for name in ("log_weights", "means", "variances"):
        field = getattr(emissions, name)
        step = 1e-2 * np.random.default_rng(1).normal(size=field.shape)
        up, down = (
            enumerated(emissions._replace(**{name: field + s}), chunks) for s in (step, -step)
        )
        assert np.sum(getattr(gradient, name) * step) == pytest.approx((up - down) / 2, abs=2e-6)


def test_a_network_learns_nothing_from_speech_without_labels():
    rng = np.random.default_rng(0)
    features, labels = np.float32(rng.normal(size=(16, 64, 3))), rng.integers(4, size=(16, 64))
    labels[8:] = -1
    data = make_dataset(list(features), labels=list(labels))
    means = np.float32(rng.normal(size=(4, 1, 2)))
    network = random_network(jax.random.key(0), np.zeros(3), np.ones(3), 8, 1, 2)
    start = Trainee(Mixtures(0 * means[..., 0], means, 0 * means + 1), network)
    learnt = []
    for unlabelled in features[8:], 3 * features[8:]:
        chunks = Chunks(np.concatenate([features[:8], unlabelled]), np.int32(labels))
        trainer = Trainer(data, MMIOptions(frame_weight=0.1), source=lambda *_, c=chunks: c)
        learnt.append(trainer.after(start, 4).network.last)
    assert abs(learnt[0] - network.last).max() > 1e-3
    np.testing.assert_allclose(*learnt, atol=1e-5)
