"""The word automaton, which is all that a search network knows of a language."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sdcjax.language._tables import Edges
from sdcjax.language.grammar import Grammar
from sdcjax.language.meanings import Role
from sdcjax.language.ngram import LanguageModel, possible

START, END = 0, 1
"""The state before a sentence, and the word that ends one."""


class WordAutomaton(NamedTuple):
    """States with arcs to words, each of which leads to one state. Scores are log probabilities.

    A state with no arc to a word may back off to it, for `backoff[state] + unigram[word]`. A
    bigram has a state for each word, a list of phrases is a tree, and a grammar is any graph.
    """

    words: tuple[str, ...]
    slots: tuple[tuple[str, ...], ...]
    """The tags around each word."""
    roles: tuple[Role, ...]
    targets: Int[np.ndarray, " words"]
    arcs: Edges
    backoff: Float[np.ndarray, " states"]
    unigram: Float[np.ndarray, " words"]
    long_pauses: bool
    """Whether one pause may follow another, so that it can take in several noises."""


def word_automaton(model: LanguageModel) -> WordAutomaton:
    """The automaton of a bigram, a list of phrases or a grammar. Words keep their numbers."""
    size, grammar = len(model.words), model if isinstance(model, Grammar) else None
    histories, words = model.bigram_pairs.T.astype(int)
    return WordAutomaton(
        words=model.words,
        slots=grammar.slots if grammar else ((),) * size,
        roles=grammar.roles if grammar else (Role(),) * size,
        targets=grammar.histories.astype(int) if grammar else np.arange(size),
        arcs=Edges(histories, words, possible(model.bigram)),
        backoff=possible(model.backoff),
        unigram=possible(model.unigram),
        long_pauses=model.is_closed,
    )
