"""A `jit` for the small programs that a host loop runs once a pass."""

from collections.abc import Callable
from typing import Any

import jax


def jit_quickly(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` without LLVM's optimiser: it compiles in an eighth of the time, and runs slower.

    JAX refuses to call the result inside another `jit`, so no public step is made this way.
    """
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)
