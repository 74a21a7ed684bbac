"""Tuples that can gain fields without breaking the code that unpacks them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax


class Record:
    """Makes a frozen dataclass a pytree that acts as the NamedTuple of its positional fields.

    The fields after `_: KW_ONLY` are leaves too, but go by name alone, as in `os.stat_result`.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        declared = list(cls.__annotations__)
        cls._fields = tuple(declared[: declared.index("_")])
        names = [name for name in declared if name != "_"]

        def flatten(record: Record) -> tuple[list[tuple[Any, Any]], None]:
            return [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in names], None

        def unflatten(_: None, leaves: Any) -> Record:
            record = object.__new__(cls)  # JAX may pass anything as a leaf, so skip `__init__`.
            vars(record).update(zip(names, leaves, strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _make(cls, values: Any) -> Self:
        return cls(*values)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]
