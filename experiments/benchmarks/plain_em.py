"""One EM pass on a plain GMM-HMM, beside hmmlearn and dynamax, from the same parameters."""

import contextlib
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import sdcjax
from sdcjax.formats.arrays import from_arrays, to_arrays
from sdcjax.formats.hmmlearn import to_hmmlearn

from .processes import waiting_apart
from .rows import Row, installed, skipped, speed_up, timed
from .timing import Timing, measure_once, take_turns

STATES, COMPONENTS, FEATURES, FRAMES = 16, 8, 39, 512


def run(quick: bool) -> list[Row]:
    sequences = 4 if quick else 64
    work = f"One EM pass, {STATES} connected states × {COMPONENTS}, {sequences * FRAMES:,} frames"
    model, graph, data = problem(sequences)
    batches = list(sdcjax.make_dataset(list(data), [graph] * sequences).batches)
    fits: dict[str, float] = {}

    def em_pass() -> None:
        fits["sdcjax"] = float(sdcjax.update(model, sdcjax.accumulate(model, batches))[1][0])

    def turn(peer: str, next_pass: Callable[[], list[float]]) -> Timing:
        seconds, cpu_seconds, total = next_pass()
        fits[peer] = total / (sequences * FRAMES)
        return Timing(seconds, cpu_seconds)

    # A peer runs without the XLA flag that our commands choose for themselves.
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    peers = {"hmmlearn": (_hmmlearn, "≥ 20"), "dynamax": (_dynamax, "≥ 5")}
    with contextlib.ExitStack() as stack:
        calls: dict[str, Callable[[], object]] = {"sdcjax": em_pass}
        for peer in filter(installed, peers):
            process = waiting_apart(peers[peer][0], sequences, environment=environment)
            calls[peer] = partial(turn, peer, stack.enter_context(process))
        times = take_turns(calls, 1 if quick else 5)
    note = "log-likelihood {:.4f} a frame".format
    rows = [timed(work, name, timing, note=note(fits[name])) for name, timing in times.items()]
    return rows + [
        speed_up(work, f"sdcjax against {peer}", times["sdcjax"], times[peer], target)
        if peer in times
        else skipped(work, peer)
        for peer, (_, target) in peers.items()
    ]


def problem(sequences: int) -> tuple[sdcjax.HMM, sdcjax.Graph, np.ndarray]:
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


def _hmmlearn(sequences: int) -> Iterator[list[float]]:
    """The wall time, CPU time and log-likelihood of one pass, again and again."""
    model, graph, data = problem(sequences)
    frames, lengths = data.reshape(-1, FEATURES), [FRAMES] * sequences
    while True:
        peer = to_hmmlearn(model, graph)
        peer.implementation, peer.n_iter = "scaling", 1  # The faster one, by its documentation.
        # `fit` runs k-means even when told to keep its start, and that is no part of a pass.
        peer._init(frames[:FRAMES])
        peer._init = lambda *_: None
        _, timing = measure_once(partial(peer.fit, frames, lengths))
        yield [*timing[:2], float(peer.monitor_.history[0])]


def _dynamax(sequences: int) -> Iterator[list[float]]:
    step, prior = dynamax_step(sequences)
    while True:
        (_, totals), timing = measure_once(step)
        yield [*timing[:2], float(totals[0] - prior)]


def dynamax_step(sequences: int) -> tuple[Callable[[], Any], float]:
    """One pass of dynamax's EM on `problem`, and the log prior that its objective includes."""
    from dynamax.hidden_markov_model import DiagonalGaussianMixtureHMM

    model, _, data = problem(sequences)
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
    return partial(step, parameters, frames), float(jax.jit(peer.log_prior)(parameters))
