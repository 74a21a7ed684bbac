"""Every kind of 95% interval, on simulated experiments whose truth is known."""

import types

import numpy as np
import pytest

from experiments.common import Estimate, Outcome, Results
from experiments.common.running.cells import Finished
from experiments.data_requirement import minutes_needed
from experiments.variability import without_folds
from sdcjax.cli import summary

TRIALS = 300


def assert_covers(interval, truth, most=0.995):
    """A true 95% falls below 91% once in a thousand times. `most` catches needless width."""
    rng = np.random.default_rng(0)
    low, high = np.array([interval(rng) for _ in range(TRIALS)]).T
    assert 0.91 <= np.mean((low <= truth) & (truth <= high)) <= most


def speakers(rng, count, rate=0.15):
    """Their words and error rates. As in AN4, the rates' deviation is about half their mean."""
    return rng.integers(40, 160, count), rng.gamma(4, rate / 4, count)


def cells(rng, words, rates, seeds=1, seed_effect=0.0, **settings):
    names = [f"s{i}" for i in range(len(words))]
    return [
        Finished(
            {**settings, "seed": seed, "fold": 0},
            Outcome(names, rng.poisson(words * rates * factor), words, speakers=names),
            0,
        )
        for seed, factor in enumerate(1 + seed_effect * rng.normal(size=seeds).clip(-3, 3))
    ]


@pytest.mark.parametrize("count", [2, 3, 10])
def test_a_mean_over_seeds(count):
    assert_covers(lambda rng: Estimate.over(rng.normal(5, 2, count)).interval, 5, most=0.98)


def deviation(values):
    return Estimate.over(values, lambda x, axis: np.std(x, axis, ddof=1))


@pytest.mark.parametrize("count", [3, 10])
def test_a_standard_deviation(count):
    assert_covers(lambda rng: deviation(rng.normal(5, 2, count)).interval, 2, most=0.985)


def test_the_relative_deviation_of_training_sets_tested_on_unlike_folds():
    def interval(rng):
        wers = np.array([[14], [18], [22], [26]]) + rng.normal(0, 2, (4, 5))
        counts = [(i, np.array([round(100 * wer)])) for (i, _), wer in np.ndenumerate(wers)]
        found = [Finished({"fold": i}, Outcome("s", n, np.array([10**4])), 0) for i, n in counts]
        each = without_folds(Results(found))
        return (deviation(each) / Estimate.over(each)).interval

    assert_covers(interval, 0.1)


@pytest.mark.parametrize(("count", "seeds"), [(4, 1), (12, 1), (12, 3), (74, 2)])
def test_an_error_rate_over_speakers_and_seeds(count, seeds):
    def interval(rng):
        found = cells(rng, *speakers(rng, count), seeds, 0.1 * (seeds > 1))
        return Results(found).wer().interval

    assert_covers(interval, 15, most=0.995 if seeds == 1 else 1)


@pytest.mark.parametrize(("kind", "truth"), [("difference", 3), ("ratio", 1.2)])
@pytest.mark.parametrize("seeds", [1, 3])
def test_a_paired_comparison(kind, truth, seeds):
    def interval(rng):
        words, rates = speakers(rng, 12)
        worse = rates * rng.gamma(30, 1.2 / 30, 12)  # By a fifth, but not for everyone alike.
        new = cells(rng, words, worse, seeds, 0.1 * (seeds > 1), system="new")
        results = Results(new + cells(rng, words, rates, system="old"))
        if kind == "ratio":
            return (results.wer(system="new") / results.wer(system="old")).interval
        return results.gap({"system": "new"}, {"system": "old"}).interval

    assert_covers(interval, truth, most=0.995 if seeds == 1 else 1)


def test_a_ratio_of_times():
    def interval(rng):
        times = {("old", 0): 4.0} | {("new", n): 2 * rng.lognormal(0, 0.2) for n in range(3)}
        found = [
            Finished({"system": s, "seed": n, "fold": 0}, Outcome(measures={"seconds": t}), 0)
            for (s, n), t in times.items()
        ]
        return Results(found).ratio("seconds", {"system": "new"}, {"system": "old"}).interval

    assert_covers(interval, 0.5, most=0.98)


def test_the_speech_that_a_rival_needs():
    def interval(rng):
        words, rates = speakers(rng, 30)
        curve = [Results(cells(rng, words, rates * times)).wer() for times in (2, 1.2, 0.8, 0.6)]
        target = Results(cells(rng, words, rates)).wer()
        return minutes_needed(target, [1, 4, 16, 64], curve).interval

    assert_covers(interval, 8)


@pytest.mark.parametrize(("count", "rate"), [(10, 0.15), (4, 0.15), (10, 0.005), (1, 0.15)])
def test_the_interval_that_run_prints(count, rate):
    def interval(rng):
        rates = speakers(rng, count, rate)[1] if count > 1 else np.array([rate])
        who = np.repeat(range(count), rng.integers(8, 20, count))
        words = rng.integers(1, 12, len(who))
        errors = rng.poisson(words * rates[who])
        result = types.SimpleNamespace(utterance_errors=errors, utterance_words=words)
        return summary.wer_interval(result, [types.SimpleNamespace(speaker=f"s{i}") for i in who])

    assert_covers(interval, 100 * rate)
