"""Programs written against a release keep working.

released-api.txt has a line for each released name: the parameters, with `=` after those that
have a default, or a tuple's fields in brackets.
"""

import enum
import importlib
import inspect
import operator
from pathlib import Path


def breach(path, released):
    module, name = path.split(":")
    try:
        value = operator.attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError):
        return "is gone"
    if released.startswith("("):
        return None if list(value._fields) == released.strip("()").split() else "unpacks otherwise"
    if not released or isinstance(value, enum.EnumType):
        return None
    positional, _, keywords = (part.split() for part in released.partition("*"))
    signature, names = inspect.signature(value), [p.rstrip("=") for p in positional]
    if list(signature.parameters)[: len(names)] != names:
        return f"takes {signature}"
    try:
        signature.bind(*names, **{k.rstrip("="): None for k in keywords})
        signature.bind(**{p: None for p in positional + keywords if not p.endswith("=")})
    except TypeError as error:
        return str(error)


def test_every_released_name_is_where_it_was_and_takes_what_it_took():
    lines = Path(__file__).with_name("released-api.txt").read_text().splitlines()
    found = {path: breach(path, rest) for path, _, rest in (x.partition(" ") for x in lines)}
    assert {path: reason for path, reason in found.items() if reason} == {}


def test_a_breach_is_noticed():
    assert breach("sdcjax:nothing", "") and breach("sdcjax:HMM", "(emissions)")
    assert breach("sdcjax:e_step", "batch model") and breach("sdcjax:e_step", "model batch=")
