import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import sdcjax
from sdcjax import tying
from sdcjax.emissions.model import HMM, Mixtures, as_mixtures
from sdcjax.errors import InputError
from sdcjax.tying.grids import Bits
from sdcjax.tying.steps import nearest
from tests.tying.problems import SHAPE, STREAMS, problem


def log_likelihoods(stats, means, variances):
    """Of each Gaussian's frames, feature by feature."""
    n, means, variances = stats.occupancy[..., None], np.float64(means), np.float64(variances)
    squares = stats.second - 2 * means * stats.first + n * means**2
    return -(n * np.log(2 * np.pi * variances) + squares / variances) / 2


def objective(model, stats):
    return log_likelihoods(stats, *as_mixtures(model.emissions)[1:]).sum() / stats.frames


def best_links(stats, emissions):
    rows = zip(emissions.means, emissions.variances, strict=True)
    scores = np.array([log_likelihoods(stats, *row) for row in rows])
    return np.stack([scores[..., list(s)].sum(-1).argmax(0) for s in STREAMS], axis=-1)


def groups(links):
    links = np.ravel(links)
    return {frozenset(np.flatnonzero(links == row)) for row in set(links)}


@pytest.mark.parametrize("clustering", tying.CLUSTERINGS)
def test_prototypes_pool_their_members(clustering):
    cdhmm, stats = problem()
    sdchmm, info = tying.convert(cdhmm, stats, STREAMS, 6, clustering)
    emissions = sdchmm.emissions
    assert tying.streams_of(emissions) == STREAMS
    assert emissions.means.shape == (6, 5)
    assert info.used.tolist() == [6, 6, 6]
    np.testing.assert_array_equal(emissions.log_weights, cdhmm.emissions.log_weights)
    means, variances = np.float64(cdhmm.emissions[1:])
    for feature, row in itertools.product(range(5), range(6)):
        linked = np.asarray(emissions.links)[..., int(emissions.stream_of[feature])] == row
        weights, mean = stats.occupancy[linked] + 1, means[linked, feature]
        weights = np.ones_like(weights) if clustering == "unweighted" else weights
        pooled = np.average(mean, weights=weights)
        spread = np.average(variances[linked, feature] + (mean - pooled) ** 2, weights=weights)
        assert emissions.means[row, feature] == pytest.approx(pooled, abs=1e-4)
        assert emissions.variances[row, feature] == pytest.approx(spread, rel=1e-4)


@pytest.mark.parametrize("clustering", tying.CLUSTERINGS)
def test_a_planted_structure_is_found(clustering):
    rng = np.random.default_rng(1)
    links = rng.integers(4, size=(*SHAPE[:2], 3))
    index = links[..., [0, 2, 1, 0, 2]], np.arange(5)
    codebook = np.arange(4.0)[:, None] + rng.uniform(0, 0.3, (4, 5))
    cdhmm, stats = problem(1, codebook[index], rng.uniform(0.05, 0.1, (4, 5))[index])
    sdchmm, info = tying.convert(cdhmm, stats, STREAMS, 4, clustering)
    for k in range(3):
        assert groups(sdchmm.emissions.links[..., k]) == groups(links[..., k])
    assert info.loss == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("clustering", tying.CLUSTERINGS)
def test_one_prototype_for_each_gaussian_loses_nothing(clustering):
    cdhmm, stats = problem()
    sdchmm, _ = tying.convert(cdhmm, stats, STREAMS, 48, clustering)
    np.testing.assert_allclose(as_mixtures(sdchmm.emissions)[1:], cdhmm.emissions[1:], atol=2e-3)


@pytest.mark.parametrize("clustering", tying.CLUSTERINGS)
def test_a_path_gives_what_separate_runs_give(clustering, assert_repeats):
    cdhmm, stats = problem()
    path = tying.convert_path(cdhmm, stats, STREAMS, [16, 1, 10, 11, 10], clustering)
    assert list(path) == [1, 10, 11, 16]
    for size, result in path.items():
        alone = tying.convert(cdhmm, stats, STREAMS, size, clustering)
        assert_repeats(result, alone)


@pytest.mark.parametrize("clustering", tying.CLUSTERINGS)
def test_masked_components_change_nothing(clustering, assert_repeats):
    cdhmm, stats = problem()
    log_weights, means, variances = cdhmm.emissions
    masked = np.arange(48).reshape(12, 4) % 5 == 0
    results = []
    for junk in (0, 1e6):
        emissions = Mixtures(
            np.where(masked, -np.inf, log_weights), means + junk * masked[..., None], variances
        )
        results.append(tying.convert(HMM(emissions, None), stats, STREAMS, 8, clustering))
    assert_repeats(*results)
    sdchmm, info = results[0]
    assert np.isfinite(sdchmm.emissions.means).all()
    assert info.used.tolist() == [8, 8, 8]
    with pytest.raises(InputError, match="39 prototypes from 38 Gaussians"):
        tying.convert(HMM(emissions, None), stats, STREAMS, 39, clustering)


@pytest.mark.parametrize("clustering", tying.CLUSTERINGS)
def test_identical_gaussians_and_no_data_give_a_valid_model(clustering):
    cdhmm, stats = problem(0, np.full(SHAPE, 2.0), np.full(SHAPE, 3.0), np.zeros(SHAPE[:2]))
    sdchmm, _ = tying.convert(cdhmm, stats, STREAMS, 8, clustering)
    np.testing.assert_allclose(as_mixtures(sdchmm.emissions)[1:], cdhmm.emissions[1:], rtol=1e-4)


@pytest.mark.parametrize("clustering", tying.CLUSTERINGS)
def test_each_stream_may_have_its_own_count(clustering):
    sdchmm, info = tying.convert(*problem(), STREAMS, (8, 1, 3), clustering)
    assert sdchmm.emissions.links.max(axis=(0, 1)).tolist() == [7, 0, 2]
    assert info.used.tolist() == [8, 1, 3]
    assert (sdchmm.emissions.variances > 0).all()


@pytest.mark.parametrize(("seed", "growth"), [(0, 0), (1, 0.125), (2, 1)])
def test_mldc_reports_its_objective_and_never_lowers_it(seed, growth):
    cdhmm, stats = problem(seed)
    sdchmm, info = tying.mldc(cdhmm, stats, STREAMS, 20, growth=growth, prior_frames=0)
    assert info.objective == pytest.approx(objective(sdchmm, stats), abs=1e-5)
    assert info.loss == pytest.approx(objective(cdhmm, stats) - info.objective, abs=1e-5)
    assert info.history[-1] == pytest.approx(info.loss, abs=1e-4)
    assert info.stream_loss.sum() == pytest.approx(info.loss)
    assert (np.diff(info.history) <= 1e-6).all()
    np.testing.assert_array_equal(sdchmm.emissions.links, best_links(stats, sdchmm.emissions))


def test_mldc_ties_the_parents_gaussians_or_with_refit_those_of_the_statistics():
    (cdhmm, _), (other, stats) = problem(0), problem(1)
    for refit, expected in ((False, cdhmm), (True, other)):
        sdchmm, _ = tying.mldc(cdhmm, stats, STREAMS, 48, prior_frames=0, refit=refit)
        found = as_mixtures(sdchmm.emissions)
        np.testing.assert_allclose(found[1:], expected.emissions[1:], atol=2e-3)


def test_mldc_loses_least_likelihood():
    losses = {c: tying.convert(*problem(), STREAMS, 8, c)[1].loss for c in tying.CLUSTERINGS}
    assert min(losses, key=losses.get) == "mldc"


def test_mldc_splits_gaussians_that_differ_only_in_variance():
    narrow = np.random.default_rng(0).random(SHAPE[:2]) < 0.5
    variances = np.where(narrow[..., None], 0.5, np.full(SHAPE, 4.0))
    sdchmm, _ = tying.mldc(*problem(0, np.zeros(SHAPE), variances), STREAMS, 2)
    assert groups(sdchmm.emissions.links[..., 0]) == groups(narrow)


def test_variances_are_floored_relative_to_the_global_variance():
    cdhmm, stats = problem(0, variances=np.full(SHAPE, 1e-8))
    sdchmm, _ = tying.mldc(cdhmm, stats, STREAMS, 40, variance_floor=0.05, prior_frames=0)
    mean, square = (sums.sum((0, 1)) / stats.frames for sums in (stats.first, stats.second))
    np.testing.assert_allclose(sdchmm.emissions.variances.min(0), 0.05 * (square - mean**2), 1e-4)


@pytest.mark.parametrize("prior_frames", [0, 1])
def test_a_gaussian_without_data_is_linked_by_its_parameters(prior_frames):
    cdhmm, stats = problem()
    _, sparse = problem(occupancy=stats.occupancy * (np.arange(12) > 1)[:, None])
    sdchmm, _ = tying.mldc(cdhmm, sparse, STREAMS, 8, prior_frames=prior_frames)
    expected = best_links(stats, sdchmm.emissions)
    np.testing.assert_array_equal(sdchmm.emissions.links[:2], expected[:2])


def test_without_stats_the_states_count_equally():
    cdhmm, stats = problem()
    without, _ = tying.convert(cdhmm, None, STREAMS, 8)
    equal, _ = tying.mldc(cdhmm, stats, STREAMS, 8, prior_frames=0.4)
    np.testing.assert_array_equal(without.emissions.links, equal.emissions.links)


def test_the_steps_compile_once_for_any_size():
    steps = [tying.maximum_likelihood._grow]
    tying.mldc(*problem(), STREAMS, 3)
    before = [step._cache_size() for step in steps]
    tying.mldc_path(*problem(5), ((0,), (1, 2), (3, 4)), [2, 17, 40], growth=0, variance_floor=0.1)
    assert [step._cache_size() for step in steps] == before


def test_bad_input_is_refused():
    cdhmm, stats = problem()
    with pytest.raises(InputError, match="unknown clustering 'kmeans'"):
        tying.convert(cdhmm, stats, STREAMS, 4, "kmeans")
    with pytest.raises(InputError, match="accumulate them with this model"):
        tying.convert(cdhmm, stats._replace(first=stats.first[:3]), STREAMS, 4)
    with pytest.raises(InputError, match="stats hold NaN"):
        tying.convert(cdhmm, stats._replace(first=stats.first * np.nan), STREAMS, 4)
    with pytest.raises(InputError, match="frames must be"):
        tying.kmeans(cdhmm, stats, STREAMS, 4, frames=np.ones((3, 5)))
    with pytest.raises(InputError, match="no links"):
        tying.relink(cdhmm, stats)


def test_distances_equal_their_integrals():
    p, q = norm(0.3, 0.8), norm(-1, 1.5)
    pair = [tying.Gaussian(jnp.array([x.mean()] * 2), jnp.array([x.var()] * 2)) for x in (p, q)]
    overlap = integrate.quad(lambda x: np.sqrt(p.pdf(x) * q.pdf(x)), -15, 15)[0]
    entropy = -integrate.quad(lambda x: p.pdf(x) * q.logpdf(x), -15, 15)[0]
    assert tying.bhattacharyya(*pair) == pytest.approx(-2 * np.log(overlap), rel=1e-5)
    assert tying.cross_entropy(*pair) == pytest.approx(2 * entropy - np.log(2 * np.pi), rel=1e-5)
    assert tying.euclidean(*pair) == pytest.approx(2 * 1.3**2)


def test_nearest_searches_in_blocks():
    means = np.random.default_rng(0).integers(-99, 99, (4099 + 9, 2)).astype(np.float32)
    members, prototypes = (tying.Gaussian(x, x) for x in np.split(means, [4099]))
    links = jax.jit(nearest, static_argnums=3)(members, prototypes, 7, tying.euclidean)
    expected = ((members.mean[:, None] - prototypes.mean[:7]) ** 2).sum(-1).argmin(1)
    np.testing.assert_array_equal(links, expected)


def test_kmeans_takes_a_users_distance():
    def first_feature_only(member, prototype):
        return (member.mean[0] - prototype.mean[0]) ** 2

    cdhmm, stats = problem()
    sdchmm, _ = tying.kmeans(cdhmm, stats, STREAMS, 5, distance=first_feature_only)
    gaps = cdhmm.emissions.means[..., :1] - np.asarray(sdchmm.emissions.means[:, 0])
    np.testing.assert_array_equal(sdchmm.emissions.links[..., 0], np.abs(gaps).argmin(-1))


def test_kmeans_starts_from_a_mixture_of_the_frames():
    rng = np.random.default_rng(0)
    cdhmm, stats = problem()
    frames = np.concatenate([rng.normal(centre, 1, (24, 5)) for centre in (3, 7)])
    near, far = (tying.kmeans(cdhmm, stats, STREAMS, 2, frames=frames + x)[1] for x in (0, 50))
    assert near.history[0] < far.history[0]
    assert far.used.tolist() == [2, 2, 2]


def test_agglomerative_matches_a_plain_loop():
    cdhmm, stats = problem()
    sdchmm, _ = tying.agglomerative(cdhmm, stats, STREAMS, 7)
    n, (means, variances) = stats.occupancy.ravel() + 1, np.float64(cdhmm.emissions[1:])
    means, variances = means.reshape(48, 5), variances.reshape(48, 5)
    means = means / np.sqrt(n @ (variances + (means - n @ means / n.sum()) ** 2) / n.sum())

    def scatter(points, cluster):
        centre = np.average(points[cluster], 0, n[cluster])
        return n[cluster] @ ((points[cluster] - centre) ** 2).sum(1)

    for k, stream in enumerate(STREAMS):
        points, clusters = means[:, stream], [[g] for g in range(48)]
        while len(clusters) > 7:
            clusters.sort(key=lambda cluster: -n[cluster].sum())
            least = clusters.pop()
            added = [scatter(points, other + least) - scatter(points, other) for other in clusters]
            clusters[np.argmin(added)] += least
        assert groups(sdchmm.emissions.links[..., k]) == set(map(frozenset, clusters))


def test_relinking_raises_the_likelihood_of_fresh_statistics():
    sdchmm, _ = tying.mldc(*problem(), STREAMS, 8)
    _, fresh = problem(1)
    once, _ = tying.relink(sdchmm, fresh, 1, prior_frames=0)
    np.testing.assert_array_equal(once.emissions.links, best_links(fresh, sdchmm.emissions))
    models = [sdchmm, *(tying.relink(sdchmm, fresh, steps)[0] for steps in (1, 4))]
    assert (np.diff([objective(model, fresh) for model in models]) > 0).all()


def test_nearest_links_are_the_likeliest():
    tied = tying.mldc(*problem(), STREAMS, 8)[0].emissions
    other, stats = problem(1)
    links = tying.nearest_links(other.emissions, tied)
    np.testing.assert_array_equal(links, best_links(stats, tied))
    for distance in (tying.cross_entropy, tying.bhattacharyya):
        links = tying.nearest_links(as_mixtures(tied), tied, distance)
        np.testing.assert_array_equal(links, tied.links)


def test_new_links_need_no_more_bits():
    sdchmm, _ = tying.mldc(*problem(), STREAMS, (8, 1, 2))
    other, stats = problem(1)
    relinked = tying.relink(sdchmm, stats)[0].emissions.links
    for links in (relinked, tying.nearest_links(other.emissions, sdchmm.emissions)):
        assert links.max(axis=(0, 1)).tolist() == [7, 0, 1]


def test_shuffling_keeps_each_prototypes_number_of_gaussians():
    sdchmm, _ = tying.mldc(*problem(), STREAMS, 8)
    live = np.arange(48).reshape(12, 4) % 5 > 0
    emissions = sdchmm.emissions._replace(log_weights=np.where(live, 0, -np.inf))
    shuffled = tying.shuffle_links(jax.random.key(0), HMM(emissions, None)).emissions
    before, after = np.asarray(emissions.links)[live], np.asarray(shuffled.links)[live]
    np.testing.assert_array_equal(np.sort(before, 0), np.sort(after, 0))
    assert np.mean(before == after) < 0.4
    assert sorted(map(tuple, before)) != sorted(map(tuple, after))


def test_allocation_is_the_best_within_the_budget():
    cdhmm, stats = problem()
    path = tying.mldc_path(cdhmm, stats, STREAMS, [1, 2, 4, 8, 16, 32])

    bits = Bits()

    def added(counts):
        each = (bits.means + bits.variances) / 8
        pairs = zip(STREAMS, counts, strict=True)
        return sum(6 * np.log2(n) + each * len(stream) * (n - 1) for stream, n in pairs)

    # Not measured at one prototype, whose values are their grids' ends and need fewer bits.
    least = round(sdcjax.acoustic_bytes(tying.quantise(path[8][0], *bits)) - added([8] * 3)) + 3

    def loss(counts):
        return sum(path[count][1].stream_loss[k] for k, count in enumerate(counts))

    for budget in least + np.array([0, 40, 111, 10_000]):
        options = itertools.product(path, repeat=3)
        best = min((c for c in options if least + added(c) <= budget), key=loss)
        assert tying.allocate_prototypes(cdhmm, stats, STREAMS, budget, bits=bits) == best
        model = tying.quantise(tying.mldc(cdhmm, stats, STREAMS, best)[0], *bits)
        assert sdcjax.acoustic_bytes(model) <= budget
    with pytest.raises(InputError, match=f"take {least}"):
        tying.allocate_prototypes(cdhmm, stats, STREAMS, least - 1, bits=bits)
