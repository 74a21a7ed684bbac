"""Cells, shards and the store, with a study that trains nothing."""

import dataclasses
import itertools
import threading
import types

import numpy as np
import pytest

import sdcjax
from experiments import common
from experiments.common import store
from experiments.common.reporting.report import markdown_table
from sdcjax.cli.main import main as sdcjax_main


@pytest.fixture
def toy():
    module = types.ModuleType("toy", "A toy.")
    module.calls, module.dies_at = [], None

    def define(add):
        add.grid("sizes", "1,2,3", "Sizes.")
        add.integer("bias", 0, "Errors to add.", least=0)

    def measure(study, task, size, seed):
        if size == module.dies_at:
            raise KeyboardInterrupt
        module.calls.append(size)
        errors = np.random.default_rng(seed).integers(size + 1, size=20) + study.flags.bias
        measures = {"note": '=1+1, "é"', "table": np.eye(size)}
        return common.Outcome(
            [e.id for e in task.test[::3][:20]], errors, np.full(20, 10), measures
        )

    def report(study, results, page):
        assert results.values("table", size=2)[0].shape == (2, 2)
        gap = results.wer(size=3) - results.wer(size=1)
        page.claim("Size hurts", "yes", f"{gap:+}", gap.above(0))

    module.define, module.report = define, report
    module.cells = lambda study: study.grid(measure, size=study.flags.sizes, seed=study.seeds)
    return module


def test_a_killed_study_resumes_and_gives_the_same_table(toy, run_study, tmp_path):
    toy.dies_at = 3
    run_study(toy, status=130)
    run_study(toy, "--report_only", status=1)
    toy.dies_at = None
    rows = run_study(toy)
    assert run_study(toy, "--report_only") == rows
    assert toy.calls == [1, 2, 3]
    assert run_study(toy, out=tmp_path / "afresh") == rows
    assert rows[0]["note"] == "'" + '=1+1, "é"'
    assert "| holds |" in (tmp_path / "report.md").read_text()


def test_a_longer_grid_reuses_cells_and_other_inputs_do_not(toy, run_study, tmp_path):
    before = run_study(toy)
    run_study(toy, "--sizes=1,2,3,4")
    assert toy.calls == [1, 2, 3, 4]
    after = run_study(toy, "--bias=1")
    assert [int(a["errors"]) - 20 for a in after] == [int(b["errors"]) for b in before]

    entries = sdcjax.load_corpus("synthetic").lexicon.pronunciations
    lexicon = tmp_path / "lexicon.txt"
    for extra in "ZEE Z IY", "ZEE Z IH":  # One name, other contents.
        lexicon.write_text("".join(f"{w} {' '.join(p[0])}\n" for w, p in entries.items()) + extra)
        toy.calls.clear()
        run_study(toy, f"--lexicon={lexicon}")
        assert toy.calls == [1, 2, 3]


@pytest.mark.parametrize("first", [0, 1])
def test_shards_do_each_cell_once_and_the_last_reports(toy, run_study, tmp_path, first):
    assert len(run_study(toy, f"--shard={first}/2", "--seeds=2")) == 3
    assert "3 of 6 cells" in (tmp_path / "report.md").read_text()
    rows = run_study(toy, f"--shard={first + 1}/2", "--seeds=2")
    assert len(toy.calls) == 6
    assert rows == run_study(toy, "--seeds=2", out=tmp_path / "whole")


def test_a_damaged_cell_is_computed_again(toy, run_study, tmp_path):
    rows = run_study(toy)
    next((tmp_path / "cells").iterdir()).write_bytes(b"PK")
    assert run_study(toy) == rows
    assert len(toy.calls) == 4


def test_the_reported_command_reproduces_the_cells(toy, run_study, tmp_path):
    rows = run_study(toy, "--bias=2", "--nocross_word", "--seeds=2")
    lines = (tmp_path / "report.md").read_text().splitlines()
    (command,) = [line.split() for line in lines if "sdcjax study" in line]
    assert run_study(toy, *command[3:], "--report_only") == rows


def test_the_store_computes_once_among_rivals_and_repairs_damage(tmp_path):
    calls, key, start = [], str(tmp_path), threading.Barrier(4)

    def make():
        calls.append(threading.Event().wait(0.05))
        return {"x": np.arange(3)}

    def fetch():
        start.wait()
        store.arrays("test", key, make)

    threads = [threading.Thread(target=fetch) for _ in range(4)]
    for action in threading.Thread.start, threading.Thread.join:
        list(map(action, threads))
    assert len(calls) == 1
    store.path_of("test", key).write_bytes(b"cut short")
    assert store.arrays("test", key, make)["x"].tolist() == [0, 1, 2]
    assert len(calls) == 2


def test_keys_tell_apart_whatever_differs(monkeypatch):
    example = sdcjax.Example.from_array("a", "s", "ONE", np.zeros((2, 3)))
    options = sdcjax.TrainingOptions()
    values = [
        *(example, example.with_features(np.ones((2, 3)))),
        *(dataclasses.replace(example, **c) for c in ({"speaker": "t"}, {"words": ("TWO",)})),
        *(options, dataclasses.replace(options, update=sdcjax.UpdateOptions())),
        *(np.zeros((2, 3)), np.zeros((3, 2)), ((1, 2), 3), (1, (2, 3)), "1", 1, None),
    ]
    keys = [store.digest(value) for value in values]
    monkeypatch.setattr(store, "RECIPE", store.RECIPE + 1)
    assert len({*keys, store.digest(None)}) == len(values) + 1
    with pytest.raises(TypeError):
        store.digest(object())


def test_a_fold_is_unseen_by_its_parent_and_its_language_model():
    corpus = sdcjax.load_corpus("synthetic")
    tasks = common.make_tasks(corpus, folds=3)
    for task in tasks:
        parts = task.material.train, task.material.held_out, task.test
        speakers = [{example.speaker for example in part} for part in parts]
        assert all(speakers) and sum(map(len, speakers)) == len(set.union(*speakers)) == 24
        heard = {pair for e in task.material.train for pair in itertools.pairwise(e.words)}
        words = task.language_model.words
        listed = {
            (words[a], words[b]) for a, b in task.language_model.bigram_pairs if min(a, b) > 1
        }
        assert listed == heard
    tested = sorted(example.id for task in tasks for example in task.test)
    assert tested == sorted(utterance.id for utterance in corpus.split("train"))


def test_text_stays_text_in_a_table():
    assert markdown_table(["a"], [["x|<b>\n*y*"]]).splitlines()[2] == r"| x\|\<b> \*y\* |"


def test_two_runs_are_compared_system_by_system(toy, run_study, tmp_path, capsys):
    for name in "ab":
        rows = run_study(toy, out=tmp_path / name)
    capsys.readouterr()
    assert sdcjax_main(["study", "compare", str(tmp_path / "a"), str(tmp_path / "b")]) == 0
    *_, mean = capsys.readouterr().out.splitlines()
    wer = np.mean([float(row["wer"]) for row in rows])
    assert mean == f"| Mean | {wer:.1f} | {wer:.1f} | +0.0 (+0.0 to +0.0) |"
    assert sdcjax_main(["study", "compare", str(tmp_path / "a"), str(tmp_path / "none")]) == 1
