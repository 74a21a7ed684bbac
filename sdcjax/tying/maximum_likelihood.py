"""Maximum likelihood distribution clustering (MLDC): grow codebooks by splits and moves."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.progress import progress
from sdcjax.tying.distances import Distance, cross_entropy
from sdcjax.tying.projection import (
    PRIOR_FRAMES,
    VARIANCE_FLOOR,
    Projection,
    TyingInfo,
    one_cluster,
)
from sdcjax.tying.size import Counts, check_counts
from sdcjax.tying.steps import Clusters, Members, move_step, split_step
from sdcjax.tying.streams import Streams

GROWTH = 0.125
"""The part of the clusters that a round splits. It is at least one, so 0 splits one at a time."""

_BETWEEN_SPLITS = 8, 3e-3
"""The most moves and their tolerance while a codebook grows: the next split disturbs it anyway."""

_AT_THE_END = 50, 2e-4

_MAX_REFILLS = 16


def mldc(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    num_prototypes: Counts = 64,
    *,
    growth: float = GROWTH,
    variance_floor: float = VARIANCE_FLOOR,
    prior_frames: float = PRIOR_FRAMES,
    refit: bool = False,
) -> tuple[HMM, TyingInfo]:
    """The SDCHMM whose prototypes give the training data the greatest likelihood that MLDC finds.

    Each stream starts as one cluster. A round splits the clusters whose splits raise
    `Q = −½ Σ_l n_l Σ_d (log 2πσ²_ld + 1)` most, then moves Gaussians between clusters until Q
    stops rising. Weights and transitions are kept. Nothing is random.

    Args:
      cdhmm: the parent. An SDCHMM is clustered afresh from its expansion.
      stats: its statistics on the training data, or None for `stand_in_stats`.
      streams: a partition of the features.
      num_prototypes: for all streams, or for each.
      growth: the part of the clusters split in a round. 0 splits one, as the MLDC letter does.
      variance_floor: the least variance of a prototype, relative to the global variance.
      prior_frames: how many frames each Gaussian's own parameters count for beside `stats`.
      refit: take each Gaussian's moments from `stats`, as the letter does, and not only its
        occupancy. That is one more step of plain maximum likelihood, so it undoes whatever
        smoothing or discriminative training the parent had.
    """
    projection = Projection(cdhmm, stats, streams, variance_floor, prior_frames, refit)
    return _cluster(projection, [num_prototypes], growth)[0]


def mldc_path(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    sizes: Iterable[int],
    *,
    growth: float = GROWTH,
    variance_floor: float = VARIANCE_FLOOR,
    prior_frames: float = PRIOR_FRAMES,
    refit: bool = False,
) -> dict[int, tuple[HMM, TyingInfo]]:
    """What `mldc` gives for each of `sizes`, from one run that passes through them all."""
    projection = Projection(cdhmm, stats, streams, variance_floor, prior_frames, refit)
    sizes = sorted(set(sizes))
    return dict(zip(sizes, _cluster(projection, sizes, growth), strict=True))


def converge(
    members: Members, clusters: Clusters, counts: np.ndarray, distance: Distance = cross_entropy
) -> Iterator[tuple[Clusters, float]]:
    """Rounds of splits and moves, each with its distortion, until no empty row can be filled."""
    share, unfilled = np.asarray(members.share), math.inf
    for _ in range(_MAX_REFILLS):
        clusters = split_step(members, clusters, counts, distance=distance)
        clusters, distortion = move_step(members, clusters, *_AT_THE_END, distance=distance)
        yield clusters, float(np.sum(np.asarray(distortion)))
        used = sum(np.count_nonzero(np.bincount(k, share)) for k in np.asarray(clusters.links))
        if not 0 < counts.sum() - used < unfilled:
            return
        unfilled = counts.sum() - used


def _cluster(
    projection: Projection, sizes: Sequence[Counts], growth: float
) -> list[tuple[HMM, TyingInfo]]:
    """Each of the rising `sizes` branches off one trunk, so it does not depend on the others."""
    if not 0 <= growth <= 1:
        raise InputError(f"growth must be from 0 to 1, not {growth}")
    wanted = [check_counts(projection.model, len(projection.streams), size) for size in sizes]
    if not wanted:
        return []
    members, largest = projection.members(), wanted[-1]
    schedule = [1]
    while schedule[-1] < largest.max():
        schedule.append(schedule[-1] + max(1, math.ceil(growth * schedule[-1])))

    trunk = one_cluster(members, largest.max())
    history: list[float] = []
    results: list[tuple[HMM, TyingInfo]] = []
    for size in progress(schedule, "MLDC"):
        while wanted and wanted[0].max() <= size:
            counts = wanted.pop(0)
            rounds, losses = zip(*converge(members, trunk, counts), strict=True)
            results.append(projection.tie(rounds[-1], counts.max(), [*history, *losses]))
        if wanted:
            trunk = split_step(members, trunk, np.minimum(largest, size), distance=cross_entropy)
            trunk, loss = move_step(members, trunk, *_BETWEEN_SPLITS, distance=cross_entropy)
            history.append(float(np.sum(np.asarray(loss))))
    return results
