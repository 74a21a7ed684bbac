"""Chooses the language weight and the word penalty on held-out speech."""

import dataclasses
import difflib
import functools
import itertools
import logging
import math
from collections.abc import Iterable, Sequence

import numpy as np

from sdcjax.corpus import Example, subsets
from sdcjax.errors import InputError
from sdcjax.language.ngram import LanguageModel
from sdcjax.progress import progress
from sdcjax.recognition.confidence import OPEN, Calibration, regression, sentence_terms, word_terms
from sdcjax.recognition.decoder import (
    DEFAULT_BEAM,
    DEFAULT_MAX_ACTIVE,
    Balance,
    Decoder,
    Words,
    decode_scores,
    state_scores,
)
from sdcjax.recognition.evaluation import count_edits, reference
from sdcjax.recognition.networks import search_network
from sdcjax.recognition.paths import Path
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.text import fold_word

logger = logging.getLogger(__name__)

_WEIGHT_STEP, _PENALTY_STEP = 1.25, 10.0
"""Neighbours on the grid differ by this factor in language weight, or these nats in penalty."""
_SMOOTHING = 0.8
"""The deviation, in grid steps, of the Gaussian kernel that averages the error counts."""
_BOWL = 0.1
"""What a step away from the best point costs, in standard deviations of the count."""
_MAX_ROUNDS = 6
_LEAST_GAIN = 0.01
"""The walk ends when a round removes a smaller share of the errors."""
_NEAR = list(itertools.product((-1, 0, 1), repeat=2))
_WIDE = [(i, j) for i, j in itertools.product(range(-2, 3), repeat=2) if (i + j) % 2 == 0]
_PENALTIES = [(0, j) for j in range(-2, 3)]

_Point = tuple[int, int]


def tune(
    recognizer: Recognizer,
    examples: Iterable[Example],
    beam: float = 0.8 * DEFAULT_BEAM,
    max_active: int = DEFAULT_MAX_ACTIVE // 2,
    minutes: float = 20.0,
) -> Recognizer:
    """`recognizer` with the weights that suit `examples` best, and with calibrated confidences.

    Walks downhill on a grid from the present weights. A small set's error counts are noisy, so each
    point is judged with its neighbours, and the result is the bottom of a quadratic through them.
    At most `minutes` of the speech are used, from each speaker in turn. They are scored once, and
    the scores held: two bytes for each frame and state.
    If all words are always equally likely, the language weight stays as it is.
    """
    examples = [example.heard_by(recognizer.front_end) for example in examples]
    if subsets.minutes(examples) > minutes:
        examples = subsets.take_minutes(examples, minutes)
    references = [reference(recognizer, example) for example in examples]
    if not any(references):
        raise InputError("tuning needs held-out utterances with words in them")
    # A small network is so quick to search that a wider look costs little.
    steps = _WIDE if len(search_network(recognizer).states) < max_active else _NEAR
    if _is_uniform(recognizer.language_model):
        steps = _PENALTIES
    scores = state_scores(recognizer, (each.features for each in progress(examples, "Scoring")))
    count = functools.cache(lambda *pair: sum(count_edits(*pair)))

    def weights(point: tuple[float, float]) -> Balance:
        weight = (recognizer.language_weight or 1.0) * _WEIGHT_STEP ** point[0]
        penalty = recognizer.word_penalty + _PENALTY_STEP * point[1]
        return Balance(round(weight, 3), round(penalty, 3))

    errors: dict[_Point, int] = {}
    best = 0, 0
    for _ in range(_MAX_ROUNDS):
        points = [p for i, j in steps if (p := (best[0] + i, best[1] + j)) not in errors]
        if not points:
            break
        tried = list(map(weights, points))
        results = decode_scores(recognizer, progress(scores, "Tuning"), tried, beam, max_active)
        table = [[count(r, h) for h in each] for r, each in zip(references, results, strict=True)]
        errors.update(zip(points, np.sum(table, axis=0).tolist(), strict=True))
        smoothed = _smoothed(errors)
        # Of equals, the nearest to the start wins.
        centre, best = best, min(smoothed, key=lambda p: (smoothed[p], np.hypot(*p)))
        if smoothed[best] > (1 - _LEAST_GAIN) * smoothed[centre]:
            break
    chosen = weights(_bottom(errors, best))
    tuned = dataclasses.replace(recognizer, **chosen._asdict())
    decoder = Decoder(tuned, None, beam, max_active, fits=True)
    paths = [path for (path,) in decoder.paths(scores)]
    hypotheses = list(map(decoder.words, paths))
    wer = 100 * sum(map(count, references, hypotheses)) / sum(map(len, references))
    logger.info("Language weight %.1f and word penalty %.0f: held-out WER %.1f%%", *chosen, wer)
    if recognizer.language_model.is_closed:  # That calibration needs speech that is no command.
        return tuned
    return dataclasses.replace(tuned, calibration=calibration(paths, hypotheses, references, OPEN))


def calibration(
    paths: Sequence[Path],
    hypotheses: Sequence[Words],
    references: Sequence[Words],
    start: Calibration,
) -> Calibration:
    """The calibration under which the confidences of `paths` best say which words are right."""
    words, sentences = [], []
    for path, heard, said in zip(paths, hypotheses, references, strict=True):
        ours, theirs = ([fold_word(word) for word in each] for each in (heard, said))
        blocks = difflib.SequenceMatcher(None, ours, theirs, False).get_matching_blocks()
        right = {block.a + n for block in blocks for n in range(block.size)}
        words += [(word_terms(span), at in right) for at, span in enumerate(path.words)]
        sentences += [(sentence_terms(path), ours == theirs)] if path.words else []
    return Calibration._make(
        regression([terms for terms, _ in rows], [right for _, right in rows], prior)
        for rows, prior in zip((words, sentences), start, strict=True)
    )


def _bottom(errors: dict[_Point, int], near: _Point) -> tuple[float, float]:
    """The lowest point, within a step of `near`, of a quadratic through the counts around it.

    The quadratic's prior is a bowl at `near`, so that a flat or noisy direction moves little.
    """

    def terms(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack([1 + 0 * x, x, y, x * x, y * y, x * y], axis=-1)

    offsets, counts = np.array(list(errors)) - near, np.array(list(errors.values()))
    trust = np.exp(-np.sum(offsets**2, axis=1) / 8)
    design = trust[:, None] * terms(*offsets.T)
    fitted = np.linalg.lstsq(design, trust * counts)[0]
    steps = [np.linspace(-1, 1, 21) * np.any(each) for each in offsets.T]
    x, y = map(np.ravel, np.meshgrid(*steps))
    lowest = np.argmin(terms(x, y) @ fitted + _BOWL * math.sqrt(counts.min() + 1) * (x * x + y * y))
    return near[0] + float(x[lowest]), near[1] + float(y[lowest])


def _is_uniform(model: LanguageModel) -> bool:
    """Then the weight is only a second penalty, and noise would walk the two far apart."""
    pairs = model.bigram_pairs
    alike = all(np.allclose(each[2:], each[-1]) for each in (model.unigram, model.backoff))
    return alike and bool((pairs <= 1).all())


def _smoothed(errors: dict[_Point, int]) -> dict[_Point, float]:
    points = np.array(list(errors))
    distances = np.sum((points[:, None] - points) ** 2, axis=-1)
    kernel = np.exp(-distances / (2 * _SMOOTHING**2))
    averages = kernel @ list(errors.values()) / kernel.sum(axis=1)
    return dict(zip(errors, averages.round(2).tolist(), strict=True))
