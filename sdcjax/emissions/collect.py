"""From state posteriors to each Gaussian's statistics.

Posteriors are sparse: a state is occupied for a few frames on end. So the unit of work is a block
of frames with one state, which costs a few small matmuls, and blocks without mass are skipped.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sdcjax.emissions.dense import LOG_2PI
from sdcjax.emissions.model import Emissions, as_mixtures
from sdcjax.emissions.stats import Stats

_TILE = 16
"""Frames in a block."""
_BLOCKS_AT_ONCE = 64
_NEGLIGIBLE = 1e-5
"""A state is left out of a block in which it occupies less than this many frames."""


class _Terms(NamedTuple):
    """What goes with 1, x and x²: a Gaussian's coefficients in its log density, or its moments."""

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

    def tiled(x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (0, -x.shape[1] % _TILE), (0, 0)))
        return padded.reshape(len(x), -1, _TILE, x.shape[-1])

    features, posteriors = tiled(features), tiled(posteriors)
    active = jnp.sum(posteriors, axis=2) > _NEGLIGIBLE
    blocks = jnp.flatnonzero(active, size=active.size + _BLOCKS_AT_ONCE, fill_value=-1)
    coefficients = _coefficients(emissions)

    def add(step: Array, moments: _Terms) -> _Terms:
        chosen = lax.dynamic_slice_in_dim(blocks, step * _BLOCKS_AT_ONCE, _BLOCKS_AT_ONCE)
        utterance, tile, column = jnp.unravel_index(chosen, active.shape)
        weights = jnp.where(chosen[:, None] >= 0, posteriors[utterance, tile, :, column], 0)
        block = features[utterance, tile], weights, states[utterance, column]
        return _add_blocks(coefficients, False, moments, block)[0]

    steps = -(-jnp.sum(active) // _BLOCKS_AT_ONCE)
    return _as_stats(lax.fori_loop(0, steps, add, jax.tree.map(jnp.zeros_like, coefficients)), 0.0)


@jax.jit
def collect_labelled(
    emissions: Emissions,
    features: Float[Array, "blocks frames features"],
    weights: Float[Array, "blocks frames"],
    states: Int[Array, " blocks"],
    hard: Bool[Array, ""] | bool = False,
) -> Stats:
    """The moments and log-likelihood of blocks of weighted frames, each of one known state.

    With `hard`, a frame goes wholly to its best component, as in segmental k-means.
    """
    coefficients = _coefficients(emissions)

    add = functools.partial(_add_blocks, coefficients, hard)

    def chunked(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -len(x) % _BLOCKS_AT_ONCE)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, _BLOCKS_AT_ONCE, *x.shape[1:])

    chunks = chunked(features), chunked(weights), chunked(states)
    moments, log_likelihoods = lax.scan(add, jax.tree.map(jnp.zeros_like, coefficients), chunks)
    return _as_stats(moments, jnp.sum(log_likelihoods))


def _coefficients(emissions: Emissions) -> _Terms:
    log_weights, means, variances = as_mixtures(emissions)
    constant = log_weights - 0.5 * jnp.sum(means**2 / variances + jnp.log(variances) + LOG_2PI, -1)
    return _Terms(jnp.maximum(constant, -1e30), means / variances, -0.5 / variances)


def _add_blocks(
    coefficients: _Terms,
    hard: Bool[Array, ""] | bool,
    moments: _Terms,
    blocks: tuple[Array, Array, Array],
) -> tuple[_Terms, Float[Array, ""]]:
    # x and x² get a matmul each: on a CPU, concatenating them takes longer than all the rest.
    x, weights, states = blocks
    x = jnp.where(weights[..., None] > 0, x, 0)
    constant, linear, square = (term[states] for term in coefficients)
    dot = functools.partial(jnp.einsum, precision="highest")
    scores = (
        constant[..., None] + dot("bmd,btd->bmt", linear, x) + dot("bmd,btd->bmt", square, x**2)
    )
    peak = jnp.max(scores, axis=1, keepdims=True)
    densities = jnp.exp(scores - peak)
    shares = jnp.where(hard, scores == peak, densities)
    shares *= weights[:, None] / jnp.sum(shares, axis=1, keepdims=True)
    sums = (
        jnp.sum(shares, axis=2),
        dot("bmt,btd->bmd", shares, x),
        dot("bmt,btd->bmd", shares, x**2),
    )
    moments = _Terms(*(old.at[states].add(new) for old, new in zip(moments, sums, strict=True)))
    return moments, jnp.sum(weights * (peak[:, 0] + jnp.log(jnp.sum(densities, axis=1))))


def _as_stats(moments: _Terms, log_likelihood: Array | float) -> Stats:
    stays = jnp.zeros_like(moments.constant[:, 0])
    return Stats(*moments, stays, jnp.asarray(log_likelihood), jnp.sum(moments.constant))
