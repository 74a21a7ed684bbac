"""How far a word error rate may lie from that of other speakers like these."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special


def wer_interval(
    errors: ArrayLike, words: ArrayLike, speakers: Sequence[str] | None = None
) -> tuple[float, float]:
    """The 95% interval of a WER in percent, from each utterance's errors, words and speaker.

    One speaker's utterances rise and fall together, so the speakers are the sample, and Student's
    t allows for there being few. With one speaker, or none named, the utterances are the sample.
    """
    errors, words = np.asarray(errors, float), np.asarray(words, float)
    unit = np.arange(len(errors))
    if speakers is not None and len(set(speakers)) > 1:
        unit = np.unique(speakers, return_inverse=True)[1]
    pulls, freedom = influences(np.bincount(unit, errors), np.bincount(unit, words))
    margin = special.stdtrit(freedom, 0.975) * np.linalg.norm(pulls) if freedom else 0.0
    return skewed(100 * errors.sum() / max(words.sum(), 1), float(margin), words.sum())


def influences(
    errors: Float[np.ndarray, " units"], words: Float[np.ndarray, " units"]
) -> tuple[Float[np.ndarray, " units"], float]:
    """Each unit's pull on the WER, in points, and their degrees of freedom.

    The pulls' norm is the cluster-robust standard error. A unit with much of the speech draws the
    rate towards its own, so its residual is scaled up, and it leaves fewer degrees of freedom.
    """
    if np.count_nonzero(words) < 2:
        return np.zeros(len(words)), 0.0
    share = words / words.sum()
    residuals = 100 * (errors - share * errors.sum()) / words.sum()
    return residuals / np.sqrt(1 - share), max(float(1 / np.sum(share**2)) - 1, 1.0)


def skewed(wer: float, margin: float, words: float) -> tuple[float, float]:
    """`wer ± margin` as a score interval: a higher rate would have varied more.

    It stays above zero, and is no narrower than for independent words, even without any error.
    """
    independent = 1.96**2 * max(100 - wer, 0) / max(words, 1)
    slope = max(margin**2 / wer if wer else 0, independent)
    half = np.sqrt(slope * wer + slope**2 / 4)
    # A vast margin comes of two or three units, and is no sign of skew.
    reach = min(slope / 2 + half, max(2 * margin, independent + np.sqrt(independent * wer)))
    return max(float(wer + slope / 2 - half), 0.0), float(wer + reach)
