"""Continuous word recognition: scores frames a block at a time and feeds them to a search."""

import collections
import hashlib
import logging
import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from sdcjax.emissions.model import Emissions
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.language.network import Network, build_network
from sdcjax.native import usable_cores
from sdcjax.recognition import beam_search
from sdcjax.recognition.beam_search import BeamSearch, PackedNetwork
from sdcjax.recognition.exact_search import ExactSearch
from sdcjax.recognition.recognizer import Recognizer

logger = logging.getLogger(__name__)

DEFAULT_BEAM = 170.0
DEFAULT_MAX_ACTIVE = 6000

BLOCK_FRAMES = 256
"""Frames are scored in blocks of one size, so jit compiles once for each shape of model."""
_TASK_FRAMES = 8 * BLOCK_FRAMES
"""A thread takes utterances until it has this many frames, and pads only its last block."""
_MAX_THREADS = 8
_CACHED_NETWORKS = 4

Words = tuple[str, ...]


class Weights(NamedTuple):
    """The two numbers that balance the language model against the acoustics."""

    language_weight: float
    word_penalty: float


def decode(
    recognizer: Recognizer,
    features: Iterable[ArrayLike],
    beam: float = DEFAULT_BEAM,
    max_active: int = DEFAULT_MAX_ACTIVE,
) -> list[Words]:
    """The words of each utterance, given its `[frames, features]` from the front end.

    The search drops paths more than `beam` nats behind the best, and narrows the beam to keep about
    `max_active` phones alive. `beam=math.inf` switches both off. Without a C++ compiler the search
    is never pruned. An utterance of no frames, or of digital silence, has no words.
    """
    weights = Weights(recognizer.language_weight, recognizer.word_penalty)
    return [each[0] for each in decode_each(recognizer, features, [weights], beam, max_active)]


def decode_each(
    recognizer: Recognizer,
    features: Iterable[ArrayLike],
    weights: Sequence[Weights],
    beam: float = DEFAULT_BEAM,
    max_active: int = DEFAULT_MAX_ACTIVE,
) -> Iterator[list[Words]]:
    """Each utterance's words under each of `weights`. The acoustics are scored only once."""
    _check(recognizer, weights, beam, max_active)
    prepared = _prepare(recognizer)
    emissions = jax.device_put(recognizer.model.emissions)
    self_loop = np.asarray(recognizer.model.self_loop, np.float32)
    names, local, pruned = prepared.network.words, threading.local(), beam_search.available()

    def make_search(language_weight: float, word_penalty: float) -> BeamSearch | ExactSearch:
        settings = self_loop, language_weight, word_penalty
        if pruned:
            return BeamSearch(prepared.packed, *settings, beam, max_active)
        return ExactSearch(prepared.network, *settings)

    def run(utterances: list[np.ndarray]) -> list[list[Words]]:
        if not hasattr(local, "searches"):
            local.searches = [make_search(*pair) for pair in weights]
        blocks = score_blocks(emissions, np.concatenate(utterances))
        scores, results = np.zeros((0, 0), np.float32), []
        for remaining in map(len, utterances):
            while remaining:
                scores = scores if len(scores) else next(blocks)
                piece, scores = scores[:remaining], scores[remaining:]
                remaining -= len(piece)
                if piece.shape[1:] != self_loop.shape:
                    raise InputError(
                        f"the emissions score {piece.shape[1]} states, "
                        f"but self_loop has {len(self_loop)}"
                    )
                for search in local.searches:
                    search.advance(piece)
            results.append([tuple(names[w] for w in s.finish()[0]) for s in local.searches])
        return results

    threads = min(usable_cores(), _MAX_THREADS)
    pending: collections.deque[Future[list[list[Words]]]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for task in _tasks(_audible(recognizer, features)):
            pending.append(pool.submit(run, task))
            # Reading only a little ahead keeps a long corpus out of memory.
            if len(pending) > 3 * threads:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def score_blocks(
    emissions: Emissions, frames: Float[np.ndarray, "frames features"]
) -> Iterator[Float[np.ndarray, "block states"]]:
    """The log-likelihoods of `frames`, at most `BLOCK_FRAMES` at a time."""
    for start in range(0, len(frames), BLOCK_FRAMES):
        block = np.zeros((BLOCK_FRAMES, frames.shape[1]), np.float32)
        count = min(BLOCK_FRAMES, len(frames) - start)
        block[:count] = frames[start : start + count]
        yield np.asarray(state_log_likelihoods(emissions, block), np.float32)[:count]


def _check(recognizer: Recognizer, weights: Sequence[Weights], beam: float, active: int) -> None:
    if not (beam > 0 and active >= 1):
        raise InputError(f"beam ({beam}) and max_active ({active}) must be positive")
    for weight, penalty in weights:
        if not (0 <= weight < math.inf and math.isfinite(penalty)):
            raise InputError(
                f"language_weight ({weight}) must be finite and not negative, "
                f"and word_penalty ({penalty}) must be finite"
            )
    sizes = len(recognizer.model.self_loop), recognizer.tree.num_states
    if sizes[0] != sizes[1]:
        raise InputError("self_loop has {} states and the context tree {}".format(*sizes))


def _audible(recognizer: Recognizer, features: Iterable[ArrayLike]) -> Iterator[np.ndarray]:
    """What the model sees of each utterance; no frames where there is nothing to recognise."""
    for index, utterance in enumerate(features):
        frames = recognizer.observe(utterance)
        if not np.isfinite(frames).all():
            logger.warning("Utterance %d gets no words: its features are not finite.", index + 1)
            yield frames[:0]
        # Mean subtraction turns digital silence into the average of speech, which would be a word.
        elif len(frames) and np.allclose(frames[-1], frames[0]) and np.allclose(frames, frames[0]):
            yield frames[:0]
        else:
            yield frames


def _tasks(utterances: Iterable[np.ndarray]) -> Iterator[list[np.ndarray]]:
    task, frames = [], 0
    for utterance in utterances:
        task.append(utterance)
        frames += len(utterance)
        if frames >= _TASK_FRAMES:
            yield task
            task, frames = [], 0
    if task:
        yield task


class _Prepared(NamedTuple):
    network: Network
    packed: PackedNetwork


_networks: dict[bytes, _Prepared] = {}
_lock = threading.Lock()


def search_network(recognizer: Recognizer) -> Network:
    """The network that `decode` searches."""
    return _prepare(recognizer).network


def _prepare(recognizer: Recognizer) -> _Prepared:
    """Cached by content, since the models of one study each load their own copy of the language."""
    lexicon, model, tree = recognizer.lexicon, recognizer.language_model, recognizer.tree
    digest = hashlib.blake2b(repr((lexicon.pronunciations, model.words)).encode())
    scores = model.unigram, model.backoff, model.bigram_pairs, model.bigram
    for array in (*scores, *tree.to_arrays().values()):
        digest.update(np.asarray(array).tobytes())
    with _lock:
        prepared = _networks.pop(digest.digest(), None)
        if prepared is None:
            network = build_network(lexicon, model, tree)
            prepared = _Prepared(network, PackedNetwork(network))
        _networks[digest.digest()] = prepared
        if len(_networks) > _CACHED_NETWORKS:
            del _networks[next(iter(_networks))]
    return prepared
