"""How likely a recognised word or utterance is to be right.

At each frame, a phone's fit is how far its best state is behind the best of all, in units of the
model's usual spread. Two logistic regressions turn the fits along a path into probabilities.
"""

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
_PRIOR_WEIGHT = 0.05
"""How firmly a fitted calibration keeps to the one that it starts from."""


@named("Calibration")
class Calibration(NamedTuple):
    """The weights of `word_terms` and of `sentence_terms`."""

    word: tuple[float, ...]
    sentence: tuple[float, ...]

    def of_word(self, span: Span) -> float:
        return float(_logistic(np.dot(self.word, word_terms(span))))

    def of_sentence(self, path: Path) -> float:
        return float(_logistic(np.dot(self.sentence, sentence_terms(path))))


OPEN = Calibration((0.836, 8.478, 0.272), (12.097, 26.579, -1.977, -2.244))
"""For a bigram. `experiments.calibrate` fits both for the bundled model, on development speech."""
CLOSED = Calibration((2.549, 11.985, -0.298), (-0.335, 43.315, -1.732, 1.437))
"""For phrases and grammars."""


def word_terms(span: Span) -> tuple[float, ...]:
    """A constant, the word's mean fit, and the logarithm of its frames."""
    frames = span.end - span.start
    return 1.0, span.fit / frames, np.log(frames)


def sentence_terms(path: Path) -> tuple[float, ...]:
    """Like `word_terms`, with the pauses' misfit for the words' length: mostly speech left out."""
    frames, fit = sum(span.end - span.start for span in path.words), sum(s.fit for s in path.words)
    return 1.0, fit / frames, np.log1p(10 * max(fit - path.fit, 0) / frames), np.log(frames)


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
    x, y = np.reshape(terms, (-1, len(start))), np.array(right, float)
    precision = _PRIOR_WEIGHT * np.where(np.arange(len(start)), 1 / (1 + prior**2 / 100), 1)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits, pull = x @ weights, precision * (weights - prior)
        value = np.sum(np.logaddexp(0, logits) - y * logits) + pull @ (weights - prior) / 2
        return value, x.T @ (_logistic(logits) - y) + pull

    found = scipy.optimize.minimize(loss, prior, jac=True, method="BFGS", tol=1e-6)
    return tuple(found.x.round(3).tolist())


def _logistic(x: Float[np.ndarray, "*any"]) -> Float[np.ndarray, "*any"]:
    return 0.5 + 0.5 * np.tanh(x / 2)
