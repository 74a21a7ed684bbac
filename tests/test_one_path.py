"""The functions that a user reads are the ones that run."""

import collections
import json
import shutil
from pathlib import Path

import chex
import jax
import pytest

import sdcjax
from sdcjax.cli.main import main
from sdcjax.emissions import collect
from sdcjax.estimation import em
from tests.test_transformations import problem


def labelled_frames(emissions, features, states, hard=False):
    return 0 if isinstance(states, jax.core.Tracer) else (states >= 0).sum()


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_main_job_runs_the_public_steps(backend, tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parent / "training" / "killed-0.2.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    frames = collections.Counter()

    def counted(module, name, count):
        step = getattr(module, name)

        def counting(*arguments):
            frames[name] += count(*arguments)
            return step(*arguments)

        monkeypatch.setattr(module, name, counting)

    counted(em, "e_step", lambda model, batch, beam: batch.lengths.sum())
    counted(em, "best_paths", lambda model, batch, beam: batch.lengths.sum())
    counted(collect, "collect_labelled", labelled_frames)
    flags = "--corpus=corpus/all.csv", "--lexicon=corpus/words.dict", f"--backend={backend}"
    assert main(["run", *flags, "--mixtures=2", "--prototypes=4", "--minutes=0.1"]) == 0
    cdhmm = json.loads(Path("sdcjax-run/results.json").read_text())["systems"]["cdhmm"]
    assert len(frames) == 3 and min(frames.values()) > 6000 * cdhmm["train_minutes"]


def test_a_changed_e_step_changes_the_pass(monkeypatch):
    model, batch = problem()
    plain = sdcjax.accumulate(model, [batch] * 3)
    monkeypatch.setattr(em, "e_step", lambda *given: sdcjax.e_step(*given) + sdcjax.e_step(*given))
    chex.assert_trees_all_close(sdcjax.accumulate(model, [batch] * 3), plain + plain, atol=1e-3)
