"""What the two kinds of Gaussian emissions share: checked shapes, and scoring in tiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from sdcjax.errors import InputError

_PLAIN = "states components", *2 * ["states components features"]
_TIED = "states components", *2 * ["prototypes features"], "states components streams", "features"


def check_shapes(emissions: Any, features: Any) -> None:
    """Raises unless every named axis has one size wherever it appears."""
    layout = _TIED if hasattr(emissions, "links") else _PLAIN
    seen: dict[str, tuple[int, str]] = {}
    for field, array, axes in zip(emissions._fields, emissions, layout, strict=True):
        this = f"emissions.{field} has shape {array.shape}"
        if field == "links" and not jnp.issubdtype(array.dtype, jnp.integer):
            raise InputError(f"emissions.links must hold integers, not {array.dtype}")
        if array.ndim != len(axes.split()):
            raise InputError(f"{this}, but needs [{axes}]; use jax.vmap for a stack of models")
        for axis, size in zip(axes.split(), array.shape, strict=True):
            expected, other = seen.setdefault(axis, (size, this))
            if size != expected:
                raise InputError(f"{this} and {other}: they disagree on the number of {axis}")
    width, other = seen["features"]
    if features.ndim < 2 or features.shape[-1] != width:
        raise InputError(
            f"features has shape {features.shape}, but {other} and so needs [..., frames, {width}]"
        )


def by_frames(score: Callable[[Array], Array], emissions: Any, features: Array) -> Array:
    """`score` of `[frames, features]`, for checked features with any axes in front."""
    check_shapes(emissions, features)
    frames = jax.lax.collapse(jnp.asarray(features), 0, features.ndim - 1)
    scores = score(frames.astype(jnp.result_type(frames, emissions.means, jnp.float32)))
    return scores.reshape(*features.shape[:-1], scores.shape[-1])


def map_tiles(function: Callable[[Array], Array], rows: Array, limit: int, axis: int = 0) -> Array:
    """`function(rows)`, from at most `limit` rows at a time, whose results join along `axis`.

    Gradients recompute each tile, so they too hold only one in memory.
    """
    count = len(rows)
    tiles = -(-count // max(limit, 1))
    if tiles <= 1:
        return function(rows)
    size = -(-count // tiles)
    padded = jnp.pad(rows, [(0, tiles * size - count)] + [(0, 0)] * (rows.ndim - 1), mode="edge")
    results = jax.lax.map(jax.checkpoint(function), padded.reshape(tiles, size, *rows.shape[1:]))
    joined = jax.lax.collapse(jnp.moveaxis(results, 0, axis), axis, axis + 2)
    return jax.lax.slice_in_dim(joined, 0, count, axis=axis)
