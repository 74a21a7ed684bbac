"""Random small HMMs, and textbook Baum-Welch on dense matrices in float64."""

import jax
import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

import sdcjax
from sdcjax import HMM, STOP, Mixtures, SequenceModel, SubspaceMixtures

STATES, COMPONENTS, FEATURES, NODES, JUMPS = 3, 2, 3, 4, 6


def random_model(rng, tied=False):
    """A graph with shared states, cycles, exits and stops, whose weights need not sum to one."""
    log_weights = np.log(rng.dirichlet(np.full(COMPONENTS, 4), STATES))
    shape = (4, FEATURES) if tied else (STATES, COMPONENTS, FEATURES)
    gaussians = log_weights, rng.normal(0, 1.5, shape), rng.uniform(0.5, 2, shape)
    emissions = Mixtures(*map(np.float32, gaussians))
    if tied:
        links = rng.integers(4, size=(STATES, COMPONENTS, 2), dtype=np.int32)
        emissions = SubspaceMixtures(*emissions, links, np.array([0, 1, 0], np.int32))
    sources = rng.integers(NODES, size=JUMPS)
    targets = (sources + rng.integers(1, NODES, size=JUMPS)) % NODES
    initial = np.where(rng.random(NODES) < 0.6, rng.normal(size=NODES), -np.inf)
    final = rng.choice([STOP, -np.inf, -1.0, 0.5], NODES)
    initial[sources[0]], final[targets[0]] = 0, rng.choice([STOP, -0.5])
    states = np.append(rng.permutation(STATES), rng.integers(STATES, size=NODES - STATES))
    graph = sdcjax.make_graph(states, sources, targets, rng.normal(size=JUMPS), initial, final)
    self_loop = rng.uniform(0.2, 0.9, STATES).astype(np.float32)
    return SequenceModel(HMM(emissions, self_loop), sdcjax.hmm.pad_graph(graph, NODES, JUMPS))


def random_sequences(rng, lengths=(20, 13, 7, 20, 16)):
    return [rng.normal(0, 2, (length, FEATURES)).astype(np.float32) for length in lengths]


def textbook(model, x):
    """The log-likelihood of `x`, and the posterior of each state at each frame."""
    hmm, graph = jax.device_get((sdcjax.expand(model.hmm), model.graph))
    log_weights, means, variances = (np.asarray(a, float) for a in hmm.emissions)
    joint = log_weights + norm.logpdf(x[:, None, None], means, np.sqrt(variances)).sum(-1)
    emitted, stay = logsumexp(joint, -1)[:, graph.states], np.float64(hmm.self_loop)[graph.states]
    moves = np.diag(np.exp(np.float64(graph.advance[1:])), 1)
    np.add.at(moves, (graph.jump_from, graph.jump_to), np.exp(np.float64(graph.jump)))
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.log(np.diag(stay) + (1 - stay[:, None]) * moves)
        betas = [np.where(graph.final == STOP, 0, graph.final + np.log1p(-stay))]
        alphas = [graph.initial + emitted[0]]
        for later, earlier in zip(emitted[1:], emitted[:0:-1], strict=True):
            alphas.append(logsumexp(alphas[-1][:, None] + moves, axis=0) + later)
            betas.insert(0, logsumexp(moves + earlier + betas[0], axis=1))
        total = logsumexp(alphas[-1] + betas[-1])
        nodes = np.exp(np.add(alphas, betas) - total)
    return total, nodes @ np.eye(len(hmm.self_loop))[graph.states]


def true_likelihood(model, sequences):
    return sum(textbook(model, x)[0] for x in sequences)


def in_units(model, scale, offset):
    """The model of `scale * features + offset`."""
    emissions = model.hmm.emissions
    means, variances = scale * np.asarray(emissions.means) + offset, emissions.variances
    emissions = emissions._replace(
        means=np.float32(means), variances=np.float32(scale**2 * np.asarray(variances))
    )
    return model._replace(hmm=model.hmm._replace(emissions=emissions))


def assert_close(a, b, rtol=1e-3, atol=1e-3):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=rtol, atol=atol), a, b)
