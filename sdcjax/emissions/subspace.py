"""Scores subspace mixtures from their codebooks and links.

This is the definition: the CPU kernel is tested against it, and gradients and accelerators use it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.emissions.dense import LOG_2PI, log_sum_exp, map_tiles
from sdcjax.emissions.model import SubspaceMixtures

_TILE_LOOKUPS = 1 << 21, 1 << 26
"""The table entries gathered for one tile of frames: on a CPU, and on an accelerator."""


def valid_links(emissions: SubspaceMixtures) -> Int[Array, "states components streams"]:
    """The links as int32. One outside the codebook stands for the nearest row."""
    links, last = emissions.links, len(emissions.means) - 1
    return jnp.clip(links, 0, min(last, jnp.iinfo(links.dtype).max)).astype(jnp.int32)


def prototype_log_likelihoods(
    emissions: SubspaceMixtures, frame: Float[Array, " features"]
) -> Float[Array, "streams prototypes"]:
    """The log density of every prototype on its own stream of one frame."""
    _, means, variances, links, stream_of = emissions
    by_feature = -0.5 * ((frame[None] - means) ** 2 / variances + jnp.log(variances) + LOG_2PI)
    return jax.ops.segment_sum(by_feature.T, stream_of, num_segments=links.shape[-1])


def state_log_likelihoods(
    emissions: SubspaceMixtures, features: Float[Array, "frames features"]
) -> Float[Array, "frames states"]:
    """log p(frame | state): each Gaussian sums one prototype's log density from each stream."""
    links = valid_links(emissions)

    def score_frame(frame: Float[Array, " features"]) -> Float[Array, " states"]:
        table = prototype_log_likelihoods(emissions, frame)
        by_stream = table.at[jnp.arange(len(table))[None, None], links].get(
            mode="promise_in_bounds"
        )
        return log_sum_exp(emissions.log_weights + jnp.sum(by_stream, axis=-1), axis=-1)

    lookups = _TILE_LOOKUPS[jax.default_backend() != "cpu"]
    return map_tiles(jax.vmap(score_frame), features, lookups // max(links.size, 1))
