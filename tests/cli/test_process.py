"""What holds for every command: its inputs, `~`, Ctrl-C, logs and the cache's size."""

import importlib
import logging
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from absl import flags

import sdcjax
from sdcjax import cache, progress
from sdcjax.cli import main as cli
from sdcjax.corpus.examples import _cache_path
from tests.formats.test_model_file import small_recognizer


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in a home folder that holds a model, a lexicon and a corpus."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("sdcjax.cli.process.set_up", lambda *_, **__: None)
    sdcjax.save_model("m.npz", small_recognizer())
    np.save("a.npy", np.random.default_rng(0).normal(size=(300, 4)))
    (tmp_path / "a.txt").write_text("né-да", encoding="utf-8")
    (tmp_path / "c.csv").write_text("path,text\na.npy,né\n", encoding="utf-8")
    (tmp_path / "words.dic").write_text("né a b\nда a\n", encoding="utf-8")

    def run(line, status=0):
        assert cli.main(line.split()) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "line",
    [
        "convert --model=m.npz --out=./m.npz",
        "convert --model=link.npz --out=~/m.npz",
        "export_model --format=arrays --model=m.npz --out=m.npz",
        "export_model --model=m.npz --lexicon=model.dict --out=.",
        "import_model --format=arrays --source=m.npz --out=m.npz",
        "train --corpus=c.csv --out=c.csv",
        "train --corpus=c.csv --tying=m.npz --out=m.npz",
        "adapt --model=m.npz --corpus=c.csv --out=m.npz --method=map",
    ],
)
def test_no_command_overwrites_its_input(command, tmp_path, line):
    os.symlink("m.npz", "link.npz")
    (tmp_path / "model.dict").write_text("né\ta b\nда\ta\n", encoding="utf-8")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "is an input of this command" in command(line, status=1).err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", [name for name in cli._COMMANDS if name != "study"])
def test_a_tilde_is_the_home_folder_in_every_path_flag(name, monkeypatch):
    monkeypatch.setenv("HOME", "/home/ann")
    importlib.import_module(f"sdcjax.cli.{name}").define(values := flags.FlagValues())
    paths = "model", "corpus", "out", "lexicon", "lm", "tying", "source", "state", "phrases"
    assert {values[flag].parser.parse("~/x") for flag in paths if flag in values} == {"/home/ann/x"}


def starts(path):
    rows = [line.split() for line in path.read_text(encoding="utf-8").splitlines()]
    return [(id, word) for id, *_, word in rows], [float(row[2]) for row in rows]


def test_a_file_is_aligned_with_the_transcript_beside_it(command, tmp_path):
    command("align --model=~/m.npz --out=~/one ~/a.npy")
    assert starts(tmp_path / "one/words.ctm")[0] == [("a", "né"), ("a", "да")]
    soundfile.write("b.wav", np.zeros(800), 16000)
    assert "write its words in b.txt" in command("align --model=m.npz --out=o b.wav", 1).err


def test_a_segment_is_aligned_in_the_time_of_its_recording(command, tmp_path):
    np.save("long.npy", np.pad(np.load("a.npy"), ((250, 100), (0, 0))))
    (tmp_path / "c.csv").write_text("path,text,start,end\nlong.npy,né да,2.5,5.5", encoding="utf-8")
    command("align --model=m.npz --out=whole a.npy")
    command("align --model=m.npz --out=cut --corpus=c.csv")
    (_, whole), (words, cut) = (starts(tmp_path / f"{out}/words.ctm") for out in ("whole", "cut"))
    assert words == [("long", "né"), ("long", "да")]
    np.testing.assert_allclose(cut, np.add(whole, 2.5))
    assert "xmax = 5.5" in (tmp_path / "cut/recordings/long.TextGrid").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "arguments, module", [("decode", "absl"), ("decode", "jax"), ("study sweep", "jax")]
)
def test_ctrl_c_while_a_module_loads_prints_one_line(arguments, module):
    script = f"""
import os, signal, sys
from sdcjax.__main__ import main
class Interrupt:
    def find_spec(self, name, *_):
        if name == "{module}": os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupt())
sys.argv[1:] = {arguments.split()}
sys.exit(main())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (128 + signal.SIGINT, "sdcjax: interrupted\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_to_a_full_disk_gets_one_line(unbuffered):
    call, more = [sys.executable, "-m", "sdcjax", "--help"], {"PYTHONUNBUFFERED": unbuffered}
    with open("/dev/full", "w") as full:
        done = subprocess.run(call, stdout=full, stderr=subprocess.PIPE, env=os.environ | more)
    assert done.returncode == 1
    assert done.stderr == b"sdcjax: the output cannot be written: No space left on device\n"


def test_a_log_file_gets_lines_in_place_of_a_bar(capsys, caplog, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_A_LINE", 0)
    with caplog.at_level(logging.INFO, "sdcjax"):
        assert list(progress.progress("abc", "Reading")) == list("abc")
    lines = capsys.readouterr().err.split("\n")
    assert [line.partition(",")[0] for line in lines] == ["Reading: 1 of 3", "Reading: 2 of 3", ""]


def test_the_cache_drops_its_oldest_entries_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setenv("SDCJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("SDCJAX_CACHE_GB", "2.5e-6")
    (folder := tmp_path / "features").mkdir()
    paths = [folder / "mine.npy", *(_cache_path(folder, f"{age:032x}") for age in range(4))]
    paths[1].parent.mkdir()
    for age, path in enumerate(paths):
        path.write_bytes(bytes(1000))
        os.utime(path, (age, age))
    cache.used(paths[1])
    cache.trim()
    assert [path.exists() for path in paths] == [True, True, False, False, True]
    monkeypatch.setenv("SDCJAX_CACHE_GB", "lots")
    with pytest.raises(sdcjax.InputError, match="SDCJAX_CACHE_GB=lots"):
        cache.trim()
