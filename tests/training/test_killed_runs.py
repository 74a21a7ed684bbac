"""Trainings that version 0.2 began go on from where they stopped.

The archive holds a small corpus, the folders that `sdcjax train --budget` had written at three
moments, and the models that it went on to. It also has a folder of `convert --budget` in journal
version 1.
"""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import sdcjax
from sdcjax import names
from sdcjax.cli.main import main
from sdcjax.formats.journal import JournalFolder
from sdcjax.names import name_of
from sdcjax.training import learnt_features

KILLED = {
    "parent": ("lda", "Resuming after pass 25 of 53 (Training)"),
    "lda": ("lda", "Resuming after pass 1 of 2 (MMI epoch 1 of 4)"),
    "network": ("network", "Resuming after pass 3 of 7 (Learning features)"),
}


@pytest.mark.slow
@pytest.mark.parametrize("stage", KILLED)
def test_every_stored_entry_is_used_and_the_same_model_comes_out(
    stage, tmp_path, monkeypatch, capsys
):
    shutil.unpack_archive(Path(__file__).with_name("killed-0.2.zip"), tmp_path)
    monkeypatch.chdir(tmp_path / stage)
    (features, notice), unread, read = KILLED[stage], set(Path().glob("*/*")), JournalFolder.read

    def noting(journal, key):
        if (entry := read(journal, key)) is not None:
            unread.discard(journal.path(key))
        return entry

    def lasting(definition):
        library = definition.__module__.startswith("sdcjax")
        assert name_of(definition) or not library, f"{definition} needs @named"
        return name_of(definition)

    monkeypatch.setattr(JournalFolder, "read", noting)
    monkeypatch.setattr(names, "name_of", lasting)
    flags = ["--corpus=../corpus/all.csv", "--lexicon=../corpus/words.dict", "--mixtures=2"]
    flags += [f"--features={features}", *["--effort=2"] * (features == "network")]
    assert unread and main(["train", *flags, "--budget=20000", "--out=m.npz"]) == 0
    assert notice in capsys.readouterr().err and not unread

    found, wanted = map(sdcjax.load_model, ["m.npz", f"../{features}-finished.npz"])
    frames = np.load("../corpus/0.npy")
    best = [
        np.argmax(sdcjax.state_log_likelihoods(each.model.emissions, each.observe(frames)), axis=1)
        for each in (found, wanted)
    ]
    assert np.mean(best[0] == best[1]) > 0.85


@pytest.mark.slow
def test_the_networks_of_a_journal_of_version_1_are_not_trained_again(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("killed-0.2.zip"), tmp_path)
    monkeypatch.chdir(tmp_path / "version-1")
    with mock.patch.object(learnt_features, "_step", wraps=learnt_features._step) as step:
        flags = ["--corpus=../corpus/all.csv", "--lexicon=../corpus/words.dict", "--effort=2"]
        flags += ["--model=parent.npz", "--budget=20000", "--features=network", "--out=m.npz"]
        assert main(["convert", *flags]) == 0
    assert step.call_count == 17, "7 and 36 steps are stored, and the last phase has 17"
