import numpy as np
import pytest

import sdcjax
from sdcjax.cli.main import main
from sdcjax.formats.arrays import from_arrays, read_arrays, to_arrays
from sdcjax.formats.hmmlearn import from_hmmlearn, to_hmmlearn


@pytest.fixture
def arrays():
    rng = np.random.default_rng(0)
    return {
        "weights": rng.uniform(1, 9, (6, 2)),
        "means": rng.normal(size=(6, 2, 4)),
        "variances": rng.uniform(0.5, 2, (6, 2, 4)),
        "self_loop": rng.uniform(0.2, 0.8, 6),
    }


def log_likelihood(model, graph, frames):
    return float(sdcjax.log_likelihood(model, sdcjax.make_batch([frames], [graph])))


def test_counts_become_weights_and_zero_masks(arrays):
    arrays["weights"][0], arrays["variances"][0, 1] = (7, 0), 0
    model = from_arrays(**arrays)
    assert model.emissions.log_weights[0].tolist() == [0, -np.inf]
    expected = arrays["weights"] / arrays["weights"].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(to_arrays(model)["weights"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "name, value, message",
    [
        ("means", np.full((6, 2, 4), np.nan), "means holds NaN"),
        ("variances", np.zeros((6, 2, 4)), "not positive"),
        ("weights", np.ones((6, 3)), "weights has shape"),
        ("self_loop", np.full(6, 1.01), "self_loop must"),
        ("phones", ["A", "B"], "silence"),
        ("phones", ["SIL"], "3 states"),
        ("phones", np.uint32([65, 2**30]).view("U1"), "not valid text"),
        ("front_end", "{}", "39 features"),
    ],
)
def test_bad_arrays_name_the_file_and_the_cause(arrays, tmp_path, name, value, message):
    np.savez(tmp_path / "bad.npz", **arrays | {"phones": ["A", "SIL"], name: value})
    with pytest.raises(sdcjax.InputError, match=f"bad.npz.*{message}"):
        read_arrays(tmp_path / "bad.npz")


def test_a_handwritten_file_is_imported_exported_and_decodes(arrays, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sdcjax.cli.process.set_up", lambda *_, **__: None)
    arrays["means"][:3] += 10
    np.savez("mine.npz", **arrays, phones=["A", "SIL"])
    np.save("said.npy", arrays["means"][[3, 4, 5, 0, 1, 2, 3, 4, 5], 0])
    (tmp_path / "words.dic").write_text("ah A\n")
    for command in (
        "import_model --format=arrays --source=mine.npz --out=first.npz",
        "export_model --format=arrays --model=first.npz --out=again.npz",
        "import_model --format=arrays --source=again.npz --lexicon=words.dic --out=second.npz",
        "decode --model=second.npz said.npy",
    ):
        assert main(command.split()) == 0
    assert capsys.readouterr().out == "said.npy\tah\n"


@pytest.mark.parametrize("kind", ["GMMHMM", "GaussianHMM"])
@pytest.mark.parametrize("covariances", ["diag", "spherical"])
def test_hmmlearns_likelihood_survives_both_ways(kind, covariances):
    peers = pytest.importorskip("hmmlearn.hmm")
    frames = np.random.default_rng(0).normal(size=(200, 4))
    options = {"n_mix": 2} if kind == "GMMHMM" else {}
    peer = getattr(peers, kind)(3, covariance_type=covariances, n_iter=2, random_state=0, **options)
    model, graph = from_hmmlearn(peer.fit(frames))
    assert log_likelihood(model, graph, frames) == pytest.approx(peer.score(frames), rel=1e-5)
    assert to_hmmlearn(model, graph).score(frames) == pytest.approx(peer.score(frames), rel=1e-5)


def test_a_chain_becomes_left_to_right(arrays):
    pytest.importorskip("hmmlearn")
    peer = to_hmmlearn(from_arrays(**arrays), sdcjax.chain_graph([4, 1]))
    stay = arrays["self_loop"][4]
    np.testing.assert_allclose(peer.transmat_, [[stay, 1 - stay], [0, 1]], rtol=1e-6)


def test_unfitted_and_full_covariance_models_are_refused():
    peer = pytest.importorskip("hmmlearn.hmm").GaussianHMM(2, "full", n_iter=1, random_state=0)
    with pytest.raises(sdcjax.InputError, match="fitted"):
        from_hmmlearn(peer)
    with pytest.raises(sdcjax.InputError, match="'full'"):
        from_hmmlearn(peer.fit(np.random.default_rng(0).normal(size=(50, 2))))
