"""Journal entries of versions 1 and 2, as descriptions of version 3."""

from collections.abc import Iterable, Mapping
from typing import Any

from sdcjax import names

_MOST_STEPS = 10**7


def upgraded(header: Mapping[str, Any], members: Iterable[str]) -> Any:
    """What `values.decode` takes, for an entry with this header and these arrays."""
    if header["version"] == 1:  # It holds named arrays and nothing else.
        return ["dict", *([name, ["numpy", name]] for name in members)]
    if header["version"] > 2:
        return header["value"]
    match value := _renamed(header["value"]):
        case ["tuple", int(steps), _] if 0 <= steps <= _MOST_STEPS:  # A loop kept no information.
            return [*value, ["list", *[None] * steps]]
    return value


def _renamed(description: Any) -> Any:
    """Version 2 named a record of the library by its module too."""
    match description:
        case ["record", str(name), dict(fields)]:
            module, _, kind = name.partition(":")
            lasting = module.startswith("sdcjax.") and names.definition_of(kind)
            return [
                "record",
                kind if lasting else name,
                {n: _renamed(v) for n, v in fields.items()},
            ]
        case list():
            return [*map(_renamed, description)]
    return description
