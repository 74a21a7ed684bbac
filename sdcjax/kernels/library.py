"""A C++ file of kernels, which JAX calls through its foreign function interface."""

import ctypes
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from sdcjax import native


class Library:
    """The file `name` of this folder. It is built when it is first needed."""

    def __init__(self, name: str) -> None:
        self.source = Path(__file__).with_name(name)
        self._registered: set[tuple[ctypes.CDLL, str]] = set()

    def available(self) -> bool:
        """Whether there is a compiler, and native code is not turned off."""
        return native.load(self.source) is not None

    def call(self, kernel: str, results: Any, *arguments: jax.Array) -> Any:
        """The kernel's `results`, a pytree of shapes and types. `vmap` makes a call for each."""
        library, target = native.load(self.source), f"sdcjax_{kernel}"
        if library and (library, kernel) not in self._registered:
            handler = jax.ffi.pycapsule(getattr(library, kernel))
            jax.ffi.register_ffi_target(target, handler, platform="cpu")
            self._registered.add((library, kernel))
        shapes, structure = jax.tree.flatten(results)
        found = jax.ffi.ffi_call(target, shapes, vmap_method="sequential")(*arguments)
        if jax.sharding.get_abstract_mesh().manual_axes:
            # Under shard_map, this zero marks the results as varying over the arguments' axes.
            zero = sum(jnp.zeros_like(x, jnp.int8, shape=()) for x in arguments)
            found = [x + zero for x in found]
        return jax.tree.unflatten(structure, found)


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    """A result in float32."""
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def single_precision(*arrays: Any) -> bool:
    """Whether these promote to float32, and none is empty."""
    return all(map(jnp.size, arrays)) and jnp.result_type(*arrays) == jnp.float32
