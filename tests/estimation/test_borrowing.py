"""The priors of direct training, on a stream whose prototypes lie along a line."""

import numpy as np
import pytest

from sdcjax import SubspaceMixtures
from sdcjax.estimation.direct import borrowing

SHAPE = borrowing.Borrowing(explained=0.8, power=3, frames_an_observation=4)
TRUTH = np.random.default_rng(0).permutation(np.linspace(-2, 2, 24))


def neighbours(components):
    """Each state's components are linked to prototypes near its own place."""
    rng = np.random.default_rng(1)
    means = rng.normal(rng.uniform(-2, 2, (200, 1)), 0.5, (200, components))
    links = abs(means[..., None] - TRUTH).argmin(axis=-1)[..., None]
    unread = np.full((24, 1), np.nan)
    emissions = SubspaceMixtures(np.zeros(means.shape), unread, unread, links, np.zeros(1, int))
    return borrowing.neighbours(emissions, SHAPE)


def test_the_links_alone_place_the_prototypes():
    assert abs(np.corrcoef(neighbours(8).places[0, :, -1], TRUTH)[0, 1]) > 0.95


@pytest.mark.parametrize("components", [1, 8])
def test_the_means_are_those_of_a_gaussian_process_spread_out_again(components):
    rng, near = np.random.default_rng(2), neighbours(components)
    counts, variances = rng.uniform(0.5, 9, 24), rng.uniform(0.5, 2, 24)
    seen = rng.normal(TRUTH, np.sqrt(variances / counts))
    centre, between = np.average(seen, weights=counts), np.cov(seen, aweights=counts, ddof=0)
    shared = 0.8 * (components > 1)
    places = np.array(near.places[0], float)
    prior = between * (shared * places @ places.T + (1 - shared) * np.eye(24))
    gain = prior @ np.linalg.inv(prior + np.diag(variances / counts))
    uncertain = 4 * np.diag(prior - gain @ prior)
    spread = np.sqrt(1 + np.average(uncertain, weights=counts) / between)
    found = borrowing.smoothed_means(near, *(x[:, None] for x in (counts, seen, variances)), SHAPE)
    expected = centre + spread * gain @ (seen - centre), uncertain
    np.testing.assert_allclose(np.squeeze(found), expected, atol=1e-4)


def test_a_prototype_without_frames_takes_after_its_neighbours():
    near, unseen = neighbours(8), np.isin(np.arange(24), np.argsort(TRUTH)[[3, 20]])[:, None]
    counts, variances = np.where(unseen, 0, 500.0), np.exp(TRUTH[:, None] / 2)
    usual = borrowing.usual_variances(near, counts, np.where(unseen, 99, variances))
    means, _ = borrowing.smoothed_means(
        near, counts, np.where(unseen, 99, TRUTH[:, None]), usual, SHAPE
    )
    np.testing.assert_allclose(usual[unseen], variances[unseen], rtol=0.25)
    np.testing.assert_allclose(means[:, 0], TRUTH, atol=0.3)
