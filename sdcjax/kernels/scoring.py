"""Calls scoring.cc, which scores every state of a CDHMM or an SDCHMM at every frame."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sdcjax.kernels.library import Library, floats, single_precision

library = Library("scoring.cc")

MAX_PROTOTYPES = 8192
"""The kernel addresses its table with 16 bits."""

_GROUP = 4  # The kernel evaluates this many prototypes at once.
_STEPS_PER_NAT = 256 / math.log(2)  # The kernel's unit of log density.

# With fewer Gaussians than these, rounding the table costs about as much as it saves.
_MIN_GAUSSIANS = 512
_MIN_GAUSSIANS_PER_PROTOTYPE = 4
_MIN_MEANS = 2048
"""Plain JAX scores a CDHMM of no more means as quickly, and so small a job needs no compiler."""


def suits_mixtures(mixtures: tuple, features: Array) -> bool:
    """Whether `score_mixtures` can take these arguments, and should."""
    large = mixtures[1].size > _MIN_MEANS
    return large and single_precision(features, *mixtures) and library.available()


def suits_subspaces(emissions: tuple, features: Array, _: object) -> bool:
    """Whether `score_subspaces` can take these arguments."""
    few = len(emissions[1]) <= MAX_PROTOTYPES
    return few and single_precision(features, *emissions) and library.available()


def score_mixtures(
    mixtures: tuple, features: Float[Array, "frames features"]
) -> Float[Array, "frames states"]:
    """The scores of `Mixtures`. The kernel trusts the shapes to agree."""
    return _mixtures(*(x.astype(jnp.float32) for x in (features, *mixtures)))


def score_subspaces(
    emissions: tuple, features: Float[Array, "frames features"], exact: Bool[Array, ""]
) -> Float[Array, "frames states"]:
    """The scores of `SubspaceMixtures` whose links are in range, rounded unless `exact`."""
    log_weights, means, variances, links, stream_of = emissions
    means, variances = means.astype(jnp.float32), variances.astype(jnp.float32)
    slopes = jnp.sqrt(0.5 * _STEPS_PER_NAT / variances)
    shifts = slopes * means
    heights = -0.5 * _STEPS_PER_NAT * jnp.log(2 * math.pi * variances)
    padding = (0, 0), (0, -len(means) % _GROUP)
    few = log_weights.size < max(_MIN_GAUSSIANS, _MIN_GAUSSIANS_PER_PROTOTYPE * len(means))
    return _subspaces(
        features.astype(jnp.float32),
        log_weights.astype(jnp.float32),
        *(jnp.pad(codebook.T, padding, mode="edge") for codebook in (slopes, shifts, heights)),
        links.astype(jnp.uint16),
        stream_of.astype(jnp.int32),
        # A 16-bit table cannot hold NaN, and would hide a broken model.
        exact | few | ~jnp.all(jnp.isfinite(shifts)),
    )


def _batched(kernel: str) -> Callable[..., Float[Array, "frames states"]]:
    """A function of the frames, the log weights and the rest of a model, which `vmap` can batch."""

    @jax.custom_batching.custom_vmap
    def call(features: Array, log_weights: Array, *model: Array) -> Array:
        result = floats(len(features), len(log_weights))
        return library.call(kernel, result, features, log_weights, *model)

    @call.def_vmap
    def batch(size: int, batched: list[bool], features: Array, *model: Array) -> tuple[Array, bool]:
        """Under one model a batch is only more frames; several models take a call each."""
        if size and not any(batched[1:]):
            scores = call(features.reshape(-1, features.shape[-1]), *model)
            return scores.reshape(size, -1, scores.shape[-1]), True

        def call_one(slices: list[Array | None]) -> Array:
            return call(*(x if s is None else s for s, x in zip(slices, arguments, strict=True)))

        arguments = features, *model
        mapped = [x if b else None for b, x in zip(batched, arguments, strict=True)]
        return jax.lax.map(call_one, mapped), True

    return call


_mixtures, _subspaces = _batched("ScoreMixtures"), _batched("ScoreSubspaces")
