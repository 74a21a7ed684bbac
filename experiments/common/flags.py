"""The flags that every study takes, and lists of values for a study's own."""

import math
import re
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from absl import flags

from sdcjax import InputError
from sdcjax.cli import common
from sdcjax.training.cdhmm import CONTEXTS

_QUICK = {"seeds": 1, "folds": 1, "mixtures": "4"}


class Flags(common.Flags):
    """The commands' kinds of flag (`integer`, `number`, `text`, `choice`, `switch`), and `grid`."""

    def __init__(self, values: flags.FlagValues) -> None:
        super().__init__(values)
        self.axes: set[str] = set()

    def grid(
        self, name: str, default: str | None, about: str, kind: type | Sequence[str] = int
    ) -> None:
        """A list of positive `int`s or `float`s, or of the names in `kind`.

        Its values must reach cells as settings: a longer list reuses a shorter one's cells.
        """
        about += "" if isinstance(kind, type) else f" Any of {', '.join(kind)}."
        serializer = flags.CsvListSerializer(",")
        flags.DEFINE(_ListParser(kind), name, default, about, self.values, serializer)
        self.axes.add(name)


class _ListParser(flags.ArgumentParser):
    def __init__(self, kind: type | Sequence[str]) -> None:
        self.kind = kind

    def parse(self, argument: str) -> list[Any]:
        if not (items := str(argument).replace(",", " ").split()):
            raise ValueError("it is empty")
        return [self._item(item) for item in items]

    def _item(self, item: str) -> Any:
        if not isinstance(self.kind, type):
            if item not in self.kind:
                raise ValueError(f"{item!r} is not one of {', '.join(self.kind)}")
            return item
        try:
            value = self.kind(item)
        except ValueError:
            value = math.nan
        if not 0 < value < 2**31:
            raise ValueError(f"{item!r} is not a {'whole ' * (self.kind is int)}number above 0")
        return value


def define_all(module: ModuleType, name: str) -> Flags:
    """The flags of the study `module`, then the shared ones that it has not defined itself."""
    own, shared = Flags(flags.FlagValues()), Flags(flags.FlagValues())
    module.define(own)
    shared.corpus(default="synthetic")
    shared.language()
    shared.text("out", f"out/{name}", "The folder for the results. A study resumes from it.")
    shared.switch("quick", "Smaller defaults, to see that the study runs.")
    shared.integer("seeds", 3, "Repeat whatever is random with this many seeds, from 0 up.")
    shared.integer("folds", 1, "Cross-validate over training speakers. 1 uses the test split.")
    shared.text("shard", None, "i/n: run every nth cell. i counts from 0 or from 1, as you like.")
    shared.switch("report_only", "Write the report from the finished cells, and compute nothing.")
    shared.choice("context", "mono", CONTEXTS, "The parent's units.")
    shared.integer("mixtures", 16, "Gaussians in a state of the parent.")
    shared.integer("states", None, "The parent's tied triphone states. Default: as sdcjax train.")
    shared.switch("cross_word", "Triphones see across words; --nocross_word for not.", True)
    shared.switch("quiet", "Show warnings only, and no progress.")
    for flag in shared.values:
        if flag not in own.values:
            own.values[flag] = shared.values[flag]
    _set_defaults(own.values, getattr(module, "DEFAULTS", {}))
    return own


def parse(values: flags.FlagValues, arguments: Sequence[str], quick: Mapping[str, Any]) -> None:
    """Fills in `values`. Under --quick, the flags not given take their values from `quick`."""
    spelled = [re.sub(r"(?<=^--)[^=]+", lambda m: m[0].replace("-", "_"), a) for a in arguments]
    try:
        if rest := values(["", *spelled])[1:]:
            raise InputError(f"a study takes only flags, not {rest[0]!r} (see --help)")
    except flags.Error as error:
        raise InputError(f"{error} (see --help)") from None
    if values.quick:
        _set_defaults(values, {**_QUICK, **quick})
    if values.states and values.context != "triphone":
        raise InputError("--states needs --context=triphone")


def shard_of(text: str | None) -> slice:
    """The cells of --shard. Shard n/n is shard 0/n, so job arrays may count from either."""
    match = re.fullmatch(r"(\d+)/(\d+)", text or "0/1")
    if not match or not int(match[2]) >= max(int(match[1]), 1):
        raise InputError(f"--shard={text} must be i/n with i from 0 to n, such as 0/4")
    return slice(int(match[1]) % int(match[2]), None, int(match[2]))


def as_text(value: object) -> str:
    """A flag's value as one would type it."""
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _set_defaults(values: flags.FlagValues, defaults: Mapping[str, Any]) -> None:
    for name, default in defaults.items():
        values.set_default(name, default)
