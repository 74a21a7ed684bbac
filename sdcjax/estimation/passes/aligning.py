"""The best path through each utterance's graph. Every alignment in the library is made here."""

import functools
import logging
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from sdcjax.compiling import device_put_any
from sdcjax.emissions.model import HMM, keeping_graph
from sdcjax.estimation import em
from sdcjax.estimation.data.batches import Batch
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.estimation.em import DEFAULT_BEAM
from sdcjax.estimation.passes import parallel
from sdcjax.estimation.passes.limits import batches_for

logger = logging.getLogger(__name__)


@keeping_graph
def best_nodes(
    model: HMM, data: Dataset, beam: float | None = DEFAULT_BEAM
) -> tuple[Float[np.ndarray, " utterances"], list[Int[np.ndarray, " frames"]]]:
    """Each utterance's Viterbi score and its graph node at each frame; -inf and none if no path."""
    em.check_beam(beam)
    sharded = parallel.over_devices(_best_paths, data.mesh, add=False)
    search = functools.partial(sharded, device_put_any((model, beam)))
    batches = batches_for(model, data, data.mesh, beam)
    ends, scores = np.cumsum(data.lengths), np.zeros(len(data))
    joined = np.zeros(np.sum(data.lengths), np.int32)

    def search_batch(index: int) -> None:
        found = jax.device_get(search(batches[index]))
        for utterance, score, path in zip(batches.members[index], *found, strict=False):
            length, scores[utterance] = data.lengths[utterance], score
            joined[ends[utterance] - length : ends[utterance]] = path[:length]

    mine = [index for index in range(len(batches)) if parallel.is_mine(index, data.mesh)]
    list(parallel.in_threads(search_batch, mine, threads=parallel.threads_for(data.mesh)))
    scores, joined = parallel.sum_over_processes((scores, joined), data.mesh)
    return scores, [path[path >= 0] for path in np.split(joined, ends)[:-1]]


def aligned_nodes(model: HMM, data: Dataset) -> list[Int[np.ndarray, " frames"]]:
    """The paths of `best_nodes`, with a warning for each utterance that has none."""
    paths = best_nodes(model, data)[1]
    for index, path in enumerate(paths):
        if not len(path):
            logger.warning("Skipping %s in this pass: no path fits it", data.name(index))
    return paths


@keeping_graph
def aligned_states(
    model: HMM, data: Dataset, only: Sequence[int] | None = None
) -> list[Int[np.ndarray, " frames"]]:
    """Labels for `data`: each frame's state on the best path. Utterances not in `only` get none."""
    part, labels = data if only is None else data.take(only), [np.zeros(0, np.int32)] * len(data)
    places = range(len(data)) if only is None else only
    for place, graph, path in zip(places, part.graphs, aligned_nodes(model, part), strict=True):
        labels[place] = graph.states[path]
    return labels


def _best_paths(settings: tuple[HMM, float | None], batch: Batch) -> tuple[jax.Array, jax.Array]:
    return em.best_paths(settings[0], batch, settings[1])
