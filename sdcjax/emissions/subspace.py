"""Subspace mixtures, and their scores from the codebooks and links (Mak et al., 1997)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax import kernels
from sdcjax.emissions import dense
from sdcjax.emissions.dense import LOG_2PI, Mixtures
from sdcjax.emissions.tiles import by_frames, map_tiles
from sdcjax.kernels.scoring import score_subspaces, suits_subspaces
from sdcjax.names import named

_CPU_TILE, _TILE = (32, 1 << 13), (1 << 10, 1 << 16)
"""The frames and the Gaussians of a tile. On a CPU, the table of so many stays in the cache."""
_UNROLLED = 40


@named("SubspaceMixtures")
class SubspaceMixtures(NamedTuple):
    """An SDCHMM's emissions: mixtures whose Gaussians are products of shared prototypes.

    The codebooks lie side by side, so streams of any widths need no padding: prototype `n` of
    stream `k` is `means[n, stream_of == k]`. `links` and `stream_of` are the tying structure.
    """

    log_weights: Float[Array, "states components"]
    means: Float[Array, "prototypes features"]
    variances: Float[Array, "prototypes features"]
    links: Int[Array, "states components streams"]
    stream_of: Int[Array, " features"]

    def state_log_likelihoods(
        self, features: Float[Array, "*batch frames features"], exact: bool = False
    ) -> Float[Array, "*batch frames states"]:
        """log p(frame | state). Unless it is `exact`, a CPU may round the table."""
        return by_frames(lambda frames: _scores(_in_range(self), frames, exact), self, features)


def feature_links(emissions: SubspaceMixtures) -> Int[Array, "states components features"]:
    """The codebook row that each Gaussian uses for each feature."""
    return jnp.take(emissions.links, emissions.stream_of, axis=-1).astype(jnp.int32)


def written_out(emissions: SubspaceMixtures) -> Mixtures:
    """The same densities, with every Gaussian in full."""
    index = feature_links(emissions), jnp.arange(emissions.stream_of.shape[0])[None, None]
    means, variances = jnp.asarray(emissions.means), jnp.asarray(emissions.variances)
    return Mixtures(emissions.log_weights, means[index], variances[index])


def prototype_log_likelihoods(
    emissions: SubspaceMixtures, frame: Float[Array, " features"]
) -> Float[Array, "streams prototypes"]:
    """The log density of every prototype on its own stream of one frame."""
    _, means, variances, links, stream_of = emissions
    by_feature = -0.5 * ((frame[None] - means) ** 2 / variances + jnp.log(variances) + LOG_2PI)
    return jax.ops.segment_sum(by_feature.T, stream_of, num_segments=links.shape[-1])


@jax.custom_jvp
def state_log_likelihoods(
    emissions: SubspaceMixtures, features: Float[Array, "frames features"]
) -> Float[Array, "frames states"]:
    """The definition of log p(frame | state): a Gaussian adds one prototype from each stream.

    With the frames innermost, a link picks a whole row of the table, so the sums are of vectors.
    """
    (states, components, streams), prototypes = emissions.links.shape, len(emissions.means)
    rows = (emissions.links + prototypes * jnp.arange(streams)[None, None]).T
    log_weights = jnp.asarray(emissions.log_weights).T

    def score_frames(block: int, frames: Array) -> Float[Array, "frames states"]:
        table = jax.vmap(prototype_log_likelihoods, (None, 0), 2)(emissions, frames)
        table = lax.collapse(table, 0, 2)

        def add(scores: Array, links: Int[Array, "components states"]) -> Array:
            return scores + table.at[links].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )

        def score_states(some: Int[Array, " states"]) -> Float[Array, "states frames"]:
            weights = log_weights[:, some, None] + jnp.zeros_like(table[None, :1])
            return _log_sum_exp(_fold(add, weights, rows[..., some]))

        return map_tiles(score_states, jnp.arange(states), block).T

    def score(tile: tuple[int, int]) -> Array:
        # A single block of states compiles to a program that is up to four times slower.
        block = min(tile[1] // max(components, 1), -(-states // 2))
        return map_tiles(functools.partial(score_frames, block), features, tile[0])

    return kernels.by_platform(score, _CPU_TILE, _TILE)


@state_log_likelihoods.defjvp
def _differentiate_written_out(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The same function as a matrix product, whose transpose is far quicker than a gather's."""
    return jax.jvp(lambda e, x: dense.state_log_likelihoods(written_out(e), x), primals, tangents)


@kernels.on_cpu(score_subspaces, suits_subspaces)
def _scores(emissions: SubspaceMixtures, features: Array, exact: bool) -> Array:
    return state_log_likelihoods(emissions, features)


def _in_range(emissions: SubspaceMixtures) -> SubspaceMixtures:
    """With links in int32. One outside the codebook stands for the nearest row."""
    links, last = emissions.links, len(emissions.means) - 1
    links = jnp.clip(links, 0, min(last, jnp.iinfo(links.dtype).max))
    return emissions._replace(links=links.astype(jnp.int32))


def _fold(step: Callable[[Array, Array], Array], start: Array, rows: Array) -> Array:
    """Unrolled, the steps fuse into one pass over the result."""
    return lax.scan(lambda total, row: (step(total, row), None), start, rows, unroll=_UNROLLED)[0]


def _log_sum_exp(scores: Float[Array, "components states frames"]) -> Array:
    # Without the barriers, XLA would look the scores up once for each of their uses.
    scores = lax.optimization_barrier(scores)
    peak = lax.optimization_barrier(_fold(jnp.maximum, scores[0], scores[1:]))
    shift = jnp.where(jnp.isneginf(peak), 0, peak)
    total = _fold(lambda total, row: total + jnp.exp(row - shift), jnp.zeros_like(peak), scores)
    return peak + jnp.log(jnp.where(total == 0, 1, total))
