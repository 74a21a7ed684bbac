"""The decoder's search network: a lexicon and a word automaton, expanded into phones in context.

Its size is linear in the lexicon and in the automaton's arcs. `_prefix_trees` lays out the words;
here their first and last phones are copied for each neighbour that the context tree tells apart.
"""

import collections
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sdcjax.language._prefix_trees import Spellings, prefix_trees
from sdcjax.language._tables import Column, Edges, distinct, join, maxima, ranges
from sdcjax.language.automaton import END, START, WordAutomaton, word_automaton
from sdcjax.language.context import ContextTree, WordPosition
from sdcjax.language.graphs import Pronunciation, vocabulary
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel

_TIE_BREAK = 1e-3


class SearchNetwork(NamedTuple):
    """Units, which are phones in context, joined through junctions, which emit nothing.

    A unit leads to one junction. A junction leads to units by `arcs`, and by `jumps` to fans. A fan
    is a junction where paths meet before they part again. It has only arcs, whose best scores zero
    and whose units all start in one state, so a search can judge a whole fan by the jump to it.
    Scores are the language model's: no weight or acoustic parameter is built in.
    """

    words: tuple[str, ...]
    states: Int[np.ndarray, "units longest"]
    """A shorter phone has -1 after its last state."""
    exits: Int[np.ndarray, " units"]
    """The junction after each unit."""
    begins: Bool[np.ndarray, " units"]
    """Whether a word begins with this unit."""
    ends: Int[np.ndarray, " units"]
    """The word that ends with this unit, or -1."""
    arcs: Edges
    jumps: Edges
    final: Float[np.ndarray, " junctions"]
    """The score for ending the sentence at each junction."""
    start: int
    closed: bool
    """Whether some word cannot end a sentence, so that part of a path may be no sentence."""


def build_network(
    lexicon: Lexicon, language_model: LanguageModel, tree: ContextTree
) -> SearchNetwork:
    """The network of all word sequences that the model allows, with optional pauses."""
    automaton = word_automaton(language_model)
    automaton = automaton._replace(words=tuple(map(lexicon.spell, automaton.words)))
    builder = _Builder(automaton, vocabulary(lexicon, language_model, tree), tree)
    network = builder.build()
    return _trimmed(_split_fans(_spread(network, builder.between_words)))


class _Tails(NamedTuple):
    """The copies of last phones: one for each left neighbour and each set of right neighbours."""

    keys: Column
    """`entry * len(lefts) + left`, with the first left for an entry of several phones."""
    states: Int[np.ndarray, "rows longest"]
    entries: Column
    rights: Column
    """A row of `sets`."""
    sets: Bool[np.ndarray, "sets phones"]
    """The last has every phone."""


class _Builder:
    """Adds units and arcs a table at a time. Junction `n` follows the trees' node `n`."""

    def __init__(
        self, automaton: WordAutomaton, words: dict[int, list[Pronunciation]], tree: ContextTree
    ) -> None:
        self.tree, self.automaton = tree, automaton
        spoken = list(itertools.chain(*words.values()))
        self.phones = np.fromiter(itertools.chain(*spoken), int)
        bounds = np.cumsum([0, *map(len, spoken)])
        self.firsts, self.lasts = bounds[:-1], bounds[1:] - 1
        self.entry_of = np.repeat(np.arange(len(spoken)), np.diff(bounds))
        self.is_last = np.arange(len(self.phones)) == self.lasts[self.entry_of]
        self.words = np.repeat(list(words), list(map(len, words.values())))
        # What the neighbouring words see of an entry. Codas are numbered by their place in `lefts`.
        onsets, codas = (self.phones[end] * tree.cross_word for end in (self.firsts, self.lasts))
        self.lefts, self.rights = np.union1d(0, codas), np.union1d(0, onsets)
        self.codas = np.searchsorted(self.lefts, codas)

        before, after = np.roll(self.phones, 1), np.roll(self.phones, -1)
        self.inner = tree.phone_states(before, self.phones, after, WordPosition.INTERNAL)
        rows, self.head_of = distinct(self.phones[self.firsts], after[self.firsts])
        first, second = (each[self.firsts[rows], None] for each in (self.phones, after))
        self.heads = tree.phone_states(self.lefts, first, second, WordPosition.BEGIN)
        keys = distinct(*self.inner.T)[1]
        keys[self.firsts] = distinct(*self.heads.reshape(len(rows), -1).T)[1][self.head_of]
        keys[self.lasts] = len(keys) + np.arange(len(spoken))
        heard: dict[Pronunciation, dict[object, int]] = collections.defaultdict(dict)
        meanings = [
            (automaton.words[n], automaton.slots[n], automaton.roles[n])
            for n in self.words.tolist()
        ]
        ranks = [
            heard[phones].setdefault(meaning, len(heard[phones]))
            for phones, meaning in zip(spoken, meanings, strict=True)
        ]
        spellings = Spellings(self.words, _TIE_BREAK * np.array(ranks), onsets, bounds, keys)
        self.trees = prefix_trees(spellings, automaton)

        self.units: list[np.ndarray] = []
        self.arcs: list[Edges] = []
        self.jumps: list[Edges] = []
        self.num_junctions = len(self.trees.slots)

    def build(self) -> SearchNetwork:
        automaton, tails, unigram = self.automaton, self.tails(), len(self.automaton.backoff)
        words, codas = self.words[tails.entries], self.codas[tails.entries]
        after, listed = automaton.targets[words], np.unique(automaton.arcs.sources)
        # Histories without listed successors differ only in their back-off weight.
        future = unigram + np.unique(automaton.backoff, return_inverse=True)[1]
        future[listed] = listed
        rows, kinds = distinct(future[after], codas, tails.rights)
        # They pay it as they pause, so their pauses are one.
        paused = np.append(listed, unigram)
        # The junctions between words are those after words, the start, and those after pauses.
        histories = np.concatenate([after[rows], [START], paused])
        lefts = np.pad(codas[rows], (0, len(paused) + 1))
        rights = tails.sets[np.pad(tails.rights[rows], (0, len(paused) + 1), constant_values=-1)]
        self.between_words = between = self.add_junctions(len(histories))

        single = (self.firsts == self.lasts)[tails.entries]
        tail_units = self.add_units(tails.states, between[kinds], single, words)
        self.connect_inside_words(tails.keys[~single], tail_units[~single])
        backoff = np.append(automaton.backoff, [-np.inf])
        self.connect_words(histories, lefts, rights, backoff, tails.keys, tail_units)

        silence = np.tile(self.tree.phone_states(0, 0, 0, WordPosition.SINGLE), (len(paused), 1))
        pauses = self.add_units(silence, between[-len(paused) :], False, -1)
        pause_of = np.full(unigram, pauses[-1])
        pause_of[listed], tolls = pauses[:-1], backoff.copy()
        tolls[listed] = 0.0
        may = np.flatnonzero(rights[: -len(paused), 0])
        self.arcs.append(Edges(between[may], pause_of[histories[may]], tolls[histories[may]]))
        if automaton.long_pauses:
            self.arcs.append(Edges(between[-len(paused) :], pauses, np.zeros(len(pauses))))

        final, endings = np.full(self.num_junctions, -np.inf), self.endings()
        final[between] = np.where(rights[:, 0], endings[histories], -np.inf)
        units = np.concatenate(self.units)
        states, (exits, begins, ends) = units[:, :-3], units[:, -3:].T
        arcs, jumps = _joined(*self.arcs), _joined(*self.jumps)
        start, closed = int(between[len(rows)]), bool(np.isinf(endings[after]).any())
        return SearchNetwork(
            automaton.words, states, exits, begins > 0, ends, arcs, jumps, final, start, closed
        )

    def add_junctions(self, count: int) -> Column:
        self.num_junctions += count
        return np.arange(self.num_junctions - count, self.num_junctions)

    def add_units(
        self, states: np.ndarray, exits: Column, begins: np.ndarray | bool, ends: Column | int
    ) -> Column:
        """The number of each unit. Those that agree in everything are one."""
        exits, begins, ends = np.broadcast_arrays(exits, begins, ends)
        rows, kinds = distinct(exits, ends + 1, *states.T, begins)
        made = sum(map(len, self.units))
        self.units.append(np.column_stack([states, exits, begins, ends])[rows])
        return made + kinds

    def tails(self) -> _Tails:
        single = self.firsts == self.lasts
        entries, lefts = ranges(np.zeros_like(self.lasts), np.where(single, len(self.lefts), 1))
        lasts = self.lasts[entries]
        before = np.where(single[entries], self.lefts[lefts], self.phones[lasts - 1])
        positions = np.where(single[entries], WordPosition.SINGLE, WordPosition.END)
        rows, contexts = distinct(before, self.phones[lasts], positions)
        left, phone, position = (x[rows, None] for x in (before, self.phones[lasts], positions))
        states = self.tree.phone_states(left, phone, self.rights, position)
        states = states.reshape(-1, states.shape[-1])
        context_of, right_of = np.divmod(np.arange(len(states)), len(self.rights))
        copies, copy_of = distinct(context_of, *states.T)
        sets = np.zeros((len(copies), len(self.tree.phones)), bool)
        sets[copy_of, self.rights[right_of]] = True
        examples, set_of = distinct(*np.packbits(sets, axis=1).T)
        sets = np.vstack([sets[examples], np.ones_like(sets[0])])
        rows, found = join(contexts, context_of[copies])
        keys = entries[rows] * len(self.lefts) + lefts[rows]
        return _Tails(keys, states[copies[found]], entries[rows], set_of[found], sets)

    def connect_inside_words(self, tail_keys: Column, tail_units: Column) -> None:
        sources, targets, scores = self.trees.edges
        slots = self.trees.slots[targets]
        last = self.is_last[slots]
        units = self.add_units(self.inner[slots[~last]], targets[~last], False, -1)
        self.arcs.append(Edges(sources[~last], units, scores[~last]))
        # No unit leads to the junction of a last phone's node, so it serves as the fan before it.
        self.jumps.append(Edges(sources[last], targets[last], scores[last]))
        fans = self.lasts[tail_keys // len(self.lefts)]
        self.arcs.append(Edges(fans, tail_units, np.zeros(len(fans))))

    def connect_words(
        self,
        histories: Column,
        lefts: Column,
        rights: Bool[np.ndarray, "rows phones"],
        backoff: Float[np.ndarray, " histories"],
        tail_keys: Column,
        tail_units: Column,
    ) -> None:
        """Leads the junctions between words to the roots of their own trees and the unigram's."""
        trees = self.trees
        root_of = np.full((len(backoff), rights.shape[1]), -1)
        root_of[trees.histories, trees.onsets] = np.arange(len(trees.histories))
        rows, onsets = np.nonzero(rights)
        own = root_of[histories[rows], onsets]
        tolls = np.where((own >= 0) & trees.complete[own], -np.inf, backoff[histories[rows]])
        rows, roots = np.tile(rows, 2), np.append(own, root_of[-1, onsets])
        tolls = np.append(np.zeros(len(own)), tolls)
        used = (roots >= 0) & np.isfinite(tolls)
        rows, roots, tolls = rows[used], roots[used], tolls[used]
        examples, kinds = distinct(roots, lefts[rows])
        fans = self.add_junctions(len(examples))
        self.jumps.append(Edges(self.between_words[rows], fans[kinds], tolls))

        at, branches = join(roots[examples], trees.branches.sources)
        nodes, scores = trees.branches.targets[branches], trees.branches.scores[branches]
        fans, lefts = fans[at], lefts[rows[examples]][at]
        entries, whole = self.entry_of[trees.slots[nodes]], self.is_last[trees.slots[nodes]]
        states = self.heads[self.head_of[entries], lefts][~whole]
        units = self.add_units(states, nodes[~whole], True, -1)
        self.arcs.append(Edges(fans[~whole], units, scores[~whole]))
        at, found = join((entries * len(self.lefts) + lefts)[whole], tail_keys)
        self.arcs.append(Edges(fans[whole][at], tail_units[found], scores[whole][at]))

    def endings(self) -> Float[np.ndarray, " histories"]:
        """The score of `</s>` after each history. If it can follow no word, it is free."""
        automaton = self.automaton
        scores = np.append(automaton.backoff, [0.0]) + automaton.unigram[END]
        listed = _selected(automaton.arcs, automaton.arcs.targets == END)
        scores[listed.sources] = listed.scores
        ends = np.isfinite(scores[automaton.targets[self.words]]).any()
        return scores if ends else np.zeros_like(scores)


def _joined(*tables: Edges) -> Edges:
    """The edges of all `tables` that can be taken."""
    edges = Edges(*map(np.concatenate, zip(*tables, strict=True)))
    return _selected(edges, np.isfinite(edges.scores))


def _selected(edges: Edges, rows: np.ndarray) -> Edges:
    return Edges(*(column[rows] for column in edges))


def _spread(network: SearchNetwork, between_words: Column) -> SearchNetwork:
    """Spreads the cost of starting a word over three phones, from the last of the word before.

    Paid at once, that cost throws good paths out of the beam. Each junction gets a potential, added
    on the way in and taken off on the way out, so no complete path's score changes.
    """
    arcs, jumps, size = network.arcs, network.jumps, len(network.final)
    onward = network.exits[arcs.targets]
    best = maxima(arcs.scores, arcs.sources, size)
    best = maxima(jumps.scores + best[jumps.targets], jumps.sources, size)
    # What is left between words is the arc to a pause.
    best = np.maximum(best, maxima(arcs.scores + best[onward], arcs.sources, size))[between_words]

    # The constants were chosen on LibriSpeech's development speakers.
    potential = np.zeros(size)
    potential[network.exits[network.begins]] = 1.0
    potential[between_words] = 0.5 * np.where(np.isfinite(best), best, 0.0) - 1.0
    potential[network.start] = 0.0
    return network._replace(
        arcs=arcs._replace(scores=arcs.scores + potential[onward] - potential[arcs.sources]),
        jumps=jumps._replace(scores=jumps.scores - potential[jumps.sources]),
        final=network.final - potential,
    )


def _split_fans(network: SearchNetwork) -> SearchNetwork:
    """Gives each fan a single first state and a best arc of zero. A fan of one arc becomes it."""
    arcs, jumps, size = network.arcs, network.jumps, len(network.final)
    alive, is_fan = np.isfinite(network.final), np.zeros(size, bool)
    alive[arcs.sources] = alive[jumps.sources] = is_fan[jumps.targets] = True
    # A grammar has no use for most copies of a last phone.
    arcs = _selected(arcs, alive[network.exits[arcs.targets]])
    plain, fanned = (_selected(arcs, is_fan[arcs.sources] == fan) for fan in (False, True))
    rows, parts = distinct(fanned.sources, network.states[fanned.targets, 0])
    best, several = maxima(fanned.scores, parts, len(rows)), np.bincount(parts) > 1
    fans = Edges(size + parts, fanned.targets, fanned.scores - best[parts])
    at, part = join(jumps.targets, fanned.sources[rows])
    jumps = Edges(jumps.sources[at], size + part, jumps.scores[at] + best[part])
    direct = _selected(jumps._replace(targets=fanned.targets[rows[part]]), ~several[part])
    return network._replace(
        arcs=_joined(plain, direct, _selected(fans, several[parts])),
        jumps=_selected(jumps, several[part]),
        final=np.append(network.final, np.full(len(rows), -np.inf)),
    )


def _trimmed(network: SearchNetwork) -> SearchNetwork:
    """What can be reached from the start, numbered anew and in 32 bits."""
    arcs, jumps = network.arcs, network.jumps
    sources = np.append(arcs.sources, jumps.sources)
    onward = np.append(network.exits[arcs.targets], jumps.targets)[np.argsort(sources)]
    bounds = np.append([0], np.cumsum(np.bincount(sources, minlength=len(network.final))))
    reached, frontier = np.zeros(len(network.final), bool), np.array([network.start])
    while len(frontier):
        reached[frontier] = True
        found = onward[ranges(bounds[frontier], bounds[frontier + 1])[1]]
        frontier = np.sort(found[~reached[found]])
        frontier = frontier[np.diff(frontier, prepend=-1) > 0]
    entered = np.zeros(len(network.exits), bool)
    entered[arcs.targets[reached[arcs.sources]]] = True
    junctions, units = (np.cumsum(kept, dtype=np.int32) - 1 for kept in (reached, entered))

    def renumbered(edges: Edges, numbers: Column) -> Edges:
        sources, targets, scores = _selected(edges, reached[edges.sources])
        return Edges(junctions[sources], numbers[targets], scores.astype(np.float32))

    return network._replace(
        states=network.states[entered].astype(np.int32),
        exits=junctions[network.exits[entered]],
        begins=network.begins[entered],
        ends=network.ends[entered].astype(np.int32),
        arcs=renumbered(arcs, units),
        jumps=renumbered(jumps, junctions),
        final=network.final[reached].astype(np.float32),
        start=int(junctions[network.start]),
    )
