"""The names under which journals know the library's stages and types.

A journal finds its entries by the functions and values that made them, and stores a record under
its type's name. Those names are spelt out, so that code can be moved or renamed while a user's
unfinished training still goes on. A name that has been released never changes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_names: dict[Any, str] = {}
_named: dict[str, Any] = {}


def named(name: str) -> Callable[[T], T]:
    """A decorator that gives a class or a function its lasting `name`."""

    def register(definition: T) -> T:
        _names[definition], _named[name] = name, definition
        return definition

    return register


def name_of(definition: object) -> str | None:
    """The lasting name of a class or a function, if it has one."""
    return _names.get(definition)


def definition_of(name: str) -> Any:
    """What has that name among the modules imported so far, or None."""
    return _named.get(name)
