"""The one choice between a kernel and its definition, which is made as a program is lowered."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax

from sdcjax.compiling import arrays_only, with_all_leaves
from sdcjax.sharding import varying_as

Function = TypeVar("Function", bound=Callable[..., Any])
Setting = TypeVar("Setting")
Result = TypeVar("Result")

_off_cpu = jax.make_user_context(False)
"""Set while a branch for other platforms is traced, so that it builds and traces no CPU's code."""
_tracing = threading.RLock()
"""Threads that meet a new shape together take turns, and the later ones find the first's traces."""


def on_cpu(
    kernel: Callable[..., Any], suits: Callable[..., bool]
) -> Callable[[Function], Function]:
    """A decorator that makes `kernel` the CPU's lowering of a function, its definition.

    Other platforms get the definition, and so do derivatives. So does a CPU for the arguments that
    `suits` refuses. It sees only their shapes and types, and says no if there is no compiler.
    """

    def decorate(definition: Function) -> Function:
        def whole(*arguments: Any) -> Any:
            return definition(*with_all_leaves(arguments))

        def elsewhere(*arguments: Any) -> Any:
            with _tracing, _off_cpu(True):
                return whole(*arguments)

        @jax.custom_jvp
        @functools.wraps(definition)
        def either(*arguments: Any) -> Any:
            return lax.platform_dependent(
                *arguments, cpu=lambda *x: kernel(*with_all_leaves(x)), default=elsewhere
            )

        either.defjvp(functools.partial(jax.jvp, whole))
        compiled = jax.jit(either)

        @functools.wraps(definition)
        def function(*arguments: Any) -> Any:
            arguments = varying_as(arguments)
            if _off_cpu.value or not suits(*arguments):
                return definition(*arguments)
            return compiled(*arrays_only(arguments))

        return cast(Function, function)

    return decorate


def by_platform(function: Callable[[Setting], Result], cpu: Setting, default: Setting) -> Result:
    """`function` of the setting, such as a tile's size, for the platform that it is lowered for."""

    def elsewhere() -> Result:
        with _off_cpu(True):
            return function(default)

    if _off_cpu.value:
        return function(default)
    return lax.platform_dependent(cpu=lambda: function(cpu), default=elsewhere)
