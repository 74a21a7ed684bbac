"""Any nest of containers, records and arrays as JSON and named arrays, without pickle."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sdcjax.formats.archive import Arrays, require

_CONTAINERS = {kind.__name__: kind for kind in (tuple, list, set, frozenset)}
_ARRAYS: dict[str, Callable[[Any], Any]] = {
    "numpy": np.asarray,
    "scalar": lambda array: array[()],
    "jax": jax.device_put,
    "scalars": list,
    "key": jax.random.wrap_key_data,
    "bytes": np.ndarray.tobytes,
}


def is_record(kind: object) -> bool:
    """Whether `kind` is a class whose instances are wholly made of their named fields."""
    return isinstance(kind, type) and (
        dataclasses.is_dataclass(kind)
        or (issubclass(kind, tuple) and hasattr(kind, "_fields"))
        or issubclass(kind, enum.Enum)
        or (kind.__module__.startswith("sdcjax.") and kind.__bases__ == (object,))
    )


def encode(value: object, name_of: Callable[[type], str]) -> tuple[Any, Arrays]:
    """A description of `value` for JSON, and the arrays that it refers to."""
    arrays: Arrays = {}

    def kept(array: Any) -> str:
        if (array := np.asarray(array)).dtype.kind in "OV":
            raise TypeError(f"an array of {array.dtype} cannot be stored")
        arrays[name := str(len(arrays))] = array
        return name

    def describe(value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (str, int, float, bool):
            return value
        if isinstance(value, jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            return ["key", kept(jax.random.key_data(value))] if is_key else ["jax", kept(value)]
        if isinstance(value, np.ndarray | np.generic):
            return ["numpy" if isinstance(value, np.ndarray) else "scalar", kept(value)]
        if kind is bytes:
            return ["bytes", kept(np.frombuffer(value, np.uint8))]
        if isinstance(value, Path):
            return ["path", str(value)]
        if kind is list and _is_ragged(value):  # An archive is slow with a member an utterance.
            return ["ragged", kept(np.concatenate(value)), kept(np.cumsum(list(map(len, value))))]
        if kind is list and len(value) > 1 and _is_scalars(value):
            return ["scalars", kept(jax.device_get(value))]
        if kind in _CONTAINERS.values():
            return [kind.__name__, *map(describe, value)]
        if kind is dict:
            return ["dict", *([describe(k), describe(v)] for k, v in value.items())]
        if not is_record(kind):
            raise TypeError(f"a {kind.__name__} cannot be stored; use a NamedTuple or a dataclass")
        return ["record", name_of(kind), {n: describe(v) for n, v in _fields(value).items()}]

    return describe(value), arrays


def decode(description: Any, arrays: Arrays, class_of: Callable[[str], type]) -> Any:
    """The inverse of `encode`. A record gets its fields directly, so none of its code is run."""
    unused = dict(arrays)  # Named many times, one array could fill the memory.

    def build(description: Any) -> Any:
        match description:
            case None | str() | int() | float():
                return description
            case [str(tag), name] if tag in _ARRAYS:
                return _ARRAYS[tag](unused.pop(name))
            case ["path", text]:
                return Path(text)
            case ["ragged", rows, ends]:
                return np.split(unused.pop(rows), unused.pop(ends)[:-1])
            case ["dict", *pairs]:
                return {build(key): build(value) for key, value in pairs}
            case ["record", name, fields]:
                return _record(class_of(name), {n: build(v) for n, v in fields.items()})
        return _CONTAINERS[description[0]](map(build, description[1:]))

    return build(description)


def _is_ragged(items: list[Any]) -> bool:
    arrays = all(type(item) is np.ndarray and item.ndim for item in items)
    return arrays and len({(item.dtype, item.shape[1:]) for item in items}) == 1


def _is_scalars(items: list[Any]) -> bool:
    """Such as the losses of a long loop. They come back as NumPy's."""
    scalars = all(isinstance(item, jax.Array | np.generic) and not item.ndim for item in items)
    return scalars and all(item.dtype == np.float32 for item in items)


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, enum.Enum):
        return {"name": record.name}
    kind = type(record)
    names = [*_declared(kind), *getattr(record, "__dict__", ())]
    cached = functools.cached_property
    return {n: getattr(record, n) for n in names if not isinstance(getattr(kind, n, None), cached)}


def _declared(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, enum.Enum):
        return kind[fields["name"]]
    declared, is_tuple = _declared(kind), issubclass(kind, tuple)
    later = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    needed = set(declared) - {field.name for field in later if "in_keys" in field.metadata}
    fits = needed == set(fields) if is_tuple else needed <= set(fields)
    require(fits, f"{kind.__name__} has the fields {declared}, not {list(fields)}")
    if is_tuple:
        return tuple.__new__(kind, [fields[name] for name in declared])
    record = object.__new__(kind)
    for name, value in fields.items():
        require(not name.startswith("__"), f"{name} is no field")
        object.__setattr__(record, name, value)
    return record
