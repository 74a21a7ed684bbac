"""A hash of what a computation is given: values, and functions with all that they refer to."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import pickle
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from sdcjax import names, sources
from sdcjax.corpus import Example
from sdcjax.language.lexicon import Lexicon

_PLAIN = str, bytes, int, float, bool, type(None), range, slice
_INCIDENTAL = "__module__", "__firstlineno__", "__annotate_func__", "__replace__"
"""Members of a class that say where it stands, or that Python makes up."""
_MADE_BY_DATACLASS = "__create_fn__"
_STARTED = time.time()


def fingerprint(*values: object) -> str:
    """A hash that is the same in every process for the same values, and differs for others.

    It covers numbers, text, arrays, containers, dataclasses, pytrees and examples. Another object
    can have a method `fingerprint()` that returns the values which stand for it. A function counts
    by its name, its defaults and what it closes over; a user's own also by its source and the
    globals that it names. A name that `named` gave stays when the code moves.

    Raises:
        TypeError: For any other object, unless a user's function refers to it.
    """
    return _Walk().hash(values, strict=True)[:32]


class _Walk:
    def __init__(self) -> None:
        # Holding each value keeps its id from being used again.
        self.seen: dict[int, tuple[object, str]] = {}

    def hash(self, value: object, strict: bool) -> str:
        if type(value) in _PLAIN:
            return ascii(value)
        if id(value) not in self.seen:
            self.seen[id(value)] = value, "itself"
            hashed = hashlib.sha256()
            for piece in self.pieces(value, strict):
                hashed.update(piece.encode() + b"," if isinstance(piece, str) else piece)
            self.seen[id(value)] = value, hashed.hexdigest()
        return self.seen[id(value)][1]

    def pieces(self, value: Any, strict: bool) -> Iterator[str | bytes]:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
            yield from (f"{value.dtype} {value.shape}", np.asarray(value).tobytes())
        elif isinstance(value, set | frozenset):
            yield from ("set", *sorted(self.hash(each, strict) for each in value))
        elif (parts := _parts(value)) is not None:
            strict &= not _is_users(value if isinstance(value, FunctionType) else type(value))
            yield from (self.hash(part, strict) for part in parts)
        elif strict:
            raise TypeError(f"a {type(value).__name__} has no fingerprint; give it that method")
        else:
            yield self.hash(type(value), strict)
            try:
                yield pickle.dumps(value)  # Only hashed, and never loaded.
            except Exception:
                yield uuid.uuid4().hex  # What cannot be compared is never taken for the same.


def _parts(value: Any) -> Iterable[object] | None:
    """The values that stand for `value`, or None if it is of no known kind."""
    kind = type(value)
    if hasattr(kind, "fingerprint"):
        return kind, value.fingerprint()
    match value:
        case Example():
            return value.id, value.speaker, value.key, value.phones
        case Lexicon():
            return [repr(value.pronunciations)]
        case enum.Enum() | PurePath() | np.dtype() | jax.sharding.Mesh():
            return [repr(value)]
        case list() | tuple():
            return kind if hasattr(kind, "_fields") else "sequence", *value
        case Mapping():
            return "mapping", *sorted(value.items(), key=lambda item: ascii(item[0]))
        case ModuleType():
            return value.__name__, _is_users(value) and sources.of_module(value)
        case type():
            kinds = FunctionType, property, staticmethod, classmethod, int, float, str, tuple
            members = vars(value).items() if _is_users(value) else ()
            own = {n: m for n, m in members if isinstance(m, kinds) and n not in _INCIDENTAL}
            return (
                names.name_of(value) or value.__qualname__,
                _of_study(value),
                own,
                bool(own) and value.__bases__,
            )
        case FunctionType():
            return _of_function(value)
        case functools.partial():
            return value.func, value.args, value.keywords
        case property():
            return [value.fget]
    if dataclasses.is_dataclass(value):
        # A field that came later says `in_keys` when it counts, so that stored keys stay valid.
        fields = [
            (field.metadata, getattr(value, field.name)) for field in dataclasses.fields(value)
        ]
        return kind, *(x for about, x in fields if "in_keys" not in about or about["in_keys"](x))
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, np.ufunc) or inspect.isbuiltin(value):
        owner = getattr(value, "__self__", None)
        return value.__name__, None if isinstance(owner, ModuleType) else owner
    if not jax.tree_util.all_leaves([value]):
        return kind, *jax.tree_util.flatten_one_level(value)
    return None


def _of_function(function: FunctionType) -> Iterator[object]:
    code = function.__code__
    file = Path(code.co_filename).stem * (not _is_users(function))
    yield (names.name_of(function) or f"{file}:{code.co_qualname}").rsplit(":", 1)
    yield function.__defaults__, function.__kwdefaults__, _of_study(function)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is not yet assigned.
            yield cell.cell_contents
    if code.co_name == "<lambda>":  # Only their places tell those of one function apart.
        yield ascii(list(code.co_positions()))
    if _is_users(function) and not code.co_qualname.startswith(_MADE_BY_DATACLASS):
        yield _source(code)
        for name in _names(code):
            # A name that is no global may be that of a module which the function imports.
            known = name in function.__globals__
            yield function.__globals__[name] if known else sources.of_import(name)


@functools.cache
def _source(code: CodeType) -> str:
    """The text of a function. If that is lost or may be newer, it equals only itself, for now."""
    with contextlib.suppress(OSError):
        file = Path(code.co_filename)  # A notebook's cell has text, but no file.
        if not file.exists() or file.stat().st_mtime < _STARTED:
            return inspect.getsource(code)
    return uuid.uuid4().hex


def _names(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*filter(None, code.co_names), *(name for each in inner for name in _names(each))]


def _file(value: Any) -> Path | None:
    """Of the module that defines a function or a class, or of a module."""
    if isinstance(value, FunctionType):
        return sources.resolved(value.__globals__.get("__file__"))
    return sources.file_of(sys.modules.get(value.__module__) if isinstance(value, type) else value)


def _is_users(value: Any) -> bool:
    if file := _file(value):
        return sources.is_users(file)
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    return home not in sys.builtin_module_names and not home.startswith(("jax", "namedtuple_"))


def _of_study(value: Any) -> str:
    file = _file(value)
    return sources.of_source(file) if file and file.is_relative_to(sources.STUDIES) else ""
