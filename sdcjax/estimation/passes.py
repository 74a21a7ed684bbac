"""One pass over many batches, with the totals kept in float64 on the host."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sdcjax.emissions.collect import collect_labelled
from sdcjax.emissions.model import HMM, Emissions, expand
from sdcjax.emissions.stats import Stats
from sdcjax.estimation import parallel
from sdcjax.estimation.batches import Batch, Batches
from sdcjax.estimation.em import best_paths, e_step, state_posteriors
from sdcjax.estimation.labelled import Blocks, LabelledFrames


def accumulate(model: HMM, batches: Iterable[Batch], mesh: Mesh | None = None) -> Stats:
    """The Baum-Welch statistics of all `batches`, on the devices of `mesh` if one is given."""
    mine = (batch for index, batch in enumerate(batches) if parallel.is_mine(index, mesh))
    return _total(e_step, model, model.emissions, mine, mesh)


def accumulate_labelled(
    model: HMM, frames: LabelledFrames, hard: bool = False, mesh: Mesh | None = None
) -> Stats:
    """The statistics of frames whose states are known. The likelihood leaves transitions out.

    With `hard`, a frame goes wholly to its best component: a step of segmental k-means.
    """
    mine = (blocks for index, blocks in enumerate(frames) if parallel.is_mine(index, mesh))
    stats = _total(_block_step, (model.emissions, np.bool_(hard)), model.emissions, mine, mesh)
    return stats._replace(stays=frames.stays)  # type: ignore[arg-type]


def mean_log_likelihood(model: HMM, batches: Iterable[Batch]) -> float:
    """The log-likelihood of a frame over all paths; -inf if no utterance has a path."""
    # The expansion has the shapes of its CDHMM, for which the stages are often compiled already.
    model = jax.jit(expand)(model)

    def measure(batch: Batch) -> tuple[float, float]:
        occupancy, _, total = jax.device_get(state_posteriors(model, batch))
        return float(total), occupancy.sum(dtype=float)

    total, frames = np.sum([(0, 0), *parallel.in_threads(measure, batches)], axis=0)
    return float(total / frames) if frames else -np.inf


def align_batches(model: HMM, batches: Batches, mesh: Mesh | None = None) -> list[np.ndarray]:
    """Each utterance's best path of graph nodes, in the order given; empty if no path fits."""
    search, model = parallel.over_devices(best_paths, mesh, add=False), jax.device_put(model)
    ends = np.cumsum(batches.lengths)
    joined = np.zeros(np.sum(batches.lengths), np.int32)

    def align(index: int) -> None:
        nodes = np.asarray(search(model, batches[index])[1])
        for utterance, path in zip(batches.members[index], nodes, strict=False):
            length = batches.lengths[utterance]
            joined[ends[utterance] - length : ends[utterance]] = path[:length]

    list(parallel.in_threads(align, (i for i in range(len(batches)) if parallel.is_mine(i, mesh))))
    paths = np.split(parallel.sum_over_processes(joined, mesh), ends)[:-1]
    return [path[path >= 0] for path in paths]


def _block_step(settings: tuple[Emissions, Any], blocks: Blocks) -> Stats:
    emissions, hard = settings
    return collect_labelled(emissions, *blocks, hard)


def _total(
    step: Callable[[Any, Any], Stats],
    parameters: Any,
    emissions: Emissions,
    batches: Iterable[Any],
    mesh: Mesh | None,
) -> Stats:
    step, parameters = parallel.over_devices(step, mesh, add=True), jax.device_put(parameters)
    gaussians = emissions.log_weights.shape
    moments = (*gaussians, emissions.means.shape[-1])
    totals = [np.zeros(shape) for shape in (gaussians, moments, moments, gaussians[0], (), ())]
    for stats in parallel.in_threads(lambda b: jax.device_get(step(parameters, b)), batches):
        for total, part in zip(totals, stats, strict=True):
            total += part
    return Stats(*parallel.sum_over_processes(totals, mesh))  # type: ignore[arg-type]
