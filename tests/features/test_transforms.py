import numpy as np
import pytest

from sdcjax import InputError
from sdcjax.features import transforms


def clouds(seed=0, classes=6, width=4, frames=3000, skew=0.4):
    """Classes that are diagonal in a hidden basis, and that basis."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=classes * frames)
    scales, centres = rng.uniform(0.2, 3, (classes, width)), rng.normal(size=(classes, width))
    mixing = np.eye(width) + skew * rng.normal(size=(width, width))
    hidden = centres[labels] + scales[labels] * rng.normal(size=(len(labels), width))
    return hidden @ mixing.T + 5, labels, mixing


def test_moments_follow_a_transform_and_ignore_batching():
    x, labels, _ = clouds(frames=20)
    transform = np.random.default_rng(1).normal(size=(3, 5))
    parts = [(x[:50], labels[:50]), (x[:0], labels[:0]), (x[50:], labels[50:])]
    moved = transforms.class_moments(parts, 7).transformed(transform)
    y = x @ transform[:, :-1].T + transform[:, -1]
    for label in range(7):
        own = y[labels == label]
        assert moved.counts[label] == len(own)
        np.testing.assert_allclose(moved.first[label], own.sum(axis=0), atol=1e-8)
        np.testing.assert_allclose(moved.second[label], own.T @ own, atol=1e-8)


def test_lda_finds_fishers_direction_and_whitens_classes():
    x, labels, _ = clouds(classes=2)
    residuals = x - np.array([x[labels == c].mean(axis=0) for c in (0, 1)])[labels]
    within = residuals.T @ residuals / len(x)
    fisher = np.linalg.solve(within, x[labels == 0].mean(axis=0) - x[labels == 1].mean(axis=0))
    transform = transforms.lda(transforms.class_moments([(x, labels)], 2), 3)
    matrix = transform[:, :-1]
    cosine = matrix[0] @ fisher / np.linalg.norm(matrix[0]) / np.linalg.norm(fisher)
    assert abs(cosine) == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(matrix @ within @ matrix.T, np.eye(3), atol=1e-3)
    np.testing.assert_allclose(transforms.apply_affine(transform, x).mean(axis=0), 0, atol=1e-4)


@pytest.mark.parametrize(("width", "skew"), [(4, 0.4), (8, 5.0)])
def test_mllt_recovers_the_hidden_basis_and_never_loses_likelihood(width, skew):
    x, labels, mixing = clouds(classes=12, width=width, skew=skew)
    moments = transforms.class_moments([(x, labels)], 12)

    def fit(iterations):
        matrix = transforms.mllt(moments, iterations)[:, :-1]
        variances = np.array([(x[labels == c] @ matrix.T).var(axis=0) for c in range(12)])
        return np.linalg.slogdet(matrix)[1] - 0.5 * np.log(variances[labels]).sum(axis=1).mean()

    assert np.all(np.diff([fit(n) for n in (*range(10), 40)]) > -1e-6)
    undone = np.sort(np.abs(transforms.mllt(moments)[:, :-1] @ mixing), axis=1)
    assert np.all(undone[:, -2] < 0.05 * undone[:, -1])


def test_a_constant_feature_does_no_harm():
    x, labels, _ = clouds(frames=50)
    moments = transforms.class_moments([(np.column_stack([x, np.zeros(len(x))]), labels)], 6)
    assert np.isfinite(transforms.mllt(moments.transformed(transforms.lda(moments, 5)))).all()


def test_splice_and_compose():
    x = np.arange(3.0)[:, None]
    assert transforms.splice(x, 1).tolist() == [[0, 0, 1], [0, 1, 2], [1, 2, 2]]
    assert transforms.splice(x[:0], 2).shape == (0, 5)
    both = transforms.compose(np.array([[2.0, 1]]), np.array([[3.0, -1]]))
    assert transforms.apply_affine(both, x).ravel().tolist() == [-1, 5, 11]


def test_bad_input():
    x, labels, _ = clouds(frames=5)
    with pytest.raises(InputError, match="class from 0 to 2"):
        transforms.class_moments([(x, labels)], 3)
    with pytest.raises(InputError, match="no frames"):
        transforms.class_moments([], 3)
    with pytest.raises(InputError, match="1 to 4"):
        transforms.lda(transforms.class_moments([(x, labels)], 6), 5)


@pytest.mark.parametrize(
    ("units", "offset", "dtype"),
    [
        (1, 0, np.int8),
        (1e-06, 0, np.int8),
        (1000.0 ** np.arange(3) / 1000.0, 0, np.float16),
        (1, 100, np.float16),
        (1, 1000000.0, np.float32),
    ],
)
def test_a_transform_is_rounded_only_as_far_as_its_outputs_stay_the_same(units, offset, dtype):
    rng = np.random.default_rng(0)
    classes = rng.integers(5, size=2000)
    frames = rng.normal(rng.normal(size=(5, 3))[classes])
    frames = (frames - frames.mean(axis=0) + offset) * units
    moments = transforms.class_moments([(frames, classes)], 5)
    exact = transforms.lda(moments, 3)
    rounded = transforms.in_whole_numbers(exact, moments)
    assert transforms.narrowest(rounded).dtype == dtype
    before, after = (frames @ each[:, :-1].T + each[:, -1] for each in (exact, rounded))
    assert np.diag(np.corrcoef(before.T, after.T), 3).min() > 0.999
    assert np.all(np.abs(after.mean(axis=0)) < 3 * after.std(axis=0))
