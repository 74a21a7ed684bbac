"""Hashes of the code that a result depends on: the library, and the user's plug-ins."""

import functools
import inspect
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from sdcjax import plugins, sources
from sdcjax.outputs import without_home
from sdcjax.training.fingerprints import fingerprint

PIN = "SDCJAX_CODE"
"""If this variable is set, its value stands in for the hash of the library."""

AFTER_TRAINING = "tying", "adaptation", "compact", "cli"
"""Training and decoding a CDHMM run nothing in these, so parents outlive changes to them."""

_COMPUTING = [sources.STUDIES / "common" / name for name in ("tasks.py", "store.py", "study.py")]


def _library(without: tuple[str, ...]) -> str:
    files = [
        path
        for path in sorted(sources.LIBRARY.rglob("*"))
        if path.suffix in (".py", ".c", ".cc", ".h")
        and path.relative_to(sources.LIBRARY).parts[0] not in (*without, "experiments")
    ]
    return fingerprint(sources.of_files([*files, *_COMPUTING]), jax.__version__, np.__version__)


# Read on import: a file that is edited later is not the code that this process runs.
WHOLE, _FOR_PARENTS = _library(()), _library(AFTER_TRAINING)


def of_library(parents_only: bool = False) -> str:
    """A hash of the library's source, or of the part that trains and decodes a CDHMM."""
    return os.environ.get(PIN) or (_FOR_PARENTS if parents_only else WHOLE)


def of_module(module: ModuleType) -> str:
    """A hash of a study's source and the user's modules that it imports, or of its functions."""
    functions = [value for value in vars(module).values() if inspect.isfunction(value)]
    return sources.of_module(module) or fingerprint(functions)


class Plugin(str):
    """A user's function as a value of a flag: its name, which can be called, and its hash."""

    function: Callable[..., Any]
    code: str
    __name__: str

    def __new__(cls, given: str | Callable[..., Any], arguments: int) -> "Plugin":
        if isinstance(given, str):
            module = (
                sources.fresh_module(given.rpartition(":")[0]) if given.rpartition(":")[0] else None
            )
            function = plugins.load_function(given, arguments)
            name, code = given, sources.of_module(module)
        else:
            function, inner = given, getattr(given, "func", given)
            name = f"{inner.__module__}:{getattr(inner, '__name__', type(inner).__name__)}"
            if isinstance(given, functools.partial):
                bound = [*map(repr, given.args), *(f"{k}={v!r}" for k, v in given.keywords.items())]
                name += f"({' '.join(bound)[:60]})"
            plugins.check_arguments(name, function, arguments)
            code = fingerprint(function)
        self = super().__new__(cls, name := without_home(name))
        self.function, self.code, self.__name__ = function, code, name
        return self

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with plugins.searching(plugins.locate(self.rpartition(":")[0])[0]):
            return self.function(*arguments, **keywords)

    def fingerprint(self) -> tuple[str, str]:
        return str(self), self.code
