"""Only what sdcjax wrote, or an empty file, is ever replaced."""

import csv
import dataclasses
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

import sdcjax
from sdcjax import InputError, outputs
from sdcjax.cli.main import main
from sdcjax.formats.arrays import write_arrays
from tests.formats.test_model_file import small_recognizer


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and ".cache" not in path.parts
    }


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The working and home folder, with a model and a corpus."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("sdcjax.cli.process.set_up", lambda *_, **__: None)
    sdcjax.save_model("m.npz", small_recognizer())
    np.save("a.npy", np.random.default_rng(0).normal(size=(300, 4)))
    Path("c.csv").write_text("path,text\na.npy,né\n", encoding="utf-8")
    return tmp_path


ALIGN, SCORE = (f"{name} --model=m.npz --corpus=c.csv --out=out" for name in ("align", "score"))
WRITERS = [
    *((ALIGN, name) for name in ("a.TextGrid", "words.ctm", "phones.ctm", "fits.tsv")),
    (SCORE, "ref.trn"),
    ("convert --model=m.npz --streams=2 --prototypes=2 --out=out/t.npz", "t.npz"),
    ("export_model --format=arrays --model=m.npz --out=out/t.npz", "t.npz"),
    *(("export_model --model=m.npz --out=out", name) for name in ("means", "model.dict")),
]
LONG_JOBS = [
    *(("run --out=out", name) for name in ("direct.npz", "results.json", "results.png")),
    *(("train --corpus=c.csv --out=out/t", name) for name in ("t", "t.checkpoint")),
    ("adapt --model=m.npz --corpus=c.csv --method=online --state=out/s --out=t.npz", "s"),
    *(("study sweep --out=out", name) for name in ("report.md", "results.csv", "sweep.pdf")),
    ("study data_requirement --out=out", "coverage.png"),
]


@pytest.mark.parametrize(("line", "name"), WRITERS + LONG_JOBS)
def test_a_user_s_file_is_refused_before_any_work(home, capsys, monkeypatch, line, name):
    monkeypatch.delattr("sdcjax.corpus.examples._load_all")
    (home / "out").mkdir(), (home / "out" / name).write_text("my own")
    before = contents(home)
    assert main(line.split()) == 1 and f"{name}: is not" in capsys.readouterr().err
    assert contents(home) == before


@pytest.mark.parametrize(("line", "name"), WRITERS)
def test_our_own_file_is_replaced_in_a_copy_too_until_it_is_edited(home, line, name):
    (home / "out").mkdir(), (path := home / "out" / name).touch()
    assert main(line.split()) == 0 and path.stat().st_size
    os.rename("out", "first"), shutil.copytree("first", "out")
    assert main(line.split()) == 0
    if name.endswith(".npz"):
        np.savez(path, mine=np.arange(3))
    else:
        path.write_bytes(path.read_bytes().replace(b"\n", b" \n", 1))
    before = contents(home)
    assert main(line.split()) == 1 and contents(home) == before


def test_results_from_before_the_list_are_replaced_but_not_a_grid_that_praat_saved(home):
    for line in ALIGN, "export_model --model=m.npz --out=out":
        assert main(line.split()) == 0
    os.remove(f"out/{outputs.LIST}"), shutil.copytree("out", "saved")
    sdcjax.save_model("m.npz", dataclasses.replace(small_recognizer(5), word_penalty=1.0))
    for line in ALIGN, "export_model --model=m.npz --out=out":
        assert main(line.split()) == 0
    (grid := home / "saved/a.TextGrid").write_bytes(grid.read_bytes().replace(b"0\n", b"0 \n"))
    assert main([*ALIGN.split(), "--out=saved"]) == 1


@pytest.mark.parametrize("write", [sdcjax.save_model, write_arrays])
def test_a_link_stays_and_its_file_keeps_its_permissions(tmp_path, write):
    write(real := tmp_path / "real.npz", small_recognizer())
    real.chmod(0o640), (link := tmp_path / "link.npz").symlink_to("real.npz")
    before = real.read_bytes()
    write(link, small_recognizer(5))
    assert link.is_symlink() and real.read_bytes() != before
    assert stat.S_IMODE(real.stat().st_mode) == 0o640 and len(contents(tmp_path)) == 2


def test_a_pipe_and_a_link_to_a_user_s_file_are_refused(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (tmp_path / "mine").write_text("my own"), (tmp_path / "link").symlink_to("mine")
    for name, cause in ("pipe", "pipe or socket"), ("link", "not replaced"):
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            outputs.write_text(tmp_path / name, "ours")
    assert pipe.is_fifo() and (tmp_path / "mine").read_text() == "my own"


@pytest.mark.parametrize(("id", "cell"), [('"take', '"take'), ("=1+1", "'=1+1"), ("@a", "'@a")])
def test_an_id_stays_text_in_the_table_of_fits(home, id, cell):
    with open("c.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("id", "path", "text"), (id, "a.npy", "né")])
    assert main(ALIGN.split()) == 0
    with open("out/fits.tsv", newline="", encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file, delimiter="\t")] == ["id", cell, cell]


def test_only_the_home_folder_itself_becomes_a_tilde(monkeypatch):
    monkeypatch.setenv("HOME", "/home/ann/")
    given = [
        "/home/ann",
        "a,/home/ann/b.py:f",
        "--lm=/home/ann/x",
        "/home/anna/x",
        "/b/home/ann",
        3,
    ]
    assert outputs.without_home(given) == ["~", "a,~/b.py:f", "--lm=~/x", *given[3:]]


def test_a_study_does_not_name_the_home_folder(home, synthetic):
    sdcjax.save_model("parent.npz", synthetic.model)
    Path("halves.py").write_text("def f(r, n):\n    return [range(20), range(20, 39)]\n")
    flags = "--quick --streams=2 --prototypes=2 --test_minutes=0.1 --parent=~/parent.npz --out=out"
    line = ["study", "sweep", *flags.split(), f"--stream_definition={home}/halves.py:f"]
    for more in [], ["--report_only"]:
        assert main(line + more) == 0
        texts = [
            Path("out", name).read_text("utf-8")
            for name in ("report.md", "results.csv", "run.json")
        ]
        assert not any(home.name in text for text in texts)
    assert "--parent=~/parent.npz" in Path("out/report.md").read_text("utf-8")


def test_a_second_lexicon_is_refused(home, capsys):
    assert main(["decode", "--model=m.npz", "--lexicon=a", "--lexicon=b", "a.npy"]) == 1
    assert "--lexicon is given twice" in capsys.readouterr().err
