"""The pure functions on whatever device JAX finds, on random models and data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import sdcjax
from sdcjax.emissions.model import as_mixtures
from sdcjax.language.context import monophones

from . import plain_em, scoring
from .rows import Row, installed, skipped, speed_up, timed
from .timing import measure

_PHONES, _WORDS = [f"p{number}" for number in range(39)], 2000


def run(quick: bool) -> list[Row]:
    """All is plain JAX. But for `accumulate`, each is one program on the device's own arrays."""
    device, scale, rounds = jax.devices()[0].device_kind, 16 if quick else 1, 1 if quick else 5
    with sdcjax.backend("jax"):
        jobs = _scoring(scale) | _methods(scale)
        rows = [timed(work, device, measure(job, rounds)) for work, job in jobs.items()]
        model, graph, data = plain_em.problem(64 // scale)
        batch = sdcjax.make_batch(list(data), [graph] * len(data))
        ours = measure(_compiled(sdcjax.em_step, model, batch), rounds)
    work = f"`em_step`, {data[..., 0].size:,} frames, {plain_em.STATES} connected states"
    rows.append(timed(work, device, ours))
    if not installed("dynamax"):
        return [*rows, skipped(work, "dynamax")]
    theirs = measure(plain_em.dynamax_step(len(data))[0], rounds)
    return [*rows, timed(work, "dynamax", theirs), speed_up(work, "Against dynamax", ours, theirs)]


def _compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], object]:
    return partial(jax.jit(function), *jax.device_put(arguments))


def _scoring(scale: int) -> dict[str, Callable[[], object]]:
    tied, frames = scoring.problem(scoring.SIZES[1], 2048 // scale)
    work = f"Scoring {len(frames):,} frames with {scoring.SIZES[1]:,} Gaussians"
    kinds = {"CDHMM": as_mixtures(tied), "SDCHMM": tied}
    return {
        f"{work}, {name}": _compiled(sdcjax.state_log_likelihoods, emissions, frames)
        for name, emissions in kinds.items()
    }


def _methods(scale: int) -> dict[str, Callable[[], object]]:
    rng, tree, many = np.random.default_rng(0), monophones(_PHONES), max(16 // scale, 2)
    tied = scoring.problem(tree.num_states * scoring.COMPONENTS, 1)[0]
    model = sdcjax.HMM(tied, jax.numpy.full(tree.num_states, 0.7))
    states = rng.integers(tree.num_states, size=(many, 3000 // 4), dtype=np.int32).repeat(4, axis=1)
    frames = rng.normal(np.asarray(as_mixtures(tied).means)[states, 0]).astype(np.float32)
    streams = tuple(tuple(range(k, scoring.FEATURES, scoring.STREAMS)) for k in range(20))

    def cluster(cdhmm: sdcjax.HMM, count: jax.Array) -> Any:
        return sdcjax.mldc(cdhmm, None, streams, count, capacity=64)

    spelled = {f"w{n}": [tuple(rng.choice(_PHONES, 5).tolist())] for n in range(_WORDS // scale)}
    bigram = sdcjax.estimate_bigram(rng.choice(list(spelled), (_WORDS, 8)).tolist(), spelled)
    front_end = sdcjax.FrontEnd("precomputed", dimension=scoring.FEATURES)
    recognizer = sdcjax.Recognizer(model, front_end, sdcjax.Lexicon(spelled), tree, bigram)
    search = sdcjax.make_search(recognizer)
    rows = np.arange(360 // scale) % many
    chains = [sdcjax.chain_graph(row) for row in states[rows, :1000:4]]
    hour = sdcjax.make_dataset(list(frames[rows, :1000]), chains)
    return {
        f"`accumulate` of {len(hour)} times 10 s": partial(sdcjax.accumulate, model, hour),
        f"`mldc` of {tied.log_weights.size:,} Gaussians to 8, 16, 32 and 64, by `vmap`": _compiled(
            jax.vmap(cluster, (None, 0)), sdcjax.expand(model), np.array([8, 16, 32, 64])
        ),
        f"`fit_direct` on {many} sets of 30 s, by `vmap`": _compiled(
            jax.vmap(sdcjax.fit_direct, (None, 0, 0)), model, frames, states
        ),
        f"`beam_search` of {many} times 5 s among {len(spelled):,} words, by `vmap`": _compiled(
            jax.vmap(sdcjax.beam_search, (None, None, 0)), search, model, frames[:, :500]
        ),
    }
