"""The studies. Installed, this folder is the package `sdcjax.experiments`.

    sdcjax study sweep --corpus=an4 --streams=13,20
    python -m experiments.sweep --corpus=an4 --streams=13,20       # in a checkout
    sdcjax.experiments.run("sweep", corpus="an4", streams=[13, 20])

Its modules import one another relatively, so that they work under both names.
"""

import ast
import difflib
import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from sdcjax.errors import InputError

__all__ = ["run", "studies"]


def run(study: str | os.PathLike[str] | ModuleType, /, **flags: Any) -> list[dict[str, Any]]:
    """Runs a study, and returns the rows of its results.csv, with None for an empty field.

    Args:
        study: A name from `studies`, or a study of your own, as a module or a `.py` file.
        **flags: The study's flags. A list may be a Python list, and a `module:function` the
            function itself. The report is written to `out`, by default `out/NAME`.

    Raises:
        InputError: For a mistake in the flags or the corpus.
    """
    from .common.running import runner  # Listing the studies needs neither JAX nor Matplotlib.

    return runner.run(study if isinstance(study, ModuleType) else find(os.fspath(study)), flags)


def studies() -> dict[str, str]:
    """The name of each study, with the question that it asks."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        tree = ast.parse(path.read_bytes())
        if {"cells", "report"} <= {getattr(node, "name", None) for node in tree.body}:
            found[path.stem] = (ast.get_docstring(tree) or "").partition("\n")[0]
    return found


def find(name: str) -> ModuleType:
    """The module of a study, from its name or its file."""
    if name.endswith(".py"):
        from sdcjax import sources

        module = sources.fresh_module(name)
        if missing := [part for part in ("define", "cells", "report") if not hasattr(module, part)]:
            raise InputError(f"{name} is not a study: it has no function {missing[0]!r}")
        return module
    if (plain := name.replace("-", "_")) not in (known := studies()):
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
        raise InputError(f"there is no study {name!r}; {hint}")
    return importlib.import_module(f"{__name__}.{plain}")


def command(arguments: Sequence[str], usage: str) -> None:
    """`sdcjax study`."""
    if not arguments or arguments[0] in ("--help", "-h"):
        lines = [f"  {name:<19}{question}" for name, question in studies().items()]
        paired = "`sdcjax study compare FIRST SECOND` compares the folders of two runs."
        return print("\n".join([usage, "Studies:", *lines, "", paired]))
    if arguments[0] == "compare":
        return importlib.import_module(f"{__name__}.compare").command(arguments[1:])
    if arguments[0].startswith("-"):
        raise InputError("name the study before its flags; `sdcjax study` lists the studies")
    from .common.running import runner

    runner.command(find(arguments[0]), arguments[1:])
