"""The pruned search of runtime/search.c, through ctypes, which releases the GIL while it runs."""

import ctypes
import functools
import math
import mmap
import pathlib
from collections.abc import Sequence
from ctypes import c_bool, c_float, c_int32, c_size_t, c_void_p

import numpy as np
from jaxtyping import Float

from sdcjax import native
from sdcjax.language._tables import distinct, join
from sdcjax.language.search_network import SearchNetwork
from sdcjax.recognition import packed_network
from sdcjax.recognition.networks import USUAL_PENALTY, USUAL_WEIGHT
from sdcjax.recognition.paths import Path, Scores, Search, Span, Strictness

_SOURCE = pathlib.Path(__file__).with_name("look_ahead.c")

_CHUNK, _HORIZON = 48, 8
"""The look-ahead serves so many frames at once, and sees so many beyond them."""
_PHONE_COST = 2.5
"""What the look-ahead takes the language model to charge for a new phone."""
_TOKENS_PER_ACTIVE, _RECORDS = 64, 1 << 20
"""Room that a search hardly ever fills. What it does not touch takes no memory."""

_SPAN = np.dtype("i4,i4,i4,f4")


def available() -> bool:
    """Whether the search can run here. The first call compiles it."""
    return native.load(_SOURCE) is not None


def scaled_beam(beam: float, language_weight: float, word_penalty: float) -> float:
    """A path that has just begun a word is behind by what that cost, so the beam must cover it."""
    excess = max(0.0, abs(word_penalty) - USUAL_PENALTY)
    return beam * max(1.0, language_weight / USUAL_WEIGHT) + excess


def _fields(**names: type) -> list[tuple[str, type]]:
    return list(names.items())


class _Settings(ctypes.Structure):
    _fields_ = _fields(balance=c_float * 2, beam=c_float, strict=c_float * 3, limits=c_int32 * 3)


class _Path(ctypes.Structure):
    _fields_ = _fields(score=c_float, fits=c_float * 3, num_words=c_int32, pause=c_int32)


class _LookAhead(ctypes.Structure):
    _fields_ = _fields(arrays=c_void_p * 9, sizes=c_int32 * 2)

    def __init__(self, network: "PackedNetwork", transitions: np.ndarray, weight: float) -> None:
        ranks, layer_sizes, layers, ends_phone = network.successors
        stay, leave = transitions.T.copy()
        leave -= _PHONE_COST * weight * ends_phone
        work = [np.empty((n, len(ranks)), np.float32) for n in (*2 * [_CHUNK + _HORIZON], 1, 1)]
        self._borrowed = ranks, layer_sizes, layers, stay, leave, *work
        super().__init__(_addresses(self._borrowed), (len(ranks), len(layer_sizes)))


class PackedNetwork(ctypes.Structure):
    """An `sdc_network`. Any number of searches can share one."""

    _fields_ = _fields(arrays=c_void_p * 4, sizes=c_int32 * 4)

    def __init__(self, network: SearchNetwork, num_states: int) -> None:
        self.flat = packed_network.flatten(network)
        self.successors = _successors(network, num_states)
        super().__init__(_addresses(self.flat[:4]), self.flat.sizes)


class BeamSearch(Search):
    """A `Search` that prunes.

    The look-ahead makes it several times faster, but holds up to 55 frames back until `paths` is
    called. Listening, and a device, go without it.
    """

    def __init__(
        self,
        network: PackedNetwork,
        self_loop: Float[np.ndarray, " states"],
        weights: Sequence[tuple[float, float]],
        beam: float,
        max_active: float,
        look_ahead: bool = True,
        strictness: Strictness | None = None,
    ) -> None:
        if (library := native.load(_SOURCE)) is None:
            raise RuntimeError("the beam search is not available: use ScanSearch")
        self._library, self._network = _declared(library), network
        self._transitions = packed_network.transitions(np.asarray(self_loop))
        mean_weight = float(np.mean([weight for weight, _ in weights]))
        self._look = _LookAhead(network, self._transitions, mean_weight) if look_ahead else None
        units = max(len(network.flat.units), 1)
        tokens = units if beam == math.inf else int(min(_TOKENS_PER_ACTIVE * max_active, units))
        limits = int(min(max_active, units)), tokens, _RECORDS + 8 * tokens
        strict = tuple(strictness or Strictness())
        self._blocks = [
            self._started(_Settings(tuple(pair), scaled_beam(beam, *pair), strict, limits))
            for pair in weights
        ]
        self._searches = np.array(_addresses(self._blocks), np.uintp)
        self.size, self._offsets = len(weights), np.zeros(len(weights))
        self._shared = *_addresses([self._searches, self._offsets]), self.size
        self._held: list[np.ndarray] = []

    def advance(self, log_likelihoods: Scores, fits: Scores | None = None) -> None:
        given = [log_likelihoods] if fits is None else [log_likelihoods, fits]
        tables = [np.ascontiguousarray(each, np.float32) for each in given]
        shape = len(tables[0]), len(self._transitions)
        if any(each.shape != shape for each in tables):
            raise ValueError(f"expected frames of shape {shape}, not {[x.shape for x in tables]}")
        if self._look is None:
            self._consume(tables, len(tables[0]))
            return
        if self._held:
            tables = [np.concatenate(pair) for pair in zip(self._held, tables, strict=True)]
        # Chunks count from the utterance's start, so the pieces in which frames come do not matter.
        while len(tables[0]) >= _CHUNK + _HORIZON:
            self._consume([each[: _CHUNK + _HORIZON] for each in tables], _CHUNK)
            tables = [each[_CHUNK:] for each in tables]
        self._held = [each.copy() for each in tables]

    def best(self, index: int = 0, complete: bool = False) -> Path:
        find = functools.partial(
            self._library.sdc_search_best, int(self._searches[index]), complete
        )
        spans = np.empty(find(None, 0).num_words, _SPAN)
        path = find(spans.ctypes.data, len(spans))
        score = path.score + float(self._offsets[index])
        return Path([Span(*x) for x in spans.tolist()], score, path.pause, *path.fits)

    def reset(self) -> None:
        for search in self._searches.tolist():
            self._library.sdc_search_reset(search)
        self._offsets[:], self._held = 0, []

    def paths(self) -> list[Path]:
        if self._held:
            self._consume(self._held, len(self._held[0]))
        return super().paths()

    def _started(self, settings: _Settings) -> np.ndarray:
        network, given = ctypes.byref(self._network), ctypes.byref(settings)
        size = self._library.sdc_search_size(network, given)
        block = np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), np.uint8)
        self._library.sdc_search_init(block.ctypes, network, self._transitions.ctypes, given)
        return block

    def _consume(self, tables: list[np.ndarray], frames: int) -> None:
        emitted, fits, *_ = *_addresses(tables), None
        look = self._look and ctypes.addressof(self._look)
        known, size = tables[0].shape
        if frames:
            self._library.search_frames(*self._shared, look, emitted, fits, size, frames, known)


def _addresses(arrays: Sequence[np.ndarray]) -> tuple[int, ...]:
    return tuple(array.ctypes.data for array in arrays)


@functools.cache
def _declared(library: ctypes.CDLL) -> ctypes.CDLL:
    library.sdc_search_size.restype = c_size_t
    library.sdc_search_reset.argtypes = (c_void_p,)
    library.sdc_search_best.argtypes = c_void_p, c_bool, c_void_p, c_int32
    library.sdc_search_best.restype = _Path
    library.search_frames.argtypes = [
        c_void_p,
        c_void_p,
        c_size_t,
        *3 * [c_void_p],
        *3 * [c_size_t],
    ]
    return library


def _successors(network: SearchNetwork, num_states: int) -> tuple[np.ndarray, ...]:
    """Which tied states can follow which, as look_ahead.c reads it, and which end a phone."""
    states, steps = network.states, packed_network.steps_of(network)
    inside = states[:, 1:] >= 0
    lasts = states[np.arange(len(states)), inside.sum(axis=1)]
    leaving = distinct(network.exits, lasts)[0]
    units, edges = join(network.exits[leaving], steps.sources)
    sources = np.append(states[:, :-1][inside], lasts[leaving[units]]).astype(int)
    targets = np.append(states[:, 1:][inside], states[steps.entered, 0][edges])
    sources, targets = np.divmod(np.unique(sources * num_states + targets), num_states)
    ranks = np.argsort(np.argsort(-np.bincount(sources, minlength=num_states)))
    layers = np.arange(len(sources)) - np.searchsorted(sources, sources)
    ordered, ends_phone = targets[np.lexsort((ranks[sources], layers))], np.zeros(num_states, bool)
    ends_phone[lasts] = True
    return *(each.astype(np.int32) for each in (ranks, np.bincount(layers), ordered)), ends_phone
