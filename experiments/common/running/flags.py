"""The flags that every study takes, and lists of values for a study's own."""

import difflib
import math
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from absl import flags

from sdcjax import InputError
from sdcjax.cli import common
from sdcjax.language.context import STATES_PER_PHONE
from sdcjax.training.cdhmm import CONTEXTS, FEATURES

from ..tasks import CLUSTERINGS, DEFINITIONS
from .code import Plugin

HOUSEKEEPING = {"out", "shard", "report_only", "quiet"}
"""The flags that change no result."""

_OF_TRAINING = "features", "states_per_phone", "mixtures", "states", "cross_word", "choose_size"
_QUICK = {"seeds": 1, "folds": 1, "mixtures": "4"}


class Flags(common.Flags):
    """The commands' kinds of flag (`integer`, `number`, `text`, `choice`, `switch`), and `grid`."""

    def __init__(self, values: flags.FlagValues) -> None:
        super().__init__(values)
        self.axes: set[str] = set()

    def grid(
        self,
        name: str,
        default: str | None,
        about: str,
        kind: type | Sequence[str] = int,
        plug_in: int | None = None,
    ) -> None:
        """A list of positive `int`s or `float`s, or of the names in `kind`.

        With `plug_in`, a value may also be a user's `module:function` of that many arguments.
        Its values must reach cells as settings: a longer list reuses a shorter one's cells.
        """
        about += "" if isinstance(kind, type) else f" Any of {', '.join(kind)}."
        about += " Or your own module:function." if plug_in else ""
        serializer = flags.CsvListSerializer(",")
        flags.DEFINE(_ListParser(kind, plug_in), name, default, about, self.values, serializer)
        self.axes.add(name)

    def stream_definitions(self, default: str) -> None:
        """The grid --stream_definition, for `Parent.streams`."""
        self.grid("stream_definition", default, "How features are grouped.", DEFINITIONS, 2)

    def clusterings(self, default: str) -> None:
        """The grid --clustering, for `Parent.convert`."""
        self.grid("clustering", default, "How Gaussians are tied.", CLUSTERINGS, 4)


class _ListParser(flags.ArgumentParser):
    def __init__(self, kind: type | Sequence[str], plug_in: int | None) -> None:
        self.kind, self.plug_in = kind, plug_in

    def parse(self, argument: Any) -> list[Any]:
        if isinstance(argument, str):
            argument = argument.replace(",", " ").split()
        given = argument if np.iterable(argument) else [argument]
        if not (items := [self._item(item) for item in given]):
            raise ValueError("it is empty")
        named: dict[Any, str] = {}
        for item in (item for item in items if isinstance(item, Plugin)):
            if named.setdefault(item, item.code) != item.code:
                raise ValueError(f"two different functions are both named {item}")
        return items

    def _item(self, item: Any) -> Any:
        if self.plug_in and (callable(item) or ":" in str(item)):
            return Plugin(item, self.plug_in)
        item = str(item)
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
    shared.number("test_minutes", None, "Test each fold on only this much, from every speaker.")
    shared.text("shard", None, "i/n: run every nth cell. i counts from 0 or from 1, as you like.")
    shared.switch("report_only", "Write the report from the finished cells, and compute nothing.")
    shared.choice("context", "mono", CONTEXTS, "The parent's units.")
    shared.choice("features", "cepstra", FEATURES, "What the parent's Gaussians model.")
    shared.integer("states_per_phone", STATES_PER_PHONE, "The HMM states of the parent's phones.")
    shared.integer("mixtures", 16, "Gaussians in a state of the parent.")
    shared.switch("choose_size", "Halve the parent while held-out speech has no more errors.")
    shared.text("parent", None, "A model file to take as the parent, in place of training one.")
    shared.integer("states", None, "The parent's tied triphone states. Default: as sdcjax train.")
    shared.switch("cross_word", "Triphones see across words; --nocross_word for not.", True)
    shared.backend()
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
    _finish(values, quick)


def assign(values: flags.FlagValues, keywords: Mapping[str, Any], quick: Mapping[str, Any]) -> None:
    """Like `parse`, for flags given in Python. None leaves a flag at its default."""
    for name, value in keywords.items():
        if name not in values:
            close = difflib.get_close_matches(name, list(values), n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(values)}"
            raise InputError(f"this study has no flag {name!r}; {hint}")
        plain = value.item() if isinstance(value, np.generic) else value
        try:
            if value is not None:
                values[name].parse(os.fspath(value) if isinstance(value, os.PathLike) else plain)
                values[name].using_default_value = False
        except flags.Error as error:
            raise InputError(str(error)) from None
    try:
        values.validate_all_flags()
    except flags.Error as error:
        raise InputError(str(error)) from None
    values.mark_as_parsed()
    _finish(values, quick)


def _finish(values: flags.FlagValues, quick: Mapping[str, Any]) -> None:
    if values.quick:
        _set_defaults(values, {**_QUICK, **quick})
    if values.states and values.context != "triphone":
        raise InputError("--states needs --context=triphone")
    for name in _OF_TRAINING if values.parent else ():
        if values[name].present:
            raise InputError(f"--{name} cannot go with --parent, which is trained already")
    if values.parent and values.folds > 1:
        raise InputError("--folds cannot go with --parent, which may have heard their speakers")


def shard_of(text: str | None) -> slice:
    """The cells of --shard. Shard n/n is shard 0/n, so job arrays may count from either."""
    match = re.fullmatch(r"(\d+)/(\d+)", text or "0/1")
    if not match or not int(match[2]) >= max(int(match[1]), 1):
        raise InputError(f"--shard={text} must be i/n with i from 0 to n, such as 0/4")
    return slice(int(match[1]) % int(match[2]), None, int(match[2]))


def as_text(value: object) -> str:
    """A flag's value as one would type it."""
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def as_arguments(values: Mapping[str, Any]) -> str:
    """Flags as one would type them."""
    return " ".join(
        f"--{'no' * (not value)}{name}"
        if isinstance(value, bool)
        else shlex.quote(f"--{name}={as_text(value)}")
        for name, value in values.items()
        if value is not None
    )


def _set_defaults(values: flags.FlagValues, defaults: Mapping[str, Any]) -> None:
    for name, default in defaults.items():
        values.set_default(name, default)
