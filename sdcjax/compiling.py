"""Two kinds of `jit`: one that compiles quickly, and one that takes any pytree."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def jit_quickly(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` without LLVM's optimiser: it compiles in an eighth of the time, and runs slower.

    JAX refuses to call the result inside another `jit`, so no public step is made this way.
    """
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


def arrays_only(tree: Any) -> Any:
    """`tree` with every leaf that JAX cannot trace, such as an activation function, made static."""
    return jax.tree.map(lambda leaf: leaf if _is_traceable(leaf) else _Static(leaf), tree)


def with_all_leaves(tree: Any) -> Any:
    """The inverse of `arrays_only`."""
    is_static = _Static.__instancecheck__
    return jax.tree.map(
        lambda leaf: leaf.value if is_static(leaf) else leaf, tree, is_leaf=is_static
    )


def jit_any(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for arguments and results whose leaves need not be arrays, as in Equinox."""

    @functools.partial(jax.jit, **options)
    @functools.wraps(function)
    def compiled(*arguments: Any, **keywords: Any) -> Any:
        return arrays_only(function(*with_all_leaves(arguments), **keywords))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return with_all_leaves(compiled(*arrays_only(arguments), **keywords))

    return call


def device_put_any(tree: Any) -> Any:
    """`jax.device_put` of the arrays in such a tree."""
    return with_all_leaves(jax.device_put(arrays_only(tree)))


def _is_traceable(leaf: Any) -> bool:
    """Python's integers and booleans are not: a network keeps its sizes and switches in them."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct | float)
