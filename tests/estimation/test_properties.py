"""What holds on any graph, in any units and with any padding."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdcjax
from sdcjax import SequenceModel
from sdcjax.estimation import expectations, shared_batch
from tests.estimation import oracles
from tests.estimation.oracles import assert_close, random_model, random_sequences

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
generators = st.integers(0, 2**32).map(np.random.default_rng)
STEP = jax.jit(sdcjax.fit_step)


def padded(sequences, filler=0.0):
    features = np.full((len(sequences), 24, oracles.FEATURES), filler, np.float32)
    for row, x in zip(features, sequences, strict=True):
        row[: len(x)] = x
    return features, np.array([len(x) for x in sequences], np.int32)


def best_scores(*arguments):
    """Paths may tie, where nodes share a state."""
    return sdcjax.best_paths(*arguments)[0]


@quick
@given(generators, st.booleans())
@pytest.mark.slow
def test_em_never_lowers_the_true_likelihood_and_reports_it(rng, tied):
    model, sequences = random_model(rng, tied), random_sequences(rng)
    before = oracles.true_likelihood(model, sequences)
    for _ in range(4):
        model, info = STEP(model, *padded(sequences))
        after = oracles.true_likelihood(model, sequences)
        np.testing.assert_allclose(info.log_likelihood * info.frames, before, rtol=1e-4)
        assert after > before - 1e-2
        before = after


@quick
@given(generators, st.booleans())
@pytest.mark.slow
def test_the_native_pass_equals_the_scan(rng, tied):
    model = random_model(rng, tied)
    batch = shared_batch(model, *padded(random_sequences(rng)))
    assert_close(expectations(model.hmm, batch, 120.0), expectations(model.hmm, batch))
    assert_close(best_scores(model.hmm, batch, 120.0), best_scores(model.hmm, batch))


@quick
@given(generators, st.sampled_from([np.nan, np.inf, 1e30, -7.0]))
@pytest.mark.slow
def test_padding_changes_nothing(rng, filler):
    model = random_model(rng)
    sequences = random_sequences(rng, [*rng.integers(2, 24, size=4), 0])
    clean, dirty = (shared_batch(model, *padded(sequences, x)) for x in (0.0, filler))
    gradient = jax.grad(sdcjax.log_likelihood)
    for function in sdcjax.e_step, gradient, lambda *given: sdcjax.e_step(*given, beam=120.0):
        assert_close(function(model.hmm, dirty), function(model.hmm, clean), 1e-6, 1e-6)
    expected = oracles.true_likelihood(model, sequences[:-1])
    np.testing.assert_allclose(sdcjax.log_likelihood(model.hmm, dirty), expected, rtol=1e-5)


@quick
@given(generators)
def test_an_sdchmm_equals_its_expansion(rng):
    model = random_model(rng, tied=True)
    batch, full = shared_batch(model, *padded(random_sequences(rng))), sdcjax.expand(model.hmm)
    for function in sdcjax.log_likelihoods, sdcjax.e_step, best_scores:
        assert_close(function(model.hmm, batch), function(full, batch))


@quick
@given(generators, st.booleans())
@pytest.mark.slow
def test_a_step_does_not_depend_on_the_units_or_the_offset(rng, tied):
    model, sequences = random_model(rng, tied), random_sequences(rng)
    scale = rng.choice([-1, 1], oracles.FEATURES) * 10 ** rng.uniform(-8, 8, oracles.FEATURES)
    offset = scale * rng.uniform(-2000, 2000, oracles.FEATURES)
    moved = [np.float32(scale * x + offset) for x in sequences]
    expected = STEP(model, *padded(sequences))[0]
    start = oracles.in_units(model, scale, offset)
    for found in STEP(start, *padded(moved))[0], sdcjax.fit(start, moved, steps=1)[0]:
        back = oracles.in_units(SequenceModel(*found), 1 / scale, -offset / scale)
        assert_close(back.hmm, expected.hmm, 1e-2, 1e-2)
        assert_close(np.exp(back.graph.jump), np.exp(expected.graph.jump), 1e-2, 1e-2)
