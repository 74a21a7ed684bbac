"""From state posteriors to each Gaussian's statistics.

Posteriors are sparse: a state is occupied for a few frames on end. So the unit of work is a block
of frames with one state, which costs two small matmuls, and blocks without mass are never visited.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sdcjax.emissions.dense import LOG_2PI, log_sum_exp
from sdcjax.emissions.model import Emissions, as_mixtures
from sdcjax.emissions.stats import Stats

_TILE = 16
"""Frames in a block."""
_BLOCKS_AT_ONCE = 64
_NEGLIGIBLE = 1e-5
"""A state is left out of a block in which it occupies less than this many frames."""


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

    def add(step: Array, moments: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(blocks, step * _BLOCKS_AT_ONCE, _BLOCKS_AT_ONCE)
        utterance, tile, column = jnp.unravel_index(chosen, active.shape)
        weights = jnp.where(chosen[:, None] >= 0, posteriors[utterance, tile, :, column], 0)
        state = states[utterance, column]
        sums, _ = _block_moments(coefficients[state], features[utterance, tile], weights, False)
        return moments.at[state].add(sums)

    steps = -(-jnp.sum(active) // _BLOCKS_AT_ONCE)
    return _as_stats(lax.fori_loop(0, steps, add, jnp.zeros_like(coefficients)), 0.0)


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

    def add(moments: Array, chunk: tuple[Array, ...]) -> tuple[Array, Array]:
        features, weights, state = chunk
        sums, log_likelihood = _block_moments(coefficients[state], features, weights, hard)
        return moments.at[state].add(sums), log_likelihood

    def chunked(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -len(x) % _BLOCKS_AT_ONCE)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, _BLOCKS_AT_ONCE, *x.shape[1:])

    chunks = chunked(features), chunked(weights), chunked(states)
    moments, log_likelihoods = lax.scan(add, jnp.zeros_like(coefficients), chunks)
    return _as_stats(moments, jnp.sum(log_likelihoods))


def _coefficients(emissions: Emissions) -> Float[Array, "states components powers"]:
    """log(weight × density) is the dot product of these with [x, x², 1]."""
    log_weights, means, variances = as_mixtures(emissions)
    offsets = log_weights - 0.5 * jnp.sum(means**2 / variances + jnp.log(variances) + LOG_2PI, -1)
    offsets = jnp.maximum(offsets, -1e30)[..., None]
    return jnp.concatenate([means / variances, -0.5 / variances, offsets], axis=-1)


def _block_moments(
    coefficients: Float[Array, "blocks components powers"],
    features: Float[Array, "blocks frames features"],
    weights: Float[Array, "blocks frames"],
    hard: Bool[Array, ""] | bool,
) -> tuple[Float[Array, "blocks components powers"], Float[Array, ""]]:
    features = jnp.where(weights[..., None] > 0, features, 0)
    powers = jnp.concatenate([features, features**2, jnp.ones_like(features[..., :1])], axis=-1)
    scores = jnp.einsum("bmp,btp->bmt", coefficients, powers, precision="highest")
    total = log_sum_exp(scores, axis=1)[:, None]
    shares = jnp.exp(scores - total)
    if hard is not False:
        shares = jnp.where(hard, scores == jnp.max(scores, axis=1, keepdims=True), shares)
    shares *= weights[:, None] / jnp.sum(shares, axis=1, keepdims=True)
    moments = jnp.einsum("bmt,btp->bmp", shares, powers, precision="highest")
    return moments, jnp.sum(weights * total[:, 0])


def _as_stats(moments: Array, log_likelihood: Array | float) -> Stats:
    first, second = jnp.split(moments[..., :-1], 2, axis=-1)
    occupancy = moments[..., -1]
    stays = jnp.zeros_like(occupancy[:, 0])
    return Stats(occupancy, first, second, stays, jnp.asarray(log_likelihood), jnp.sum(occupancy))
