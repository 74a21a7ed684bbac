"""Figures with bootstrap intervals, and verdicts drawn from them."""

import dataclasses
import enum
import functools
import hashlib
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

DRAWS = 2000


class Verdict(enum.StrEnum):
    HOLDS = "holds"
    FAILS = "does not hold"
    UNDECIDED = "too close to call"


def all_of(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict on a claim that needs every one of its parts."""
    found = set(verdicts)
    if Verdict.FAILS in found:
        return Verdict.FAILS
    return Verdict.HOLDS if found == {Verdict.HOLDS} else Verdict.UNDECIDED


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A figure and its value under each resampling.

    All estimates share their resamplings, so `a - b` and `a / b` are paired comparisons.
    `f"{a}"` is `12.3 (10.1 to 14.6)`; `f"{a:+}"` shows signs and `f"{a:.2f}"` more digits.
    """

    value: float
    draws: Float[np.ndarray, " draws"]

    @staticmethod
    def of(function: Callable[..., Any], *arguments: "Estimate | float") -> "Estimate":
        """`function` of estimates. It must work element by element on arrays."""
        columns = [
            np.append(a.value, a.draws) if isinstance(a, Estimate) else np.full(DRAWS + 1, a)
            for a in arguments
        ]
        result = np.asarray(function(*columns), float)
        return Estimate(float(result[0]), result[1:])

    @staticmethod
    def mean(estimates: Iterable["Estimate"]) -> "Estimate":
        return Estimate.of(lambda *columns: np.mean(columns, axis=0), *estimates)

    @staticmethod
    def over(samples: ArrayLike, statistic: Callable[..., Any] = np.mean) -> "Estimate":
        """`statistic(samples, axis=...)` of repeated measurements, which are resampled."""
        values = np.asarray(samples, float)
        draws = np.random.default_rng(0).choice(values, (DRAWS, len(values)))
        return Estimate(float(statistic(values, axis=0)), statistic(draws, axis=1))

    @property
    def low(self) -> float:
        """The lower end of the 95% interval."""
        return float(np.quantile(self.draws, 0.025, method="lower"))

    @property
    def high(self) -> float:
        return float(np.quantile(self.draws, 0.975, method="higher"))

    def at_most(self, bound: float) -> Verdict:
        """Holds if the whole interval does, and fails if none of it does."""
        return _verdict(self.high <= bound, self.low > bound)

    def at_least(self, bound: float) -> Verdict:
        return _verdict(self.low >= bound, self.high < bound)

    def below(self, bound: float) -> Verdict:
        return _verdict(self.high < bound, self.low > bound)

    def above(self, bound: float) -> Verdict:
        return _verdict(self.low > bound, self.high < bound)

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return Estimate.of(operator.add, self, other)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return Estimate.of(operator.sub, self, other)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return Estimate.of(operator.mul, self, other)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        """Two error rates of zero count as equal."""
        return Estimate.of(lambda a, b: (a + 1e-9) / (b + 1e-9), self, other)

    def __format__(self, spec: str) -> str:
        spec += ".1f" if spec in ("", "+") else ""
        spec = spec.replace(".", "z.")  # No negative zero.
        return f"{self.value:{spec}} ({self.low:{spec}} to {self.high:{spec}})"

    def __str__(self) -> str:
        return format(self)


def error_rate(
    ids: Sequence[str],
    repeats: Sequence[int],
    errors: Int[np.ndarray, " trials"],
    words: Int[np.ndarray, " trials"],
) -> Estimate:
    """The WER in percent over trials, each one utterance under one seed. Both are resampled."""
    names, utterance = np.unique(ids, return_inverse=True)
    seeds, seed = np.unique(repeats, return_inverse=True)
    tables = np.zeros((2, len(names), len(seeds)), np.float32)
    np.add.at(tables, (np.arange(2)[:, None], utterance, seed), np.stack([errors, words]))
    by_utterance = np.stack([_times_drawn(name) for name in names.tolist()], axis=1)
    by_seed = np.random.default_rng(0).multinomial(
        len(seeds), np.full(len(seeds), 1 / len(seeds)), DRAWS
    )
    wrong, total = np.sum((by_utterance @ tables) * by_seed, axis=-1)
    value = 100 * float(np.sum(errors) / max(np.sum(words), 1))
    return Estimate(value, np.where(total > 0, 100 * wrong / np.maximum(total, 1), value))


@functools.cache
def _times_drawn(utterance: str) -> np.ndarray:
    """The Poisson bootstrap. Seeding it by the utterance pairs any two sets that share some."""
    seed = int.from_bytes(hashlib.sha256(ascii(utterance).encode()).digest()[:8])
    return np.random.default_rng(seed).poisson(size=DRAWS).astype(np.uint8)


def _verdict(holds: bool, fails: bool) -> Verdict:
    return Verdict.HOLDS if holds else Verdict.FAILS if fails else Verdict.UNDECIDED
