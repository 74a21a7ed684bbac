"""Subspace scoring against dense scoring and a bare matrix product, on random models."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sdcjax import native
from sdcjax.emissions.model import Mixtures, SubspaceMixtures, as_mixtures
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.emissions.tiles import map_tiles
from sdcjax.kernels.scoring import library

from .rows import figure, installed, skipped, speed_up
from .timing import Timing, measure, take_turns

FEATURES, COMPONENTS, STREAMS, PROTOTYPES = 39, 16, 20, 64
SIZES = 1632, 76800
"""Gaussians: AN4's monophones, and a system of tied triphones."""
_TARGETS = {"dense": "≥ 4", "bare matmul": "≥ 1.5"}


def run(quick: bool) -> list[dict]:
    """Rows of wall time for each Gaussian and frame, log-sum-exp included, and their ratios."""
    rows = []
    for gaussians in SIZES:
        rows += _compare(gaussians, frames=256 if quick else 2048, repeats=2 if quick else 5)
    return rows


def _compare(gaussians: int, frames: int, repeats: int) -> list[dict]:
    work = f"Scoring {gaussians:,} Gaussians"
    emissions, features = problem(gaussians, frames)
    rows: list[dict] = []

    def report(system: str, value: float, unit: str, **more: Any) -> None:
        rows.append(figure(work, system, value, unit, **more))

    def report_time(system: str, timing: Timing) -> Timing:
        report(
            system,
            timing.seconds / (gaussians * frames) * 1e9,
            "ns per Gaussian and frame",
            compile_seconds=timing.compile_seconds,
            cpu_seconds=timing.cpu_seconds,
            note=f"{frames} frames a call",
        )
        return timing

    def jitted(score: Callable, *arguments: object) -> Callable[[], object]:
        return partial(jax.jit(score), *arguments)

    calls = {
        "dense": jitted(state_log_likelihoods, as_mixtures(emissions), features),
        "bare matmul": jitted(_bare_matmul, *_matmul_operands(gaussians, frames)),
    }
    if installed("kaldi_hmm_gmm"):
        calls["kaldi-hmm-gmm"] = _kaldi(as_mixtures(emissions), features)
    else:
        rows.append(skipped(work, "kaldi-hmm-gmm"))
    if library.available():
        calls["kernel"] = jitted(state_log_likelihoods, emissions, features)
    rivals = {name: report_time(name, t) for name, t in take_turns(calls, repeats).items()}
    for streams in 13, STREAMS:
        tied = problem(gaussians, frames, streams)[0]
        kinds = {"plain JAX, dense": as_mixtures(tied), f"plain JAX, {streams} streams": tied}
        with native.backend("jax"):
            plain = {n: jitted(state_log_likelihoods, x, features) for n, x in kinds.items()}
            theirs, own = (report_time(*pair) for pair in take_turns(plain, repeats).items())
        system = f"plain JAX, {streams} streams against dense"
        rows.append(speed_up(work, system, own, theirs, "≥ 1.3", for_each_core=True))
    if not (ours := rivals.pop("kernel", None)):
        rows[-1]["note"] += "; the kernel is skipped, as it is turned off or cannot be built"
        return rows

    for system, timing in rivals.items():
        target = _TARGETS.get(system, "")
        rows.append(speed_up(work, f"kernel against {system}", ours, timing, target))
    # A lookup is 16 bits. Both figures are for one core.
    loaded, limit = 2 * STREAMS * gaussians * frames / ours.cpu_seconds, _load_bandwidth(repeats)
    note = f"{loaded / 1e9:.0f} of {limit / 1e9:.0f} GB/s a core"
    report("kernel's table loads", 100 * loaded / limit, "% of L1 load bandwidth", note=note)

    exact = partial(state_log_likelihoods, exact=True)
    report_time("kernel, exact", measure(jitted(exact, emissions, features), repeats))
    if avx2 := _time_avx2_kernel(gaussians, frames, repeats):
        report_time("kernel, AVX2 only", avx2)
    for streams in (4, 13, 39):
        report_time(f"kernel, {streams} streams", _time_kernel(gaussians, frames, repeats, streams))
    return rows


def problem(gaussians: int, frames: int, streams: int = STREAMS) -> tuple[SubspaceMixtures, Array]:
    rng = np.random.default_rng(0)
    states = gaussians // COMPONENTS
    emissions = SubspaceMixtures(
        log_weights=jnp.log(rng.dirichlet(np.ones(COMPONENTS), states)),
        means=jnp.array(rng.normal(size=(PROTOTYPES, FEATURES))),
        variances=jnp.array(rng.uniform(0.3, 1, (PROTOTYPES, FEATURES))),
        links=jnp.array(rng.integers(PROTOTYPES, size=(states, COMPONENTS, streams))),
        stream_of=jnp.arange(FEATURES) % streams,
    )
    return emissions, jnp.array(rng.normal(size=(frames, FEATURES)))


def _matmul_operands(gaussians: int, frames: int) -> tuple[Array, Array]:
    blocks = gaussians // SIZES[0], 2 * FEATURES
    return jnp.ones((frames, 2 * FEATURES)), jnp.ones((*blocks, gaussians // blocks[0]))


def _bare_matmul(powers: Array, blocks: Array) -> Array:
    """The floor for a dense scorer: its products alone, in tiles that never leave the cache."""

    def multiply(block: Array, tile: Array) -> Array:
        product = jnp.matmul(tile, block, precision="highest")
        return jax.lax.optimization_barrier(product)[:, 0]

    return jax.lax.map(lambda block: map_tiles(partial(multiply, block), powers, 256), blocks)


def _kaldi(mixtures: Mixtures, features: Array) -> Callable[[], object]:
    """Kaldi's batched scorer, on large GMMs so that Python costs nothing, and spared the sums."""
    from kaldi_hmm_gmm import DiagGmm

    means, variances = (np.reshape(a, (-1, FEATURES)) for a in jax.device_get(mixtures[1:]))
    gmms, frames = [], np.asarray(features)
    for rows in np.array_split(np.arange(len(means)), len(means) // SIZES[0]):
        gmms.append(gmm := DiagGmm(len(rows), FEATURES))
        gmm.set_weights(np.full(len(rows), 1 / len(rows), np.float32))
        gmm.set_invvars_and_means(1 / variances[rows], means[rows])
        gmm.compute_gconsts()

    def score() -> None:
        for gmm in gmms:
            for start in range(0, len(frames), 256):
                gmm.log_likelihoods_matrix(frames[start : start + 256])

    return score


def _time_kernel(gaussians: int, frames: int, repeats: int, streams: int = STREAMS) -> Timing:
    return measure(partial(state_log_likelihoods, *problem(gaussians, frames, streams)), repeats)


def _time_avx2_kernel(gaussians: int, frames: int, repeats: int) -> Timing | None:
    """Times another build of the kernel, in a process of its own. None without AVX2."""
    processor = Path("/proc/cpuinfo")
    if not (processor.exists() and "avx2" in processor.read_text()):
        return None
    script = (
        f"from {__name__} import _time_kernel as t; print([*t{gaussians, frames, repeats}][:3])"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script],
        env=os.environ | {"SDCJAX_ARCH": "haswell"},
        cwd=Path(__file__).parents[2],
    )
    return Timing(*json.loads(output))


def _load_bandwidth(repeats: int) -> float:
    """Bytes a second that one core can load from its L1 cache."""
    library = native.load(Path(__file__).with_name("loads.cc"))
    if library is None:
        return float("nan")
    return library.LoadFromCache() / measure(library.LoadFromCache, repeats).cpu_seconds
