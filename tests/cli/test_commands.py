"""The commands, on synthetic speech."""

import json
import re
import shutil

import numpy as np
import pytest
import soundfile

import sdcjax
from sdcjax.cli.main import main


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert main(["run", f"--out={folder}", "--mixtures=4", "--prototypes=32"]) == 0
    return folder


@pytest.fixture(scope="module")
def utterances():
    return sdcjax.load_corpus("synthetic").split("test")[:6]


@pytest.fixture
def cli(capsys):
    def call(*arguments, status=0):
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return call


def manifest(path, rows):
    path.write_text("path,text\n" + "".join(f"{file},{' '.join(words)}\n" for file, words in rows))
    return path


def test_run_compares_four_systems_and_score_and_info_agree(out, cli):
    results = json.loads((out / "results.json").read_text())
    systems = results["systems"]
    assert results["synthetic"] and (out / "results.png").read_bytes().startswith(b"\x89PNG")
    assert list(systems) == ["cdhmm", "converted", "direct", "cdhmm_same_data"]
    assert systems["cdhmm"]["wer"] < 20 and systems["direct"]["wer"] < 35
    assert systems["direct"]["train_minutes"] == systems["cdhmm_same_data"]["train_minutes"] < 0.5
    for name in ("cdhmm", "converted", "direct"):
        model = f"--model={out / name}.npz"
        score = json.loads(cli("score", model, "--corpus=synthetic", "--json").out)
        info = json.loads(cli("info", model, "--json").out)
        assert (score["errors"], score["words"]) == (
            systems[name]["errors"],
            systems[name]["words"],
        )
        assert info["acoustic_bytes"] == systems[name]["acoustic_bytes"]
    assert (info["streams"], info["prototypes"]) == (20, 32)


def test_decode_agrees_with_score_and_goes_on_past_a_bad_file(out, cli, utterances, tmp_path):
    model, bad = f"--model={out}/converted.npz", tmp_path / "bad.wav"
    bad.write_bytes(b"RIFF")
    printed = cli("decode", model, bad, *(u.path for u in utterances), status=1)
    assert "bad.wav" in printed.err
    lines = [line.split("\t") for line in printed.out.splitlines()]
    assert [path for path, _ in lines] == [str(u.path) for u in utterances]
    heard = manifest(tmp_path / "heard.csv", [(path, words.split()) for path, words in lines])
    assert json.loads(cli("score", model, f"--corpus={heard}", "--json").out)["errors"] == 0


def test_align_times_every_word_and_skips_what_cannot_fit(out, cli, utterances, tmp_path):
    rows = [(u.path, u.words) for u in utterances[1:]]
    corpus = manifest(tmp_path / "c.csv", [*rows, (utterances[0].path, utterances[0].words * 99)])
    printed = cli("align", f"--model={out}/cdhmm.npz", f"--corpus={corpus}", f"--out={tmp_path}/a")
    assert utterances[0].path.stem in printed.err
    words = [line.split()[4] for line in (tmp_path / "a/words.ctm").read_text().splitlines()]
    assert sorted(words) == sorted(word for _, spoken in rows for word in spoken)
    assert len(list((tmp_path / "a").glob("*.TextGrid"))) == len(rows)


def test_convert_takes_own_streams_and_needs_no_corpus(out, cli, tmp_path):
    streams = [list(range(start, 39, 13)) for start in range(13)]
    flags = f"--streams={json.dumps(streams)}", "--prototypes=8", "--clustering=bhattacharyya"
    cli("convert", f"--model={out}/cdhmm.npz", f"--out={tmp_path}/m.npz", *flags)
    info = json.loads(cli("info", f"--model={tmp_path}/m.npz", "--json").out)
    assert info["stream_features"] == streams and info["prototypes"] == 8


def test_direct_training_holds_what_is_fixed_and_skips_bad_utterances(out, cli, tmp_path):
    spoken = sdcjax.load_corpus("synthetic").split("train")[::12]
    soundfile.write(tmp_path / "silent.wav", np.zeros(16000), 16000)
    shutil.copy(spoken[0].path, tmp_path / "brief.wav")
    rows = [(u.path, u.words) for u in spoken]
    rows += [("silent.wav", spoken[0].words[:1]), ("brief.wav", spoken[0].words * 99)]
    flags = f"--tying={out}/converted.npz", "--fixed=weights,variances", f"--out={tmp_path}/d.npz"
    printed = cli("train", f"--corpus={manifest(tmp_path / 'c.csv', rows)}", *flags)
    assert re.search("silent: it is silent", printed.err) and "brief: its" in printed.err
    parent, child = (
        sdcjax.load_model(path).model.emissions
        for path in (out / "converted.npz", tmp_path / "d.npz")
    )
    for name in ("links", "log_weights", "variances"):
        np.testing.assert_array_equal(getattr(parent, name), getattr(child, name))
    assert not np.allclose(parent.means, child.means)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("trian", "did you mean 'train'"),
        ("train --corpus=synthetic", "--out.* is required"),
        ("train --corpus=synthetic --out=m --mixtures=0", "--mixtures=0"),
        ("train --corpus=synthetic --out=m --minutes=nan", "--minutes"),
        ("train --corpus=synthetic --out=m --minutes=999", "999 minutes"),
        ("train --corpus=synthetic --out=m --fixed=weights", "--fixed needs --tying"),
        ("train --corpus=synthetic --out=m --tying=OUT/cdhmm.npz", "cdhmm.npz: a CDHMM has no"),
        ("train --corpus=synthetic --out=OUT", "is a folder"),
        ("train --corpus=nowhere --out=m", "nowhere"),
        ("run --streams=40", "40 streams of 39"),
        ("run --out=OUT/cdhmm.npz", "a file, not a folder"),
        ("convert --model=OUT/cdhmm.npz --out=m --prototypes=9999", "9999 prototypes"),
        ("convert --model=OUT/cdhmm.npz --out=m --streams=many", "--streams=many"),
        ("score --model=OUT/cdhmm.npz --corpus=synthetic --split=tset", "no split 'tset'"),
        ("info --model=OUT/results.json", "results.json: .*not an sdcjax model"),
        ("info --modle=x", "modle"),
        ("decode --model=OUT/cdhmm.npz", "at least one file"),
    ],
)
def test_a_mistake_gets_a_short_message(out, cli, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = cli(*arguments.replace("OUT", str(out)).split(), status=1)
    assert re.search(message, printed.err.splitlines()[-1])
    assert not printed.out and not list(tmp_path.iterdir())


def test_every_command_explains_its_flags(cli):
    names = re.findall(r"^  (\w+) ", cli("--help").out, re.MULTILINE)
    assert {"run", "train", "convert", "decode", "align", "score", "info"} <= set(names)
    for name in names:
        text = cli(name, "--help").out
        if name == "study":  # Each study has its own.
            text += cli(name, "sweep", "--help").out
        assert f"sdcjax {name}" in text and "--quiet" in text
