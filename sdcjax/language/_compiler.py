"""Compiles a grammar's rules into the smallest automaton over words.

The rules are laid out as a graph with empty arcs, whose sets of nodes become states, and states
with the same future are merged. A word's slots and weight count as part of its label. So every
grammar has such an automaton, which is not true when weights may move from arc to arc.
"""

import collections
import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

from sdcjax.errors import InputError
from sdcjax.language._expansions import (
    Chain,
    Choice,
    Expansion,
    Numbers,
    Reference,
    Repeat,
    Tagged,
    Word,
    numbers,
)
from sdcjax.language._imports import Rules

MAX_STEPS = 1_000_000
"""The most work that a grammar may take, in nodes and arcs visited: a second or two."""
_STEPS_A_NUMBER = 20
"""What spelling out a number of a range in steps takes, about."""


class Label(NamedTuple):
    word: str
    slots: tuple[str, ...]
    opened: tuple[str, ...]
    """The slots that it is the first word of. If it begins a sentence, `RULE` and the rule too."""
    cost: float
    """The negative logarithm of its weight."""
    copy: int = 0
    """Weighted alternatives stay apart even where they begin alike."""


NUMBER, RULE = "}number", "}rule "
"""A slot for the words of a range, and the start of one for a rule. No tag looks like these."""
END = Label("</s>", (), (), 0.0)
State = dict[Label, int]
"""Where each label leads. One whose word is `END.word` ends the sentence, and leads to -1."""


_Ways = dict[tuple[str, tuple[str, ...], tuple[str, ...], frozenset[int]], float]
"""The weight of each word that may come next, by its slots, those it opens, and its next nodes."""


def compile_rules(rules: Rules) -> tuple[list[State], dict[str, str]]:
    """The states, with the start first, and a file and line in which each word stands."""
    compiler = _Compiler(rules)
    for rule in rules.public:
        compiler.lay_out(rule, compiler.opening(_FIRST, RULE + rule.rule), _LAST, (), 0, 0)
    return compiler.merged(compiler.states()), compiler.places


_FIRST, _LAST = 0, 1


@dataclasses.dataclass
class _Call:
    """A rule that is being laid out, between two nodes of its own."""

    rule: str
    slots: tuple[str, ...]
    first: int
    last: int
    recurs: set[str] = dataclasses.field(default_factory=set)
    """The sides, `left` and `right`, at which it refers to itself."""
    skipped: set[str] = dataclasses.field(default_factory=set)
    """The sides at which it refers to a rule that called it."""


class _Compiler:
    def __init__(self, rules: Rules) -> None:
        self.rules, self.steps = rules, 0
        self.blamed = rules.public[0]
        self.places: dict[str, str] = {}
        self.calls: list[_Call] = []
        self.empty: list[list[int]] = [[], []]
        self.spoken: list[list[tuple[str, tuple[str, ...], int]]] = [[], []]
        self.forks: dict[int, list[tuple[float, int]]] = {}
        """The nodes at which weighted alternatives part, with each one's weight and first node."""
        self.forked: dict[int, _Ways] = {}
        self.opens: dict[int, str] = {}
        """The slot that the next word opens, for a path through such a node."""
        self.spelled: dict[Numbers, Expansion] = {}

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > MAX_STEPS:
            raise InputError(
                f"{self.blamed.place}: the grammar is too large: <{self.blamed.rule}> "
                f"expands past the limit of {MAX_STEPS:,} steps. A rule is copied for each use"
            )

    def node(self) -> int:
        self.empty.append([])
        self.spoken.append([])
        return len(self.empty) - 1

    def opening(self, first: int, slot: str) -> int:
        """A node after `first`, at which a filling of `slot` begins."""
        self.empty[first].append(node := self.node())
        self.opens[node] = slot
        return node

    def lay_out(
        self, part: Expansion, first: int, last: int, slots: tuple[str, ...], left: int, right: int
    ) -> None:
        """Adds the paths of `part` from node `first` to node `last`.

        `part` begins the rules of `calls[left:]`, and ends those of `calls[right:]`.
        """
        self.spend(1)
        inside = len(self.calls)
        match part:
            case Numbers(values, place):
                if part not in self.spelled:
                    self.spend(_STEPS_A_NUMBER * len(values) * (values.step > 1))
                    self.spelled[part] = numbers(values, place)
                spelled = Tagged(self.spelled[part], NUMBER) if slots else self.spelled[part]
                self.lay_out(spelled, first, last, slots, left, right)
            case Word(text, place):
                self.spoken[first].append((text, slots, last))
                self.places.setdefault(text, place)
            case Tagged(inner, slot):
                if slot not in slots:
                    first, slots = self.opening(first, slot), (*slots, slot)
                self.lay_out(inner, first, last, slots, left, right)
            case Chain([]):
                self.empty[first].append(last)
            case Chain(parts):
                nodes = [first, *(self.node() for _ in parts[1:]), last]
                for at, inner in enumerate(parts):
                    sides = inside if at else left, inside if at < len(parts) - 1 else right
                    self.lay_out(inner, nodes[at], nodes[at + 1], slots, *sides)
            case Choice(parts, None):
                for inner in parts:
                    self.lay_out(inner, first, last, slots, left, right)
            case Choice(parts, [*weights]):
                self.empty[first].append(fork := self.node())
                starts, most = [self.node() for _ in parts], max(weights) or 1
                self.forks[fork] = [
                    (w / most, n) for w, n in zip(weights, starts, strict=True) if w
                ]
                for inner, start in zip(parts, starts, strict=True):
                    self.lay_out(inner, start, last, slots, left, right)
            case Repeat(inner):
                start, end = self.node(), self.node()
                self.empty[first].append(start)
                self.empty[end] += [start, last]
                self.lay_out(inner, start, end, slots, inside, inside)
            case Reference():
                rule, expansion = self.rules.meanings[part.source, part.rule]
                for depth, call in enumerate(self.calls):
                    if (call.rule, call.slots) == (rule, slots):
                        return self.recur(part, depth, first, last, left, right)
                self.blamed = self.blamed if inside else part
                self.calls.append(call := _Call(rule, slots, self.node(), self.node()))
                self.empty[first].append(call.first)
                self.empty[call.last].append(last)
                self.lay_out(expansion, call.first, call.last, slots, left, right)
                self.calls.pop()

    def recur(
        self, part: Reference, depth: int, first: int, last: int, left: int, right: int
    ) -> None:
        """A rule that begins or ends with itself is a loop. Anything else would need a stack."""
        call, side = self.calls[depth], "left" if left <= depth else "right"
        call.recurs.add(side)
        for between in self.calls[depth + 1 :]:
            between.skipped.add(side)
        # A jump past a rule that loops at its other side would miss that loop.
        crossed = any(a != b for each in self.calls for a in each.recurs for b in each.skipped)
        if crossed or min(left, right) > depth:
            raise InputError(
                f"{part.place}: the recursion of <{part.rule}> is not finite-state: "
                "a rule may refer to itself only at its very start or end. Use * or + to repeat"
            )
        if side == "left":
            self.empty[call.last].append(last)
        else:
            self.empty[first].append(call.first)

    def states(self) -> list[State]:
        """One for each set of nodes that some labels lead to."""
        sets = [frozenset([_FIRST])]
        numbers, states = {sets[0]: 0, frozenset(): -1}, []
        for nodes in sets:
            state: State = {}
            copies = collections.Counter[Label]()
            for (word, slots, opened, reached), weight in self.ways(nodes).items():
                if reached not in numbers:
                    numbers[reached] = len(sets)
                    sets.append(reached)
                label = Label(word, slots, opened, round(-math.log(max(weight, 1e-300)), 6))
                state[label._replace(copy=copies[label])] = numbers[reached]
                copies[label] += 1
            states.append(state)
        return states

    def ways(self, nodes: Iterable[int]) -> _Ways:
        """Each distinct word weighs one, and so does each set of weighted alternatives."""
        targets: dict[tuple[str, tuple, tuple], set[int]] = collections.defaultdict(set)
        reached = self.closure(nodes)
        for node, opened in reached:
            for word, slots, target in self.spoken[node]:
                targets[word, slots, _kept(opened, slots)].add(self.onward(target))
        ends = any(node == _LAST for node, _ in reached)
        ways: _Ways = {(END.word, (), (), frozenset()): 1.0} if ends else {}
        ways |= {(*label, frozenset(found)): 1.0 for label, found in targets.items()}
        for fork, opened in (each for each in reached if each[0] in self.forks):
            for (word, slots, more, onward), weight in self.fork(fork).items():
                both = _kept({*opened, *more}, slots) if onward else ()
                self.add(ways, {(word, slots, both, onward): weight}, 1)
        return ways

    def fork(self, node: int) -> _Ways:
        """The ways into weighted alternatives, whose weights sum to one."""
        if node not in self.forked:
            self.forked[node] = {}  # An alternative that says nothing may lead back here.
            live = [(w, ways) for w, first in self.forks[node] if (ways := self.ways([first]))]
            joined: _Ways = {}
            total = sum(weight for weight, _ in live) or 1
            for weight, ways in live:
                self.add(joined, ways, weight / total / (sum(ways.values()) or 1))
            self.forked[node] = joined
        return self.forked[node]

    def add(self, ways: _Ways, more: _Ways, factor: float) -> None:
        self.spend(len(more))
        for way, weight in more.items():
            ways[way] = ways.get(way, 0) + factor * weight

    def onward(self, node: int) -> int:
        """Skips nodes that only lead on, so that the ends of many alternatives are one state."""
        passed = set()
        while len(self.empty[node]) == 1 and not (
            self.spoken[node] or node in passed or node in self.opens
        ):
            passed.add(node)
            (node,) = self.empty[node]
        self.spend(len(passed))
        return node

    def closure(self, nodes: Iterable[int]) -> list[tuple[int, tuple[str, ...]]]:
        """The nodes that empty arcs reach, in order, each with the slots opened on the way."""
        reached: set[tuple[int, tuple[str, ...]]] = set()
        waiting: list[tuple[int, tuple[str, ...]]] = [(node, ()) for node in nodes]
        while waiting:
            node, opened = waiting.pop()
            if node in self.opens:
                opened = tuple(sorted({*opened, self.opens[node]}))
            if (node, opened) not in reached:
                reached.add((node, opened))
                self.spend(1 + len(self.empty[node]) + len(self.spoken[node]))
                waiting += [(each, opened) for each in self.empty[node]]
        return sorted(reached)

    def merged(self, states: list[State]) -> list[State]:
        """Without dead ends, and with one state for each future (Moore's algorithm)."""
        sources = collections.defaultdict(list)
        for source, state in enumerate(states):
            for target in state.values():
                sources[target].append(source)
        # Starting from the distances to the end saves a round for each word of a long sentence.
        kinds, found = {-1: 0}, [-1]
        for target in found:
            for source in sources[target]:
                if source not in kinds:
                    kinds[source] = kinds[target] + 1
                    found.append(source)
        if 0 not in kinds:
            return [{}]
        alive = {
            n: [arc for arc in states[n].items() if arc[1] in kinds] for n in sorted(found[1:])
        }
        count = 0
        while count < (count := len(set(kinds.values()))):
            self.spend(sum(map(len, alive.values())) // 4)
            futures: dict[frozenset[tuple[Label, int]], int] = {}
            kinds = {-1: -1} | {
                n: futures.setdefault(frozenset((a, kinds[t]) for a, t in arcs), len(futures))
                for n, arcs in alive.items()
            }
        merged = {kinds[n]: {a: kinds[t] for a, t in arcs} for n, arcs in alive.items()}
        return list(merged.values())


def _kept(opened: Iterable[str], slots: tuple[str, ...]) -> tuple[str, ...]:
    """Without the slots that were opened, and closed again without a word."""
    return tuple(sorted(each for each in opened if each in slots or each.startswith(RULE)))
