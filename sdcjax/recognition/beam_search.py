"""The pruned search in C++, through ctypes, which releases the GIL while it runs."""

import ctypes
import weakref
from collections.abc import Sequence
from ctypes import c_int32, c_void_p
from pathlib import Path

import numpy as np
from jaxtyping import Float

from sdcjax import native
from sdcjax.language._tables import distinct, join
from sdcjax.language.network import Network

_SOURCE = Path(__file__).with_suffix(".cc")

_USUAL_WEIGHT, _USUAL_PENALTY = 10.0, 20.0
"""A beam holds as given up to these."""


def available() -> bool:
    """Whether the search can run here. The first call compiles it."""
    return native.load(_SOURCE) is not None


def scaled_beam(beam: float, language_weight: float, word_penalty: float) -> float:
    """A path that has just begun a word is behind by what that cost, so the beam must cover it."""
    excess = max(0.0, abs(word_penalty) - _USUAL_PENALTY)
    return beam * max(1.0, language_weight / _USUAL_WEIGHT) + excess


def _layout(pointers: str, numbers: str) -> list[tuple[str, type]]:
    return [(n, c_void_p) for n in pointers.split()] + [(n, c_int32) for n in numbers.split()]


class _Successors(ctypes.Structure):
    """Which tied states can follow which, laid out as look_ahead.cc reads it."""

    _fields_ = _layout("ranks layer_sizes layers ends_phone", "num_states num_layers")

    def __init__(self, network: Network, fan_states: np.ndarray, num_states: int) -> None:
        states, arcs, jumps = network.states, network.arcs, network.jumps
        junctions = np.append(arcs.sources, jumps.sources)
        entered = np.append(states[arcs.targets, 0], fan_states[jumps.targets])
        leaving = distinct(network.exits, states[:, -1])[0]
        units, edges = join(network.exits[leaving], junctions)
        sources = np.append(states[:, :-1], states[leaving[units], -1]).astype(int)
        pairs = np.unique(sources * num_states + np.append(states[:, 1:], entered[edges]))
        sources, targets = np.divmod(pairs, num_states)
        ranks = np.argsort(np.argsort(-np.bincount(sources, minlength=num_states)))
        layers = np.arange(len(sources)) - np.searchsorted(sources, sources)
        ordered, ends_phone = targets[np.lexsort((ranks[sources], layers))], np.zeros(num_states)
        ends_phone[states[:, -1]] = 1
        self.arrays = [
            x.astype(np.int32) for x in (ranks, np.bincount(layers), ordered, ends_phone)
        ]
        super().__init__(*(x.ctypes.data for x in self.arrays), num_states, len(self.arrays[1]))


class PackedNetwork(ctypes.Structure):
    """A network laid out as beam_search.cc reads it. Any number of searches can share one."""

    _fields_ = (
        *_layout("units arcs fans", "num_units num_fans first_start last_start"),
        ("successors", _Successors),
    )

    def __init__(self, network: Network, num_states: int) -> None:
        arcs, jumps, size = network.arcs, network.jumps, len(network.final)
        # A fan's junction comes after all others, and its arcs agree in state and in `begins`.
        first_fan = int(jumps.targets.min(initial=size))
        example = np.zeros(size, int)
        example[arcs.sources] = arcs.targets
        entered = np.append(arcs.targets, example[jumps.targets])
        sources, scores = (
            np.append(arcs.sources, jumps.sources),
            np.append(arcs.scores, jumps.scores),
        )
        targets = np.append(arcs.targets, ~(jumps.targets - first_fan))
        # By source, best first. One key sorts several times as fast as two.
        order = np.argsort(sources - scores / (2 * np.abs(scores).max(initial=0) + 1), stable=True)
        columns = targets, network.states[entered, 0], scores, network.begins[entered]
        packed = np.rec.fromarrays([each[order] for each in columns], "i4,i4,f4,f4")
        bounds = np.cumsum(np.bincount(sources + 1, minlength=size + 1), dtype=np.int32)
        first, last = bounds[network.exits], bounds[network.exits + 1]
        best, final = np.append(scores[order], 0)[first], network.final[network.exits]
        fields = *network.states.T, network.ends, first, last, best, final
        units = np.rec.fromarrays(fields, "i4,i4,i4,i4,i4,i4,f4,f4")
        fan_states = np.append(network.states[:, 0], 0)[example]
        successors = _Successors(network, fan_states, num_states)
        self._borrowed = units, packed, bounds, successors
        super().__init__(
            *(array.ctypes.data for array in (units, packed, bounds[first_fan:])),
            *(len(units), size - first_fan, *bounds[network.start :][:2].tolist(), successors),
        )


class BeamSearch:
    """Searches one utterance after another, each given in pieces. For use by one thread.

    There is a search for each language weight and word penalty in `weights`.
    """

    def __init__(
        self,
        network: PackedNetwork,
        self_loop: Float[np.ndarray, " states"],
        weights: Sequence[tuple[float, float]],
        beam: float,
        max_active: float,
    ) -> None:
        library = native.load(_SOURCE)
        if library is None:
            raise RuntimeError("the beam search is not available: use ExactSearch")
        library.search_new.restype = c_void_p
        # No sentence passes through a state that cannot be left, so it must not hold the beam.
        staying = np.where(self_loop < 1, self_loop, 0)
        with np.errstate(divide="ignore"):
            transitions = np.stack([np.log(staying), np.log1p(-self_loop)]).astype(np.float32)
        settings = np.array([(*pair, scaled_beam(beam, *pair)) for pair in weights], np.float32)
        handle = library.search_new(
            ctypes.byref(network),
            *(array.ctypes for array in (*transitions, settings)),
            *(len(weights), int(min(max_active, network.num_units))),
        )
        _check(0 if handle else -1)
        self._library, self._handle = library, c_void_p(handle)
        self._count, self._frames, self._borrowed = len(weights), 0, (network, transitions)
        weakref.finalize(self, library.search_delete, self._handle)

    def advance(self, log_likelihoods: Float[np.ndarray, "frames states"]) -> None:
        """Consumes the utterance's next frames."""
        scores = np.ascontiguousarray(log_likelihoods, np.float32)
        _check(self._library.search_advance(self._handle, scores.ctypes, len(scores)))
        self._frames += len(scores)

    def finish(self) -> list[tuple[list[int], float]]:
        """Each best path's words and score (-inf if it is incomplete). Starts a new utterance."""
        words, score, results = np.empty(self._frames, np.int32), ctypes.c_double(), []
        for i in range(self._count):
            count = self._library.search_finish(self._handle, i, words.ctypes, ctypes.byref(score))
            results.append((words[: _check(count)][::-1].tolist(), score.value))
        self._frames = 0
        return results


def _check(result: int) -> int:
    if result < 0:
        raise MemoryError("the search ran out of memory")
    return result
