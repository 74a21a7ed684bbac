"""`sdcjax convert` with a user's own functions."""

import dataclasses
import sys

import numpy as np
import pytest

import sdcjax
from sdcjax import tying
from sdcjax.cli.main import main
from sdcjax.language.ngram import estimate_bigram

IDEAS = """
import numpy as np

def strided(correlation, num_streams):
    return [range(k, len(correlation), num_streams) for k in range(num_streams)]

def by_state(cdhmm, stats, streams, num_prototypes, key):
    shape = *cdhmm.emissions.log_weights.shape, len(streams)
    return np.indices(shape)[0] % num_prototypes

def broken(correlation, num_streams):
    return 1 / 0
"""


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tying_ideas.py").write_text(IDEAS)
    corpus = sdcjax.load_corpus("synthetic")
    front_end = sdcjax.FrontEnd()
    examples = sdcjax.load_examples(corpus.split("train")[:2], front_end)
    bigram = estimate_bigram([example.words for example in examples])
    parent = sdcjax.untrained(examples, front_end, corpus.lexicon, bigram)
    emissions = parent.model.emissions
    means = np.random.default_rng(0).normal(size=emissions.means.shape).astype(np.float32)
    model = parent.model._replace(emissions=emissions._replace(means=means))
    sdcjax.save_model("parent.npz", dataclasses.replace(parent, model=model))
    yield lambda *flags: main(["convert", "--model=parent.npz", "--out=tied.npz", *flags])
    sys.modules.pop("tying_ideas", None)


def test_own_functions_are_found_in_the_working_folder(convert):
    own = "--stream_definition=tying_ideas:strided", "--clustering=tying_ideas:by_state"
    assert convert("--streams=13", "--prototypes=4", *own) == 0
    emissions = sdcjax.load_model("tied.npz").model.emissions
    assert tying.streams_of(emissions) == tying.conventional_streams(13)
    np.testing.assert_array_equal(emissions.links, np.indices(emissions.links.shape)[0] % 4)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--clustering=kmeans", "choose from mldc"),
        ("--clustering=tying_ideas:strided", "must take"),
        ("--stream_definition=tying_ideas:missing", "no function 'missing'"),
        ("--stream_definition=tying_ideas:broken", "tying_ideas.py, line 12"),
    ],
)
def test_a_mistake_in_a_function_gets_a_short_message(convert, flag, message, capsys, tmp_path):
    assert convert("--prototypes=4", flag) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "tied.npz").exists()
