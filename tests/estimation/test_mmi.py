import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special

from sdcjax import InputError, Mixtures, SubspaceMixtures, backend, state_log_likelihoods
from sdcjax.estimation.gradients import descent, mmi, perturbation

LABELS = [np.array([0, 0, 1, 2, 2, 0]), np.array([], int), np.array([2, 1, 1, 2, 0])]
BIGRAM = np.array([[0, 1 / 2, 1 / 2], [0, 0, 1], [2 / 3, 1 / 3, 0]])
VISITS = np.array([3, 2, 3]) / 8


@pytest.fixture(params=["native", "jax"])
def either_path(request):
    with backend(request.param):
        yield


def mixtures(rng, states, components, width):
    log_weights = np.log(rng.dirichlet(np.ones(components), states))
    log_weights[0, 1:] = -np.inf
    shape = states, components, width
    fields = log_weights, rng.normal(0, 0.3, shape), rng.uniform(0.7, 1.4, shape)
    return Mixtures(*map(jnp.float32, fields))


def test_the_objective_and_its_gradient_match_an_enumeration_of_paths(either_path):
    rng, leak, scale, boost, weight = np.random.default_rng(0), 0.1, 0.4, 0.2, 0.3
    scores, states = np.float32(rng.normal(size=(2, 4, 4))), np.array([[0, 0, 1, 2], [2, 1, 1, 2]])
    scores[..., 3] += 500  # The alignment never visits this state, so it does not compete.
    steps = (1 - leak) * (BIGRAM + np.eye(3)) / 2 + leak * VISITS
    paths = np.array(list(itertools.product(range(3), repeat=4)))
    priors = np.log(VISITS[paths[:, 0]] * steps[paths[:, :-1], paths[:, 1:]].prod(axis=1))
    expected, slopes = 0, (1 + weight) * np.eye(4)[states]
    for chunk, truth, slope in zip(scale * np.float64(scores), states, slopes, strict=True):
        each = priors + chunk[range(4), paths].sum(axis=1) + boost * (paths != truth).sum(axis=1)
        expected += (1 + weight) * chunk[range(4), truth].sum() - scipy.special.logsumexp(each)
        slope -= np.tensordot(scipy.special.softmax(each), np.eye(4)[paths], 1)

    bigram = mmi.state_bigram(LABELS, 4, leak)
    objective = jax.value_and_grad(mmi.mmi_objective)
    value, gradient = objective(jnp.asarray(scores), states, bigram, scale, boost, weight)
    assert value == pytest.approx(expected / 8, abs=1e-5)
    np.testing.assert_allclose(gradient, scale * slopes / 8, atol=1e-6)


def test_the_frame_objective_is_bayes_rule_on_the_labelled_frames():
    scores, states = np.random.default_rng(0).normal(size=(1, 4, 3)), np.array([[2, -1, 0, 1]])
    joint = np.exp(scores[0]) * VISITS
    expected = np.log(joint[[0, 2, 3], [2, 0, 1]] / joint[[0, 2, 3]].sum(axis=1)).mean()
    found = mmi.frame_objective(jnp.asarray(scores), states, np.log(VISITS))
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("tolerance", [1, 2, 7])
def test_the_numerator_sums_every_path_that_keeps_near_the_alignment(tolerance):
    states = np.array([[0, 0, 1, 2, 2, 0], [2, 2, 2, 1, 1, 1], [0, 0, -1, -1, 1, 2]])
    scores = np.float32(np.random.default_rng(0).normal(size=(3, 6, 3)))
    expected = 0
    for chunk, truth in zip(np.float64(scores), states, strict=True):
        visits = np.cumsum(np.diff(truth, prepend=truth[0]) != 0)
        named = truth[np.searchsorted(visits, range(visits[-1] + 1))]
        near = [set(visits[max(t - tolerance, 0) : t + tolerance + 1]) for t in range(6)]
        paths = [named[list(p)] for p in itertools.product(*near) if set(np.diff(p)) <= {0, 1}]
        totals = [chunk[range(6), p] @ (p >= 0) for p in paths if ((p < 0) == (truth < 0)).all()]
        expected += scipy.special.logsumexp(totals) - chunk[range(6), truth] @ (truth >= 0)

    def objective(tolerance):
        return mmi.mmi_objective(scores, states, mmi.state_bigram(LABELS, 3), 1, 0, 0, tolerance)

    assert objective(tolerance) - objective(0) == pytest.approx(expected / 16, abs=1e-5)


@pytest.mark.parametrize(("chunks", "frames", "states"), [(1, 1, 1), (19, 30, 37), (16, 5, 32)])
def test_the_kernel_equals_the_definition_on_scores_far_apart(chunks, frames, states):
    rng = np.random.default_rng(1)
    bigram = mmi.state_bigram([rng.integers(states, size=3 * states)], states)
    scores = jnp.float32(rng.normal(-300, 40, (chunks, frames, states)))

    def both():
        totals, pull = jax.vjp(lambda scores: mmi.log_totals(scores, bigram), scores)
        return totals, pull(jnp.ones_like(totals))[0]

    totals, posteriors = both()
    with backend("jax"):
        plain = both()
    np.testing.assert_allclose(totals, plain[0], rtol=1e-5)
    np.testing.assert_allclose(posteriors, plain[1], atol=1e-4)
    np.testing.assert_allclose(posteriors.sum(axis=-1), 1, atol=1e-4)


def test_nan_stays_in_its_chunk(either_path):
    scores = jnp.zeros((2, 3, 3), jnp.float32).at[1, 1, 2].set(np.nan)
    totals = mmi.log_totals(scores, mmi.state_bigram(LABELS, 3))
    np.testing.assert_allclose(totals, [0, np.nan], atol=1e-4)


def gradients(score, emissions, features, weights):
    total = lambda *arguments: jnp.sum(weights * score(*arguments))  # noqa: E731
    gaussians, frames = jax.grad(total, (0, 1), allow_int=True)(emissions, features)
    return [*gaussians[:3], frames]


@pytest.mark.parametrize("shape", [(5, 3, 39), (17, 1, 1), (33, 2, 16), "tied"])
def test_without_pruning_the_gradient_is_exact(shape):
    rng = np.random.default_rng(2)
    emissions = mixtures(rng, *((6, 4, 3) if shape == "tied" else shape))
    if shape == "tied":
        structure = jnp.int32(rng.integers(4, size=(6, 4, 2))), jnp.int32([0, 1, 0])
        emissions = SubspaceMixtures(emissions[0], emissions[1][1], emissions[2][1], *structure)
    features = jnp.float32(rng.normal(size=(2, 19, emissions.means.shape[-1])))
    weights = jnp.float32(rng.normal(size=(2, 19, len(emissions.log_weights))))
    weights = weights.at[..., 3].set(0)
    exact = gradients(state_log_likelihoods, emissions, features, weights)
    found = gradients(lambda *x: mmi.pruned_log_likelihoods(*x, 0), emissions, features, weights)
    for each, other in zip(found, exact, strict=True):
        np.testing.assert_allclose(each, other, atol=1e-3)


def test_pruning_carries_small_weights_on_and_does_not_drop_them():
    rng = np.random.default_rng(3)
    emissions, features = mixtures(rng, 4, 2, 3), jnp.float32(rng.normal(2, 1, (4000, 3)))
    weights = jnp.float32(rng.uniform(0, 0.01, (4000, 4))).at[0, 0].set(1)
    exact = gradients(state_log_likelihoods, emissions, features, weights)
    found = gradients(mmi.pruned_log_likelihoods, emissions, features, weights)
    np.testing.assert_allclose(found[0].sum(axis=1), weights.sum(axis=0), atol=0.021)
    assert np.linalg.norm(found[1] - exact[1]) < 0.05 * np.linalg.norm(exact[1])


def test_a_chunk_is_perturbed_as_a_whole_by_the_stated_amount():
    directions = jnp.float32([[[0, 0, 3], [0, 0, 0]], [[0, 0, 0], [0.5, 0, 0]]])
    features = np.float32(np.broadcast_to([[1, 5], [2, 5]], (4000, 2, 2)))
    change = perturbation.perturb(jax.random.key(0), features, directions) - features
    np.testing.assert_allclose(change[:, 1], change[:, 0] * np.float32([[1, 2]]), atol=1e-5)
    np.testing.assert_allclose(change[:, 0].std(axis=0), [3, 0.5], rtol=0.05)


def test_descent_raises_the_objective_whatever_the_units_of_the_features():
    rng, optimiser = np.random.default_rng(4), optax.adam(0.03)
    start, states = mixtures(rng, 3, 2, 2), np.tile([0, 0, 1, 1, 2, 2], (8, 2))
    features, bigram = rng.normal(states[..., None], 1, (8, 12, 2)), mmi.state_bigram(states, 3)

    @jax.jit
    def train(start, features):
        def loss(emissions):
            scores = mmi.pruned_log_likelihoods(emissions, features, 0)
            return -mmi.mmi_objective(scores, states, bigram, 0.5)

        step = lambda state, _: descent.descent_step(state, loss, optimiser)  # noqa: E731
        state, losses = jax.lax.scan(step, descent.start_descent(start, optimiser), length=30)
        return descent.descended(state), losses

    plain, losses = train(start, jnp.float32(features))
    scale, offset = np.float32([[[1e3, 1e-3]], [[5e3, -2e-2]]])[:, None]
    moved = start._replace(means=start.means * scale + offset, variances=start.variances * scale**2)
    other, _ = train(moved, jnp.float32(features * scale + offset))
    assert losses[-1] < losses[0] - 0.1
    assert np.isneginf(plain.log_weights[0, 1])
    np.testing.assert_allclose((other.means - offset) / scale, plain.means, atol=2e-3)
    np.testing.assert_allclose(other.variances / scale**2, plain.variances, rtol=2e-3)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="states from 0 to 1"):
        mmi.state_bigram(LABELS, 2)
    with pytest.raises(InputError, match="leak must"):
        mmi.state_bigram(LABELS, 3, leak=0)
    with pytest.raises(InputError, match="3 states"):
        mmi.log_totals(jnp.zeros((1, 2, 4)), mmi.state_bigram(LABELS, 3))
    with pytest.raises(InputError, match=r"states \(2,\) must be"):
        mmi.mmi_objective(jnp.zeros((1, 2, 3)), np.zeros(2, int), mmi.state_bigram(LABELS, 3))
