"""A pass over many batches: a fold of one pure step, with totals in float64 on the host."""

import functools
import logging
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool

from sdcjax.compiling import device_put_any
from sdcjax.emissions import collect
from sdcjax.emissions.model import HMM, Emissions, check_gaussian, keeping_graph
from sdcjax.emissions.stats import Moments, Stats, central_moments, from_moments
from sdcjax.errors import InputError
from sdcjax.estimation import em
from sdcjax.estimation.data.batches import Batch
from sdcjax.estimation.data.chunks import Chunks
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.estimation.em import DEFAULT_BEAM, Expectations
from sdcjax.estimation.passes import parallel
from sdcjax.estimation.passes.limits import batches_for

logger = logging.getLogger(__name__)

_RUN_FRAMES = 2**15, 2**17
"""The fewest and most frames that one thread sums in float32 before the host takes over."""
_RUN_FRAMES_PER_GAUSSIAN = 8
"""A larger model's totals take longer to hand over, so its runs are longer."""

_add = jax.jit(operator.add, donate_argnums=0)


@keeping_graph
def accumulate(
    model: HMM,
    batches: Dataset | Iterable[Batch],
    mesh: Mesh | None = None,
    beam: float | None = DEFAULT_BEAM,
) -> Stats:
    """The sum of `e_step` over a `Dataset` or any batches, on the devices of `mesh`.

    `beam` permits pruning, and a CPU widens it for an utterance until sweeps from both ends agree.
    They can agree on a worse path if the graph does not fit, as with a wrong transcript.
    `beam=math.inf` prunes nothing, and `beam=None` is the `lax.scan` on every device.
    """
    if isinstance(batches, Dataset):
        mesh = mesh or batches.mesh
        stats = accumulate(model, batches_for(model, batches, mesh, beam), mesh, beam)
        if stats.skipped:
            logger.warning("Skipping %d utterances in this pass: no path fits them", stats.skipped)
        return stats
    em.check_beam(beam)
    return fold(_e_step, (model, beam), model.emissions, batches, mesh).stats


@keeping_graph
def accumulate_labelled(
    model: HMM, frames: Dataset, hard: bool = False, mesh: Mesh | None = None
) -> Stats:
    """The sum of `collect_labelled` over the frames with labels. It leaves transitions out.

    With `hard`, a frame goes wholly to its best component: a step of segmental k-means.
    """
    if len(frames.labels) != len(frames):
        raise InputError("this needs labels, and the data has none: see Dataset.labelled")
    emissions, (short, long) = check_gaussian(model.emissions), _RUN_FRAMES
    large = _run_frames(emissions) > 2 * short and frames.frames > short
    windows = frames.windows(long if large else short)
    stats, _ = fold(_labelled_step, (emissions, hard), emissions, windows, mesh or frames.mesh)
    return stats._replace(stays=frames.stays)


@keeping_graph
def mean_log_likelihood(model: HMM, data: Dataset) -> float:
    """The log-likelihood of a frame over all paths; -inf if no utterance has a path."""
    stats = accumulate(model, batches_for(model, data))
    return float(stats.log_likelihood / stats.frames) if stats.frames else -math.inf


def fold(
    step: Callable[[Any, Any], Expectations],
    settings: Any,
    emissions: Emissions,
    batches: Iterable[Any],
    mesh: Mesh | None = None,
) -> Expectations:
    """The sum of `step(settings, batch)`, whose statistics are those of `emissions`.

    A thread adds up a run of batches on the device. Runs do not depend on the number of threads.
    """
    live = ~np.isneginf(check_gaussian(emissions).log_weights)
    step = functools.partial(parallel.over_devices(step, mesh, add=True), device_put_any(settings))

    def add_up(run: list[Any]) -> Expectations:
        stats, counts = jax.device_get(functools.reduce(_add, map(step, run)))
        return Expectations(_widened(stats, live), _in_float64(counts))

    mine = (batch for index, batch in enumerate(batches) if parallel.is_mine(index, mesh))
    runs = _runs(mine, _run_frames(emissions))
    totals = parallel.in_threads(add_up, runs, ahead=1, threads=parallel.threads_for(mesh))
    total = next(totals, None) or Expectations(_nothing(live, emissions.means.shape[-1]), None)  # type: ignore[arg-type]
    for more in totals:
        for sums, part in zip(jax.tree.leaves(total), jax.tree.leaves(more), strict=True):
            sums += part
    stats, counts = parallel.sum_over_processes(total, mesh)
    return Expectations(_with_masked(stats, live), counts)


def _e_step(settings: tuple[HMM, float | None], batch: Batch) -> Expectations:
    return Expectations(em.e_step(settings[0], batch, settings[1]), None)  # type: ignore[arg-type]


def _labelled_step(settings: tuple[Emissions, bool], window: Chunks) -> Expectations:
    return Expectations(collect.collect_labelled(settings[0], *window, settings[1]), None)  # type: ignore[arg-type]


def _run_frames(emissions: Emissions) -> int:
    gaussians = np.isfinite(emissions.log_weights).sum()
    return int(np.clip(_RUN_FRAMES_PER_GAUSSIAN * gaussians, *_RUN_FRAMES))


def _runs(batches: Iterable[Any], frames: int) -> Iterator[list[Any]]:
    run, size = [], 0
    for batch in batches:
        run.append(batch)
        size += math.prod(batch.features.shape[:-1])
        if size > 0.8 * frames:
            yield run
            run, size = [], 0
    if run:
        yield run


# On the host, totals hold only the unmasked Gaussians, which may be a quarter of a large model's.
# Moments about zero add exactly enough in float64, and the scatter is worked out at the end.

_GAUSSIANS = "occupancy", "first", "second", "scatter"


def _widened(stats: Stats, live: Bool[np.ndarray, "states components"]) -> Stats:
    """The unmasked Gaussians in float64, with the digits restored that `second` lost."""
    stats = stats._replace(**{name: getattr(stats, name)[live] for name in _GAUSSIANS})
    count, mean, scatter = central_moments(stats)
    first = np.multiply(count[:, None], mean, dtype=float)
    moments = {"first": first, "second": first * mean + scatter, "scatter": np.zeros(())}
    return _in_float64(stats._replace(first=None, second=None, scatter=None))._replace(**moments)


def _nothing(live: np.ndarray, width: int) -> Stats:
    zeros = np.zeros((*live.shape, width))
    return _widened(from_moments(Moments(zeros[..., 0], zeros, zeros)), live)  # type: ignore[arg-type]


def _with_masked(stats: Stats, live: Bool[np.ndarray, "states components"]) -> Stats:
    counts = np.where(stats.occupancy > 0, stats.occupancy, 1)[:, None]
    stats = stats._replace(scatter=np.maximum(stats.second - stats.first**2 / counts, 0))

    def spread(rows: np.ndarray) -> np.ndarray:
        whole = np.zeros(live.shape + rows.shape[1:])
        whole[live] = rows
        return whole

    return stats._replace(**{name: spread(getattr(stats, name)) for name in _GAUSSIANS})


def _in_float64(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.array(x, np.float64), tree)
