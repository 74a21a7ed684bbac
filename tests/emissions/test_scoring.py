import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from sdcjax.emissions import dense, subspace
from sdcjax.emissions.model import Mixtures, SubspaceMixtures, as_mixtures, select_states
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.kernels import scoring as kernel

ROUNDED = {"atol": 0.025, "rtol": 2e-6}
EXACT = {"atol": 2e-4, "rtol": 2e-6}


@pytest.fixture
def compiled(on_cpu):
    if not kernel.library.available():
        pytest.skip("needs a C++ compiler")


def problem(states=40, components=16, streams=5, prototypes=13, width=11, frames=37, seed=0):
    """Uneven streams in no order, a fifth of the components masked, and state 1 masked whole."""
    rng = np.random.default_rng(seed)
    log_weights = np.log(rng.dirichlet(np.ones(components), states))
    log_weights[rng.random(log_weights.shape) < 0.2] = -np.inf
    log_weights[1:2] = -np.inf
    stream_of = np.concatenate([np.arange(streams), rng.integers(streams, size=width - streams)])
    emissions = SubspaceMixtures(
        log_weights.astype(np.float32),
        rng.normal(size=(prototypes, width)).astype(np.float32),
        rng.uniform(0.3, 2, (prototypes, width)).astype(np.float32),
        rng.integers(prototypes, size=(states, components, streams), dtype=np.int32),
        rng.permutation(stream_of).astype(np.int32),
    )
    return emissions, rng.normal(size=(frames, width)).astype(np.float32)


def oracle_components(emissions, features):
    log_weights, means, variances, links, stream_of = emissions
    scores = np.zeros((len(features), 1, 1)) + log_weights
    for d, k in enumerate(stream_of):
        x = features[:, d, None].astype(float)
        scores += norm.logpdf(x, means[:, d], variances[:, d].astype(float) ** 0.5)[
            :, links[..., k]
        ]
    return scores


def oracle(emissions, features):
    return logsumexp(oracle_components(emissions, features), axis=-1)


ROUTES = {
    "dense": (lambda e, x: dense.state_log_likelihoods(as_mixtures(e), x), EXACT),
    "expanded": (lambda e, x: state_log_likelihoods(as_mixtures(e), x), EXACT),
    "definition": (subspace.state_log_likelihoods, EXACT),
    "exact": (lambda e, x: state_log_likelihoods(e, x, exact=True), EXACT),
    "default": (state_log_likelihoods, ROUNDED),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"frames": 0},
        {"states": 1, "components": 1, "frames": 1},
        {"states": 301, "frames": 299},
    ],
    ids=str,
)
def test_every_route_matches_float64(route, shape):
    score, tolerance = ROUTES[route]
    emissions, features = problem(**shape)
    scores = jax.jit(score)(emissions, features)
    np.testing.assert_allclose(scores, oracle(emissions, features), **tolerance)


@pytest.mark.parametrize(
    "shape",
    [
        {"streams": 20, "prototypes": 64, "width": 39, "states": 102, "frames": 200},
        {"streams": 39, "width": 39, "frames": 33},
        {"streams": 1, "frames": 1},
        {"prototypes": 300, "states": 90},
        {"prototypes": kernel.MAX_PROTOTYPES, "states": 1100, "components": 32, "frames": 3},
        {"prototypes": kernel.MAX_PROTOTYPES + 1, "frames": 3},
        {"states": 600, "components": 1},
        {"states": 3, "components": 5000, "frames": 5},
    ],
    ids=str,
)
def test_kernel_shapes(compiled, shape):
    emissions, features = problem(**shape)
    scores = state_log_likelihoods(emissions, features)
    np.testing.assert_allclose(scores, oracle(emissions, features), **ROUNDED)


@pytest.mark.parametrize(
    "shape",
    [
        {"states": 67, "components": 3, "width": 48, "frames": 1100},
        {"states": 3, "components": 900, "streams": 1, "width": 1, "frames": 1},
    ],
    ids=str,
)
def test_the_kernel_scores_plain_mixtures_and_never_reads_masked_ones(compiled, shape):
    emissions, features = problem(**shape)
    mixtures = Mixtures(*map(np.array, as_mixtures(emissions)))
    mixtures.means[np.isneginf(mixtures.log_weights)] = np.nan
    assert (
        "sdcjax_ScoreMixtures" in jax.jit(state_log_likelihoods).lower(mixtures, features).as_text()
    )
    scores = state_log_likelihoods(mixtures, features)
    np.testing.assert_allclose(scores, oracle(emissions, features), **EXACT)


def test_the_kernel_is_the_default_and_its_rounding_is_unbiased(compiled):
    emissions, features = problem(102, 16, 20, 64, 39, 200)
    assert (
        "sdcjax_ScoreSubspaces"
        in jax.jit(state_log_likelihoods).lower(emissions, features).as_text()
    )
    expected = oracle(emissions, features)
    live = np.isfinite(expected)
    errors = np.asarray(state_log_likelihoods(emissions, features))[live] - expected[live]
    assert abs(errors.mean()) < 0.001
    assert 1e-4 < errors.std() < 0.005


def test_small_models_are_not_rounded():
    emissions, features = problem(states=31)
    scores = state_log_likelihoods(emissions, features)
    np.testing.assert_allclose(scores, oracle(emissions, features), **EXACT)


def test_far_off_states_and_light_components_keep_their_scores():
    emissions, features = problem(frames=200)
    features *= np.geomspace(1, 1000, len(features), dtype=np.float32)[:, None]
    emissions.log_weights[2:, ::2] -= 200
    emissions.log_weights[5] += 1000
    scores = state_log_likelihoods(emissions, features)
    np.testing.assert_allclose(scores, oracle(emissions, features), **ROUNDED)


def test_a_frame_scores_the_same_whatever_its_neighbours(compiled):
    emissions, features = problem()
    others = np.full_like(features, 500)
    others[20], others[21] = features[3], np.nan
    scores = state_log_likelihoods(emissions, others)
    np.testing.assert_array_equal(scores[20], state_log_likelihoods(emissions, features)[3])
    assert np.isnan(scores[21, 2:]).all()


@pytest.mark.parametrize("field", ["log_weights", "means", "variances"])
@pytest.mark.parametrize("route", ["default", "expanded"])
def test_a_broken_model_is_not_hidden(compiled, route, field):
    emissions, features = problem()
    emissions.log_weights[:] = -3
    getattr(emissions, field)[3, 2] = np.nan
    scores = ROUTES[route][0](emissions, features)
    np.testing.assert_allclose(scores, oracle(emissions, features), **ROUNDED)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.uint16, np.int32, np.uint32])
def test_links_of_any_type_and_out_of_range(dtype):
    emissions, features = problem()
    links = emissions.links.astype(dtype)
    links[emissions.links == 0] = np.iinfo(dtype).min
    links[emissions.links == 12] = np.iinfo(dtype).max
    scores = state_log_likelihoods(emissions._replace(links=links), features)
    np.testing.assert_allclose(scores, oracle(emissions, features), **ROUNDED)


@pytest.mark.parametrize("variance", [0, 1e-8, 1])
def test_unused_codebook_rows_do_not_matter(variance):
    emissions, features = problem()
    emissions.links[..., 0] %= 5
    emissions.variances[5:, emissions.stream_of == 0] = variance
    with np.errstate(all="ignore"):
        expected = oracle(emissions, features)
    np.testing.assert_allclose(state_log_likelihoods(emissions, features), expected, **ROUNDED)


@pytest.mark.parametrize("route", ROUTES)
def test_uncentred_features_keep_their_precision(route):
    emissions, features = problem()
    emissions, features = emissions._replace(means=emissions.means + 1000), features + 1000
    scores = ROUTES[route][0](emissions, features)
    atol = 0.025 if route == "default" else 0.002
    np.testing.assert_allclose(scores, oracle(emissions, features), atol=atol)


def test_component_scores_include_the_weights():
    emissions, features = problem()
    scores = dense.component_log_likelihoods(as_mixtures(emissions), features)
    np.testing.assert_allclose(scores, oracle_components(emissions, features), **EXACT)


@pytest.mark.parametrize("expanded", [False, True])
def test_gradients_are_posteriors_and_safe_at_masks(expanded):
    emissions, features = problem(states=140, frames=500)
    scores = oracle_components(emissions, features)
    with np.errstate(invalid="ignore"):
        posteriors = np.nan_to_num(np.exp(scores - logsumexp(scores, -1, keepdims=True)))
    mixtures = as_mixtures(emissions)
    pulls = (features[:, None, None] - np.asarray(mixtures.means)) / np.asarray(mixtures.variances)

    total = jax.grad(lambda e, x: state_log_likelihoods(e, x).sum(), (0, 1), allow_int=True)
    by_model, by_frame = jax.jit(total)(mixtures if expanded else emissions, features)
    np.testing.assert_allclose(by_model.log_weights, posteriors.sum(0), atol=1e-3, rtol=1e-4)
    np.testing.assert_allclose(by_frame, -np.einsum("tsm,tsmd->td", posteriors, pulls), atol=0.01)
    assert np.isfinite(by_model.means).all()
    assert np.isfinite(by_model.variances).all()


@pytest.mark.parametrize("convert", [as_mixtures, lambda emissions: emissions])
def test_batches_of_frames_and_of_models(convert):
    subspaces, features = problem(frames=36)
    emissions, batch = convert(subspaces), features.reshape(3, 12, -1)
    expected = oracle(subspaces, features).reshape(3, 12, -1)
    over_frames = jax.vmap(state_log_likelihoods, (None, 0))
    np.testing.assert_allclose(state_log_likelihoods(emissions, batch), expected, **ROUNDED)
    np.testing.assert_allclose(over_frames(emissions, batch), expected, **ROUNDED)

    orders = np.stack([np.roll(np.arange(40), shift) for shift in range(3)])
    scores = jax.vmap(lambda order: over_frames(select_states(emissions, order), batch))(orders)
    np.testing.assert_allclose(scores, np.moveaxis(expected[..., orders], 2, 0), **ROUNDED)


def test_gradient_through_vmap_and_scan():
    emissions, features = problem(frames=36)

    def total(x, score):
        return jax.lax.map(lambda block: jax.vmap(score, (None, 0))(emissions, block), x).sum()

    batch = features.reshape(2, 3, 6, -1)
    gradients = [jax.grad(total)(batch, ROUTES[route][0]) for route in ("default", "dense")]
    np.testing.assert_allclose(*gradients, atol=0.01)


def test_scans_on_several_threads_share_the_pool(compiled):
    emissions, features = problem(300, 16, 11, frames=1024)
    blocks = features.reshape(4, 256, -1)
    scan = jax.jit(lambda x: jax.lax.map(lambda block: state_log_likelihoods(emissions, block), x))
    expected = state_log_likelihoods(emissions, blocks)
    with ThreadPoolExecutor(6) as pool:
        for scores in pool.map(lambda _: np.asarray(scan(blocks)), range(24), timeout=120):
            np.testing.assert_allclose(scores, expected, **ROUNDED)


def test_float64_stays_float64():
    emissions, features = problem()
    with jax.enable_x64():
        wide = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, emissions)
        scores = state_log_likelihoods(wide, features.astype(float))
    np.testing.assert_allclose(scores, oracle(emissions, features), atol=1e-9)


def test_shape_errors_name_both_arguments():
    emissions, features = problem()
    with pytest.raises(InputError, match=r"features has shape \(37, 10\).*emissions.means"):
        state_log_likelihoods(emissions, features[:, 1:])
    with pytest.raises(InputError, match=r"emissions.links.*emissions.log_weights.*states"):
        state_log_likelihoods(emissions._replace(links=emissions.links[1:]), features)
    with pytest.raises(InputError, match="integers"):
        state_log_likelihoods(emissions._replace(links=emissions.links * 1.0), features)
    with pytest.raises(InputError, match="vmap"):
        state_log_likelihoods(Mixtures(*(x[None] for x in as_mixtures(emissions))), features)


def has_avx2():
    processor = Path("/proc/cpuinfo")
    return processor.exists() and "avx2" in processor.read_text()


@pytest.mark.parametrize(
    "setting", ["SDCJAX_ARCH=haswell", "SDCJAX_ARCH=x86-64", "CXX=no-such-compiler"]
)
@pytest.mark.slow
def test_other_builds_agree_also_when_sharded(compiled, tmp_path, setting):
    name, value = setting.split("=")
    if name == "SDCJAX_ARCH" and not has_avx2():
        pytest.skip("needs an x86 processor with AVX2")
    emissions, features = problem(102, 16, 20, 64, 39, 70)
    features[::9] *= 10
    np.savez(tmp_path / "in.npz", features, *emissions)
    script = f"""
import jax, numpy as np
from sdcjax.emissions.model import SubspaceMixtures, as_mixtures
from sdcjax.emissions.scoring import state_log_likelihoods
jax.config.update("jax_num_cpu_devices", 2)
features, *fields = np.load({str(tmp_path / "in.npz")!r}).values()
state_log_likelihoods(SubspaceMixtures(*fields), features[:1])
mesh, split = jax.sharding.Mesh(jax.devices(), "frames"), jax.P("frames")
score = jax.shard_map(state_log_likelihoods, mesh=mesh, in_specs=(jax.P(), split), out_specs=split)
models = SubspaceMixtures(*fields), as_mixtures(SubspaceMixtures(*fields))
np.save({str(tmp_path / "out.npy")!r}, [jax.jit(score)(model, features) for model in models])
"""
    environment = os.environ | {name: value, "SDCJAX_CACHE": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    assert run.stderr.count(b"Using plain JAX") == (name == "CXX")
    for scores in np.load(tmp_path / "out.npy"):
        np.testing.assert_allclose(scores, oracle(emissions, features), **ROUNDED)
