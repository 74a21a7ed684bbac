"""Finds the nearest prototype of each Gaussian in one stream."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax import kernels
from sdcjax.sharding import varying_as
from sdcjax.tying.distances import Distance, Gaussian

_BLOCK = 2048
"""Gaussians compared with a prototype at once. One block of 76,800 is ten times slower on a CPU."""
_GROUP = 64
"""An accelerator compares all Gaussians with so many prototypes at once."""

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""Without bounds checks a gather compiles and runs faster."""

_IS_DISTANCE = np.array([[True], [False]])
_Found = Float[Array, "blocks 2 gaussians"]
"""Distances and rows share an array. One of its own would be updated in place, which XLA's older
code generator does not vectorise."""


def take(table: Any, rows: Array) -> Any:
    """Rows of each array in `table`."""
    return jax.tree.map(lambda x: x.at[rows].get(**UNCHECKED), table)


def in_blocks(gaussians: Gaussian) -> Gaussian:
    """As [blocks, width, gaussians], so that the Gaussians lie in the vector lanes."""
    total, width = gaussians.mean.shape
    blocks, padding = -(-total // _BLOCK), functools.partial(jnp.pad, constant_values=1)
    return jax.tree.map(
        lambda x: padding(x, ((0, -total % blocks), (0, 0))).reshape(blocks, -1, width).mT,
        gaussians,
    )


def search(
    blocks: Gaussian, total: int, prototypes: Gaussian, count: Array, distance: Distance
) -> tuple[Float[Array, " total"], Int[Array, " total"]]:
    """The distance to the nearest prototype, and its row, for the first `total` of `blocks`."""
    given = blocks, prototypes, count, distance
    found = kernels.by_platform(lambda way: way(*given), _one_by_one, _in_groups)
    distances, rows = found.swapaxes(0, 1).reshape(2, -1)[:, :total]
    return distances, rows.astype(jnp.int32)


def _one_by_one(blocks: Gaussian, prototypes: Gaussian, count: Array, distance: Distance) -> _Found:
    def search_block(block: Gaussian) -> Array:
        def compare(row: Array, best: Array) -> Array:
            distances = jax.vmap(distance, (1, None))(block, take(prototypes, row))[None]
            return jnp.where(distances < best[:1], jnp.where(_IS_DISTANCE, distances, row), best)

        far = jnp.where(_IS_DISTANCE, jnp.inf, jnp.zeros_like(block.mean[:1]))
        return lax.fori_loop(jnp.int32(0), count, compare, varying_as(far, prototypes, count))

    return lax.map(search_block, blocks)


def _in_groups(blocks: Gaussian, prototypes: Gaussian, count: Array, distance: Distance) -> _Found:
    to_each = jax.vmap(jax.vmap(jax.vmap(distance, (None, 0)), (1, None)), (0, None))

    def compare(group: Array, best: Array) -> Array:
        rows = jnp.minimum(group * _GROUP + jnp.arange(_GROUP, dtype=jnp.int32), count - 1)
        distances = to_each(blocks, take(prototypes, rows))
        found = jnp.stack([distances.min(axis=-1), rows[0] + distances.argmin(axis=-1)], axis=1)
        return jnp.where(found[:, :1] < best[:, :1], found.astype(best.dtype), best)

    far = jnp.where(_IS_DISTANCE[None], jnp.inf, jnp.zeros_like(blocks.mean[:, :1]))
    groups = -(-count // _GROUP)
    return lax.fori_loop(jnp.int32(0), groups, compare, varying_as(far, prototypes, count))
