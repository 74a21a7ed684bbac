"""From state posteriors to each Gaussian's statistics.

Posteriors are sparse: a state is occupied for a few frames on end. So the unit of work is a block
of frames with one state, which costs a few small matmuls, and blocks without mass are skipped.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sdcjax import kernels
from sdcjax.emissions.dense import LOG_2PI, centre_of
from sdcjax.emissions.model import Emissions, Mixtures, as_mixtures, check_gaussian
from sdcjax.emissions.stats import TINY, Moments, Stats, from_leaves, from_moments
from sdcjax.kernels import passes
from sdcjax.sharding import varying_as

_TILE = 16
"""Frames in a block."""
_AT_ONCE = 64, 4096
"""Blocks that are worked on together: on a CPU, and on an accelerator."""
_NEGLIGIBLE = 1e-7
"""A state is left out of a block in which it occupies less than this many frames."""
_WILD = 30
"""A wild frame lies so many times as far from the model as the nearest does."""

_dot = functools.partial(jnp.einsum, precision="highest")


class _Terms(NamedTuple):
    """What goes with 1, x and x²: a Gaussian's coefficients in its log density, or its moments.

    So that nothing cancels, x is measured from the mean of the state's frames.
    """

    constant: Float[Array, "states components"]
    linear: Float[Array, "states components features"]
    square: Float[Array, "states components features"]


@jax.jit
def collect(
    emissions: Emissions,
    features: Float[Array, "utterances frames features"],
    posteriors: Float[Array, "utterances frames selected"],
    states: Int[Array, "utterances selected"],
) -> Stats:
    """The moments of `features`, given posteriors for each utterance's own selection of states.

    `stays` and `log_likelihood` are left zero: they come from the graph.
    """
    mixtures = varying_as(as_mixtures(check_gaussian(emissions)), features, posteriors, states)
    weights = posteriors * _tameness(mixtures, features)[..., None]
    sums = _dot("uts,utd->usd", weights, features)
    origins = _origins(len(mixtures.means), states, jnp.sum(weights, axis=1), sums)
    given = _coefficients(mixtures, origins), origins, features, posteriors, states
    return _as_stats(kernels.by_platform(lambda n: _sparse_sums(n, *given), *_AT_ONCE), origins)


def collect_labelled(
    emissions: Emissions,
    features: Float[Array, "frames features"],
    states: Int[Array, " frames"],
    hard: Bool[Array, ""] | bool = False,
) -> Stats:
    """The moments and log-likelihood of frames whose states are known; -1 marks padding.

    With `hard`, a frame goes wholly to its best component, as in segmental k-means.
    """
    flag: Any = np.asarray(hard) if isinstance(hard, bool) else hard  # One program serves both.
    return _labelled(check_gaussian(emissions), features, states, flag)


@kernels.on_cpu(
    lambda *arguments: from_leaves(passes.labelled(*arguments)),
    lambda emissions, features, *_: passes.suits(emissions, features),
)
@jax.jit
def _labelled(emissions: Emissions, features: Array, states: Array, hard: Array | bool) -> Stats:
    mixtures = as_mixtures(emissions)
    num_states, tame = len(mixtures.means), _tameness(mixtures, features)

    def add_up(at_once: int) -> Stats:
        frame_at, owners = _sort_into_blocks(states, num_states, at_once)
        weights = (frame_at >= 0).astype(features.dtype)
        blocks = jnp.where(frame_at[..., None] >= 0, features[frame_at], 0)
        shares = jnp.where(frame_at >= 0, tame[frame_at], 0)
        totals = jnp.sum(shares[..., None] * blocks, -2)
        origins = _origins(num_states, owners, jnp.sum(shares, -1), totals)
        coefficients = _coefficients(mixtures, origins)
        add = functools.partial(_add_blocks, coefficients, origins, hard)
        sums, scores = lax.scan(add, _zeros(coefficients), (blocks, weights, owners))
        return _as_stats(sums, origins)._replace(log_likelihood=jnp.sum(scores))

    return kernels.by_platform(add_up, *_AT_ONCE)


def _sort_into_blocks(
    states: Int[Array, " frames"], num_states: int, at_once: int
) -> tuple[Int[Array, "chunks blocks tile"], Int[Array, "chunks blocks"]]:
    """Blocks of the numbers of frames of one state, filled up with -1, and each block's state."""
    states = jnp.where(states < 0, num_states, states)
    counts = jnp.bincount(states, length=num_states + 1)[:-1]
    sizes = -(-counts // _TILE)
    at_once = min(at_once, most := len(states) // _TILE + num_states)
    block = jnp.arange(-(-most // at_once) * at_once).reshape(-1, at_once)
    owners = jnp.minimum(jnp.searchsorted(jnp.cumsum(sizes), block, "right"), num_states - 1)
    first = (block - (jnp.cumsum(sizes) - sizes)[owners]) * _TILE
    rank = first[..., None] + jnp.arange(_TILE)[None, None]
    frame_at = jnp.argsort(states)[(jnp.cumsum(counts) - counts)[owners][..., None] + rank]
    return jnp.where(rank < counts[owners][..., None], frame_at, -1), owners


def _sums(
    at_once: int,
    coefficients: _Terms,
    origins: Array,
    features: Array,
    posteriors: Array,
    states: Array,
    skip: bool,
) -> _Terms:
    def tiled(x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (0, -x.shape[1] % _TILE), (0, 0)))
        return padded.reshape(len(x), -1, _TILE, x.shape[-1])

    features, posteriors = tiled(features), tiled(posteriors)
    active = jnp.sum(posteriors, axis=2) > _NEGLIGIBLE
    at_once = max(min(at_once, active.size), 1)
    blocks = jnp.flatnonzero(active, size=active.size + at_once, fill_value=-1)

    def add(step: Array, sums: _Terms) -> _Terms:
        chosen = lax.dynamic_slice_in_dim(blocks, step * at_once, at_once)
        utterance, tile, column = jnp.unravel_index(chosen, active.shape)
        weights = jnp.where(chosen[:, None] >= 0, posteriors[utterance, tile, :, column], 0)
        block = features[utterance, tile], weights, states[utterance, column]
        return _add_blocks(coefficients, origins, False, sums, block)[0]

    steps = -(-(jnp.sum(active) if skip else active.size) // at_once)
    return lax.fori_loop(0, steps, jax.checkpoint(add), _zeros(coefficients))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sparse_sums(at_once: int, *arguments: Any) -> _Terms:
    return _sums(at_once, *arguments, skip=True)  # type: ignore[misc]


@_sparse_sums.defjvp
def _differentiate_every_block(at_once: int, primals: tuple, tangents: tuple) -> tuple:
    # Reverse mode needs a loop whose length is known beforehand.
    return jax.jvp(functools.partial(_sums, at_once, skip=False), primals, tangents)


def _tameness(mixtures: Mixtures, features: Float[Array, "*frames features"]) -> Array:
    """1, or less for a frame so wild that it would drag its state's origin from all the others."""
    mixtures, features = lax.stop_gradient((mixtures, features))
    live = ~jnp.isneginf(mixtures.log_weights)[..., None]
    usual = jnp.exp(jnp.mean(jnp.log(mixtures.variances), (0, 1), where=live))
    rows = features.reshape(-1, features.shape[-1]) - centre_of(mixtures)[0]
    squares = jnp.sum(rows**2 / usual[None], axis=-1).reshape(features.shape[:-1])
    near = _WILD**2 * jnp.nanmin(squares + 1, initial=jnp.inf)
    return jnp.where(squares > near, near / squares, 1).astype(features.dtype)


def _origins(num_states: int, states: Array, counts: Array, sums: Array) -> Array:
    """The mean of each state's frames. No result depends on it, except for rounding."""
    count = jax.ops.segment_sum(counts.ravel(), states.ravel(), num_states)
    total = jax.ops.segment_sum(sums.reshape(states.size, -1), states.ravel(), num_states)
    return lax.stop_gradient(total / jnp.where(count > 0, count, 1)[:, None])


def _coefficients(mixtures: Mixtures, origins: Float[Array, "states features"]) -> _Terms:
    log_weights, means, variances = mixtures
    means = means - origins[:, None]
    constant = log_weights - 0.5 * jnp.sum(means**2 / variances + jnp.log(variances) + LOG_2PI, -1)
    square = (-0.5 / variances).astype(means.dtype)
    return _Terms(jnp.maximum(constant, -1e30), means / variances, square)


def _zeros(like: _Terms) -> _Terms:
    zeros = jax.tree.map(lambda x: jnp.zeros_like(x, jnp.result_type(*like)), like)
    return varying_as(zeros, like)


def _add_blocks(
    coefficients: _Terms,
    origins: Float[Array, "states features"],
    hard: Bool[Array, ""] | bool,
    sums: _Terms,
    blocks: tuple[Array, Array, Array],
) -> tuple[_Terms, Float[Array, ""]]:
    # x and x² get a matmul each: on a CPU, concatenating them takes longer than all the rest.
    x, weights, states = blocks
    x = jnp.where(weights[..., None] > 0, x - origins[states][:, None], 0)
    constant, linear, square = (term[states] for term in coefficients)
    scores = (
        constant[..., None] + _dot("bmd,btd->bmt", linear, x) + _dot("bmd,btd->bmt", square, x**2)
    )
    peak = lax.stop_gradient(jnp.max(scores, axis=1, keepdims=True))
    densities = jnp.exp(scores - peak)
    shares = jnp.where(hard, scores == peak, densities)
    shares *= weights[:, None] / jnp.sum(shares, axis=1, keepdims=True)
    new = (
        jnp.sum(shares, axis=2),
        _dot("bmt,btd->bmd", shares, x),
        _dot("bmt,btd->bmd", shares, x**2),
    )
    sums = _Terms(*(old.at[states].add(part) for old, part in zip(sums, new, strict=True)))
    return sums, jnp.sum(weights * (peak[:, 0] + jnp.log(jnp.sum(densities, axis=1))))


def _as_stats(sums: _Terms, origins: Float[Array, "states features"]) -> Stats:
    offset = sums.linear / jnp.maximum(sums.constant, TINY)[..., None]
    scatter = jnp.maximum(sums.square - offset * sums.linear, 0)
    return from_moments(Moments(sums.constant, origins[:, None] + offset, scatter))
