"""The pruned search in C++, through ctypes, which releases the GIL while it runs."""

import ctypes
import weakref
from ctypes import c_float, c_int, c_void_p
from pathlib import Path

import numpy as np
from jaxtyping import Float

from sdcjax import native
from sdcjax.language.network import Arcs, Network

_SOURCE = Path(__file__).with_suffix(".cc")


def available() -> bool:
    """Whether the search can run here. The first call compiles it."""
    return native.load(_SOURCE) is not None


class PackedNetwork(ctypes.Structure):
    """A network laid out as beam_search.cc reads it. Any number of searches can share one."""

    _fields_ = (
        *((name, c_void_p) for name in ("units", "arcs", "backoffs", "junctions", "final")),
        *((name, ctypes.c_int32) for name in ("num_units", "num_junctions", "start")),
    )

    def __init__(self, network: Network) -> None:
        targets, junctions = network.arcs.targets, np.arange(len(network.final) + 1)
        firsts = [np.searchsorted(a.sources, junctions) for a in (network.arcs, network.backoffs)]
        self._arrays = (
            np.column_stack([network.states, network.exits, network.ends]).astype(np.int32),
            _pack(network.arcs, network.states[targets, 0], network.begins[targets]),
            _pack(network.backoffs, 0, 0),
            np.column_stack(firsts).astype(np.int32),
            network.final,
        )
        pointers = (array.ctypes.data for array in self._arrays)
        super().__init__(*pointers, len(network.states), len(network.final), network.start)


def _pack(arcs: Arcs, states: np.ndarray | int, begins: np.ndarray | int) -> np.ndarray:
    packed = np.empty(len(arcs.targets), "i4,i4,f4,f4")
    packed["f0"], packed["f1"] = arcs.targets, states
    packed["f2"], packed["f3"] = arcs.log_probabilities, begins
    return packed


class BeamSearch:
    """Searches one utterance after another, each given in pieces. For use by one thread."""

    def __init__(
        self,
        network: PackedNetwork,
        self_loop: Float[np.ndarray, " states"],
        language_weight: float,
        word_penalty: float,
        beam: float,
        max_active: int,
    ) -> None:
        library = native.load(_SOURCE)
        if library is None:
            raise RuntimeError("the beam search is not available: use ExactSearch")
        library.search_new.restype = c_void_p
        with np.errstate(divide="ignore"):
            transitions = np.stack([np.log(self_loop), np.log1p(-self_loop)]).astype(np.float32)
        handle = library.search_new(
            ctypes.byref(network),
            *(row.ctypes for row in transitions),
            c_int(len(self_loop)),
            *map(c_float, (language_weight, word_penalty, beam)),
            c_int(min(max_active, network.num_units)),
        )
        _check(0 if handle else -1)
        self._library, self._handle, self._frames = library, c_void_p(handle), 0
        self._borrowed = network, transitions
        weakref.finalize(self, library.search_delete, self._handle)

    def advance(self, log_likelihoods: Float[np.ndarray, "frames states"]) -> None:
        """Consumes the utterance's next frames."""
        scores = np.ascontiguousarray(log_likelihoods, np.float32)
        _check(self._library.search_advance(self._handle, scores.ctypes, len(scores)))
        self._frames += len(scores)

    def finish(self) -> tuple[list[int], float]:
        """The best path's words and score (-inf if it is incomplete). Starts a new utterance."""
        words, score = np.empty(self._frames, np.int32), ctypes.c_double()
        count = _check(self._library.search_finish(self._handle, words.ctypes, ctypes.byref(score)))
        self._frames = 0
        return words[:count][::-1].tolist(), score.value


def _check(result: int) -> int:
    if result < 0:
        raise MemoryError("the search ran out of memory")
    return result
