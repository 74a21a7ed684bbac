"""Finds a user's own function from its name on a command line."""

import contextlib
import contextvars
import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from sdcjax.errors import InputError

study_code = contextvars.ContextVar("study_code", default="")
"""The hash of the running study's code. In a checkout the studies have two names, and share it."""


def load_function(name: str, arguments: int | None = None) -> Callable[..., Any]:
    """The function of `module:function` or `path/to/file.py:function`.

    The working folder is searched first. With `arguments`, the function must accept that many.
    """
    where, _, attribute = name.rpartition(":")
    if not where or not attribute.isidentifier():
        raise InputError(f"{name!r} is not of the form module:function")
    module = load_module(where)
    if not callable(function := getattr(module, attribute, None)):
        raise InputError(f"{module.__file__ or where} has no function {attribute!r}")
    if arguments is not None:
        check_arguments(name, function, arguments)
    return function


def load_module(name: str) -> ModuleType:
    """Imports `package.module` or `path/to/file.py`, and says plainly why if that fails."""
    folder, module = locate(name)
    if not all(module.split(".")):
        raise InputError(f"{name!r} is not the name of a module")
    importlib.invalidate_caches()
    try:
        with searching(folder):
            found = importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module {module!r} in {folder}, or installed") from None
        raise InputError(f"{name} cannot be imported: {describe(error)}") from error
    own, imported = folder / f"{module}.py", getattr(found, "__file__", None)
    if own.exists() and not (imported and own.samefile(imported)):
        raise InputError(f"{own}: a module named {module!r} is already in use; rename the file")
    return found


def locate(name: str) -> tuple[Path, str]:
    """The folder in which a module is sought first, and its name there."""
    if name.endswith(".py"):
        return Path(name).expanduser().absolute().parent, Path(name).stem
    return Path.cwd(), name


@contextlib.contextmanager
def searching(folder: Path) -> Iterator[None]:
    """Inside the block, imports look in `folder` first."""
    sys.path.insert(0, os.fspath(folder))
    try:
        yield
    finally:
        sys.path.remove(os.fspath(folder))


def check_arguments(name: str, function: Callable[..., Any], count: int) -> None:
    """Refuses a function that cannot be called with `count` arguments."""
    try:
        signature = inspect.signature(function)
        named = {"cdhmm", "stats"} & set(list(signature.parameters)[count:])
        signature.bind(*range(count), **dict.fromkeys(named))
    except TypeError as error:
        raise InputError(f"{name} must take {count} arguments: {error}") from None
    except ValueError:
        pass  # Native functions have no signature.


def describe(error: Exception) -> str:
    """An error in a user's code, on one line, with the place where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    inside = frames and not isinstance(error, SyntaxError)
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if inside else ""
    return f"{type(error).__name__}: {error}{place}"
