"""One EM pass on a plain GMM-HMM, beside hmmlearn and dynamax, from the same parameters."""

import os
import time

import jax
import numpy as np

import sdcjax
from sdcjax.formats.arrays import from_arrays, to_arrays
from sdcjax.formats.hmmlearn import to_hmmlearn

from .processes import call_apart
from .rows import Row, installed, skipped, speed_up, timed
from .timing import Timing, measure

STATES, COMPONENTS, FEATURES, FRAMES = 16, 8, 39, 512


def run(quick: bool) -> list[Row]:
    sequences = 4 if quick else 64
    work = f"One EM pass, {STATES} connected states × {COMPONENTS}, {sequences * FRAMES:,} frames"
    model, graph, data = _problem(sequences)
    batches = sdcjax.make_batches(list(data), [graph] * sequences)

    def em_pass() -> tuple:
        return sdcjax.update(model, sdcjax.accumulate(model, batches))

    ours = measure(em_pass, repeats=3)
    note = "log-likelihood {:.4f} a frame".format
    rows = [timed(work, "sdcjax", ours, note=note(em_pass()[1].log_likelihood))]
    # A peer runs without the XLA flag that our commands choose for themselves.
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    for peer, function, target in (("hmmlearn", _hmmlearn, "≥ 10"), ("dynamax", _dynamax, "≥ 2")):
        if not installed(peer):
            rows.append(skipped(work, peer))
            continue
        (times, total), _ = call_apart(function, sequences, environment=environment)
        rows.append(timed(work, peer, Timing(*times), note=note(total / (sequences * FRAMES))))
        rows.append(speed_up(work, f"sdcjax against {peer}", ours, Timing(*times), target))
    return rows


def _problem(sequences: int) -> tuple[sdcjax.HMM, sdcjax.Graph, np.ndarray]:
    """A fully connected HMM, and frames drawn from states that last eight frames."""
    rng, shape = np.random.default_rng(0), (STATES, COMPONENTS, FEATURES)
    graph, self_loop = sdcjax.ergodic_graph(np.full(STATES, 1 / STATES), _transitions())
    means = 0.5 * rng.normal(size=shape)
    states = rng.integers(STATES, size=(sequences, FRAMES // 8)).repeat(8, axis=1)
    centres = means[states, rng.integers(COMPONENTS, size=states.shape)]
    model = from_arrays(np.ones(shape[:2]), means, np.ones(shape), self_loop)
    return model, graph, rng.normal(centres).astype(np.float32)


def _transitions() -> np.ndarray:
    return 0.85 * np.eye(STATES) + 0.15 / STATES


def _hmmlearn(sequences: int) -> tuple[Timing, float]:
    model, graph, data = _problem(sequences)
    peer = to_hmmlearn(model, graph)
    peer.implementation, peer.n_iter = "scaling", 2  # The faster one, by its documentation.
    # `fit` always starts with k-means, so a pass is the time between two reports to its monitor.
    reports, report = [], peer.monitor_.report

    def stamp(log_likelihood: float) -> None:
        reports.append((time.perf_counter(), time.process_time(), log_likelihood))
        report(log_likelihood)

    peer.monitor_.report = stamp
    peer.fit(data.reshape(-1, FEATURES), [FRAMES] * sequences)
    seconds, cpu_seconds, _ = np.subtract(reports[1], reports[0])
    return Timing(seconds, cpu_seconds, 0), float(reports[0][2])


def _dynamax(sequences: int) -> tuple[Timing, float]:
    from dynamax.hidden_markov_model import DiagonalGaussianMixtureHMM

    model, _, data = _problem(sequences)
    arrays, frames = jax.device_put((to_arrays(model), data))
    peer = DiagonalGaussianMixtureHMM(STATES, COMPONENTS, FEATURES)
    parameters, properties = peer.initialize(
        initial_probs=jax.numpy.full(STATES, 1 / STATES),
        transition_matrix=jax.numpy.asarray(_transitions()),
        emission_weights=arrays["weights"],
        emission_means=arrays["means"],
        emission_scale_diags=arrays["variances"] ** 0.5,
    )
    # Inside `jit`, or every call would compile again.
    step = jax.jit(lambda p, x: peer.fit_em(p, properties, x, num_iters=1, verbose=False))
    timing = measure(lambda: step(parameters, frames), repeats=2)
    return timing, float(step(parameters, frames)[1][0] - jax.jit(peer.log_prior)(parameters))
