"""Hashes of the code that a result depends on: the library, a study and the user's plug-ins."""

import ast
import dis
import functools
import hashlib
import importlib.util
import inspect
import os
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

import sdcjax
from sdcjax import plugins

PIN = "SDCJAX_CODE"
"""If this variable is set, its value stands in for the hash of the library."""

LIBRARY = Path(sdcjax.__file__).resolve().parent
AFTER_TRAINING = "tying", "adaptation", "cli"
"""Training and decoding a CDHMM run nothing in these, so parents outlive changes to them."""

_COMMON = Path(__file__).resolve().parent
_COMPUTING = "tasks.py", "store.py", "study.py"
_MACHINERY = _COMMON / "__init__.py", _COMMON / "estimates.py", _COMMON / "figures.py"
"""Not followed from a study: what computes in them is in `_COMPUTING`, and the rest only shows."""
_INSTALLED = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]

_imported: dict[Path, str] = {}


def _hash(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _library(without: tuple[str, ...]) -> str:
    files = [
        path
        for path in sorted(LIBRARY.rglob("*"))
        if path.suffix in (".py", ".cc", ".h")
        and path.relative_to(LIBRARY).parts[0] not in (*without, "experiments")
    ]
    sources = [path.read_bytes() for path in (*files, *(_COMMON / name for name in _COMPUTING))]
    return _hash([*sources, f"{jax.__version__} {np.__version__}".encode()])


# Read on import: a file that is edited later is not the code that this process runs.
WHOLE, _FOR_PARENTS = _library(()), _library(AFTER_TRAINING)


def of_library(parents_only: bool = False) -> str:
    """A hash of the library's source, or of the part that trains and decodes a CDHMM."""
    return os.environ.get(PIN) or (_FOR_PARENTS if parents_only else WHOLE)


def of_module(module: ModuleType) -> str:
    """A hash of a module's source and of the user's modules that it imports, when first seen."""
    if not (file := getattr(module, "__file__", None)):
        functions = [value for value in vars(module).values() if isinstance(value, FunctionType)]
        return _hash(part for function in functions for part in _compiled(function.__code__))
    path = Path(file).resolve()
    if path not in _imported:
        _imported[path] = _of_file(path)
    return _imported[path]


def of_class(kind: type) -> str:
    """A hash of a class that is not the library's, such as a user's emissions; or else ""."""
    module = inspect.getmodule(kind)
    file = Path(getattr(module, "__file__", None) or "").resolve()
    if module and file.is_relative_to(_COMMON.parent):
        return of_module(module)
    return "" if file.is_relative_to(LIBRARY) else _hash(_live(kind, set()))


def fresh_module(name: str) -> ModuleType:
    """Imports a user's module, anew if it or a module that it imports has been edited since."""
    folder = plugins.locate(name)[0]
    with plugins.searching(folder):
        for path, seen in list(_imported.items()):
            if _is_users(path) and not (path.exists() and _of_file(path) == seen):
                _forget(path)
        module = plugins.load_module(name)
        of_module(module)
    return module


class Plugin(str):
    """A user's function as a value of a flag: its name, which can be called, and its hash."""

    function: Callable[..., Any]
    code: str
    __name__: str

    def __new__(cls, given: str | Callable[..., Any], arguments: int) -> "Plugin":
        if isinstance(given, str):
            module = fresh_module(given.rpartition(":")[0]) if given.rpartition(":")[0] else None
            function = plugins.load_function(given, arguments)
            name, code = given, of_module(module) if module else ""
        else:
            function, inner = given, getattr(given, "func", given)
            name = f"{inner.__module__}:{getattr(inner, '__name__', type(inner).__name__)}"
            if isinstance(given, functools.partial):
                bound = [*map(repr, given.args), *(f"{k}={v!r}" for k, v in given.keywords.items())]
                name += f"({' '.join(bound)[:60]})"
            plugins.check_arguments(name, function, arguments)
            code = _hash(_live(function, set()))
        self = super().__new__(cls, name)
        self.function, self.code, self.__name__ = function, code, name
        return self

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with plugins.searching(plugins.locate(self.rpartition(":")[0])[0]):
            return self.function(*arguments, **keywords)


def _is_users(path: Path) -> bool:
    return not any(map(path.is_relative_to, (*_INSTALLED, LIBRARY, _COMMON.parent)))


def _of_file(path: Path) -> str:
    return _hash(file.read_bytes() for file in _reached(path))


def _forget(path: Path) -> None:
    files = set(filter(_is_users, _reached(path))) if path.exists() else {path}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if file and name != "__main__" and Path(file).resolve() in files:
            del sys.modules[name]
            # Python would trust bytecode of a file of the same size, edited in the same second.
            Path(importlib.util.cache_from_source(file)).unlink(missing_ok=True)
    del _imported[path]


def _reached(start: Path) -> list[Path]:
    """`start`, and what it imports in turn of its own package and of the user's modules."""
    found = [start]
    for path in found:
        for file in _imports(path):
            if file not in found and file not in _MACHINERY:
                found.append(file)
    return found


def _imports(path: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files_of(alias.name, path)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module or ''}.{alias.name}".lstrip(".")
                if node.level:
                    yield from _along(path.parents[node.level - 1], name)
                else:
                    yield from _files_of(name, path)


def _files_of(name: str, importer: Path) -> Iterator[Path]:
    """The user's files that `import name` runs."""
    top = name.partition(".")[0]
    roots = [importer.parent, *(Path(entry).resolve() for entry in sys.path)]
    if file := getattr(sys.modules.get(top), "__file__", None):
        roots.insert(0, Path(file).resolve().parents[Path(file).name == "__init__.py"])
    for root in roots:
        if files := list(_along(root, name)):
            yield from (f for f in files if _is_users(f) or root / top in importer.parents)
            return


def _along(root: Path, name: str) -> Iterator[Path]:
    for part in name.split("."):
        root /= part
        yield from filter(Path.is_file, (root / "__init__.py", root.with_suffix(".py")))


def _compiled(code: CodeType) -> Iterator[bytes]:
    yield code.co_code + ascii(code.co_names).encode()
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _compiled(constant)
        else:
            plain = sorted(map(ascii, constant)) if isinstance(constant, frozenset) else constant
            yield ascii(plain).encode()


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        yield from _instructions(constant) if isinstance(constant, CodeType) else ()


def _live(value: Any, seen: set[int]) -> Iterator[bytes]:
    """A function as it is in memory, with all that it refers to: a notebook's has no file."""
    if callable(value) or isinstance(value, list | dict):
        if id(value) in seen:
            return
        seen.add(id(value))
    home = value if isinstance(value, ModuleType) else inspect.getmodule(value)
    file = getattr(home, "__file__", None)
    own = _is_users(Path(file).resolve()) if file else getattr(home, "__name__", "") != "builtins"
    parts: Iterable[Any] = ()
    if isinstance(value, ModuleType):
        yield (of_module(value) if own else value.__name__).encode()
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif inspect.ismethod(value):
        parts = value.__func__, value.__self__
    elif isinstance(value, FunctionType) and (own or "<locals>" in value.__qualname__):
        yield from _compiled(value.__code__)
        steps = list(_instructions(value.__code__))
        for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
            yield from (_of_file(f).encode() for f in _files_of(name, Path.cwd() / "_"))
        names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL" and own]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = value.__defaults__, value.__kwdefaults__, *cells, *map(value.__globals__.get, names)
    elif isinstance(value, type) and own:
        kinds = FunctionType, int, float, str, tuple
        parts = [member for member in vars(value).values() if isinstance(member, kinds)]
    elif isinstance(value, list | tuple | dict):
        yield f"{type(value).__name__} {len(value)}".encode()
        parts = [*value, *value.values()] if isinstance(value, dict) else value
    elif callable(value) and hasattr(value, "__wrapped__"):
        parts = [value.__wrapped__]
    else:
        parts = [type(value)] if own and not isinstance(value, type) else ()
        try:
            yield pickle.dumps(value)
        except Exception:
            yield uuid.uuid4().bytes  # What cannot be compared is never taken for the same.
    for part in parts:
        yield from _live(part, seen)
