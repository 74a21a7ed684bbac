"""The examples in the manual's pages on the library run, and give what the pages say."""

import dataclasses
import re
import types
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

import sdcjax
import sdcjax.experiments
from sdcjax.cli.main import main

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name):
        page, names = (DOCS / name).read_text(encoding="utf-8"), {"__name__": __name__}
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
        return types.SimpleNamespace(**names)

    return run


def test_the_api_page(run_page):
    assert run_page("api.md").result.wer < 35
    assert sdcjax.load_model("direct.npz").model.emissions.means.shape == (32, 39)


def test_the_pages_on_recognition_and_adaptation(run_page, synthetic):
    tied = sdcjax.convert(synthetic.model.model, None, 20, 32)[0]
    sdcjax.save_model("tied.npz", dataclasses.replace(synthetic.model, model=tied))
    page = run_page("recognition.md")
    assert page.result.wer < 35 and page.words == [page.examples[0].words]
    page = run_page("adaptation.md")
    before, after = (
        sdcjax.evaluate(r, page.speech).errors for r in (page.recognizer, page.adapted)
    )
    assert after <= before and sdcjax.model_size(page.adapted.model).prototypes == 32
    assert sdcjax.model_size(page.grown.model).gaussians == page.info.gaussians


def test_the_way_from_a_recording_to_a_device(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = "".join((DOCS / name).read_text("utf-8") for name in ("listening.md", "device.md"))
    Path("lights.jsgf").write_text(re.search(r"```jsgf\n(.*?)```", text, re.DOTALL)[1])
    soundfile.write("recording.wav", np.random.default_rng(0).normal(0, 0.01, 32000), 16000)
    for line in re.findall(r"^sdcjax (.*)", text, re.MULTILINE):
        assert main(line.split()) == 0
    assert capsys.readouterr().out.splitlines()[1] == "recording.wav\t"
    assert b"living\0" in b"".join(
        int(word, 16).to_bytes(4, "little")
        for word in re.findall(r"0x\w+", Path("firmware/model.c").read_text())
    )


def test_the_page_on_classes(run_page, data, tmp_path):
    (tmp_path / "fsdd").symlink_to(data("fsdd"))
    page = run_page("classes.md")
    assert np.mean(np.array(page.heard) == page.truth) >= 0.97
    assert sdcjax.acoustic_bytes(sdcjax.load_hmm("digits.npz")) <= 4500
    assert np.mean(np.array(sdcjax.classify(page.personal, page.test)) == page.truth) >= 0.8


def test_the_guide_to_composing(run_page):
    page = run_page("composing.md")
    stream_of = page.model.hmm.emissions.stream_of
    assert stream_of[0] == stream_of[2] != stream_of[1] == stream_of[3]
    assert page.history.converged and page.model.hmm.emissions.means.shape == (8, 4)
    assert page.frames.shape == (len(page.states), 4) and set(page.states) == {0, 1, 2}
    loaded = sdcjax.load_hmm("model.npz")
    np.testing.assert_allclose(sdcjax.score(loaded, page.sequences), page.scores, rtol=1e-5)

    assert (page.shuffled < page.scores.sum()).all()
    assert (np.diff(page.floored.hmm.emissions.variances.min(axis=(1, 2, 3))) > 0).all()
    np.testing.assert_allclose(page.offset, [-0.3, 0.2, -0.1, 0], atol=0.05)
    assert page.learnt[0, 2] == page.learnt[1, 0] == 0 and page.learnt[0, 0] > 0.9
    # On one sequence the largest codebook may overfit, so only the smallest is surely the worst.
    assert np.argmin(page.by_size) == 0
    np.testing.assert_allclose(page.by_size[1], page.held_out(4), rtol=1e-3)
    step = page.held_out(8, 21.0) - page.held_out(8, 19.0)
    assert page.slope == pytest.approx(float(step) / 2, rel=0.05)
    assert tuple(page.sentences[0]) == page.speech.train[0].words

    emissions = page.restored.model.emissions
    assert isinstance(emissions, page.Residual) and page.result.wer < 35
    jax.tree.map(np.testing.assert_array_equal, emissions, page.recognizer.model.emissions)
    assert sdcjax.acoustic_bytes(page.restored) == emissions.acoustic_bytes()
    with pytest.raises(sdcjax.InputError, match="emissions=Class"):
        sdcjax.load_model("residual.npz")
    data = sdcjax.TrainingSet(page.parent, page.speech.train[:2])
    gradient = jax.grad(sdcjax.log_likelihood, allow_int=True)(page.own, data.batches[0])
    assert 0 < abs(gradient.emissions.offsets).max() < np.inf


@pytest.mark.parametrize("study", ["sweep", "frontier"])
def test_the_guide_s_emissions_go_through_a_study(tmp_path, study):
    code = re.findall(r"```python\n(.*?)```", (DOCS / "composing.md").read_text("utf-8"), re.DOTALL)
    within = "def within(cdhmm, stats, room):\n    return residual(cdhmm, stats, STREAMS, 4)\n"
    head = "import jax, sdcjax\nSTREAMS = sdcjax.tying.conventional_streams(13, 39)\n"
    (mine := tmp_path / f"{study}_mine.py").write_text(
        head + code[-1].partition("streams = tying")[0] + within
    )
    flags = {
        "sweep": {"clustering": f"{mine}:residual", "streams": 13, "prototypes": 4},
        "frontier": {"curves": f"{mine}:within", "budgets": 60000, "systems": "parent"},
    }[study]
    rows = sdcjax.experiments.run(study, quick=True, mixtures=2, out=tmp_path / "out", **flags)
    own = [row for row in rows if "mine.py" in str(row)]
    assert own and all(row["wer"] < 50 and row["acoustic_bytes"] > 4 * 4 * 39 * 3 for row in own)
