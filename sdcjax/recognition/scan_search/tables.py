"""A recogniser's language as a pytree of arrays, which the search takes as an argument."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax.errors import InputError
from sdcjax.language._tables import Edges
from sdcjax.language.search_network import SearchNetwork
from sdcjax.recognition.networks import DEFAULT_BEAM, prepare
from sdcjax.recognition.packed_network import NO_WORD, PAUSE, pauses
from sdcjax.recognition.recognizer import Recognizer

DEFAULT_TOKENS = 3072


class Units(NamedTuple):
    """Phones in context. A short one takes the last lanes, and its first state those before."""

    states: Int[Array, "units lanes"]
    entry: Int[Array, " units"]
    """The lane of its first state."""
    exits: Int[Array, " units"]
    """The junction after it."""
    words: Int[Array, " units"]
    """The word that ends with it, `PAUSE` or `NO_WORD`."""


class Steps(NamedTuple):
    """The arcs or the jumps of a network, by the junction that they leave, best first."""

    bounds: Int[Array, " junctions+1"]
    sources: Int[Array, " steps"]
    targets: Int[Array, " steps"]
    entered: Int[Array, " steps"]
    """Twice the state that the step leads into, plus one if a word begins there."""
    scores: Float[Array, " steps"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SearchTables:
    """What `make_search` gives. Vary its weights or its beam with `dataclasses.replace`.

    Junctions are numbered in three runs: those after a word or a pause, those inside words, and
    the fans, which jumps lead to.
    """

    units: Units
    arcs: Steps
    jumps: Steps
    final: Float[Array, " junctions"]
    start: Int[Array, ""]
    language_weight: Float[ArrayLike, ""]
    word_penalty: Float[ArrayLike, ""]
    beam: Float[ArrayLike, ""]
    tokens: int = dataclasses.field(metadata={"static": True})
    runs: tuple[int, int, int] = dataclasses.field(metadata={"static": True})
    states: int = dataclasses.field(metadata={"static": True})
    closed: bool = dataclasses.field(metadata={"static": True})
    vocabulary: tuple[str, ...] = dataclasses.field(metadata={"static": True}, repr=False)

    @property
    def exact(self) -> bool:
        """Whether every unit has a token, so that nothing is pruned."""
        return self.tokens >= len(self.units.exits)

    def spell(self, words: Int[ArrayLike, " words"]) -> tuple[str, ...]:
        """The strings of one utterance's word numbers."""
        if (numbers := np.asarray(words)).ndim != 1:
            raise InputError(f"words {numbers.shape} must be one utterance's: spell each row")
        return tuple(self.vocabulary[number] for number in numbers[numbers >= 0])


def make_search(
    recognizer: Recognizer, tokens: int = DEFAULT_TOKENS, beam: float = DEFAULT_BEAM
) -> SearchTables:
    """The recogniser's bigram or grammar with its weights, for `beam_search`.

    The search keeps at most `tokens` phones alive, within `beam` nats of the best. With a token for
    every phone of the network it is exact. It serves any model that has the recogniser's states.
    """
    if not (beam > 0 and tokens >= 1):
        raise InputError(f"beam ({beam}) and tokens ({tokens}) must be positive")
    tables = prepare(recognizer).laid_out(tabulate)
    weights = recognizer.language_weight, recognizer.word_penalty
    return with_settings(tables, *weights, beam, tokens)


def with_settings(
    tables: SearchTables, weight: ArrayLike, penalty: ArrayLike, beam: float, tokens: float
) -> SearchTables:
    """`tables` with these weights, and with no more tokens than it has units."""
    weight, penalty, width = (np.asarray(x, np.float32) for x in (weight, penalty, beam))
    tokens = int(min(tokens, max(len(tables.units.exits), 1)))
    settings = {"language_weight": weight, "word_penalty": penalty, "beam": width}
    return dataclasses.replace(tables, tokens=tokens, **settings)  # type: ignore[arg-type]


def tabulate(network: SearchNetwork, states: int) -> SearchTables:
    """The arrays of `network`, on the device. `with_settings` completes them."""
    words = np.where(pauses(network), PAUSE, network.ends)
    kinds = np.ones(len(network.final), int)
    kinds[network.exits[words != NO_WORD]], kinds[network.jumps.targets] = 0, 2
    order = np.argsort(kinds, stable=True)
    number = np.argsort(order)

    lanes = np.arange(network.states.shape[1])
    entry = np.sum(network.states < 0, axis=1)
    aligned = np.take_along_axis(network.states, np.maximum(lanes - entry[:, None], 0), axis=1)
    entered, some_unit = 2 * network.states[:, 0] + network.begins, np.zeros(len(kinds), int)
    some_unit[network.arcs.sources] = network.arcs.targets  # A fan's units all start alike.

    def steps(edges: Edges, targets: np.ndarray, entered: np.ndarray) -> Steps:
        sources = number[edges.sources]
        rows = np.lexsort((-edges.scores, sources))
        bounds = np.searchsorted(sources[rows], np.arange(len(kinds) + 1))
        return Steps(bounds, sources[rows], targets[rows], entered[rows], edges.scores[rows])  # type: ignore[arg-type]

    arcs, jumps = network.arcs, network.jumps
    arrays = (
        Units(aligned, entry, number[network.exits], words),  # type: ignore[arg-type]
        steps(arcs, arcs.targets, entered[arcs.targets]),
        # A fan's arcs count the word's beginning, so the jump to it must not.
        steps(jumps, number[jumps.targets], entered[some_unit[jumps.targets]] & ~1),
        network.final[order],
        number[network.start],
    )
    narrow = jax.tree.map(lambda x: x.astype("f4" if x.dtype.kind == "f" else "i4"), arrays)
    runs = tuple(np.bincount(kinds, minlength=3).tolist())
    return SearchTables(
        *jax.device_put(narrow), 0, 0, 0, 0, runs, states, network.closed, network.words
    )  # type: ignore[call-arg,arg-type]
