import dataclasses
import io
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax import InputError
from sdcjax.features.network import packed_bytes, random_network
from sdcjax.language.context import monophones
from sdcjax.training.discriminative import Trainee, as_stored

STORED = Path(__file__).with_name("model-v1.npz")


def small_recognizer(prototypes=None):
    """A seeded model with a masked component, in the middle of a state."""
    rng = np.random.default_rng(0)
    lexicon = sdcjax.Lexicon({"né": [("a", "b"), ("b",)], "да": [("a",)]})
    log_weights = np.log(np.full((9, 3), 1 / 3, np.float32))
    log_weights[2] = np.log(0.5), -np.inf, np.log(0.5)
    shape = (prototypes, 4) if prototypes else (9, 3, 4)
    gaussians = np.float32(rng.normal(size=shape)), np.float32(rng.uniform(0.5, 2, shape))
    emissions = sdcjax.Mixtures(log_weights, *gaussians)
    if prototypes:
        links = rng.integers(prototypes, size=(9, 3, 3))
        links[0, 0, 0] = prototypes - 1
        emissions = sdcjax.SubspaceMixtures(*emissions, links, np.array([0, 1, 0, 2]))
    return sdcjax.Recognizer(
        sdcjax.HMM(emissions, np.full(9, 0.7, np.float32)),
        sdcjax.FrontEnd("precomputed", dimension=4),
        lexicon,
        monophones(lexicon.phones),
        sdcjax.estimate_bigram([("né", "да"), ("да",)]),
        language_weight=2.5,
        word_penalty=-3.0,
    )


def assert_same(a, b):
    x = np.random.default_rng(1).normal(size=(60, 4)).astype(np.float32)
    scores = [sdcjax.state_log_likelihoods(r.model.emissions, x) for r in (a, b)]
    np.testing.assert_allclose(*scores, rtol=1e-5)
    np.testing.assert_array_equal(a.model.self_loop, b.model.self_loop)
    np.testing.assert_array_equal(a.language_model.bigram, b.language_model.bigram)
    assert a.lexicon.pronunciations == b.lexicon.pronunciations and a.front_end == b.front_end
    assert (a.language_weight, a.word_penalty) == (b.language_weight, b.word_penalty)
    assert sdcjax.decode(a, [x]) == sdcjax.decode(b, [x]) != [()]


@pytest.mark.parametrize("prototypes", [None, 5, 300])
def test_a_model_comes_back_the_same_and_its_bytes_are_those_stored(tmp_path, prototypes):
    recognizer, path = small_recognizer(prototypes), tmp_path / "no extension"
    sdcjax.save_model(path, recognizer)
    assert_same(sdcjax.load_model(path), recognizer)
    with np.load(path, allow_pickle=False) as file:
        names = {name for name in file if name.startswith("acoustic.")} - {"acoustic.self_loop"}
        assert sdcjax.acoustic_bytes(recognizer.model) == sum(file[n].nbytes for n in names)
        assert len(file["acoustic.log_weights"]) == 26


@pytest.mark.parametrize("version", [1, 3, 4])
def test_a_file_of_each_format_version_opens_whole(version):
    loaded = sdcjax.load_model(STORED.with_name(f"model-v{version}.npz"))
    assert_same(loaded, small_recognizer(5))
    assert (loaded.trained_on is None) if version < 4 else loaded.trained_on.tolist() == [2**63 + 1]


def new_header(**changes):
    def change(array):
        return np.frombuffer(json.dumps(json.loads(array.tobytes()) | changes).encode(), np.uint8)

    return change


@pytest.mark.parametrize(
    "member, change, message",
    [
        ("acoustic.links", lambda a: a + 5, "link is out of range"),
        ("acoustic.means", lambda a: a * np.nan, "means holds NaN"),
        ("acoustic.variances", lambda a: -a, "variance is not positive"),
        ("acoustic.stream_of", lambda a: a * 0, "streams do not divide"),
        ("acoustic.shape", lambda a: a * 10000, "expands past"),
        ("acoustic.self_loop", lambda a: a[:-1], "self_loop has shape"),
        ("acoustic.live", None, "'live' is missing"),
        ("ngram.bigram_pairs", lambda a: a + 9, "bigram names no word"),
        ("tree.roots", lambda a: a * 0, "context tree"),
        ("header", None, "not an sdcjax model"),
        ("header", new_header(version=5), "version 5 is newer.*Upgrade"),
        ("header", new_header(front_end={"kind": "mfcc"}), "39 features to a model of 4"),
        ("header", new_header(lexicon=3), "inconsistent"),
        ("transform", lambda _: np.array([print], object), "cannot be loaded"),
    ],
)
def test_an_inconsistent_file_is_refused_by_name(tmp_path, member, change, message):
    arrays = dict(np.load(STORED))
    old = arrays.pop(member, None)
    np.savez(tmp_path / "bad.npz", **arrays, **({member: change(old)} if change else {}))
    with pytest.raises(InputError, match=f"bad.npz: .*{message}"):
        sdcjax.load_model(tmp_path / "bad.npz")


def test_no_cut_or_flipped_byte_gets_past_as_a_crash(tmp_path):
    whole, path = STORED.read_bytes(), tmp_path / "damaged.npz"
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"damaged\.npz"):
            sdcjax.load_model(path)
    expected = jax.tree.leaves(sdcjax.load_model(STORED).model)
    for at in range(0, len(whole), 13):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = sdcjax.load_model(path)
        except InputError:
            continue
        assert all(map(np.array_equal, jax.tree.leaves(loaded.model), expected))


def test_a_header_that_claims_terabytes_allocates_nothing(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f4", "fortran_order": False, "shape": (2**40,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("header.npy", header.getvalue())
    with pytest.raises(InputError, match="shorter than its shape"):
        sdcjax.load_model(tmp_path / "huge.npz")


def test_an_invalid_model_does_not_replace_a_good_file(tmp_path):
    recognizer, path = small_recognizer(), tmp_path / "model.npz"
    sdcjax.save_model(path, recognizer)
    before = path.read_bytes()
    with pytest.raises(InputError, match="not written"):
        sdcjax.save_model(path, dataclasses.replace(recognizer, word_penalty=np.nan))
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_self_loops_of_exactly_0_and_1_are_stored(tmp_path):
    recognizer, self_loop = small_recognizer(), np.float32([0, 1] + [0.5] * 7)
    model = recognizer.model._replace(self_loop=self_loop)
    sdcjax.save_model(tmp_path / "m.npz", dataclasses.replace(recognizer, model=model))
    np.testing.assert_array_equal(sdcjax.load_model(tmp_path / "m.npz").model.self_loop, self_loop)


def test_what_a_model_file_cannot_hold_is_named(tmp_path):
    recognizer = small_recognizer()
    with pytest.raises(InputError, match="takes a Recognizer, not HMM; save_hmm"):
        sdcjax.save_model(tmp_path / "m.npz", recognizer.model)
    own = recognizer.model._replace(emissions={"weights": np.ones(3)})
    with pytest.raises(InputError, match="the emissions cannot score frames"):
        sdcjax.save_model(tmp_path / "m.npz", dataclasses.replace(recognizer, model=own))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "prototypes, change, message",
    [
        (None, {"variances": np.ones(4)}, r"diagonal Gaussians .* variances \(4,\)"),
        (None, {"variances": np.ones((9, 3, 4, 4))}, "diagonal Gaussians"),
        (None, {"log_weights": np.zeros((2, 9, 3))}, "diagonal Gaussians"),
        (5, {"links": np.zeros((5, 3, 3), int)}, r"links \(5, 3, 3\)"),
        (5, {"links": np.zeros((9, 3, 3))}, "integers"),
    ],
)
def test_gaussians_of_another_form_are_not_written(tmp_path, prototypes, change, message):
    recognizer = small_recognizer(prototypes)
    model = recognizer.model._replace(emissions=recognizer.model.emissions._replace(**change))
    with pytest.raises(InputError, match=f"m.npz: not written.*{message}"):
        sdcjax.save_model(tmp_path / "m.npz", dataclasses.replace(recognizer, model=model))
    assert not list(tmp_path.iterdir())


def with_network():
    network = random_network(jax.random.key(0), np.zeros(4), np.ones(4), 6, 2, 4)
    return dataclasses.replace(small_recognizer(3), network=as_stored(Trainee((), network)).network)


def test_a_stored_model_with_a_network_still_opens_and_counts_its_bytes():
    loaded, made = sdcjax.load_model(STORED.with_name("model-v2.npz")), with_network()
    features = np.random.default_rng(0).normal(size=(9, 4))
    np.testing.assert_allclose(loaded.observe(features), made.observe(features), atol=0.02)
    assert np.abs(loaded.observe(features) - features).max() > 1
    extra = sdcjax.acoustic_bytes(loaded) - sdcjax.acoustic_bytes(small_recognizer(3))
    assert 150 < extra <= packed_bytes(4, 6, 2, 4, 8)
