import numpy as np
import pytest

from sdcjax import load_model, model_size, save_model
from sdcjax.cli.main import main
from sdcjax.emissions.model import Mixtures, SubspaceMixtures, as_mixtures
from sdcjax.formats.online_state import load_online_state


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, recognizer, tied, say):
    """Runs `sdcjax adapt` where ann speaks with a shift, and bob's recording is too short."""
    monkeypatch.chdir(tmp_path)
    save_model("cdhmm.npz", recognizer)
    save_model("sdchmm.npz", tied)
    rows = ["path,text,speaker", "short.npy,AB CAB,bob"]
    for example in say(12, 1.0):
        np.save(f"{example.id}.npy", example.features)
        rows.append(f"{example.id}.npy,{' '.join(example.words)},ann")
    np.save("short.npy", example.features[:4])
    (tmp_path / "speech.csv").write_text("\n".join(rows))

    def run(model, flags):
        common = ["adapt", f"--model={model}.npz", "--corpus=speech.csv", "--out=out.npz"]
        return main([*common, *flags.split()]), capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("model", "flags", "kind", "kept"),
    [
        ("sdchmm", "--method=link --speaker=ann --words=11", SubspaceMixtures, "means variances"),
        ("sdchmm", "--method=codeword --words=11 --unsupervised", SubspaceMixtures, "links"),
        ("sdchmm", "--words=11", SubspaceMixtures, "stream_of"),
        ("cdhmm", "--unsupervised", Mixtures, ""),
        ("sdchmm", "--method=link --noprior --classes=4 --variances", SubspaceMixtures, "means"),
        ("sdchmm", "--method=map", SubspaceMixtures, "links"),
        ("sdchmm", "--method=full", Mixtures, "log_weights"),
        ("sdchmm", "--method=full --recluster", SubspaceMixtures, "log_weights stream_of"),
        ("sdchmm", "--method=online --new_task", Mixtures, "log_weights"),
        ("cdhmm", "--method=full", Mixtures, "variances"),
        ("cdhmm", "--method=map --passes=1", Mixtures, "variances"),
    ],
)
def test_each_method_changes_only_its_own(run, model, flags, kind, kept):
    status, messages = run(model, flags)
    assert status == 0, messages
    old, new = (load_model(name).model.emissions for name in (f"{model}.npz", "out.npz"))
    assert isinstance(new, kind)
    assert np.mean(as_mixtures(new).means - as_mixtures(old).means) > 0.1
    for name in kept.split():
        np.testing.assert_array_equal(getattr(new, name), getattr(old, name))


def test_online_splits_up_to_a_cap_and_resumes(run, tmp_path, monkeypatch):
    monkeypatch.setattr("sdcjax.training.transcripts.doubtful", lambda *_, **__: {})
    for path in sorted(tmp_path.glob("u*.npy"))[::2]:  # A second mode, too far to be mistaken.
        features = np.load(path)
        features[1::3, 0] += 12
        np.save(path, features)
    flags = "--method=online --state=state.npz --alpha=0 --threshold=0.1 --max_gaussians=26"
    assert run("cdhmm", flags)[0] == 0
    assert model_size(load_model("out.npz").model).gaussians == 26
    frames = load_online_state("state.npz").frames.sum()
    (tmp_path / "out.npz").rename("result.npz")
    assert run("result", flags)[0] == 0
    assert load_online_state("state.npz").frames.sum() == 2 * frames
    status, message = run("cdhmm", flags + " --diphones")
    assert status == 1 and "belongs to another model" in message


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("--method=map --speaker=anne", "unknown speaker 'anne'"),
        ("--method=map --speaker=bob", "no usable adaptation speech"),
        ("--method=full --speaker=bob --words=1", "no usable adaptation speech"),
        ("--method=online --speaker=bob --state=state.npz", "no usable adaptation speech"),
        ("--method=link", "needs an SDCHMM"),
        ("--method=codeword", "needs an SDCHMM"),
        ("--method=enrol", "needs an SDCHMM"),
        ("--method=full --recluster", "needs an SDCHMM"),
        ("--method=full --words=0", "--words"),
        ("--method=map --diphones", "--diphones does not go with"),
        ("--method=online --merge", "--merge needs --threshold"),
        ("--method=online --alpha=2", "from 0 to 1"),
        ("--method=online --state=cdhmm.npz/state.npz", "--state=cdhmm.npz/state.npz cannot be"),
        ("--method=online --state=out.npz", "different files"),
        ("--out=cdhmm.npz", "cdhmm.npz"),
        ("--speaker=bob", "no usable adaptation speech"),
        ("--noprior", "--prior does not go with --method=auto"),
        ("--method=map --classes=4", "--classes does not go with"),
        ("--method=online --keep_mean", "--keep_mean needs --threshold"),
        ("--method=online --state=sdchmm.npz", "not an sdcjax online state"),
    ],
)
def test_a_mistake_leaves_every_file_as_it_was(run, tmp_path, flags, problem):
    (tmp_path / "out.npz").write_bytes((tmp_path / "sdchmm.npz").read_bytes())
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, message = run("cdhmm", flags)
    assert status == 1 and problem in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
