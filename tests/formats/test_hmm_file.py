import json
from pathlib import Path

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax import InputError
from sdcjax.cli.main import main
from tests.estimation.oracles import random_model

FIRST_VERSION = Path(__file__).with_name("hmm-v1.npz")


@pytest.mark.parametrize("tied", [False, True])
def test_a_model_comes_back_to_the_last_bit(tmp_path, tied):
    model = random_model(np.random.default_rng(0), tied)
    model = model._replace(hmm=model.hmm._replace(self_loop=np.float32([0, 1, 0.3])))
    for saved in model, model.hmm:
        sdcjax.save_hmm(tmp_path / "model", saved)
        jax.tree.map(np.testing.assert_array_equal, sdcjax.load_hmm(tmp_path / "model"), saved)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("links", lambda a: a + 4, "links is out of range"),
        ("jump_to", lambda a: a - 9, "jump_to is out of range"),
        ("states", lambda a: a + 0.5, "states is float"),
        ("final", lambda a: a[1:], "differ in size"),
        ("means", lambda a: a[:, 1:], "disagree"),
        ("variances", lambda a: -a, "not positive"),
        ("self_loop", lambda a: a * np.nan, "NaN"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tmp_path, name, change, message):
    path, arrays = tmp_path / "bad.npz", dict(np.load(FIRST_VERSION))
    np.savez(path, **arrays | {name: change(arrays[name])})
    with pytest.raises(InputError, match=f"bad.npz.*{message}"):
        sdcjax.load_hmm(path)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    hmm = random_model(np.random.default_rng(0)).hmm
    for wrong in hmm._replace(self_loop=hmm.self_loop + 1), hmm.emissions:
        with pytest.raises(InputError, match=r"model\.npz"):
            sdcjax.save_hmm(tmp_path / "model.npz", wrong)
    assert not list(tmp_path.iterdir())


def test_a_file_of_the_first_version_opens_whole():
    model, stored = sdcjax.load_hmm(FIRST_VERSION), np.load(FIRST_VERSION)
    fields = model.hmm.emissions._asdict() | model.graph._asdict()
    for name, array in (fields | {"self_loop": model.hmm.self_loop}).items():
        np.testing.assert_array_equal(array, stored[name])


def test_any_member_that_is_cut_short_is_refused(tmp_path):
    sdcjax.save_hmm(path := tmp_path / "bad.npz", random_model(np.random.default_rng(0), True))
    arrays = dict(np.load(path))
    for name in arrays:
        np.savez(path, **arrays | {name: arrays[name][:-1]})
        with pytest.raises(InputError, match=r"bad\.npz"):
            sdcjax.load_hmm(path)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("packed", [False, True])
def test_a_file_holds_acoustic_bytes_and_info_says_so(tmp_path, capsys, tied, packed):
    model = random_model(np.random.default_rng(0), tied)
    model = sdcjax.pack(model) if packed else model
    sdcjax.save_hmm(path := tmp_path / "model.npz", model.hmm)
    held = [x.nbytes for name, x in np.load(path).items() if name not in ("header", "self_loop")]
    assert sum(held) == sdcjax.acoustic_bytes(model)
    jax.tree.map(np.testing.assert_array_equal, sdcjax.load_hmm(path), model.hmm)
    assert main(["info", f"--model={path}", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["acoustic_bytes"] == sum(held)
