"""Sphinx's model definition, a list of triphones, to and from a `ContextTree`."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from sdcjax.errors import InputError
from sdcjax.language.context import (
    LEFT,
    RIGHT,
    SILENCE,
    STATES_PER_PHONE,
    WORD_POSITION,
    ContextTree,
    WordPosition,
)
from sdcjax.text import numbered_lines, read_bytes

MAX_PHONES = 255
"""PocketSphinx keeps a phone's number in a byte."""

_POSITIONS = {
    "i": WordPosition.INTERNAL,
    "b": WordPosition.BEGIN,
    "e": WordPosition.END,
    "s": WordPosition.SINGLE,
}
"""In Sphinx's order, which is also the order that it backs off in."""
_COUNTS = "n_base", "n_tri", "n_state_map", "n_tied_state", "n_tied_ci_state", "n_tied_tmat"
_UNSPOKEN = (0, 0, WordPosition.INTERNAL)
"""Silence on both sides, inside a word. No word has this context, so it keeps the base phone."""


class Definition(NamedTuple):
    """A model definition. The rows of `senones` are the base phones and then the triphones."""

    phones: list[str]
    fillers: list[bool]
    matrices: Int[np.ndarray, " phones"]
    """Each base phone's transition matrix, which PocketSphinx also uses for its triphones."""
    triphones: Int[np.ndarray, "triphones 4"]
    """Phone, left neighbour, right neighbour and `WordPosition`."""
    senones: Int[np.ndarray, "rows states"]
    num_senones: int


def read_definition(path: Path) -> Definition:
    """Reads an mdef in text, or in PocketSphinx's binary form."""
    binary = read_bytes(path, 4) in (b"BMDF", b"FDMB")
    definition = _read_binary(path) if binary else _read_text(path)
    phones, senones = definition.phones, definition.senones
    requirements = {
        f"it has no silence phone {SILENCE}": SILENCE in phones,
        "a base phone is listed twice": len(set(phones)) == len(phones),
        f"it has more than {MAX_PHONES} base phones": len(phones) <= MAX_PHONES,
        "a triphone names no base phone": (definition.triphones[:, :3] < len(phones)).all(),
        "a tied state is out of range": ((senones >= 0) & (senones < definition.num_senones)).all(),
    }
    for problem, met in requirements.items():
        if not met:
            raise InputError(f"{path}: {problem}")
    return definition


def is_filler(phone: str) -> bool:
    return phone == SILENCE or phone[0] == phone[-1] == "+"


def definition_tree(
    definition: Definition,
) -> tuple[ContextTree, Int[np.ndarray, " states"], Int[np.ndarray, " states"]]:
    """The tree that answers as the list does, and each of its states' senone and matrix.

    The base phones' own states come first, as in a monophone tree.
    """
    names = [
        f"+{name}+" if filler and not is_filler(name) else name
        for name, filler in zip(definition.phones, definition.fillers, strict=True)
    ]
    order = np.argsort([name != SILENCE for name in names], kind="stable")
    triphones = definition.triphones.copy()
    triphones[:, :3] = np.argsort(order)[triphones[:, :3]]
    phones = tuple(names[index] for index in order)
    fillers = np.array([is_filler(phone) for phone in phones])
    base, listed = definition.senones[order], definition.senones[len(order) :]

    # A senone that two phones share becomes two states, as a state has only one root.
    states = {(root, int(senone)): root for root, senone in enumerate(base.ravel())}
    questions: list[tuple[int, np.ndarray, list[int]]] = []

    def branch(root: int, table: np.ndarray, values: list[np.ndarray]) -> int:
        """Asks about the first axis that matters, halving its groups of like values."""
        if table.min() == table.max():
            return ~states.setdefault((root, int(table.flat[0])), len(states))
        for axis in (2, 0, 1):
            rows = [row.tobytes() for row in np.moveaxis(table, axis, 0)]
            if len(kinds := list(dict.fromkeys(rows))) > 1:
                break
        half = set(kinds[: len(kinds) // 2])
        yes = np.array([row in half for row in rows])
        index = len(questions)
        children: list[int] = []
        questions.append(((LEFT, RIGHT, WORD_POSITION)[axis], values[axis][yes], children))
        for side in (~yes, yes):
            kept = [v[side] if a == axis else v for a, v in enumerate(values)]
            children.append(branch(root, table.compress(side, axis), kept))
        return index

    roots = np.empty(base.shape, np.int32)
    for phone in range(len(phones)):
        mine = (triphones[:, 0] == phone) & ~fillers[phone]
        table = _backed_off(triphones[mine, 1:], listed[mine], base[phone], fillers)
        values = [np.arange(size) for size in table.shape[:3]]
        for k in range(STATES_PER_PHONE):
            roots[phone, k] = branch(STATES_PER_PHONE * phone + k, table[..., k], values)
    members = np.zeros((len(questions), max(len(phones), 4)), bool)
    for row, (_, chosen, _) in zip(members, questions, strict=True):
        row[chosen] = True
    subjects = np.array([question[0] for question in questions], np.int32)
    children = np.array([question[2] for question in questions], np.int32).reshape(-1, 2)
    tree = ContextTree(phones, roots, subjects, members, children, cross_word=bool(questions))
    state_roots, senones = np.array(list(states)).T
    return tree, senones, definition.matrices[order][state_roots // STATES_PER_PHONE]


def has_base_states(tree: ContextTree) -> bool:
    """Whether the tree's first states are context-independent: monophones, or an imported tree."""
    phones, (left, right, position) = np.arange(len(tree.phones)), _UNSPOKEN
    states = tree.lookup(left, phones[:, None], right, position, np.arange(STATES_PER_PHONE))
    return np.array_equal(states.ravel(), np.arange(states.size))


def definition_text(
    tree: ContextTree, order: list[int], senones: Int[np.ndarray, " states"]
) -> str:
    """An mdef with the phones in `order`, which lists every triphone that back-off would miss."""
    names, rank = tree.phones, {phone: index for index, phone in enumerate(order)}
    rows = []
    for index, phone in enumerate(order):
        kind = "filler" if is_filler(names[phone]) else "n/a"
        first = STATES_PER_PHONE * index
        rows.append(f"{names[phone]} - - - {kind} {index} {first} {first + 1} {first + 2} N")
    neighbours = [phone for phone in order if phone == 0 or not is_filler(names[phone])]
    contexts = [(a, b, c) for a in neighbours for b in neighbours for c in sorted(_POSITIONS)]
    left, right, position = np.array([(a, b, _POSITIONS[c]) for a, b, c in contexts]).T[..., None]
    for phone in neighbours:
        table = senones[tree.lookup(left, phone, right, position, np.arange(STATES_PER_PHONE))]
        if (table >= STATES_PER_PHONE * len(names)).any():
            rows += [
                f"{names[phone]} {names[a]} {names[b]} {c} n/a {rank[phone]} {x} {y} {z} N"
                for (a, b, c), (x, y, z) in zip(contexts, table.tolist(), strict=True)
            ]
    base_states = STATES_PER_PHONE * len(names)
    total = max(base_states, int(senones.max()) + 1)
    counts = len(names), len(rows) - len(names), 4 * len(rows), total, base_states, len(names)
    header = [f"{count} {name}" for count, name in zip(counts, _COUNTS, strict=True)]
    legend = "# base left right position attribute matrix states..."
    return "\n".join(["0.3", *header, legend, *rows, ""])


def _backed_off(
    contexts: Int[np.ndarray, "listed 3"],
    senones: np.ndarray,
    base: np.ndarray,
    fillers: np.ndarray,
) -> Int[np.ndarray, "left right position 3"]:
    """One phone's senones in every context, by PocketSphinx's rule for unlisted triphones.

    It tries the other word positions, then silence for a neighbour that is a filler or in another
    word, and last the base phone.
    """
    listed = np.full((len(fillers), len(fillers), len(_POSITIONS)), -1)
    listed[tuple(contexts.T)] = np.arange(len(contexts))
    left, right, position = np.indices(listed.shape)
    left, right = np.where(fillers[left], 0, left), np.where(fillers[right], 0, right)
    inner_left = np.where(np.isin(position, (WordPosition.BEGIN, WordPosition.SINGLE)), 0, left)
    inner_right = np.where(np.isin(position, (WordPosition.END, WordPosition.SINGLE)), 0, right)
    rows = np.full_like(listed, -1)
    for neighbours in ((left, right), (inner_left, inner_right)):
        for tried in (position, *_POSITIONS.values()):
            rows = np.where(rows < 0, listed[(*neighbours, tried)], rows)
    rows[_UNSPOKEN] = -1
    return np.vstack([senones, base])[rows]


def _read_text(path: Path) -> Definition:
    lines = [(n, line.split()) for n, line in numbered_lines(path) if not line.startswith("#")]
    header = {f[1]: int(f[0]) for _, f in lines[1:7] if len(f) == 2 and f[0].isdecimal()}
    if not lines or lines[0][1] != ["0.3"] or set(header) != set(_COUNTS):
        raise InputError(f"{path}: not a Sphinx model definition: its header is missing")
    rows, count = lines[7:], header["n_base"]
    if not 0 < len(rows) == count + header["n_tri"]:
        declared = count + header["n_tri"]
        raise InputError(f"{path}: cut short or damaged: it has {len(rows)} of {declared} phones")
    _check_length(path, header["n_state_map"] // len(rows) - 1)
    phones = [fields[0] for _, fields in rows[:count]]
    index = {phone: number for number, phone in enumerate(phones)}
    numbers = np.zeros((len(rows), 1 + STATES_PER_PHONE), np.int32)
    triphones = []
    for row, (line, fields) in enumerate(rows):
        try:
            phone, left, right, position, _, matrix, first, second, third, _ = fields
            numbers[row] = int(matrix), int(first), int(second), int(third)
            if row >= count:
                triphones.append((index[phone], index[left], index[right], _POSITIONS[position]))
        except (ValueError, KeyError, OverflowError):
            raise InputError(
                f"{path}:{line}: expected a known phone, its neighbours, position, attribute, "
                f"matrix and three states: {' '.join(fields)!r}"
            ) from None
    fillers = [fields[4] == "filler" for _, fields in rows[:count]]
    contexts = np.array(triphones, int).reshape(-1, 4)
    return Definition(
        phones, fillers, numbers[:count, 0], contexts, numbers[:, 1:], header["n_tied_state"]
    )


def _read_binary(path: Path) -> Definition:
    data = read_bytes(path)
    order = "<" if data.startswith(b"BMDF") else ">"
    try:
        at = 12 + struct.unpack_from(f"{order}I", data, 8)[0]  # Past the format's description.
        sizes = struct.unpack_from(f"{order}10I", data, at)
        count, rows, length, _, senones, _, sequences, _, nodes, _ = sizes
        _check_length(path, length)
        *names, _ = data[at + 40 :].split(b"\0", count)
        at += 40 + (sum(map(len, names)) + count + 3) // 4 * 4 + 8 * nodes
        layout = [("sequence", f"{order}u4"), ("matrix", f"{order}i4"), ("context", "u1", 4)]
        table = np.frombuffer(data, np.dtype(layout), rows, at)
        states = np.frombuffer(data, f"{order}u2", sequences * length, at + table.nbytes + 4)
        contexts = table["context"][count:]
        positions = np.array(list(_POSITIONS.values()))[contexts[:, 0]]
        return Definition(
            phones=[name.decode() for name in names],
            fillers=[bool(table["context"][phone, 0]) for phone in range(count)],
            matrices=table["matrix"][:count].astype(int),
            triphones=np.column_stack([contexts[:, 1:], positions]),
            senones=states.reshape(-1, length)[table["sequence"]].astype(int),
            num_senones=senones,
        )
    except InputError:
        raise
    except (struct.error, ValueError, IndexError):
        raise InputError(f"{path}: the binary model definition is cut short or damaged") from None


def _check_length(path: Path, states: int) -> None:
    if states != STATES_PER_PHONE:
        raise InputError(f"{path}: its phones have {states} states; sdcjax takes only 3")
