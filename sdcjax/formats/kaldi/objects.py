"""Kaldi's `final.mdl` and `tree`, in their binary and their text form."""

import contextlib
import gzip
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdcjax.errors import InputError
from sdcjax.text import read_bytes

PDF_CLASS = -1
"""The key by which a tree asks for the HMM state. Those from 0 are the places in the context."""
_TOKEN = re.compile(rb"\s*(\S+)\s?")
_OTHER_MODELS = {
    "<Nnet": "a neural model (nnet1, nnet2 or nnet3)",
    "<Tuples>": "a neural chain model",
    "<SGMM": "a subspace GMM (SGMM)",
}


class State(NamedTuple):
    pdf_class: int
    targets: list[int]
    """The state that each of its transitions leads to."""


class Model(NamedTuple):
    topology: dict[int, list[State]]
    """For each phone, its emitting states."""
    self_loops: dict[tuple[int, int, int], float]
    """By phone, HMM state and pdf."""
    gaussians: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    """The weights, means and variances of each pdf."""


class Split(NamedTuple):
    key: int
    members: frozenset[int]
    yes: "Node"
    no: "Node"


Node = Split | int | None
"""A question, a pdf, or nothing."""


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.binary = data.startswith(b"\0B")
        self.data, self.at = data, 2 * self.binary

    def token(self, *expected: str) -> str:
        if not (match := _TOKEN.match(self.data, self.at)):
            raise ValueError("it ends too soon")
        self.at, token = match.end(), match[1][:40].decode("ascii", "replace")
        for start, kind in _OTHER_MODELS.items():
            if token.startswith(start):
                raise InputError(f"is {kind}; only diagonal GMMs, as of tri1 or tri2b, can be read")
        if expected and token not in expected:
            raise ValueError(f"expected {expected[0]}, not {token!r}")
        return token

    def raw(self, dtype: str, count: int) -> np.ndarray:
        values = np.frombuffer(self.data, dtype, max(count, 0), self.at)
        self.at += values.nbytes
        return values

    def integer(self) -> int:
        if not self.binary:
            return int(self.token())
        self.at += 5  # A byte gives the size.
        return int(struct.unpack_from("<i", self.data, self.at - 4)[0])

    def integers(self) -> list[int]:
        values = self.raw("<i4", self.integer()) if self.binary else self.floats()
        return list(map(int, values))

    def floats(self) -> np.ndarray:
        """A vector, or a matrix's rows end to end."""
        if self.binary:
            kind = self.token("FV", "FM", "DV", "DM")
            count = self.integer() * (self.integer() if kind[1] == "M" else 1)
            return self.raw("<f4" if kind[0] == "F" else "<f8", count).astype(float)
        self.token("[")
        start, self.at = self.at, self.data.index(b"]", self.at) + 1
        return np.array(self.data[start : self.at - 1].split(), float)


@contextlib.contextmanager
def _reading(path: Path, what: str) -> Iterator[_Reader]:
    data = read_bytes(path)
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        yield _Reader(data.removeprefix(b"\xef\xbb\xbf"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (
        ValueError,
        LookupError,
        struct.error,
        EOFError,
        OSError,
        zlib.error,
        RecursionError,
    ) as error:
        raise InputError(f"{path}: damaged, cut short or not Kaldi's {what}: {error}") from None


def read_model(path: Path) -> Model:
    with _reading(path, "model") as file:
        file.token("<TransitionModel>"), file.token("<Topology>")
        topology = _binary_topology(file) if file.binary else _text_topology(file)
        file.token("<Triples>")
        triples = [(file.integer(), file.integer(), file.integer()) for _ in range(file.integer())]
        file.token("</Triples>"), file.token("<LogProbs>")
        odds, self_loops = iter(np.exp(file.floats()[1:]).tolist()), {}
        for phone, state, pdf in triples:
            leaving = dict(zip(topology[phone][state].targets, odds, strict=False))
            self_loops[phone, state, pdf] = leaving.get(state, 0.0)
        file.token("</LogProbs>"), file.token("</TransitionModel>"), file.token("<DIMENSION>")
        width, _ = file.integer(), file.token("<NUMPDFS>")
        return Model(topology, self_loops, [_mixture(file, width) for _ in range(file.integer())])


def read_tree(path: Path) -> tuple[int, int, Node]:
    """The width of its context, the place of the phone itself in that, and its root."""
    with _reading(path, "tree") as file:
        file.token("ContextDependency")
        width, centre, _ = file.integer(), file.integer(), file.token("ToPdf")
        return width, centre, _node(file)


def _node(file: _Reader) -> Node:
    if (kind := file.token("CE", "SE", "TE", "NULL")) in ("CE", "NULL"):
        return file.integer() if kind == "CE" else None
    key = file.integer()
    if kind == "SE":
        members, _ = frozenset(file.integers()), file.token("{")
        node: Node = Split(key, members, _node(file), _node(file))
        file.token("}")
        return node
    size, _, node = file.integer(), file.token("("), None
    for value in range(size):  # A table is a chain of questions.
        if (entry := _node(file)) is not None:
            node = entry if node is None else Split(key, frozenset([value]), entry, node)
    file.token(")")
    return node


def _binary_topology(file: _Reader) -> dict[int, list[State]]:
    def state() -> State:
        pdf_class, count = file.integer(), file.integer()
        return State(pdf_class, [(file.integer(), file.integer())[0] for _ in range(count)])

    phones, entry_of, count = file.integers(), file.integers(), file.integer()
    if count < 0:
        raise InputError(f"is {_OTHER_MODELS['<Tuples>']}; only diagonal GMMs can be read")
    entries = [[state() for _ in range(file.integer())][:-1] for _ in range(count)]
    file.token("</Topology>")
    return {phone: entries[entry_of[phone]] for phone in phones}


def _text_topology(file: _Reader) -> dict[int, list[State]]:
    topology: dict[int, list[State]] = {}
    for entry in " ".join(iter(file.token, "</Topology>")).split("<ForPhones>")[1:]:
        if "<ForwardPdfClass>" in entry:
            raise InputError(f"is {_OTHER_MODELS['<Tuples>']}; only diagonal GMMs can be read")
        states = [
            State(int(pdf_class), list(map(int, re.findall(r"<Transition> (\d+)", rest))))
            for pdf_class, rest in re.findall(r"<PdfClass> (\d+)(.*?)</State>", entry)
        ]
        topology |= dict.fromkeys(map(int, entry.partition("<")[0].split()), states)
    return topology


def _mixture(file: _Reader, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    file.token("<DiagGMM>")
    parts = {name: file.floats() for name in iter(file.token, "</DiagGMM>")}
    weights = parts["<WEIGHTS>"]
    scaled, precisions = (
        parts[name].reshape(len(weights), width) for name in ("<MEANS_INVVARS>", "<INV_VARS>")
    )
    if not (precisions > 0).all():
        raise ValueError("a variance is not positive")
    return weights, scaled / precisions, 1 / precisions
