"""Plain mixtures and their scores: a diagonal Gaussian's log density is linear in [x, x², 1]."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from sdcjax import kernels
from sdcjax.emissions.tiles import by_frames, map_tiles
from sdcjax.hmm._trellis import throughout
from sdcjax.kernels.scoring import score_mixtures, suits_mixtures
from sdcjax.names import named

LOG_2PI = math.log(2 * math.pi)

_CPU_TILE, _TILE = (1 << 11, 1 << 19), (1 << 15, 1 << 26)
"""The Gaussians and the scores of a tile: one that stays in a CPU's cache, or fits in memory."""
_MASKED = -1e30
"""Stands in for a log weight of -inf inside a matrix product, where 0 × inf would give NaN."""
_SMALL = 2048
"""Up to this many means, differences are as quick as a product."""
_CENTRE_STATES = 16
_MOST_CANCELLED = 0.01
"""A product's terms cancel, which costs it about eps × (the spread of the means / a deviation)²
nats. Where that would be more than this, differences are taken at any size."""


@named("Mixtures")
class Mixtures(NamedTuple):
    """A CDHMM's emissions: one mixture of diagonal Gaussians for each state.

    A log weight of -inf masks a component; its mean and variance must still be valid numbers.
    """

    log_weights: Float[Array, "states components"]
    means: Float[Array, "states components features"]
    variances: Float[Array, "states components features"]

    def state_log_likelihoods(
        self, features: Float[Array, "*batch frames features"]
    ) -> Float[Array, "*batch frames states"]:
        """log p(frame | state)."""
        return by_frames(functools.partial(_scores, self), self, features)


def component_log_likelihoods(
    mixtures: Mixtures, features: Float[Array, "frames features"]
) -> Float[Array, "frames states components"]:
    """log(weight × density) of every Gaussian at every frame; -inf where it is masked."""
    coefficients, centre = _coefficients(mixtures)
    scores = jnp.einsum("tp,smp->tsm", _powers(features, centre), coefficients, precision="highest")
    return jnp.where(jnp.isneginf(mixtures.log_weights)[None], -jnp.inf, scores)


def state_log_likelihoods(
    mixtures: Mixtures, features: Float[Array, "frames features"]
) -> Float[Array, "frames states"]:
    """The definition of log p(frame | state), a tile of Gaussians and frames at a time."""
    if mixtures.means.size <= _SMALL:
        tiles = _CPU_TILE, _TILE
        return kernels.by_platform(lambda tile: _by_differences(tile, mixtures, features), *tiles)
    precise = throughout(_keeps_digits(mixtures, features.dtype))

    def score(tile: tuple[int, int]) -> Array:
        ways = (functools.partial(way, tile) for way in (_by_product, _by_differences))
        return lax.cond(precise, *ways, mixtures, features)

    return kernels.by_platform(score, _CPU_TILE, _TILE)


_scores = kernels.on_cpu(score_mixtures, suits_mixtures)(state_log_likelihoods)


def state_scorer(mixtures: Mixtures, dtype: DTypeLike) -> tuple[Callable, Bool[Array, ""]]:
    """`score(features, states)`, for many calls on a few states each; and whether it is precise."""
    coefficients, centre = _coefficients(mixtures)

    def score(features: Array, states: Int[Array, " selected"]) -> Float[Array, "frames selected"]:
        rows = lax.collapse(coefficients[states], 0, 2)
        scores = jnp.matmul(rows, _powers(features, centre).T, precision="highest")
        return log_sum_exp(scores.reshape(len(states), -1, len(features)), axis=1).T

    return score, _keeps_digits(mixtures, dtype)


def _keeps_digits(mixtures: Mixtures, dtype: DTypeLike) -> Bool[Array, ""]:
    log_weights, means, variances = mixtures
    terms = jnp.sum((means - centre_of(mixtures)) ** 2 / variances, axis=-1)
    largest = jnp.max(jnp.where(jnp.isneginf(log_weights), 0, terms))
    return ~(largest * jnp.finfo(dtype).eps > _MOST_CANCELLED)


def _by_product(
    tile: tuple[int, int], mixtures: Mixtures, features: Float[Array, "frames features"]
) -> Float[Array, "frames states"]:
    (num_states, components), (tile_gaussians, tile_scores) = mixtures.log_weights.shape, tile

    def score_states(states: Int[Array, " states"]) -> Array:
        block = Mixtures(*(jnp.asarray(field)[states] for field in mixtures))
        coefficients, centre = _coefficients(block)
        powers = _powers(features, centre)
        # With states innermost, the log-sum-exp works on whole vectors.
        matrix = lax.collapse(coefficients.T, 1, 3)

        def score_frames(frames: Float[Array, "frames terms"]) -> Array:
            scores = jnp.matmul(frames, matrix, precision="highest")
            return log_sum_exp(scores.reshape(len(frames), components, len(states)), axis=1)

        return map_tiles(score_frames, powers, tile_scores // max(matrix.shape[1], 1))

    limit = tile_gaussians // max(components, 1)
    scores = map_tiles(score_states, jnp.arange(num_states), limit, axis=1)
    return jnp.where(jnp.all(jnp.isneginf(mixtures.log_weights), axis=1)[None], -jnp.inf, scores)


def _by_differences(
    tile: tuple[int, int], mixtures: Mixtures, features: Float[Array, "frames features"]
) -> Float[Array, "frames states"]:
    log_weights, means, variances = mixtures
    heights = log_weights - 0.5 * jnp.sum(jnp.log(variances) + LOG_2PI, axis=-1)

    def score_frames(frames: Float[Array, "frames features"]) -> Array:
        distances = (frames[:, None, None] - means[None]) * lax.rsqrt(variances)[None]
        return log_sum_exp(heights[None] - 0.5 * jnp.sum(distances**2, axis=-1), axis=-1)

    return map_tiles(score_frames, features, 4 * tile[1] // max(means.size, _SMALL))


def log_sum_exp(scores: Array, axis: int) -> Array:
    """Like `jax.nn.logsumexp`, but where every term is -inf the gradient is zero, not NaN."""
    peak = jnp.max(lax.stop_gradient(scores), axis, initial=-jnp.inf)
    shift = jnp.where(jnp.isneginf(peak), 0, peak)
    total = jnp.sum(jnp.exp(scores - jnp.expand_dims(shift, axis)), axis)
    # A CPU's vectorised maximum may drop NaN, so the total decides what is empty.
    return peak + jnp.log(jnp.where(total == 0, 1, total))


def _coefficients(mixtures: Mixtures) -> tuple[Float[Array, "states components terms"], Array]:
    """What multiplies the `_powers` of a frame in each Gaussian's log density, and their origin."""
    log_weights, means, variances = mixtures
    centre = centre_of(mixtures)  # The terms cancel unless x is small, so the origin moves there.
    means = means - centre
    constants = log_weights - 0.5 * jnp.sum(means**2 / variances + jnp.log(variances) + LOG_2PI, -1)
    constants = jnp.where(jnp.isneginf(log_weights), _MASKED, constants)[..., None]
    return jnp.concatenate([means / variances, -0.5 / variances, constants], axis=-1), centre[0]


def _powers(features: Array, centre: Float[Array, "1 features"]) -> Float[Array, "frames terms"]:
    x = features - centre
    return jnp.concatenate([x, x**2, jnp.ones_like(x[:, :1])], axis=-1)


def centre_of(mixtures: Mixtures) -> Float[Array, "1 1 features"]:
    """The median of some states' heaviest means. A Gaussian on a wild frame does not move it."""
    log_weights, means, _ = lax.stop_gradient(mixtures)
    some = slice(None, None, len(means) // _CENTRE_STATES + 1)
    weights, means = jnp.asarray(log_weights)[some], jnp.asarray(means)[some]
    heaviest = jnp.take_along_axis(means, jnp.argmax(weights, axis=1)[:, None, None], axis=1)
    live = ~jnp.isneginf(weights).all(axis=1)
    ordered = jnp.sort(jnp.where(live[:, None, None] | ~live.any(), heaviest, jnp.inf), axis=0)
    return ordered[live.sum() // 2][None]
