"""What lets the pure functions take sharded arrays, and run inside `jax.shard_map`."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from sdcjax.compiling import arrays_only, with_all_leaves

Tree = TypeVar("Tree")


def varying_as(tree: Tree, *data: Any) -> Tree:
    """`tree`, marked to vary over a `shard_map`'s devices as `data` do. A loop's start needs it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(*trees: Any) -> frozenset:
        tracers = [x for x in jax.tree.leaves(trees) if isinstance(x, jax.core.Tracer)]
        return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in tracers))

    wanted = axes(tree, data)
    marked = jax.tree.map(
        lambda x: jax.lax.pcast(x, tuple(wanted - axes(x)), to="varying"), arrays_only(tree)
    )
    return with_all_leaves(marked)


def on_shards(function: Callable[[Any, Any], tuple], model: Any, rows: Any) -> tuple:
    """`function(model, rows)`, which gives a total and a result for each row. Either may be None.

    If the rows lie on a mesh, each device works on its own, their results stay there, and the
    totals are added. XLA cannot divide the work by itself, because it runs in kernels and in loops.
    """
    first = jax.tree.leaves(rows)[0]
    if not isinstance(first, jax.Array):
        return function(model, rows)
    mesh, spec = (sharding := jax.typeof(first).sharding).mesh, sharding.spec
    # A type tells which explicit axes an array is sharded over, and nothing of the automatic ones.
    explicit = tuple(jax.tree.leaves(tuple(spec)))
    axes = explicit or mesh.auto_axes
    divided = () if len(first) % math.prod(mesh.shape[axis] for axis in axes) else axes
    if not (divided or explicit):
        return function(model, rows)
    return _on_mesh(function, mesh, axes, divided, arrays_only(model), rows)


@jax.jit(static_argnums=(0, 1, 2, 3))
def _on_mesh(
    function: Callable, mesh: AbstractMesh, axes: tuple, divided: tuple, model: Any, rows: Any
) -> tuple:
    def shard(model: Any, rows: Any) -> tuple:
        total, found = function(with_all_leaves(model), rows)
        if total is None or not divided:
            return total, found
        # `psum` would add leaf by leaf, where a result such as `Stats` has a `+` of its own.
        totals, devices = jax.lax.all_gather(total, divided), range(jax.lax.axis_size(divided))
        parts = (jax.tree.map(operator.itemgetter(device), totals) for device in devices)
        return functools.reduce(operator.add, parts), found

    specs = PartitionSpec(), PartitionSpec(divided or None)
    if axes[0] in mesh.explicit_axes:
        model, rows = jax.reshard((model, rows), tuple(NamedSharding(mesh, x) for x in specs))
    return jax.shard_map(
        shard, mesh=mesh, axis_names=set(axes), in_specs=specs, out_specs=specs, check_vma=False
    )(model, rows)
