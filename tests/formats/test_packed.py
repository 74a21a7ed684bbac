import contextlib
import dataclasses
import tracemalloc

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax import HMM, InputError, SubspaceMixtures, acoustic_bytes
from sdcjax.emissions.model import as_mixtures
from sdcjax.formats import packed
from sdcjax.formats.packed import quantise
from sdcjax.language.context import monophones
from sdcjax.tying.grids import quantise_like

COUNTS = np.array([32, 5, 1])


def sdchmm():
    rng = np.random.default_rng(0)
    log_weights = np.log(rng.dirichlet(np.full(40, 5), 9)).astype(np.float32)
    links = rng.integers(COUNTS, size=(9, 40, 3), dtype=np.int32)
    log_weights[2, 30:], links[2, 30:] = -np.inf, 0
    means, variances = np.float32([rng.normal(size=(32, 6)), rng.uniform(0.1, 9, (32, 6))])
    emissions = SubspaceMixtures(log_weights, means, variances, links, np.int32([0, 1, 0, 2, 1, 0]))
    return HMM(emissions, np.full(9, 0.5, np.float32))


def saved(model, path, **changes):
    lexicon = sdcjax.Lexicon({"ab": [("a", "b")]})
    front_end = sdcjax.FrontEnd("precomputed", dimension=6)
    ngram = sdcjax.estimate_bigram([["ab"]])
    recognizer = sdcjax.Recognizer(model, front_end, lexicon, monophones(lexicon.phones), ngram)
    sdcjax.save_model(path, dataclasses.replace(recognizer, **changes))
    with np.load(path) as members:
        return dict(members)


def live_values(model):
    live = np.isfinite(model.emissions.log_weights)
    return [np.asarray(field)[live] for field in as_mixtures(model.emissions)]


@pytest.mark.parametrize("bits", [(8, 6, 4), (1, 1, 1), (12, 11, 7)])
@pytest.mark.parametrize("tied", [True, False])
def test_a_packed_model_loads_to_the_last_bit_and_its_size_is_real(tmp_path, bits, tied):
    model = quantise(sdchmm() if tied else sdcjax.expand(sdchmm()), *bits)
    members = saved(model, tmp_path / "m.npz")
    loaded = sdcjax.load_model(tmp_path / "m.npz").model
    jax.tree.map(np.testing.assert_array_equal, live_values(loaded), live_values(model))
    if tied:
        jax.tree.map(np.testing.assert_array_equal, loaded, model)
        assert members["acoustic.links"].nbytes == 350 * (5 + 3 + 0) // 8
    values = 3 * 32 + 2 * 5 + 1 if tied else 350 * 6
    assert members["acoustic.means"].nbytes == -(-values * bits[0] // 8)
    assert members["acoustic.bits"].tolist() == [bits[2], *bits[:2]]
    del members["acoustic.self_loop"]
    stored = sum(a.nbytes for name, a in members.items() if name.startswith("acoustic."))
    assert acoustic_bytes(model) == acoustic_bytes(loaded) == stored


def test_rounding_is_to_the_nearest_step_and_happens_once():
    model = quantise(sdchmm())
    for old, new, bits, warp in zip(
        live_values(sdchmm()),
        live_values(model),
        (4, 8, 6),
        (np.array, np.array, np.log),
        strict=True,
    ):
        step = np.ptp(warp(old), axis=0) / (2**bits - 1)
        assert np.all(np.abs(warp(new) - warp(old)) <= step / 2 + 1e-6)
    jax.tree.map(np.testing.assert_array_equal, quantise(model), model)


def test_a_model_changed_after_quantising_is_stored_in_full(tmp_path):
    model = quantise(sdchmm())
    means = model.emissions.means.at[3, 0].add(1e-4)
    changed = model._replace(emissions=model.emissions._replace(means=means))
    assert "acoustic.bits" not in saved(changed, tmp_path / "m.npz")
    np.testing.assert_array_equal(
        sdcjax.load_model(tmp_path / "m.npz").model.emissions.means, means
    )


@pytest.mark.parametrize("dtype", [np.int8, np.float16, np.float32])
def test_the_transform_is_counted_and_kept_exactly(tmp_path, dtype):
    transform = np.random.default_rng(0).normal(0, 9, size=(6, 7)).astype(dtype)
    saved(sdchmm(), tmp_path / "m.npz", transform=transform.astype(np.float32))
    loaded = sdcjax.load_model(tmp_path / "m.npz")
    np.testing.assert_array_equal(loaded.transform, transform)
    assert acoustic_bytes(loaded) == acoustic_bytes(loaded.model) + transform.nbytes


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("links", lambda a: a[:-1], "packed bytes"),
        ("links", lambda a: a | 255, "link is out of range"),
        ("means", lambda a: a.astype(np.int8), "packed bytes"),
        ("bits", lambda a: a + 20, "bits must"),
        ("prototypes", lambda a: a * 2**24, "prototypes is out of range"),
        ("prototypes", lambda a: a[1:], "streams do not divide"),
        ("variances_ends", lambda a: -a[::-1], "not a range"),
        ("means_ends", lambda a: a * np.nan, "not a range"),
        ("log_weights_ends", lambda a: a[::-1], "not a range"),
    ],
)
def test_damage_is_refused_by_name(tmp_path, name, damage, message):
    members = saved(quantise(sdchmm()), tmp_path / "m.npz")
    members[f"acoustic.{name}"] = damage(members[f"acoustic.{name}"])
    np.savez(tmp_path / "bad.npz", **members)
    with pytest.raises(InputError, match=rf"bad\.npz.*{message}"):
        sdcjax.load_model(tmp_path / "bad.npz")


def test_impossible_requests():
    with pytest.raises(InputError, match="1 to 12 bits"):
        quantise(sdchmm(), mean_bits=0)
    model = sdchmm()
    model.emissions.variances[0, 0] = 0
    with pytest.raises(InputError, match="not positive"):
        quantise(model)


def loading_peak(path):
    """The most memory that NumPy held while `path` was loaded or refused."""
    tracemalloc.start()
    try:
        with contextlib.suppress(InputError):
            sdcjax.load_model(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rows", [2**26 // 6, 2**22 // 6 + 1, 2**32 - 1])
def test_a_small_file_cannot_claim_huge_codebooks(tmp_path, rows):
    members = saved(quantise(sdchmm()), tmp_path / "m.npz")
    members["acoustic.prototypes"][-1] = rows
    np.savez(tmp_path / "bad.npz", **members)
    with pytest.raises(InputError, match="prototypes is out of range"):
        sdcjax.load_model(tmp_path / "bad.npz")
    assert loading_peak(tmp_path / "bad.npz") < 2**22


def test_a_small_file_cannot_claim_huge_mixtures(tmp_path):
    members = saved(quantise(sdchmm()), tmp_path / "m.npz")
    members["acoustic.shape"][1] = 2**20
    members["acoustic.live"] = np.full(9 * 2**17, 1, np.uint8)
    np.savez_compressed(tmp_path / "bad.npz", **members)
    with pytest.raises(InputError, match="1,073,741,824 bytes"):
        sdcjax.load_model(tmp_path / "bad.npz")


def test_unpacking_in_blocks_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "_BLOCK", 50)
    model = quantise(sdchmm(), 11, 5, 3)
    saved(model, tmp_path / "m.npz")
    jax.tree.map(np.testing.assert_array_equal, sdcjax.load_model(tmp_path / "m.npz").model, model)


@pytest.mark.parametrize("tied", [True, False])
def test_any_mutation_gives_a_sound_model_or_an_input_error_in_little_memory(tmp_path, tied):
    members = saved(quantise(sdchmm() if tied else sdcjax.expand(sdchmm())), tmp_path / "m.npz")
    names = [name for name in members if name.startswith("acoustic.")]
    rng, refused = np.random.default_rng(0), 0
    for name in names * 8:
        array = members[name].copy()
        match rng.integers(4):
            case 0:
                array = array.ravel()[: rng.integers(array.size)]
            case 1:
                array = array.view(np.uint8).astype(rng.choice(["i1", "u4", "i8", "f4"]))
            case _:
                array.view(np.uint8).flat[rng.integers(array.nbytes)] ^= 1 << rng.integers(8)
        np.savez(tmp_path / "bad.npz", **members | {name: array})
        assert loading_peak(tmp_path / "bad.npz") < 2**27
        try:
            _, means, variances = live_values(sdcjax.load_model(tmp_path / "bad.npz").model)
            assert np.isfinite(means).all() and (variances > 0).all()
        except InputError:
            refused += 1
    assert 3 * len(names) < refused < 8 * len(names)


def test_quantise_like_takes_the_bits_of_the_other_model(tmp_path):
    model = sdchmm()
    members = saved(quantise_like(model, quantise(model, 7, 5, 3)), tmp_path / "m.npz")
    assert members["acoustic.bits"].tolist() == [3, 7, 5]
    assert quantise_like(model, model) is model
