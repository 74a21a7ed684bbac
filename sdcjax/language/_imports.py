"""Reads a JSGF grammar with those that it imports, and says which rule each name means."""

import codecs
import contextlib
import difflib
import os
import re
from pathlib import Path
from typing import NamedTuple

from sdcjax.errors import InputError
from sdcjax.files import PathLike, expanded
from sdcjax.language._expansions import Chain, Choice, Expansion, Reference
from sdcjax.language._jsgf import Module, parse
from sdcjax.text import read_bytes, read_lines

_SPECIAL_RULES: dict[str, Expansion] = {"NULL": Chain([]), "VOID": Choice([])}
_JAVA_NAMES = {"JIS": "iso2022_jp"}
_TEMPLATES = "ascii", "iso8859-1", "iso8859-15", "cp1252"
"""Headers are copied with these in them, and the file is then saved as UTF-8."""


class Rules(NamedTuple):
    meanings: dict[tuple[str, str], tuple[str, Expansion]]
    """For a file and a name that it uses: a name that only this rule has, and the rule."""
    public: list[Reference]


def read_text(path: PathLike) -> str:
    """A JSGF file in the encoding that its header names, or else in Unicode."""
    encodings: list[str | None] = [None]
    if header := re.match(rb"\s*#JSGF[ \t]+\S+[ \t]+([\w-]+)", read_bytes(path, 100), re.I):
        with contextlib.suppress(LookupError):
            name = codecs.lookup(_JAVA_NAMES.get(given := header[1].decode(), given)).name
            if header[0].decode(name, "replace") == header[0].decode():
                encodings.insert(name in _TEMPLATES, name)
    with contextlib.suppress(InputError):
        return "\n".join(read_lines(path, encodings[0]))
    return "\n".join(read_lines(path, encodings[-1]))


def link(text: str, source: str, path: PathLike | None = None) -> Rules:
    """The rules of `text`. Imports are sought near its `path`, if it has one."""
    main = parse(text, source)
    if not main.public:
        first = next(iter(main.places.values()), f"{source}:1")
        raise InputError(
            f"{first}: no rule is public, so nothing can be said. "
            "Write one such as: public <command> = yes | no;"
        )
    modules = _Modules(main, path)
    meanings = {}
    for module in modules.loaded:  # It grows as imports are followed.
        imported = [(each, modules.named(each, module)) for each in module.imports]
        for each, other in imported:
            if not each.rule.endswith(".*"):
                _public(other, each)
        for used in (*module.references, *module.public):
            if used.rule in _SPECIAL_RULES:
                meanings[module.source, used.rule] = "", _SPECIAL_RULES[used.rule]
            elif (module.source, used.rule) not in meanings:
                home, rule = _resolve(used, module, imported, modules)
                meanings[module.source, used.rule] = f"{home.source} {rule}", home.expansions[rule]
    return Rules(meanings, main.public)


class _Modules:
    def __init__(self, main: Module, path: PathLike | None) -> None:
        self.loaded, self.has_file = [main], path is not None
        self.by_file = {} if path is None else {os.path.realpath(expanded(path)): main}

    def named(self, used: Reference, user: Module) -> Module:
        """The grammar that `a.b.rule` names: `a/b.gram`, `a.b.gram` or `b.gram`, or `.jsgf`."""
        if not self.has_file:
            raise InputError(f"{used.place}: an import needs a grammar that is read from a file")
        parts, file = used.rule.split(".")[:-1], expanded(user.source)
        if not (parts and all(re.fullmatch(r"[\w$-]+", part) for part in parts)):
            raise InputError(f"{used.place}: expected <grammar.rule>, not <{used.rule}>")
        root = file.parent.joinpath(*[".."] * user.name.count("."))
        stems = [file.parent.joinpath(*parts), root.joinpath(*parts)]
        stems += file.with_name(".".join(parts)), file.with_name(parts[-1])
        suffixes = dict.fromkeys([file.suffix, ".gram", ".jsgf"])
        found = (Path(f"{stem}{suffix}") for stem in stems for suffix in suffixes)
        if (path := next(filter(os.path.isfile, found), None)) is None:
            raise InputError(
                f"{used.place}: <{used.rule}> needs {parts[-1]}.gram or {parts[-1]}.jsgf beside it"
            )
        if (real := os.path.realpath(path)) not in self.by_file:
            self.by_file[real] = parse(read_text(path), os.path.normpath(path))
            self.loaded.append(self.by_file[real])
        return self.by_file[real]


def _resolve(
    used: Reference, module: Module, imported: list[tuple[Reference, Module]], modules: _Modules
) -> tuple[Module, str]:
    """A grammar's own rule comes first. A full name needs no import."""
    grammar, _, rule = used.rule.rpartition(".")
    if used.rule in module.expansions:
        return module, used.rule
    if rule in module.expansions and grammar in (module.name, module.name.rpartition(".")[2]):
        return module, rule
    homes = {
        other.source: other
        for each, other in imported
        if each.rule.rpartition(".")[2] in (rule, "*")
        and any(public.rule == rule for public in other.public)
        and f".{each.rule.rpartition('.')[0]}".endswith(f".{grammar}" if grammar else "")
    }
    if len(homes) > 1:
        raise InputError(
            f"{used.place}: <{rule}> is in {' and '.join(homes)}; give its grammar too"
        )
    if homes:
        return homes.popitem()[1], rule
    if grammar and modules.has_file:
        return _public(modules.named(used, module), used), rule
    close = difflib.get_close_matches(used.rule, [*module.expansions, *_SPECIAL_RULES], n=1)
    hint = f"; did you mean <{close[0]}>?" if close else ""
    raise InputError(f"{used.place}: <{used.rule}> is not defined{hint}")


def _public(module: Module, used: Reference) -> Module:
    rule = used.rule.rpartition(".")[2]
    if not any(public.rule == rule for public in module.public):
        raise InputError(f"{used.place}: {module.source} has no public rule <{rule}>")
    return module
