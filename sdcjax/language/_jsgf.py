"""Parses the JSpeech Grammar Format, with Rhasspy's ranges of numbers."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from sdcjax.errors import InputError
from sdcjax.language import _expansions
from sdcjax.language._expansions import (
    Chain,
    Choice,
    Expansion,
    Numbers,
    Reference,
    Repeat,
    Tagged,
    Word,
)
from sdcjax.text import split_words

_TOKEN = re.compile(
    r"""(?P<blank>\s+|//[^\n]*|/\*.*?\*/)
    |(?P<header>\#JSGF\b[^;\n]*;?)
    |<(?P<rule>[^<>\n;=]*|[^<>\s]*)>
    |\{(?P<tag>(?:\\.|[^\\}])*)\}
    |"(?P<quoted>(?:\\.|[^\\"\n])*)"
    |/(?!\*)(?P<weight>[^/\n]*)/
    |(?P<numbers>-?\d+[ ]*\.\.[ ]*-?\d+(?:[ ]*,[ ]*-?\d+)?)(?![\w.])
    |(?P<word>[^\s;=|*+<>()\[\]{}/"]+)
    |(?P<mark>[;=|*+()\[\]])""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_UNCLOSED = {"/*": "comment", "/": "weight", "<": "rule name", "{": "tag", '"': "quotation"}
_CLOSERS = {"(": ")", "[": "]"}
_NOT_SYNTAX = (
    (r"\?", "write [word] for an optional one, and leave out the mark of a question"),
    (r"[,、]", "write a | b for alternatives, and leave out a sentence's commas"),
    (r"^[-–—]|[-–—]$|^\d+[-–—]\d+$", "a range is written like (0..100)"),
)
"""Marks that would mean something in a regular expression or in prose, with what JSGF has."""
_MOST_STEPS = 10_000
"""Numbers that go in steps share few of their words, so they are as good as listed."""


class Module(NamedTuple):
    """One file, with the names that it uses as they are written."""

    source: str
    name: str
    expansions: dict[str, Expansion]
    places: dict[str, str]
    public: list[Reference]
    imports: list[Reference]
    references: list[Reference]


class _Token(NamedTuple):
    kind: str
    """A group of `_TOKEN`, the mark itself, or `end`."""
    value: str
    written: str
    line: int


def parse(text: str, source: str) -> Module:
    """The rules of `text`. An `InputError` names `source` and the line of a mistake."""
    return _Parser(unicodedata.normalize("NFC", text), source).module()


def _tokens(text: str, source: str) -> Iterator[_Token]:
    at, line, last = 0, 1, 1
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            opened = _UNCLOSED.get(text[at : at + 2]) or _UNCLOSED.get(text[at])
            problem = f"this {opened} is not closed" if opened else f"a stray {text[at]!r}"
            raise InputError(f"{source}:{line}: {problem}")
        kind = str(match.lastgroup)
        if kind not in ("blank", "header"):
            value = re.sub(r"\\(.)", r"\1", match[kind]).strip()
            yield _Token(value if kind == "mark" else kind, value, match[0], last := line)
        at, line = match.end(), line + match[0].count("\n")
    yield _Token("end", "", "the end of the file", last)


class _Parser:
    def __init__(self, text: str, source: str) -> None:
        self.source, self.tokens = source, _tokens(text, source)
        self.next = next(self.tokens)
        self.references: list[Reference] = []

    def module(self) -> Module:
        name = ""
        if self.take("word", "grammar"):
            name = self.expect("word", "the grammar's name").value
            self.expect(";", "';'")
        module = Module(self.source, name, {}, {}, [], [], self.references)
        while self.next.kind != "end":
            if self.take("word", "import"):
                token = self.expect("rule", "a rule, such as import <answers.yes>;")
                module.imports.append(Reference(token.value, self.place(token)))
                self.expect(";", "';'")
                continue
            public = self.take("word", "public")
            token = self.expect("rule", "a rule, such as public <command> = yes | no;")
            if (name := token.value) in module.places or name in ("NULL", "VOID"):
                line = module.places.get(name, "").rpartition(":")[2]
                where = f"on line {line}" if line else "by JSGF"
                raise self.error(token, f"<{name}> is already defined {where}")
            self.expect("=", f"'=' after <{name}>")
            module.expansions[name], module.places[name] = self.choice(), self.place(token)
            self.expect(";", f"';' at the end of <{name}>")
            if public:
                module.public.append(Reference(name, self.place(token)))
        return module

    def choice(self) -> Expansion:
        weights, parts = [self.weight()], [self.chain()]
        while self.take("|"):
            weights.append(self.weight())
            parts.append(self.chain())
        if set(weights) == {None}:
            return Choice(parts)
        return Choice(parts, [1.0 if weight is None else weight for weight in weights])

    def weight(self) -> float | None:
        if not (token := self.take("weight")):
            return None
        try:
            weight = float(token.value.rstrip("fF"))
        except ValueError:
            weight = math.nan
        if not 0 <= weight < math.inf:
            raise self.error(token, f"a weight is a number from 0 up, not {token.written}")
        return weight

    def chain(self) -> Expansion:
        parts = [self.item()]
        while self.next.kind in ("word", "quoted", "numbers", "rule", *_CLOSERS):
            parts.append(self.item())
        return Chain(parts)

    def item(self) -> Expansion:
        part = self.atom()
        while token := self.take("tag") or self.take("+") or self.take("*"):
            if token.kind != "tag":
                part = Repeat(part) if token.kind == "+" else _expansions.optional(Repeat(part))
            elif token.value:
                part = Tagged(part, token.value)
        return part

    def atom(self) -> Expansion:
        if token := self.take("(") or self.take("["):
            part, closer = self.choice(), _CLOSERS[token.kind]
            self.expect(closer, f"{closer!r} to close the {token.kind!r} of line {token.line}")
            return part if token.kind == "(" else _expansions.optional(part)
        if token := self.take("rule"):
            if self.next.kind == "=":
                raise self.error(token, f"a ';' is missing before the rule {token.written}")
            self.references.append(Reference(token.value, self.place(token)))
            return self.references[-1]
        token = self.take("numbers") or self.take("quoted") or self.expect("word", "a word")
        if token.kind == "numbers" or re.fullmatch(r"-?(0|[1-9]\d*)", token.written):
            return self.numbers(token)
        if re.search(r"\d\.\.|\.\.-?\d", token.value):
            raise self.error(token, f"a range is written like (0..100), not {token.written}")
        if token.kind == "word":
            self.refuse_marks(token)
        return Chain([Word(word, self.place(token)) for word in split_words(token.value)])

    def refuse_marks(self, token: _Token) -> None:
        text = unicodedata.normalize("NFKC", token.value)
        hints = [hint for pattern, hint in _NOT_SYNTAX if re.search(pattern, text)]
        if hints or not split_words(text):
            hint = "".join(f": {hint}" for hint in hints[:1])
            raise self.error(token, f"the punctuation of {token.written!r} is not JSGF's{hint}")

    def numbers(self, token: _Token) -> Expansion:
        given = [float(number) for number in re.findall(r"-?\d+", token.value)]
        if max(map(abs, given)) > _expansions.LARGEST_NUMBER:
            raise self.error(token, f"numbers go up to {_expansions.LARGEST_NUMBER:,}")
        low, high, step = map(int, [*given, 1][:3] if len(given) > 1 else [*given, *given, 1])
        if low > high or step < 1:
            raise self.error(token, f"the range {token.value} must rise, as 0..100 and 0..100,5 do")
        values = range(low, high + 1, step)
        if step > 1 and len(values) > _MOST_STEPS:
            raise self.error(token, f"a range may have at most {_MOST_STEPS:,} steps above one")
        return Numbers(values, self.place(token))

    def take(self, kind: str, value: str | None = None) -> _Token | None:
        if self.next.kind != kind or value not in (None, self.next.value):
            return None
        token, self.next = self.next, next(self.tokens)
        return token

    def expect(self, kind: str, wanted: str) -> _Token:
        if token := self.take(kind):
            return token
        found = self.next.written if self.next.kind == "end" else repr(self.next.written)
        raise self.error(self.next, f"expected {wanted}, but found {found}")

    def place(self, token: _Token) -> str:
        return f"{self.source}:{token.line}"

    def error(self, token: _Token, problem: str) -> InputError:
        return InputError(f"{self.place(token)}: {problem}")
