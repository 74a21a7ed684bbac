"""Lets a package's modules be reached as its attributes, without importing them all."""

import pkgutil
from collections.abc import Callable, Iterable
from typing import Any

import lazy_loader


def submodules(path: Iterable[str]) -> set[str]:
    """The names of the modules in a package's `__path__`."""
    return {module.name for module in pkgutil.iter_modules(path)}


def on_demand(package: str, path: Iterable[str]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that imports a module of `package` when it is first named."""
    return lazy_loader.attach(package, submodules(path))[0]
