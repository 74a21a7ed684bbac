import functools
import logging
import os
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax.cli.process import compile_sooner
from sdcjax.corpus import load_examples
from sdcjax.training.material import training_material

compile_sooner()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests start from an empty cache, unless SDCJAX_CACHE names one. Workers share it."""
    own = tmp_path_factory.getbasetemp()
    run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with pytest.MonkeyPatch.context() as patch:
        if "SDCJAX_CACHE" not in os.environ:
            patch.setenv("SDCJAX_CACHE", str(run / "cache"))
        yield


@pytest.fixture(autouse=True)
def plain_logging():
    """A command or a study sets up logging for the whole process, which no test may inherit."""
    for name in [x for x in logging.root.manager.loggerDict if x.partition(".")[0] == "sdcjax"]:
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [], True
        logger.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def data():
    """Gives the folder of a real corpus by name, or skips the test."""

    def find(name):
        root = os.environ.get("SDCJAX_DATA")
        if not root or not (Path(root) / name).exists():
            pytest.skip(f"needs the real corpus {name}: set SDCJAX_DATA to its parent folder")
        return Path(root).resolve() / name

    return find


@pytest.fixture(scope="session")
def synthetic():
    """The synthetic corpus, a small CDHMM of it, and its training and test examples."""
    corpus = sdcjax.load_corpus("synthetic")
    material = training_material(corpus)
    blank = sdcjax.untrained(
        material.train, corpus.front_end, corpus.lexicon, corpus.language_model
    )
    model = sdcjax.train_cdhmm(blank, material.train, options=sdcjax.TrainingOptions(mixtures=2))
    test = load_examples(corpus.split("test"), model.front_end)
    return SimpleNamespace(corpus=corpus, model=model, train=material.train, test=test)


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU does, on a machine with an accelerator."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def assert_repeats():
    """Compares two runs. A CPU's are the same to the bit, but a GPU adds in any order."""
    limit = 0 if jax.default_backend() == "cpu" else 1e-4
    close = functools.partial(np.testing.assert_allclose, rtol=limit, atol=limit)
    return functools.partial(jax.tree.map, close)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled program takes memory mappings, and XLA crashes at Linux's limit of 65,530."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
