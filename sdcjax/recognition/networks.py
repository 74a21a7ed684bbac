"""The network that a recogniser's searches run on, built once for each language and tree."""

import hashlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sdcjax.language.automaton import word_automaton
from sdcjax.language.search_network import SearchNetwork, build_network
from sdcjax.recognition.recognizer import Recognizer

DEFAULT_BEAM = 160.0
USUAL_WEIGHT, USUAL_PENALTY = 10.0, 20.0
"""A beam holds as given up to these."""

_KEPT = 4

Layout = TypeVar("Layout")


class Prepared:
    """A network, and its arrays as each kind of search lays them out."""

    def __init__(self, network: SearchNetwork, states: int) -> None:
        self.network, self._states = network, states
        self._layouts: dict[Callable, Any] = {}

    def laid_out(self, layout: Callable[[SearchNetwork, int], Layout]) -> Layout:
        """`layout(network, states)`, computed once."""
        with _lock:
            if layout not in self._layouts:
                self._layouts[layout] = layout(self.network, self._states)
            return self._layouts[layout]


_networks: dict[bytes, Prepared] = {}
_lock = threading.Lock()


def search_network(recognizer: Recognizer) -> SearchNetwork:
    """The network that `decode` searches."""
    return prepare(recognizer).network


def prepare(recognizer: Recognizer) -> Prepared:
    """Cached by content, since the models of one study each load their own copy of the language."""
    lexicon, model, tree = recognizer.lexicon, recognizer.language_model, recognizer.tree
    automaton = word_automaton(model)
    texts = (
        lexicon.pronunciations,
        automaton.words,
        automaton.slots,
        automaton.roles,
        automaton.long_pauses,
    )
    digest = hashlib.blake2b(repr(texts).encode())
    arrays = automaton.targets, *automaton.arcs, automaton.backoff, automaton.unigram
    for array in (*arrays, *tree.to_arrays().values()):
        digest.update(np.asarray(array).tobytes())
    with _lock:
        prepared = _networks.pop(digest.digest(), None)
        if prepared is None:
            prepared = Prepared(build_network(lexicon, model, tree), tree.num_states)
        _networks[digest.digest()] = prepared
        if len(_networks) > _KEPT:
            del _networks[next(iter(_networks))]
    return prepared
