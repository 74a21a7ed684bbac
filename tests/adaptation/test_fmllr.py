import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

from sdcjax import InputError, Mixtures
from sdcjax.adaptation.fmllr import fmllr, fmllr_prior, fmllr_stats

TRUTH = np.array([[1.2, 0.3, 0, 0.5], [-0.2, 0.8, 0.1, -1], [0, 0.2, 1.1, 0.3]])


def speaker(frames):
    """A model, and its own frames as `TRUTH` would have to correct them."""
    rng = np.random.default_rng(0)
    means, variances = 2 * rng.normal(size=(5, 2, 3)), rng.uniform(0.3, 1.5, (5, 2, 3))
    model = Mixtures(np.log(np.full((5, 2), 0.5)), means, variances)
    index = rng.integers(5, size=frames), rng.integers(2, size=frames)
    clean = rng.normal(means[index], np.sqrt(variances[index]))
    return model, np.linalg.solve(TRUTH[:, :3], (clean - TRUTH[:, 3]).T).T, index[0]


def test_em_reaches_the_optimum_that_a_general_optimiser_finds():
    model, x, states = speaker(700)

    def cost(flat):
        transform = flat.reshape(3, 4)
        y = (x @ transform[:, :3].T + transform[:, 3])[:, None]
        each = scipy.stats.norm.logpdf(y, model.means[states], np.sqrt(model.variances[states]))
        fit = scipy.special.logsumexp(each.sum(axis=-1), axis=1).mean()
        return -fit - np.linalg.slogdet(transform[:, :3])[1]

    transform, costs = None, []
    for _ in range(25):
        transform = fmllr(fmllr_stats(model, x, states, transform=transform), transform)
        costs.append(cost(transform))
    assert np.all(np.diff(costs) < 1e-6)
    np.testing.assert_allclose(
        transform.ravel(), scipy.optimize.minimize(cost, TRUTH.ravel()).x, atol=2e-3
    )
    np.testing.assert_allclose(transform, TRUTH, atol=0.12)


def test_the_prior_alone_gives_the_identity_and_rescues_one_frame():
    model, x, states = speaker(1)
    prior, stats = fmllr_prior(model, 100.0), fmllr_stats(model, x, states)
    np.testing.assert_allclose(fmllr(prior, TRUTH, sweeps=200), np.eye(3, 4), atol=1e-4)
    np.testing.assert_allclose(fmllr(prior + stats), np.eye(3, 4), atol=0.1)
    with pytest.raises(InputError, match="too few"):
        fmllr(stats)


def test_weights_count_frames():
    model, x, states = speaker(30)
    weighted = fmllr_stats(model, x, states, np.repeat([2.0, 0], 15))
    half = fmllr_stats(model, x[:15], states[:15])
    for one, other in zip(weighted, half + half, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-3)


def test_bad_input():
    model, x, states = speaker(4)
    with pytest.raises(InputError, match="frames, 3"):
        fmllr_stats(model, x[:, :2], states)
    with pytest.raises(InputError, match="0 to 4"):
        fmllr_stats(model, x, states + 5)
