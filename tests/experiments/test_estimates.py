import numpy as np
import pytest
from scipy import stats

from experiments.common import Estimate, Outcome, Results, Verdict, all_of
from experiments.common.reporting.estimates import error_rate
from experiments.common.running.cells import Finished
from experiments.data_requirement import minutes_needed, wer_at
from experiments.sweep import front
from experiments.variability import spline

RNG = np.random.default_rng(0)
IDS = [f"u{i}" for i in range(300)]
WORDS = RNG.integers(3, 12, 300)
ERRORS = RNG.binomial(WORDS, RNG.beta(1, 4, 300))


def rate(errors, order=slice(None)):
    return error_rate(np.array(IDS)[order], [0] * 300, errors[order], WORDS[order])


def exactly(*values):
    return [Estimate.over([value]) for value in values]


def test_the_interval_agrees_with_scipy():
    theirs = stats.bootstrap(
        (ERRORS, WORDS),
        lambda e, w, axis: 100 * e.sum(axis) / w.sum(axis),
        paired=True,
        method="percentile",
        random_state=0,
    )
    ours = rate(ERRORS)
    assert ours.value == pytest.approx(100 * ERRORS.sum() / WORDS.sum())
    assert (ours.low, ours.high) == pytest.approx(theirs.confidence_interval, abs=0.25)


def test_comparisons_are_paired_by_speaker_in_any_order():
    worse = ERRORS + (np.arange(300) < 15)
    a, b = rate(worse, RNG.permutation(300)), rate(ERRORS)
    assert a.low < b.value  # Unpaired, they cannot be told apart.
    assert (a - b).above(0) == Verdict.HOLDS
    assert (a - b).value == pytest.approx(1500 / WORDS.sum())


def test_seeds_that_disagree_widen_the_interval_and_seeds_that_agree_do_not_narrow_it():
    def width(*runs):
        seeds = np.repeat(range(len(runs)), 300)
        pooled = error_rate(IDS * len(runs), seeds, np.concatenate(runs), np.tile(WORDS, len(runs)))
        return pooled.high - pooled.low

    assert width(ERRORS, ERRORS, ERRORS) == pytest.approx(width(ERRORS))
    assert width(ERRORS, ERRORS + 1, ERRORS + 2) > 3 * width(ERRORS)


def test_verdicts_follow_the_interval():
    estimate = Estimate(2.0, np.linspace(1, 3, 2000))
    holds, fails, close, _ = Verdict
    assert [estimate.at_most(x) for x in (0, 2, 4)] == [fails, close, holds]
    assert [estimate.above(x) for x in (0, 2, 4)] == [holds, close, fails]
    tie = Estimate.over([0.0, 0.0])
    assert (tie.below(0), tie.at_most(0)) == (close, holds)
    assert [all_of(v) for v in ([holds], [holds, close], [close, fails])] == [holds, close, fails]
    assert f"{estimate - 2:+}" == "+0.0 (-1.0 to +1.0)"


def finished(errors, system="", **settings):
    outcome = Outcome(IDS, errors, WORDS, {"seconds": errors.sum()}, system=system)
    return Finished({"fold": 0, "seed": 0, **settings}, outcome, 0)


def test_a_system_is_not_compared_with_itself_but_equal_errors_are_no_proof_of_sameness():
    systems = {"a": "x", "same": "x", "alike": "y"}
    results = Results([finished(ERRORS, system, name=name) for name, system in systems.items()])
    a, same, alike = (results.wer(name=name) for name in systems)
    assert (a - same).at_most(1) == (a / same).below(1) == Verdict.NOT_RUN
    assert Estimate.mean([a - same, a - same]).below(0) == Verdict.NOT_RUN
    assert results.ratio("seconds", {"name": "a"}, {"name": "same"}).below(1) == Verdict.NOT_RUN
    assert (a - alike).at_most(1) == Verdict.HOLDS


def test_a_gap_pairs_only_systems_that_differ_in_the_named_setting():
    old = [finished(ERRORS + n, kind="old", size=n) for n in (1, 2, 50)]
    results = Results(old + [finished(ERRORS + 2 * n, kind="new", size=n) for n in (1, 2)])
    pair = {"kind": "new"}, {"kind": "old"}
    assert results.gap(*pair).value == pytest.approx(100 * 1.5 * 300 / WORDS.sum())
    totals = 2 * ERRORS.sum() + 300 * np.array([6, 3])
    assert results.ratio("seconds", *pair).value == pytest.approx(totals[0] / totals[1])
    assert results.gap({"kind": "other"}, {"kind": "old"}) is None


@pytest.mark.parametrize(("level", "minutes"), [(90, 1), (30, 2), (20, 4), (15, 32), (5, 64)])
def test_the_speech_needed_is_read_off_the_curve(level, minutes):
    needed = minutes_needed(*exactly(level), [1, 4, 16, 64], exactly(40, 20, 22, 10))
    assert needed.value == pytest.approx(minutes)


def test_a_curve_is_interpolated_in_the_logarithm():
    assert wer_at(2, [1, 4, 16], exactly(40, 20, 10)).value == pytest.approx(30)


def test_the_front_holds_exactly_the_systems_that_none_beats():
    points = np.random.default_rng(1).uniform(size=(40, 2))
    unbeaten = {i for i, point in enumerate(points) if not (points < point).all(axis=1).any()}
    assert set(front(*points.T.tolist())) == unbeaten


def test_the_spline_finds_a_trend_in_noise_with_repeated_durations():
    seconds = np.tile(np.geomspace(10, 60, 30), 2)
    x, y = spline(seconds, 30 - 4 * np.log(seconds) + np.random.default_rng(2).normal(0, 0.5, 60))
    np.testing.assert_allclose(y, 30 - 4 * np.log(x), atol=0.4)


def test_one_measurement_has_no_interval_and_no_verdict():
    ratio = Estimate.over([0.58]) * 1
    assert f"{ratio:.2f}" == "0.58 (measured once)" and ratio.below(1) == "too close to call"


def test_the_share_that_is_right_mirrors_the_error_rate():
    errors = Estimate(
        1.0, np.random.default_rng(0).normal(1, 1, len(Estimate.over([1]).draws)), 100
    )
    right = errors.complement()
    assert (right.low, right.high) == (100 - errors.high, 100 - errors.low) and right.high <= 100
