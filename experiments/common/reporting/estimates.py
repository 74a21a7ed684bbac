"""Figures with 95% intervals over speakers and seeds, and verdicts drawn from them.

A bootstrap of three seeds or ten speakers is far too narrow. So each draw here adds up the units'
pulls on the figure with normal weights, and divides by a chi variable. For one source of variation
that is exactly Student's t, for a figure and for a paired difference alike.
"""

import dataclasses
import enum
import functools
import hashlib
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import special

from sdcjax.recognition.intervals import influences, skewed

DRAWS = 2000


class Verdict(enum.StrEnum):
    """What the evidence says of a claim."""

    HOLDS = "holds"
    FAILS = "does not hold"
    UNDECIDED = "too close to call"
    NOT_RUN = "not run"


def all_of(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict on a claim that needs every one of its parts."""
    found = set(verdicts)
    order = Verdict.FAILS, Verdict.NOT_RUN, Verdict.UNDECIDED, Verdict.HOLDS
    return next((verdict for verdict in order if verdict in found), Verdict.UNDECIDED)


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A figure, and draws of what it might be with other speakers and seeds.

    All estimates share their draws, so `a - b` and `a / b` are paired comparisons.
    `f"{a}"` is `12.3 (10.1 to 14.6)`; `f"{a:+}"` shows signs and `f"{a:.2f}"` more digits.
    """

    value: float
    draws: Float[np.ndarray, " draws"]
    words: float | None = None
    """For an error rate itself, the words that it is of."""
    systems: frozenset[Hashable] = frozenset()
    """Tells apart the systems that were measured, even if their errors are equal."""
    vacuous: bool = False
    """Whether it compares a system with itself. Every verdict is then "not run"."""
    lone: bool = False
    """Whether it rests on a single measurement, which gives no interval and no verdict."""
    opposite: "Estimate | None" = None
    """The error rate of which this is the `complement`."""

    @staticmethod
    def of(function: Callable[..., Any], *arguments: "Estimate | float") -> "Estimate":
        """`function` of estimates. It must work element by element on arrays."""
        given: list[Any] = list(arguments)
        parts = [a for a in given if hasattr(a, "draws")]
        columns = [
            np.append([a.value], a.draws) if a in parts else np.full(DRAWS + 1, a) for a in given
        ]
        result = np.asarray(function(*columns), float)
        return Estimate(
            float(result[0]),
            result[1:],
            systems=frozenset().union(*(part.systems for part in parts)),
            vacuous=bool(parts) and all(part.vacuous for part in parts),
            lone=any(part.lone for part in parts),
        )

    @staticmethod
    def mean(estimates: Iterable["Estimate"]) -> "Estimate":
        """The average of several estimates, such as the points of a curve."""
        return Estimate.of(lambda *columns: np.mean(columns, axis=0), *estimates)

    @staticmethod
    def over(samples: ArrayLike, statistic: Callable[..., Any] = np.mean) -> "Estimate":
        """`statistic(samples, axis=...)` of repeated measurements: their mean, or their spread.

        Each draw moves and stretches the samples, which gives Student's interval for a mean and
        the chi-squared one for a deviation, widened for heavy tails. Lists of one length are
        paired by position. A single measurement is `lone`.
        """
        values = np.asarray(samples, float)
        value, count = float(statistic(values, axis=0)), len(values)
        residuals = values - values.mean()
        if count < 2 or not residuals.any():
            return Estimate(value, np.full(DRAWS, value), lone=count < 2)
        pulls = residuals / np.sqrt(count * (count - 1))
        centre = values.mean() + _noise("sample", range(count), pulls, count - 1)
        kurtosis = np.mean(residuals**4) / np.mean(residuals**2) ** 2
        freedom = min(count - 1, 2 * count / (kurtosis - (count - 3) / (count - 1)))
        draws = centre[:, None] + _stretch("sample", freedom)[:, None] * residuals
        return Estimate(value, statistic(draws, axis=1))

    @functools.cached_property
    def interval(self) -> tuple[float, float]:
        """The ends of the 95% interval."""
        if self.opposite:
            return 100 - min(self.opposite.high, 100), 100 - self.opposite.low
        low = float(np.quantile(self.draws, 0.025, method="lower"))
        high = float(np.quantile(self.draws, 0.975, method="higher"))
        return skewed(self.value, (high - low) / 2, self.words) if self.words else (low, high)

    @property
    def low(self) -> float:
        return self.interval[0]

    @property
    def high(self) -> float:
        return self.interval[1]

    def complement(self) -> "Estimate":
        """The share that is right, for an error rate. Its interval is the mirror of the rate's."""
        return dataclasses.replace(Estimate.of(operator.sub, 100, self), opposite=self)

    def at_most(self, bound: float) -> Verdict:
        """Holds if the whole interval does, and fails if none of it does."""
        return self._verdict(self.high <= bound, self.low > bound)

    def at_least(self, bound: float) -> Verdict:
        """Like `at_most`."""
        return self._verdict(self.low >= bound, self.high < bound)

    def below(self, bound: float) -> Verdict:
        """Like `at_most`, but strictly."""
        return self._verdict(self.high < bound, self.low > bound)

    def above(self, bound: float) -> Verdict:
        """Like `at_least`, but strictly."""
        return self._verdict(self.low > bound, self.high < bound)

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return Estimate.of(operator.add, self, other)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self._compared(operator.sub, other)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return Estimate.of(operator.mul, self, other)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        """Two error rates of zero count as equal, and no draw of one counts as less."""
        least = 0 if getattr(other, "words", None) else -np.inf
        return self._compared(lambda a, b: (a + 1e-9) / (np.maximum(b, least) + 1e-9), other)

    def __format__(self, spec: str) -> str:
        spec += ".1f" if spec in ("", "+") else ""
        spec = spec.replace(".", "z.")  # No negative zero.
        if self.lone:
            return f"{self.value:{spec}} (measured once)"
        return f"{self.value:{spec}} ({self.low:{spec}} to {self.high:{spec}})"

    def __str__(self) -> str:
        return format(self)

    def _compared(self, function: Callable[..., Any], other: Any) -> "Estimate":
        result = Estimate.of(function, self, other)
        measured = bool(self.systems) or np.ptp(self.draws) > 0
        alike = self.systems == getattr(other, "systems", None)
        if measured and alike and np.array_equal(self.draws, other.draws):
            return dataclasses.replace(result, vacuous=True)
        return result

    def _verdict(self, holds: bool, fails: bool) -> Verdict:
        if self.vacuous:
            return Verdict.NOT_RUN
        if self.lone:
            return Verdict.UNDECIDED
        return Verdict.HOLDS if holds else Verdict.FAILS if fails else Verdict.UNDECIDED


def error_rate(
    ids: Sequence[str],
    repeats: Sequence[int],
    errors: Int[np.ndarray, " trials"],
    words: Int[np.ndarray, " trials"],
) -> Estimate:
    """The WER in percent over trials, each some speech of speaker `ids` under seed `repeats`.

    Speakers and seeds both vary. What varies with neither alone is counted under both, which errs
    on the wide side. Seeds are compared within the groups that tested the same speakers.
    """
    names, speaker = np.unique(ids, return_inverse=True)
    seeds, seed = np.unique(repeats, return_inverse=True)
    tables = np.zeros((2, len(names), len(seeds)))
    np.add.at(tables, (np.arange(2)[:, None], speaker, seed), np.stack([errors, words]))
    wrong, total = tables.sum(axis=(1, 2))
    value = 100 * float(wrong / max(total, 1))

    by_speaker = _noise("speaker", names.tolist(), *influences(*tables.sum(axis=2)))
    tested, pulls, freedom = tables[1] > 0, np.zeros(len(seeds)), 0.0
    group = np.unique(tested, axis=1, return_inverse=True)[1].ravel()
    for members in group == np.unique(group)[:, None]:
        counts = tables.sum(axis=1)[:, members]
        own, more = influences(*counts)
        pulls[members], freedom = own * counts[1].sum() / max(total, 1), freedom + more
    by_seed = _noise("seed", seeds.tolist(), pulls, freedom)
    once = float(np.sum(tables[1].max(axis=1, initial=0)))
    return Estimate(value, value + by_speaker + by_seed, once)


def _noise(kind: str, units: Iterable[object], pulls: np.ndarray, freedom: float) -> np.ndarray:
    """Draws of Student's t, scaled by the norm of `pulls`."""
    if not freedom:
        return np.zeros(DRAWS)
    return pulls @ np.stack([_normal(kind, unit) for unit in units]) * _stretch(kind, freedom)


@functools.lru_cache(maxsize=4096)
def _normal(*name: object) -> np.ndarray:
    """Seeding a unit's weights by its name pairs any two figures that share the unit."""
    seed = int.from_bytes(hashlib.sha256(ascii(name).encode()).digest()[:8])
    weights = np.random.default_rng(seed).permutation(np.arange(DRAWS) + 0.5)
    return special.ndtri(weights / DRAWS)


def _stretch(kind: str, freedom: float) -> np.ndarray:
    """Draws of the true deviation over the measured one, in the same order for any `freedom`."""
    return _inverse_chi(kind, float(f"{freedom:.2g}"))  # They are slow to draw, so are shared.


@functools.lru_cache(maxsize=512)
def _inverse_chi(kind: str, freedom: float) -> np.ndarray:
    return np.sqrt(freedom / special.chdtri(freedom, special.ndtr(_normal(kind))))
