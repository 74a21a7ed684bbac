"""Maximum likelihood distribution clustering (MLDC): grow codebooks by splits and moves."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax.emissions.model import HMM, keeping_graph
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.sharding import varying_as
from sdcjax.tying.checks import is_traced
from sdcjax.tying.distances import Distance, cross_entropy
from sdcjax.tying.moments import PRIOR_FRAMES
from sdcjax.tying.projection import VARIANCE_FLOOR, Projection, TyingInfo, shared_capacity
from sdcjax.tying.size import Counts, counts_within
from sdcjax.tying.steps import (
    Clusters,
    Members,
    as_pooled,
    move_step,
    one_cluster,
    split_step,
    used_rows,
)
from sdcjax.tying.streams import Streams

GROWTH = 0.125
"""The part of the clusters that a round splits. It is at least one, so 0 splits one at a time."""

_BETWEEN_SPLITS = 8, 3e-3
"""The most moves and their tolerance while a codebook grows: the next split disturbs it anyway."""

_AT_THE_END = 50, 2e-4

_MAX_REFILLS = 16


@keeping_graph
def mldc(
    cdhmm: HMM,
    stats: Stats | None,
    streams: int | Streams,
    num_prototypes: Counts = 64,
    *,
    growth: float = GROWTH,
    variance_floor: float = VARIANCE_FLOOR,
    prior_frames: float = PRIOR_FRAMES,
    refit: bool = False,
    capacity: int | None = None,
) -> tuple[HMM, TyingInfo]:
    """The SDCHMM whose prototypes give the training data the greatest likelihood that MLDC finds.

    Each stream starts as one cluster. A round splits the clusters whose splits raise
    `Q = −½ Σ_l n_l Σ_d (log 2πσ²_ld + 1)` most, then moves Gaussians between clusters until Q
    stops rising. Weights and transitions are kept. Nothing is random.

    Under `jit` and `vmap`, `streams`, `growth`, `refit` and `capacity` are static, and so is
    `num_prototypes` without a `capacity`. `grad` reaches the prototypes; links have no derivative.

    Args:
      cdhmm: the parent. An SDCHMM is clustered afresh from its expansion.
      stats: its statistics on the training data, or None for `stand_in_stats`.
      streams: a partition of the features, or how many `correlated_streams` to derive from the
        model. A traced model needs the partition.
      num_prototypes: for all streams, or for each.
      growth: the part of the clusters split in a round. 0 splits one, as the MLDC letter does.
      variance_floor: the least variance of a prototype, relative to the global variance.
      prior_frames: how many frames each Gaussian's own parameters count for beside `stats`.
      refit: take each Gaussian's moments from `stats`, as the letter does, and not only its
        occupancy. That is one more step of plain maximum likelihood, so it undoes whatever
        smoothing or discriminative training the parent had.
      capacity: the rows of the codebooks, of which `num_prototypes` are used. With it, models of
        all sizes have one shape, and a sweep over sizes is one `vmap`.
    """
    projection = Projection(cdhmm, stats, streams, variance_floor, prior_frames, refit)
    return _cluster(projection, [num_prototypes], growth, capacity)[0]


@keeping_graph
def mldc_path(
    cdhmm: HMM,
    stats: Stats | None,
    streams: int | Streams,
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


class _Growth(NamedTuple):
    clusters: Clusters
    size: Int[Array, ""]
    """The prototypes that the next round grows to."""
    rounds: Int[Array, ""]
    history: Float[Array, " capacity"]
    """The distortion after each round."""


@jax.jit(static_argnames="distance")
def converge(
    members: Members,
    clusters: Clusters,
    counts: Int[ArrayLike, " streams"],
    distance: Distance = cross_entropy,
) -> tuple[Clusters, Float[Array, ""]]:
    """Splits and moves until no empty row can be filled. Returns the distortion too."""
    grown = _started(clusters)._replace(size=jnp.max(counts))
    return _grow(members, grown, counts, 0.0, distance)[1:]


@jax.jit(static_argnames="distance")
def _grow(
    members: Members, trunk: _Growth, counts: Array, growth: float, distance: Distance
) -> tuple[_Growth, Clusters, Float[Array, ""]]:
    """`trunk` grown to just below `counts`, and the clusters that it converges to at `counts`.

    One loop does both, so that the steps are compiled once.
    """
    fixed, trunk = lax.stop_gradient((members, trunk))
    counts = jnp.asarray(counts, jnp.int32)

    def round_of(state: tuple) -> tuple:
        trunk, clusters, _, empty, refills, _ = state
        growing = trunk.size < counts.max()
        moves = (
            jnp.where(growing, *pair) for pair in zip(_BETWEEN_SPLITS, _AT_THE_END, strict=True)
        )
        clusters = split_step(fixed, clusters, jnp.minimum(trunk.size, counts), distance=distance)
        clusters, losses = move_step(fixed, clusters, *moves, distance=distance)
        size = trunk.size + jnp.maximum(1, jnp.ceil(growth * trunk.size)).astype(jnp.int32)
        history = trunk.history.at[trunk.rounds].set(losses.sum())
        grown = _Growth(clusters, size, trunk.rounds + 1, history)
        trunk = jax.tree.map(functools.partial(jnp.where, growing), grown, trunk)
        left = jnp.where(
            growing, empty, jnp.sum(counts - used_rows(clusters, fixed.share), dtype=jnp.int32)
        )
        going = growing | ((left > 0) & (left < empty) & (refills + 1 < _MAX_REFILLS))
        return trunk, clusters, losses.sum(), left, refills + ~growing, going

    start = (
        trunk,
        trunk.clusters,
        trunk.history[0],
        counts.sum(dtype=jnp.int32) + 1,
        jnp.int32(0),
        jnp.bool(True),
    )
    trunk, clusters, loss, *_ = lax.while_loop(
        lambda state: state[-1], round_of, varying_as(start, fixed)
    )
    return trunk, as_pooled(members, clusters), loss


def _started(clusters: Clusters) -> _Growth:
    means = clusters.prototypes.mean
    return _Growth(
        clusters, *jax.device_put((np.int32(1), np.int32(0), np.zeros(means.shape[1], means.dtype)))
    )


def _cluster(
    projection: Projection, sizes: Sequence[Counts], growth: float, capacity: int | None = None
) -> list[tuple[HMM, TyingInfo]]:
    """Each of the rising `sizes` branches off one trunk, so it does not depend on the others."""
    if is_traced(growth) or not 0 <= growth <= 1:
        raise InputError(f"growth must be a static number from 0 to 1, not {growth}")
    streams, members, results = len(projection.table), projection.members(), []
    wanted = [counts_within(projection.model, streams, size, capacity) for size in sizes]
    if not wanted:
        return []
    trunk = _started(one_cluster(members, capacity or shared_capacity(wanted[-1][1])))
    for counts, rows in wanted:
        trunk, clusters, loss = _grow(members, trunk, counts, growth, cross_entropy)
        history = _history(trunk, loss, _rounds_to(rows, growth))
        results.append(projection.tie(clusters, rows, history))
    return results


def _rounds_to(count: int, growth: float) -> int:
    size, rounds = 1, 0
    while size < count:
        size, rounds = size + max(1, math.ceil(np.float32(growth) * np.float32(size))), rounds + 1
    return rounds


@jax.jit(static_argnums=2)
def _history(trunk: _Growth, loss: Array, rounds: int) -> Array:
    """Rounds that a smaller count did not need repeat its last distortion."""
    return jnp.where(jnp.arange(rounds + 1) < trunk.rounds, trunk.history[: rounds + 1], loss)
