"""How likely a recognised word or utterance is to be right.

At each frame, a state's fit is how far it is behind the best phone, in units of the model's usual
spread. So a word's fits compare it with a free loop of phones, and a logistic regression turns them
into the word's probability. A command is right if all its words are, and if a second regression
finds that the path leaves no speech out.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from sdcjax.language.context import ContextTree
from sdcjax.names import named
from sdcjax.recognition.paths import Path, Scores, Span

WORST_FIT = -1.0
"""No frame counts for less, so that one bang cannot reject a sentence."""
_LONG_GAP = 300
"""Frames that nobody pauses for inside a command."""
_PRIOR_WEIGHT = 0.05
"""How firmly a fitted calibration keeps to the one that it starts from."""


@named("Calibration")
class Calibration(NamedTuple):
    """The weights of `word_terms` and of `sentence_terms`, or of the first few of each."""

    word: tuple[float, ...]
    sentence: tuple[float, ...]

    def of_word(self, span: Span, phones: int, first: bool) -> float:
        terms = word_terms(span, phones, first)[: len(self.word)]
        return float(_logistic(np.dot(self.word, terms)))

    def of_sentence(self, path: Path, words: Sequence[float], closed: bool) -> float:
        """`words` are its words' confidences.

        In a `closed` language the regression only says whether speech is left out. Under a bigram
        it stands for the whole sentence, which is still no likelier than its weakest word.
        """
        terms = sentence_terms(path)[: len(self.sentence)]
        rest = float(_logistic(np.dot(self.sentence, terms)))
        return rest * math.prod(words) if closed else min(rest, *words)


OPEN = Calibration((1.425, 10.13, 0.103), (13.076, 46.397, -5.621, -2.204))
"""For a bigram. `experiments.calibrate` fits this and the next two, on development speech."""
CLOSED = Calibration(
    (23.56, 11.09, -3.15, 3.25, 22.86, -0.79, 1.28, -0.72, -0.54),
    (6.07, 10.25, -3.82, 0.71, 3.22, -2.35, 2.04, -4.5, -1.04, 5.47),
)
"""For phrases and grammars."""
CLOSED_LIVE = Calibration(
    (22.27, 1.37, -1.18, 8.31, -10.03, -6.76, -4.82, -1.01, 7.12),
    (7.19, 12.68, -3.65, 0.66, 3.94, -0.02, 1.55, -2.87, -2.16, 4.38),
)
"""For those with a live network, which leaves a wrong word much farther behind."""


def word_terms(span: Span, phones: int = 0, first: bool = False) -> tuple[float, ...]:
    """A constant, the word's fit and length, its pace, whether it is the first, and its rival.

    A word that nobody said is squeezed in. A first one can also be made of a breath or a noise. The
    fit of a short word says less, and so counts less. The last three terms are for a word that was
    tried against its rivals: that it was, how far it was beaten, and again whether it is the first.
    """
    frames, fit = span.end - span.start, span.fit
    fits = fit / frames, np.log(frames), fit / max(frames, 30)
    rival = (0.0, 0.0, 0.0) if span.beaten is None else (1.0, span.beaten, float(first))
    return 1.0, *fits, phones / frames, float(first), *rival


def sentence_terms(path: Path) -> tuple[float, ...]:
    """The words' fit and length, and the misfit of the pauses before, between and after them.

    Then come the longest gap, which parts two commands, and the talk that went before. A short
    command may be only a piece of that.
    """
    frames, fit = sum(span.end - span.start for span in path.words), sum(s.fit for s in path.words)
    left_out, outside = max(fit - path.fit, 0), -(path.lead + path.trail)
    pauses = np.log1p(np.array([-path.lead, max(left_out - outside, 0), -path.trail]) / 10)
    gap = max((b.start - a.end for a, b in itertools.pairwise(path.words)), default=0)
    return (
        1.0,
        fit / frames,
        np.log1p(10 * left_out / frames),
        np.log(frames),
        *pauses,
        outside / 100,
        max(gap - _LONG_GAP, 0) / 100,
        path.before / 2 / max(frames, 50),
    )


def phones_of(tree: ContextTree) -> Int[np.ndarray, " states"]:
    """For each state, a number for its phone. Silence has 0, and garbage counts as a phone."""
    numbers = {phone: index for index, phone in enumerate(dict.fromkeys(tree.plain_phones))}
    return np.array([numbers[phone] for phone in tree.plain_phones])[tree.state_phones]


def phone_bests(
    tree: ContextTree, among: Int[np.ndarray, " some"]
) -> tuple[Int[np.ndarray, " states"], Callable[[Scores], np.ndarray]]:
    """Each state's phone, and the function from scores to each phone's best `among` some states."""
    phones = np.unique(phones_of(tree), return_inverse=True)[1]
    order = among[np.argsort(phones[among], kind="stable")]
    starts = np.searchsorted(phones[order], np.arange(phones.max() + 1))
    return phones, lambda scores: np.maximum.reduceat(scores[:, order], starts, axis=1)


def phone_fits(tree: ContextTree, spread: float) -> Callable[[Scores], Scores]:
    """The function from log-likelihoods to the fit of each state's phone, from -1 to 0."""
    phones, bests = phone_bests(tree, np.arange(tree.num_states))

    def fits(scores: Scores) -> Scores:
        best = bests(scores)
        with np.errstate(invalid="ignore"):
            behind = (best - best.max(axis=1, keepdims=True)) / np.float32(spread)
        return np.fmax(behind, WORST_FIT)[:, phones]

    return fits


def regression(
    terms: Sequence[tuple[float, ...]], right: Sequence[bool], start: tuple[float, ...]
) -> tuple[float, ...]:
    """Logistic regression, with a prior at `start` for want of examples."""
    prior = np.array(start)
    x, y = (
        np.reshape([row[: len(start)] for row in terms], (-1, len(start))),
        np.array(right, float),
    )
    precision = _PRIOR_WEIGHT * np.where(np.arange(len(start)), 1 / (1 + prior**2 / 100), 1)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits, pull = x @ weights, precision * (weights - prior)
        value = np.sum(np.logaddexp(0, logits) - y * logits) + pull @ (weights - prior) / 2
        return value, x.T @ (_logistic(logits) - y) + pull

    found = scipy.optimize.minimize(loss, prior, jac=True, method="BFGS", tol=1e-6)
    return tuple(found.x.round(3).tolist())


def _logistic(x: Float[np.ndarray, "*any"]) -> Float[np.ndarray, "*any"]:
    return 0.5 + 0.5 * np.tanh(x / 2)
