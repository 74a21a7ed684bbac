"""The examples in the manual's pages on the library run, and give what the pages say."""

import re
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import sdcjax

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


def test_the_guide_to_composing(run_page):
    page = run_page("composing.md")
    stream_of = page.model.hmm.emissions.stream_of
    assert stream_of[0] == stream_of[2] != stream_of[1] == stream_of[3]
    assert page.history.converged and page.model.hmm.emissions.means.shape == (8, 4)
    assert page.frames.shape == (len(page.states), 4) and set(page.states) == {0, 1, 2}
    loaded = sdcjax.load_hmm("model.npz")
    np.testing.assert_allclose(sdcjax.score(loaded, page.sequences), page.scores, rtol=1e-5)

    assert (page.shuffled < page.scores.sum()).all()
    assert (np.diff(page.floored.emissions.variances.min(axis=(1, 2, 3))) > 0).all()
    np.testing.assert_allclose(page.offset, [-0.3, 0.2, -0.1, 0], atol=0.05)

    assert isinstance(page.recognizer.model.emissions, page.StudentMixtures)
    assert page.result.wer < 35
    data = sdcjax.TrainingSet(page.gaussian, page.speech.train[:2])
    gradient = jax.grad(sdcjax.log_likelihood)(page.heavy_tailed, data.batches[0])
    assert 0 < abs(gradient.emissions.degrees) < np.inf
