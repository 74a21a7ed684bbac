"""Graphs of HMM states for a known transcript, and for any sequence of a few words.

Optional silence and the choice of pronunciation cost nothing, here and in the decoder, so one path
has one acoustic score in all of them.
"""

import itertools
import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from sdcjax.errors import InputError
from sdcjax.hmm import Graph, make_graph
from sdcjax.language.context import (
    GARBAGE,
    HMM_STATE,
    LEFT,
    PHONE,
    RIGHT,
    ContextTree,
    WordPosition,
    word_positions,
)
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel

logger = logging.getLogger(__name__)

MAX_LOOP_PRONUNCIATIONS = 500
"""A word loop has an arc for every pair of pronunciations."""

OTHER_SPEECH = -2
"""The `word_index` of speech that a transcript leaves out."""

Pronunciation = tuple[int, ...]
"""Phone numbers."""


class TranscriptGraph(NamedTuple):
    """A graph, with what each of its nodes stands for."""

    graph: Graph
    contexts: Int[np.ndarray, "nodes 5"]
    """Left phone, phone, right phone, word position and HMM state.

    A node that serves several neighbours names one of them: `path_contexts` gives the true ones.
    """
    word_index: Int[np.ndarray, " nodes"]
    """The word's place in the transcript (or in a loop's vocabulary), or -1 for silence."""
    phones: tuple[str, ...]


def transcript_graph(
    words: Sequence[str], lexicon: Lexicon, tree: ContextTree, gap: float | None = None
) -> TranscriptGraph:
    """Every way to say `words`: any pronunciation, with optional silence around each word.

    A word that the lexicon lacks is one or more garbage phones. No words is silence. For the log
    weight `gap`, any silence may hold `OTHER_SPEECH`, which is a state after the tree's last, and
    garbage may be any neighbour to the word beside it.
    """
    choices = [pronounce(word, lexicon, tree) for word in words]
    builder = _Builder(tree)
    silence = builder.add_silence(gap)
    initial = dict.fromkeys(silence.entries[0], 0.0) | dict(builder.gaps)
    previous: list[_Word] = []
    for index, pronunciations in enumerate(choices):
        lefts = [word.last for word in previous]
        rights = [p[0] for p in choices[index + 1]] if index + 1 < len(choices) else []
        add = builder.add_word if gap is None else builder.add_word_beside_anything
        current = [add(p, index, lefts, rights) for p in pronunciations]
        builder.connect([silence, *previous], current)
        silence = builder.add_silence(gap)
        builder.connect(current, [silence])
        if index == 0:
            initial.update((unit, 0.0) for word in current for unit in word.entries[0])
        previous = current
    final = {unit: 0.0 for word in [*previous, silence] for unit in word.exits[0]}
    return builder.finish(initial, final | {unit: 0.0 for unit, _ in builder.gaps[-1:]})


def word_loop_graph(
    lexicon: Lexicon,
    tree: ContextTree,
    language_model: LanguageModel,
    language_weight: float = 1.0,
    word_penalty: float = 0.0,
) -> TranscriptGraph:
    """Every sequence of a few words, weighted by a bigram. `word_index` counts in its `words`.

    Each sequence has the paths of its `transcript_graph`, once each, so this can be the denominator
    of MMI. For a phone bigram, give a lexicon whose words are the phones.
    """
    choices = vocabulary(lexicon, language_model, tree)
    spoken = [phones for pronunciations in choices.values() for phones in pronunciations]
    if len(spoken) > MAX_LOOP_PRONUNCIATIONS:
        raise InputError(
            f"a word loop takes up to {MAX_LOOP_PRONUNCIATIONS} pronunciations, not "
            f"{len(spoken)}: use a smaller vocabulary, or phones as the words"
        )
    builder = _Builder(tree)
    lefts, rights = ([phones[end] for phones in spoken] for end in (-1, 0))
    words = {w: [builder.add_word(p, w, lefts, rights) for p in ps] for w, ps in choices.items()}
    initial: dict[int, float] = {}
    final: dict[int, float] = {}
    for history in (0, *words):
        scores = language_model.backoff[history] + language_model.unigram
        listed = language_model.bigram_pairs[:, 0] == history
        scores[language_model.bigram_pairs[listed, 1]] = language_model.bigram[listed]
        weights = (language_weight * scores).tolist()
        silence = builder.add_silence()
        sources = [*words.get(history, ()), silence]
        builder.connect(sources[:-1], [silence])
        final.update((unit, weights[1]) for source in sources for unit in source.exits[0])
        if history == 0:
            initial.update(dict.fromkeys(silence.entries[0], 0.0))
        for index, targets in words.items():
            weight = weights[index] - word_penalty
            builder.connect(sources, targets, weight)
            if history == 0:
                initial.update((unit, weight) for word in targets for unit in word.entries[0])
    return builder.finish(initial, final)


def flat_states(
    words: Sequence[str], lexicon: Lexicon, tree: ContextTree
) -> Int[np.ndarray, " states"]:
    """The tied states of the first pronunciations, between two silences, for a flat start."""
    spoken = [(0,), *(pronounce(word, lexicon, tree)[0] for word in words), (0,)]
    return spoken_states(spoken if words else [(0,)], tree)


def spoken_states(spoken: Sequence[Pronunciation], tree: ContextTree) -> Int[np.ndarray, " states"]:
    """The tied states of these pronunciations in a row, with silence as their outer context."""
    phones = np.array([phone for word in spoken for phone in word])
    positions = np.array([position for word in spoken for position in word_positions(len(word))])
    padded = np.pad(phones, 1)
    states = tree.phone_states(padded[:-2], phones, padded[2:], positions)
    return states[states >= 0]


def phone_starts(transcript: TranscriptGraph, nodes: ArrayLike) -> Int[np.ndarray, " phones"]:
    """The frames at which a phone begins, along a path of `nodes` without padding."""
    nodes = np.asarray(nodes, int)
    moved = np.diff(nodes, prepend=-1) != 0
    return np.flatnonzero(moved & (transcript.contexts[nodes, HMM_STATE] == 0))


def path_contexts(transcript: TranscriptGraph, nodes: ArrayLike) -> Int[np.ndarray, "frames 5"]:
    """Each frame's true cross-word context along a path of `nodes`, whatever tree built the graph.

    Silence and garbage get silence on both sides, and garbage counts as silence to its neighbours.
    """
    contexts = transcript.contexts[np.asarray(nodes, int)]
    starts = phone_starts(transcript, nodes)
    spoken = contexts[starts, PHONE]
    if GARBAGE in transcript.phones:
        spoken[spoken == transcript.phones.index(GARBAGE)] = 0
    padded, durations = np.pad(spoken, 1), np.diff(starts, append=len(contexts))
    contexts[:, LEFT] = np.repeat(np.where(spoken > 0, padded[:-2], 0), durations)
    contexts[:, RIGHT] = np.repeat(np.where(spoken > 0, padded[2:], 0), durations)
    return contexts


def pronounce(word: str, lexicon: Lexicon, tree: ContextTree) -> list[Pronunciation]:
    """The pronunciations of `word` in the tree's phones; the garbage phone if it is unknown."""
    spellings = lexicon.pronounce(word)
    if not spellings:
        if tree.garbage is None:
            raise InputError(f"the lexicon lacks {word!r}, and the model has no garbage phone")
        return [(tree.garbage,)]
    if not (usable := list(filter(None, map(tree.spell, spellings)))):
        known = {*tree.phones, *tree.plain_phones}
        missing = next(phone for phone in spellings[0] if phone not in known)
        raise InputError(f"{word!r} needs the phone {missing!r}, which the model lacks")
    return list(dict.fromkeys(usable))


def vocabulary(
    lexicon: Lexicon, language_model: LanguageModel, tree: ContextTree
) -> dict[int, list[Pronunciation]]:
    """The pronunciations of the language model's words that can be recognised, by word number."""
    usable, problems = {}, []
    for index, word in enumerate(language_model.words):
        if index >= 2 and lexicon.spell(word) in lexicon:
            try:
                usable[index] = pronounce(word, lexicon, tree)
            except InputError as error:
                problems.append(str(error))
    if not usable:
        cause = problems[0] if problems else "none of them is in the lexicon"
        raise InputError(f"no word of the language model can be recognised: {cause}")
    if problems:
        logger.warning("%d words cannot be recognised. The first: %s", len(problems), problems[0])
    return usable


class _Word(NamedTuple):
    """One pronunciation in a graph: its first units by left neighbour, its last by right."""

    first: int
    last: int
    entries: dict[int, list[int]]
    exits: dict[int, list[int]]


class _Builder:
    """Collects units, which are phones in context with a node for each state, and their arcs."""

    def __init__(self, tree: ContextTree) -> None:
        self.tree = tree
        self.units: list[tuple[int, ...]] = []
        self.states: list[int] = []
        self.arcs: dict[tuple[int, int], float] = {}
        self.gaps: list[tuple[int, float]] = []

    def add_silence(self, gap: float | None = None) -> _Word:
        silence = self.add_word((0,), -1, [], [])
        if gap is not None:
            unit = len(self.units)
            self.units.append((0, 0, 0, WordPosition.SINGLE, OTHER_SPEECH))
            self.states.append(self.tree.num_states)
            self.arcs |= {(unit - 1, unit): gap, (unit, unit - 1): 0.0}
            self.gaps.append((unit, gap))
        return silence

    def add_word(
        self, phones: Pronunciation, label: int, lefts: Iterable[int], rights: Iterable[int]
    ) -> _Word:
        """Adds a word that may follow silence or `lefts`, and precede silence or `rights`."""
        lefts, rights = ([0, *sorted(set(side) - {0})] for side in (lefts, rights))
        word = _Word(phones[0], phones[-1], {n: [] for n in lefts}, {n: [] for n in rights})
        previous: list[int] = []
        for at, position in enumerate(word_positions(len(phones))):
            first, last = at == 0, at == len(phones) - 1
            before = lefts if first else [phones[at - 1]]
            after = rights if last else [phones[at + 1]]
            current = []
            for states, shared_lefts, shared_rights in context_groups(
                self.tree, before, phones[at], after, position
            ):
                unit = len(self.units)
                context = shared_lefts[0], phones[at], shared_rights[0], position
                self.units.append((*context, label))
                self.states += states
                current.append(unit)
                for source in previous:
                    self.arcs[source, unit] = 0.0
                for left in shared_lefts if first else ():
                    word.entries[left].append(unit)
                for right in shared_rights if last else ():
                    word.exits[right].append(unit)
            previous = current
        # One state repeats by its self-loop.
        if phones == (self.tree.garbage,) and self.tree.lengths[phones[0]] > 1:
            self.arcs[previous[0], previous[0]] = 0.0
        return word

    def add_word_beside_anything(
        self, phones: Pronunciation, label: int, lefts: list[int], rights: list[int]
    ) -> _Word:
        """`add_word`, where a neighbour that is garbage may be any phone."""
        garbage, every = self.tree.garbage, range(len(self.tree.phones))
        if garbage is None or phones == (garbage,):
            return self.add_word(phones, label, lefts, rights)
        sides = (every if garbage in side else side for side in (lefts, rights))
        word = self.add_word(phones, label, *sides)
        for units in word.entries, word.exits:
            if garbage in units:
                units[garbage] = sorted({unit for each in units.values() for unit in each})
        return word

    def connect(self, sources: list[_Word], targets: list[_Word], weight: float = 0.0) -> None:
        for source, target in itertools.product(sources, targets):
            # Silence has the same unit for every neighbour.
            exits = source.exits.get(target.first) or source.exits[0]
            entries = target.entries.get(source.last) or target.entries[0]
            self.arcs.update(dict.fromkeys(itertools.product(exits, entries), weight))

    def finish(self, initial: dict[int, float], final: dict[int, float]) -> TranscriptGraph:
        units = np.array(self.units, np.int32)
        lengths = np.where(units[:, -1] == OTHER_SPEECH, 1, self.tree.lengths[units[:, PHONE]])
        lasts = np.cumsum(lengths) - 1
        firsts, nodes = lasts + 1 - lengths, np.arange(len(self.states))
        inner = np.delete(nodes, lasts)
        arcs = np.array(list(self.arcs), int).reshape(-1, 2)
        sources = np.concatenate([inner, lasts[arcs[:, 0]]])
        targets = np.concatenate([inner + 1, firsts[arcs[:, 1]]])
        weights = np.concatenate([np.zeros(len(inner)), list(self.arcs.values())])
        ends = np.full((2, len(nodes)), -np.inf)
        ends[0, firsts[list(initial)]] = list(initial.values())
        ends[1, lasts[list(final)]] = list(final.values())
        states = np.array(self.states, np.int32)
        graph = make_graph(states, sources, targets, weights, ends[0], ends[1])
        contexts = np.repeat(units, lengths, axis=0)
        labels = contexts[:, HMM_STATE].copy()
        contexts[:, HMM_STATE] = nodes - np.repeat(firsts, lengths)
        return TranscriptGraph(graph, contexts, labels, self.tree.plain_phones)


def context_groups(
    tree: ContextTree, lefts: Sequence[int], phone: int, rights: Sequence[int], position: int
) -> list[tuple[tuple[int, ...], Sequence[int], tuple[int, ...]]]:
    """Splits `lefts × rights` into blocks `(tied states, lefts, rights)` of one copy each."""
    if not tree.cross_word or len(lefts) == len(rights) == 1:
        return [(tree.triphone(lefts[0], phone, rights[0], position), lefts, tuple(rights))]
    blocks: dict[tuple[tuple[int, ...], tuple[int, ...]], list[int]] = {}
    for left in lefts:
        row: dict[tuple[int, ...], list[int]] = {}
        for right in rights:
            row.setdefault(tree.triphone(left, phone, right, position), []).append(right)
        for states, shared in row.items():
            blocks.setdefault((states, tuple(shared)), []).append(left)
    return [(states, shared_lefts, shared) for (states, shared), shared_lefts in blocks.items()]
