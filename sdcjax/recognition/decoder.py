"""Continuous word recognition: scores frames a block at a time and feeds them to a search."""

import functools
import itertools
import logging
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from sdcjax.errors import InputError
from sdcjax.estimation.passes.parallel import in_threads
from sdcjax.recognition import native_search
from sdcjax.recognition.blocks import BLOCK_FRAMES, on_device, score_blocks
from sdcjax.recognition.judges import Judge, judge_of, strictness_of
from sdcjax.recognition.native_search import BeamSearch, PackedNetwork
from sdcjax.recognition.networks import DEFAULT_BEAM as DEFAULT_BEAM
from sdcjax.recognition.networks import prepare
from sdcjax.recognition.paths import Path, Scores, Search
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.recognition.scan_search.pieces import ScanSearch
from sdcjax.recognition.scan_search.tables import DEFAULT_TOKENS, tabulate

logger = logging.getLogger(__name__)

DEFAULT_MAX_ACTIVE = 1500

_TASK_FRAMES = 8 * BLOCK_FRAMES
"""A thread takes at least this many frames of whole utterances, and pads only its last block."""
_COMMAND_WIDENING = 1.6
"""Nearby talk can start a command, and the path that waits for the real one must outlast it."""
_RETRIES = 3, math.inf
"""How much wider the beam is in each further search for a grammar's complete sentence."""

Words = tuple[str, ...]
_Score = Callable[[np.ndarray], Iterator[Float[np.ndarray, "block states"]]]
_T = TypeVar("_T")
_NONE = Path([], -math.inf, 0, 0.0)


class Balance(NamedTuple):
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
    `max_active` phones alive. `beam=math.inf` switches both off. An utterance of no frames, or of
    digital silence, has no words.
    """
    decoder = Decoder(recognizer, None, beam, max_active)
    score = functools.partial(score_blocks, on_device(recognizer.model.emissions))
    frames = (frames for frames, _ in audible(recognizer, features))
    found = in_tasks(lambda task: decoder.run(task, score), frames)
    return [decoder.words(path) for (path,) in found]


def state_scores(recognizer: Recognizer, features: Iterable[ArrayLike]) -> list[np.ndarray]:
    """Each utterance's scores for `decode_scores`, in float16, less each frame's best."""
    emissions = on_device(recognizer.model.emissions)

    def run(utterances: list[np.ndarray]) -> list[np.ndarray]:
        blocks = score_blocks(emissions, np.concatenate(utterances))
        empty = np.zeros((0, len(recognizer.model.self_loop)), np.float16)
        table = np.concatenate([_relative(block) for block in blocks] or [empty])
        return np.split(table, np.cumsum(list(map(len, utterances[:-1])), dtype=int))

    return list(in_tasks(run, (frames for frames, _ in audible(recognizer, features))))


def decode_scores(
    recognizer: Recognizer,
    scores: Iterable[Scores],
    weights: Sequence[Balance],
    beam: float,
    max_active: int,
) -> Iterator[list[Words]]:
    """Each utterance's words under each of `weights`."""
    decoder = Decoder(recognizer, weights, beam, max_active)
    return ([*map(decoder.words, paths)] for paths in decoder.paths(scores))


class Decoder:
    """Searches under several weights at once, or under the recogniser's own. Threads can share it.

    With `fits`, each path has the fits that confidences are made of.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        weights: Sequence[Balance] | None = None,
        beam: float = DEFAULT_BEAM,
        max_active: int = DEFAULT_MAX_ACTIVE,
        fits: bool = False,
        judge: Judge | None = None,
    ) -> None:
        weights = weights or [Balance(recognizer.language_weight, recognizer.word_penalty)]
        _check(recognizer, weights, beam, max_active)
        self.prepared, self.native = prepare(recognizer), native_search.available()
        self.network = self.prepared.network
        self.self_loop = np.asarray(recognizer.model.self_loop, np.float32)
        closed = recognizer.language_model.is_closed
        self.weights, self.max_active = weights, max_active
        self.beam = beam * (_COMMAND_WIDENING if closed else 1)
        if judge is None and (fits or closed):
            judge = judge_of(recognizer)
        self.judge: Judge = judge or (lambda scores: (scores, None))
        self.strictness = functools.partial(strictness_of, recognizer)
        self.local = threading.local()

    def paths(self, scores: Iterable[Scores]) -> Iterator[list[Path]]:
        """`run` on what `state_scores` gives."""
        return in_tasks(lambda task: self.run(task, _widened), scores)

    def run(self, utterances: list[np.ndarray], score: _Score) -> list[list[Path]]:
        """Scores `utterances` end to end, and gives the path of each under each of the weights."""
        if not hasattr(self.local, "search"):
            self.local.search = self.search()
        blocks, results = score(np.concatenate(utterances)), []
        scores = np.zeros((0, 0), np.float32)
        for utterance in utterances:
            remaining, valid = len(utterance), True
            while remaining:
                scores = scores if len(scores) else next(blocks)
                piece, scores = scores[:remaining], scores[remaining:]
                remaining -= len(piece)
                if piece.shape[1:] != self.self_loop.shape:
                    raise InputError(
                        f"the emissions score {piece.shape[1]} states, "
                        f"but self_loop has {len(self.self_loop)}"
                    )
                if valid := valid and piece.max() < math.inf:
                    self.local.search.advance(*self.judge(piece))
            paths = zip(self.weights, self.local.search.paths(), strict=True)
            if not valid:
                logger.warning("An utterance gets no words: the emissions score it NaN or +inf.")
            results.append([self._whole(*p, utterance, score) if valid else _NONE for p in paths])
        return results

    def words(self, path: Path) -> Words:
        return tuple(self.network.words[span.word] for span in path.words)

    def search(
        self, weights: Sequence[Balance] = (), widening: float = 1, stream: bool = False
    ) -> Search:
        """A new search: the C one, or on the JAX back end the `lax.scan`."""
        beam, active = self.beam * widening, self.max_active * widening**2
        given = self.self_loop, weights or self.weights, beam
        strictness = self.strictness(stream)
        if self.native:
            network = self.prepared.laid_out(PackedNetwork)
            return BeamSearch(network, *given, active, not stream, strictness)
        tokens = math.inf if beam == math.inf else active * DEFAULT_TOKENS / DEFAULT_MAX_ACTIVE
        return ScanSearch(self.prepared.laid_out(tabulate), *given, tokens, strictness)

    def _whole(self, weights: Balance, path: Path, utterance: np.ndarray, score: _Score) -> Path:
        """Part of a path may be no sentence of a grammar, so there a lost end is sought again."""
        for widening in _RETRIES if self.network.closed else ():
            if path.score == -math.inf:
                search = self.search([weights], widening)
                for block in score(utterance):
                    search.advance(*self.judge(block))
                (path,) = search.paths()
        return _NONE if self.network.closed and path.score == -math.inf else path


def in_tasks(
    run: Callable[[list[np.ndarray]], list[_T]], utterances: Iterable[np.ndarray]
) -> Iterator[_T]:
    """The result of each utterance. Only a few tasks are read ahead, so a corpus is never held."""
    return itertools.chain.from_iterable(in_threads(run, _tasks(utterances)))


def _relative(scores: np.ndarray) -> np.ndarray:
    best = scores.max(axis=1, keepdims=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return (scores - np.where(best == -np.inf, 0, best)).astype(np.float16)


def _widened(scores: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, len(scores), BLOCK_FRAMES):
        yield scores[start : start + BLOCK_FRAMES].astype(np.float32)


def _check(recognizer: Recognizer, weights: Sequence[Balance], beam: float, active: int) -> None:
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
    self_loop = np.asarray(recognizer.model.self_loop)
    if not np.all((self_loop >= 0) & (self_loop <= 1)):
        raise InputError("self_loop must hold probabilities, from 0 to 1")


def _is_constant(frames: np.ndarray) -> bool:
    ends_agree = math.isclose(frames[-1, 0], frames[0, 0], rel_tol=1e-4, abs_tol=1e-7)
    return ends_agree and np.allclose(frames, frames[0])


def audible(
    recognizer: Recognizer, features: Iterable[ArrayLike]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """What the model hears of each utterance; no frames where there is nothing to recognise."""
    for index, utterance in enumerate(features):
        frames, numbers = recognizer.hear(utterance)
        if not np.isfinite(frames).all():
            logger.warning("Utterance %d gets no words: its features are not finite.", index + 1)
            frames = frames[:0]
        # Mean subtraction turns digital silence into the average of speech, which would be a word.
        elif len(frames) and _is_constant(frames):
            frames = frames[:0]
        yield frames, numbers


def _tasks(utterances: Iterable[np.ndarray]) -> Iterator[list[np.ndarray]]:
    task, frames = [], 0
    for utterance in utterances:
        task.append(utterance)
        frames += len(utterance)
        padding = -frames % BLOCK_FRAMES
        if frames >= _TASK_FRAMES and padding <= frames / 32:
            yield task
            task, frames = [], 0
    if task:
        yield task
