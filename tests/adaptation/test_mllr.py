import numpy as np
import pytest

from sdcjax.adaptation import STRUCTURES, MllrOptions, estimate_mllr, mllr, regression_classes
from sdcjax.emissions.model import Mixtures, as_mixtures
from sdcjax.errors import InputError

UNREGULARISED = MllrOptions(prior=False)
MATRIX = np.eye(6) + 0.2 * np.random.default_rng(2).normal(size=(6, 6))
BIAS = np.arange(6) - 2.0


def affine(means):
    return np.asarray(means) @ MATRIX.T + BIAS


@pytest.mark.parametrize("kind", ["cdhmm", "sdchmm"])
def test_recovers_a_known_affine_shift(kind, request, stats_of):
    model = request.getfixturevalue(kind)
    stats = stats_of(model, affine, 1e7)
    transforms, info = estimate_mllr(model.emissions, stats)
    np.testing.assert_allclose(transforms[0], np.column_stack([MATRIX, BIAS]), atol=2e-3)
    assert STRUCTURES[info.structure[0]] == "full"
    adapted, _ = mllr(model, stats)
    assert isinstance(adapted.emissions, Mixtures)
    expected = affine(as_mixtures(model.emissions).means)
    np.testing.assert_allclose(adapted.emissions.means, expected, atol=1e-2)


def test_agrees_with_weighted_least_squares_and_reports_its_gain(cdhmm, stats_of):
    _, means, variances = cdhmm.emissions
    noisy = affine(means) + np.random.default_rng(3).normal(size=means.shape)
    stats = stats_of(cdhmm, lambda _: noisy, 1e4)
    adapted, info = mllr(cdhmm, stats, options=UNREGULARISED)
    weights = stats.occupancy[..., None] / variances
    design = np.column_stack([means.reshape(-1, 6), np.ones(80)])
    for d in range(6):
        root = np.sqrt(weights[..., d].ravel())
        row = np.linalg.lstsq(design * root[:, None], noisy[..., d].ravel() * root)[0]
        np.testing.assert_allclose(adapted.emissions.means[..., d].ravel(), design @ row, atol=1e-3)
    before, after = (np.sum(weights * (noisy - m) ** 2) for m in (means, adapted.emissions.means))
    np.testing.assert_allclose(info.gain[0], (before - after) / 2 / 1e4, rtol=1e-3)


@pytest.mark.parametrize(
    ("frames", "structure"),
    [(0, "identity"), (5, "bias"), (50, "diagonal"), (500, "block"), (5000, "full")],
)
def test_the_structure_grows_with_the_data(cdhmm, stats_of, frames, structure):
    options = MllrOptions(min_frames=(1.0, 10.0, 100.0, 1000.0))
    transforms, info = estimate_mllr(
        cdhmm.emissions, stats_of(cdhmm, affine, frames), options=options
    )
    assert STRUCTURES[info.structure[0]] == structure
    changed = np.count_nonzero(transforms[0] - np.eye(6, 7))
    assert changed == {"identity": 0, "bias": 6, "diagonal": 12, "block": 18, "full": 42}[structure]


def test_many_frames_of_few_gaussians_fall_back(cdhmm, stats_of):
    stats = stats_of(cdhmm, affine, 1e6)
    only = np.arange(20)[None] == 0  # Two Gaussians fix a line, but not a block.
    transforms, info = estimate_mllr(cdhmm.emissions, stats, only, UNREGULARISED)
    assert STRUCTURES[info.structure[0]] in ("bias", "diagonal")
    assert np.isfinite(transforms).all()


def test_one_words_frames_move_the_model_only_a_little(cdhmm, stats_of):
    adapted, _ = mllr(cdhmm, stats_of(cdhmm, lambda means: means + 1, 60))
    shift = adapted.emissions.means - cdhmm.emissions.means
    assert 0 < shift.min() <= shift.max() < 0.1


def test_classes_move_apart_and_a_state_of_no_class_stays(cdhmm, stats_of):
    shift = np.repeat([2.0, -1.0, 5.0], [8, 8, 4])[:, None, None]
    classes = np.arange(20) // 8 == np.arange(2)[:, None]
    stats = stats_of(cdhmm, lambda means: means + shift, 1e7)
    means = mllr(cdhmm, stats, classes=classes)[0].emissions.means
    np.testing.assert_allclose(means[:16], (cdhmm.emissions.means + shift)[:16], atol=1e-2)
    np.testing.assert_array_equal(means[16:], cdhmm.emissions.means[16:])


def test_without_its_prior_one_word_moves_the_model_all_the_way(cdhmm, stats_of):
    adapted, _ = mllr(cdhmm, stats_of(cdhmm, lambda means: means + 1, 60), options=UNREGULARISED)
    np.testing.assert_allclose(adapted.emissions.means, cdhmm.emissions.means + 1, atol=1e-4)


def test_classes_grow_with_the_data_and_follow_what_one_transform_cannot(cdhmm, stats_of):
    side = np.where(np.arange(20) % 2, 1, -1)[:, None, None]
    apart = np.float32(cdhmm.emissions.means + 20 * side)
    model = cdhmm._replace(emissions=cdhmm.emissions._replace(means=apart))
    wanted = apart + 0.3 * side * cdhmm.emissions.means
    for frames, count in (1500, 1), (3000, 2), (1e6, 8):
        classes = regression_classes(model.emissions, stats_of(model, affine, frames), 8)
        assert np.any(classes, axis=1).sum() == count and np.all(np.sum(classes, axis=0) == 1)
    stats = stats_of(model, lambda _: wanted, 3000)
    classes = regression_classes(model.emissions, stats, 8)
    one, two = (mllr(model, stats, "full", c, UNREGULARISED)[0] for c in (None, classes))
    np.testing.assert_allclose(two.emissions.means, wanted, atol=1e-2)
    assert np.abs(one.emissions.means - wanted).max() > 1


@pytest.mark.parametrize("form", ["full", "codeword"])
@pytest.mark.parametrize(("prior", "share"), [(False, 1), (True, 0.8)])
def test_variances_scale_as_the_frames_spread(sdchmm, stats_of, form, prior, share):
    old, factors = sdchmm.emissions, np.float32([0.25, 0.5, 1, 2, 3, 4])
    wider = sdchmm._replace(emissions=old._replace(variances=old.variances * factors))
    options = MllrOptions(variances=True, variance_prior=250.0, prior=prior)
    new = mllr(sdchmm, stats_of(wider, lambda means: means, 1000), form, options=options)[0]
    expected = as_mixtures(old).variances * (1 + share * (factors - 1))[None, None]
    np.testing.assert_allclose(as_mixtures(new.emissions).variances, expected, rtol=1e-3)


def test_codeword_recovers_each_streams_transform_and_keeps_the_links(sdchmm, stats_of):
    old = sdchmm.emissions
    matrix = MATRIX * (old.stream_of[:, None] == old.stream_of)
    stats = stats_of(sdchmm, lambda means: means @ matrix.T + BIAS, 1e7)
    new = mllr(sdchmm, stats, "codeword")[0].emissions
    np.testing.assert_allclose(new.means, old.means @ matrix.T + BIAS, atol=1e-2)
    assert np.asarray(new.links).tobytes() == old.links.tobytes()


def test_codeword_never_mixes_streams(sdchmm, stats_of):
    old = sdchmm.emissions
    transforms, _ = estimate_mllr(old, stats_of(sdchmm, affine, 1e5), stream_of=old.stream_of)
    assert not np.any(transforms[0, :, :-1][old.stream_of[:, None] != old.stream_of])


def test_link_finds_the_nearest_prototypes_and_keeps_the_codebooks(sdchmm, stats_of):
    stats, old = stats_of(sdchmm, affine, 1e5), sdchmm.emissions
    new = mllr(sdchmm, stats, "link")[0].emissions
    assert np.asarray(new.means).tobytes() == old.means.tobytes()
    assert np.asarray(new.variances).tobytes() == old.variances.tobytes()
    _, means, variances = (np.asarray(x)[1:, :, None] for x in mllr(sdchmm, stats)[0].emissions)
    costs = (variances + (means - old.means) ** 2) / old.variances + np.log(old.variances)
    nearest = (costs @ np.eye(3)[old.stream_of]).argmin(axis=2)
    np.testing.assert_array_equal(new.links[1:], nearest)
    assert np.any(new.links != old.links)


@pytest.mark.parametrize("form", ["full", "codeword", "link"])
def test_no_data_changes_nothing(sdchmm, stats_of, form):
    adapted, _ = mllr(sdchmm, stats_of(sdchmm, affine, 0), form)
    for new, old in zip(as_mixtures(adapted.emissions), as_mixtures(sdchmm.emissions), strict=True):
        np.testing.assert_array_equal(new, old)


def test_mistakes_are_named(cdhmm, stats_of):
    stats = stats_of(cdhmm, affine, 10)
    with pytest.raises(InputError, match="needs an SDCHMM"):
        mllr(cdhmm, stats, "link")
    with pytest.raises(InputError, match="unknown form"):
        mllr(cdhmm, stats, "links")
    with pytest.raises(InputError, match="classes has shape"):
        mllr(cdhmm, stats, classes=np.ones(20, bool))
    with pytest.raises(InputError, match="stats has"):
        mllr(cdhmm, stats._replace(first=stats.first[1:]))
