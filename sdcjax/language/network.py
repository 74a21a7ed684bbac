"""The decoder's search network: a lexicon and a back-off bigram, expanded into phones in context.

Each history has a prefix tree of the words listed after it, and one more tree holds every word for
backing off. A branch leaves its tree as soon as it leads to a single word, and joins the one copy
of that word's remaining phones. So the size is linear in the lexicon and in the listed bigrams.
Every arc of a tree carries the best score below it, so that pruning sees the language model early.
"""

import array
import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sdcjax.language.context import ContextTree, WordPosition
from sdcjax.language.graphs import Pronunciation, context_groups, vocabulary
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel

_START, _END = 0, 1
_FLOOR = -1000.0
"""Stands in for a log probability of -inf, which cannot be pushed along a path."""
_TIE_BREAK = 1e-3


class Arcs(NamedTuple):
    """Arcs out of junctions, sorted by source and then by falling log probability."""

    sources: Int[np.ndarray, " arcs"]
    targets: Int[np.ndarray, " arcs"]
    log_probabilities: Float[np.ndarray, " arcs"]


class Network(NamedTuple):
    """Units, which are phones of three HMM states, joined through junctions, which emit nothing.

    A unit leads to one junction. A junction leads to units by `arcs`, and to other junctions by
    `backoffs`, never two in a row. No weight or acoustic parameter is built in.
    """

    words: tuple[str, ...]
    states: Int[np.ndarray, "units 3"]
    exits: Int[np.ndarray, " units"]
    """The junction after each unit."""
    begins: Bool[np.ndarray, " units"]
    """Whether a word begins with this unit."""
    ends: Int[np.ndarray, " units"]
    """The word that ends with this unit, or -1."""
    arcs: Arcs
    backoffs: Arcs
    final: Float[np.ndarray, " junctions"]
    """The language model's score for ending the sentence at each junction."""
    start: int


def build_network(lexicon: Lexicon, language_model: LanguageModel, tree: ContextTree) -> Network:
    """The network of all word sequences, with optional silence around each word.

    A word pair scores the better of its listed bigram and its backed-off unigram.
    """
    builder = _Builder(vocabulary(lexicon, language_model, tree), language_model, tree)
    start = builder.build()
    units = np.array(builder.units, np.int32).reshape(-1, 6)
    final = np.full(builder.junctions, -np.inf, np.float32)
    final[list(builder.final)] = list(builder.final.values())
    network = Network(
        words=tuple(lexicon.spell(word) for word in language_model.words),
        states=np.ascontiguousarray(units[:, :3]),
        exits=units[:, 3].copy(),
        begins=units[:, 4].astype(bool),
        ends=units[:, 5].copy(),
        arcs=_arcs(builder.arcs),
        backoffs=_arcs(builder.backoffs),
        final=final,
        start=start,
    )
    return _spread(network)


def _arcs(flat: "array.array[float]") -> Arcs:
    sources, targets, scores = np.array(flat).reshape(-1, 3).T
    return Arcs(sources.astype(np.int32), targets.astype(np.int32), scores)


def _spread(network: Network) -> Network:
    """Spreads the cost of starting a word over three phones, and sorts the arcs.

    Paid at once, that cost throws good paths out of the beam. Each junction gets a potential, added
    on the way in and taken off on the way out, so no complete path's score changes.
    """
    arcs, backoffs, exits = network.arcs, network.backoffs, network.exits
    silent = (network.ends < 0) & np.isfinite(network.final[exits])
    pauses, onward = silent[arcs.targets], exits[arcs.targets]
    best = np.full(len(network.final), -np.inf)
    np.maximum.at(best, backoffs.sources, backoffs.log_probabilities)
    np.maximum.at(best, arcs.sources[~pauses], arcs.log_probabilities[~pauses])
    np.maximum.at(best, arcs.sources[pauses], arcs.log_probabilities[pauses] + best[onward[pauses]])

    # The constants were chosen on LibriSpeech's development speakers.
    potential = np.zeros_like(best)
    potential[exits[network.begins]] = potential[backoffs.targets] = 1.0
    between_words = exits[silent | (network.ends >= 0)]
    potential[between_words] = 0.5 * best[between_words] - 1.0

    def reweighted(old: Arcs, junctions: np.ndarray) -> Arcs:
        scores = old.log_probabilities + potential[junctions] - potential[old.sources]
        order = np.lexsort((-scores, old.sources))
        return Arcs(old.sources[order], old.targets[order], scores[order].astype(np.float32))

    return network._replace(
        arcs=reweighted(arcs, onward),
        backoffs=reweighted(backoffs, backoffs.targets),
        final=(network.final - potential).astype(np.float32),
    )


class _Entry(NamedTuple):
    """One pronunciation of a word."""

    word: int
    phones: Pronunciation
    keys: tuple[int, ...]
    """A number for each phone but the last. Entries can share units as far as their keys agree."""
    handicap: float
    """Settles exact ties between homophones for the earlier one, whatever the search's order."""


_Scored = list[tuple[float, int]]
"""Log probabilities and the entries that they belong to, best first."""


class _Branch(NamedTuple):
    """The words of a prefix tree that share their first unit."""

    score: float
    entry: int
    """The best of them."""
    junction: int
    """What follows the first unit; -1 for a word of one phone."""


class _Builder:
    """Makes each unit and junction once, when it is first asked for."""

    def __init__(
        self, words: dict[int, list[Pronunciation]], model: LanguageModel, tree: ContextTree
    ) -> None:
        self.tree = tree
        self.unigram, self.backoff, bigram = (
            np.maximum(scores, _FLOOR).tolist()
            for scores in (model.unigram, model.backoff, model.bigram)
        )
        self.listed: dict[int, dict[int, float]] = {}
        for (history, word), score in zip(model.bigram_pairs.tolist(), bigram, strict=True):
            self.listed.setdefault(history, {})[word] = score

        # Flat tables of six numbers a unit and three an arc: tuples would take far more memory.
        self.units, self.arcs, self.backoffs = array.array("i"), array.array("d"), array.array("d")
        self.final: dict[int, float] = {}
        self.junctions = 0
        self.unfinished: list[tuple[int, int, int, tuple[int, ...]]] = []
        for name in ("unit", "heads", "rest", "tails", "after", "pause", "branches", "hub"):
            setattr(self, name, functools.cache(getattr(self, name)))
        self.groups = functools.cache(functools.partial(context_groups, tree))

        spoken = [phones for choices in words.values() for phones in choices]
        self.lefts = sorted({0, *(self.seen(phones[-1]) for phones in spoken)})
        self.rights = tuple(sorted({0, *(self.seen(phones[0]) for phones in spoken)}))
        self.entries: list[_Entry] = []
        self.entries_of: dict[int, range] = {}
        numbers: dict[object, int] = {}
        heard: collections.Counter[Pronunciation] = collections.Counter()
        for word, choices in words.items():
            self.entries_of[word] = range(len(self.entries), len(self.entries) + len(choices))
            for phones in choices:
                keys = [self.heads(*phones[:2])] if len(phones) > 1 else []
                keys += [(self.internal(phones, at),) for at in range(1, len(phones) - 1)]
                numbered = tuple(numbers.setdefault(key, len(numbers)) for key in keys)
                self.entries.append(_Entry(word, phones, numbered, _TIE_BREAK * heard[phones]))
                heard[phones] += 1

    def build(self) -> int:
        """Builds all that the start of a sentence can reach, and returns that junction."""
        start = self.after(_START, 0, self.rights)
        while self.unfinished:
            junction, history, left, rights = self.unfinished.pop()
            self.leave(junction, history, left, rights)
            if 0 in rights:
                self.final[junction] = self.ending(history)
                # Histories without listed successors differ only in their back-off weight.
                shared = history not in self.listed
                cost = self.backoff[history] if shared else 0.0
                self.arcs.extend((junction, self.pause(None if shared else history), cost))
        return start

    def seen(self, phone: int) -> int:
        """What a neighbouring word sees of `phone`."""
        return phone if self.tree.cross_word else 0

    def heads(self, first: int, second: int) -> tuple[object, ...]:
        """All that tells the first phones of two words apart."""
        states = (self.tree.triphone(n, first, second, WordPosition.BEGIN) for n in self.lefts)
        return self.seen(first), *states

    def internal(self, phones: Pronunciation, at: int) -> tuple[int, ...]:
        return self.tree.triphone(phones[at - 1], phones[at], phones[at + 1], WordPosition.INTERNAL)

    def junction(self) -> int:
        self.junctions += 1
        return self.junctions - 1

    def unit(self, states: tuple[int, ...], junction: int, begins: bool, ends: int) -> int:
        self.units.extend((*states, junction, begins, ends))
        return len(self.units) // 6 - 1

    def after(self, word: int, left: int, rights: tuple[int, ...]) -> int:
        """The junction after `word`, said with the last phone `left` before one of `rights`."""
        junction = self.junction()
        self.unfinished.append((junction, word, left, rights))
        return junction

    def pause(self, history: int | None) -> int:
        """The silence that remembers `history`, or that has already backed off."""
        junction = self.junction()
        self.leave(junction, history, 0, self.rights)
        self.final[junction] = self.ending(history)
        return self.unit(self.tree.triphone(0, 0, 0, WordPosition.SINGLE), junction, False, -1)

    def ending(self, history: int | None) -> float:
        if history is None:
            return self.unigram[_END]
        listed = self.listed.get(history, {}).get(_END, -np.inf)
        return max(listed, self.backoff[history] + self.unigram[_END])

    def leave(self, junction: int, history: int | None, left: int, rights: tuple[int, ...]) -> None:
        """Leads `junction` to every word that begins with one of `rights`."""
        if history in self.listed:
            self.enter(junction, history, left, rights, 0.0)
        backoff = 0.0 if history is None else self.backoff[history]
        for group in [rights] if rights == self.rights else [(right,) for right in rights]:
            if hub := self.hub(left, group):
                self.backoffs.extend((junction, hub[0], backoff + hub[1]))

    def hub(self, left: int, rights: tuple[int, ...]) -> tuple[int, float] | None:
        """Where paths that back off meet, with the best unigram that follows."""
        branches = self.branches(None)
        scores = [branches[right][0].score for right in rights if right in branches]
        if not scores:
            return None
        junction = self.junction()
        self.enter(junction, None, left, rights, max(scores))
        return junction, max(scores)

    def enter(
        self, junction: int, history: int | None, left: int, rights: Sequence[int], paid: float
    ) -> None:
        branches = self.branches(history)
        for right in rights:
            for score, entry, following in branches.get(right, ()):
                if following < 0:
                    for unit in self.tails(entry, left):
                        self.arcs.extend((junction, unit, score - paid))
                else:
                    first, second = self.entries[entry].phones[:2]
                    states = self.tree.triphone(left, first, second, WordPosition.BEGIN)
                    self.arcs.extend(
                        (junction, self.unit(states, following, True, -1), score - paid)
                    )

    def branches(self, history: int | None) -> dict[int, list[_Branch]]:
        """The prefix tree of the words listed after `history`, or of all words, by first phone."""
        scores = enumerate(self.unigram) if history is None else self.listed[history].items()
        scored = [
            (score - self.entries[entry].handicap, entry)
            for word, score in scores
            for entry in self.entries_of.get(word, ())
        ]
        branches: dict[int, list[_Branch]] = {}
        for group in self.split(sorted(scored, reverse=True), 0):
            score, entry = group[0]
            phones = self.entries[entry].phones
            following = self.subtree(group, 1) if len(phones) > 1 else -1
            branches.setdefault(self.seen(phones[0]), []).append(_Branch(score, entry, following))
        return branches

    def split(self, scored: _Scored, depth: int) -> list[_Scored]:
        """Groups entries by their unit at `depth`. A last phone is never shared."""
        groups: dict[int, _Scored] = {}
        for item in scored:
            keys = self.entries[item[1]].keys
            groups.setdefault(keys[depth] if depth < len(keys) else ~item[1], []).append(item)
        return list(groups.values())

    def subtree(self, scored: _Scored, depth: int) -> int:
        """The junction before phone `depth` of entries that agree so far. The best is paid for."""
        paid, best = scored[0]
        if len(scored) == 1:
            return self.rest(best, depth)
        junction = self.junction()
        for group in self.split(scored, depth):
            for unit in self.units_at(group, depth):
                self.arcs.extend((junction, unit, group[0][0] - paid))
        return junction

    def rest(self, entry: int, depth: int) -> int:
        """The junction before the remaining phones of one entry, which all trees share."""
        junction = self.junction()
        for unit in self.units_at([(0.0, entry)], depth):
            self.arcs.extend((junction, unit, 0.0))
        return junction

    def units_at(self, group: _Scored, depth: int) -> list[int]:
        entry = group[0][1]
        phones = self.entries[entry].phones
        if depth == len(phones) - 1:
            return self.tails(entry, phones[-2])
        return [self.unit(self.internal(phones, depth), self.subtree(group, depth + 1), False, -1)]

    def tails(self, entry: int, left: int) -> list[int]:
        """The copies of an entry's last phone, one for each set of phones that may follow."""
        word, phones, *_ = self.entries[entry]
        single = len(phones) == 1
        position = WordPosition.SINGLE if single else WordPosition.END
        return [
            self.unit(states, self.after(word, self.seen(phones[-1]), rights), single, word)
            for states, _, rights in self.groups((left,), phones[-1], self.rights, position)
        ]
