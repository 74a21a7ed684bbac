"""A user's own words: phrases, added words and the flags that give them."""

import json
import logging

import numpy as np
import pytest

from sdcjax.cli.main import main
from sdcjax.errors import InputError
from sdcjax.formats.model_file import load_model, save_model
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import estimate_bigram
from sdcjax.recognition import decode, with_language, with_phrases

PHRASES = [("abc", "b", "ab"), ("abca", "b", "a"), ("abc",)]


@pytest.mark.parametrize("native", ["1", "0"])
def test_only_the_phrases_are_recognised(toy, say, native, monkeypatch):
    monkeypatch.setenv("SDCJAX_NATIVE", native)
    recognizer = with_phrases(toy(), ["ABC, b ab.", *PHRASES])
    # Each pair of words in the first is in some phrase; the second is how one begins.
    others = [("abc", "b", "a"), ("abca", "b"), ("b",), ("abc", "abc", "abc")]
    features = [say(recognizer, words).features for words in [*PHRASES, (), *others]]
    for beam in (5, 200):
        found = decode(recognizer, features, beam=beam)
        assert set(found) <= {*PHRASES, ()}
    assert found[:4] == [*PHRASES, ()] and found[4] == ("abc", "b", "ab")


def test_phrases_take_pronunciations_from_both_lexicons_and_survive_saving(toy, say, tmp_path):
    recognizer = with_phrases(toy(), ["cab abc", "abc cab"], Lexicon({"CAB": [tuple("cab")]}))
    save_model(tmp_path / "m.npz", recognizer)
    features = say(recognizer, ["abc", "CAB"]).features
    assert decode(load_model(tmp_path / "m.npz"), [features]) == [("abc", "CAB")]


def test_phrases_that_cannot_be_said_are_refused(toy):
    with pytest.raises(InputError, match=r"(?s)lacks 2 .*: zoo yak\n.*--lexicon.* are a b c$"):
        with_phrases(toy(garbage=True), ["a zoo", "yak zoo"])
    with pytest.raises(InputError, match="'zoo' needs the phone 'z'"):
        with_phrases(toy(), ["a", "zoo"], Lexicon({"zoo": [("z",)]}))
    for phrases in ("abc", [], ["", "..."]):
        with pytest.raises(InputError, match="phrases"):
            with_phrases(toy(), phrases)


def test_a_word_that_a_lexicon_adds_is_recognised_or_named(toy, say, caplog):
    caplog.set_level(logging.INFO, "sdcjax")
    lexicon = Lexicon(toy().lexicon.pronunciations | {"cac": [tuple("cac")]})
    recognizer = with_language(toy(), lexicon)
    assert decode(recognizer, [say(recognizer, ["abc", "cac"]).features]) == [("abc", "cac")]
    assert "cannot be recognised" not in caplog.text

    many = Lexicon(lexicon.pronunciations | {f"w{i}": [("a",)] for i in range(200)})
    for arguments in [(lexicon, estimate_bigram([["a", "b"]])), (many,)]:
        caplog.clear()
        assert "cac" not in with_language(toy(), *arguments).language_model.words
        assert "or --phrases has them: cac" in caplog.text


def test_the_commands_take_phrases_and_folders(toy, say, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sdcjax.cli.process.set_up", lambda *_, **__: None)
    monkeypatch.chdir(tmp_path)
    save_model("m.npz", recognizer := toy())
    (tmp_path / "clips/deeper").mkdir(parents=True)
    (tmp_path / "empty").mkdir()
    np.save("clips/one.npy", say(recognizer, ["abc", "b"]).features)
    np.save("clips/deeper/two.npy", say(recognizer, ["abc"]).features)
    (tmp_path / "clips/notes.txt").write_text("abc b\nABC\n")
    (tmp_path / "m.csv").write_text("path,text\nclips/one.npy,abc b\nclips/deeper/two.npy,abca\n")
    flags = ["--model=m.npz", "--phrases=clips/notes.txt"]

    assert main(["decode", *flags, "clips"]) == 0
    assert capsys.readouterr().out == "clips/one.npy\tabc b\nclips/deeper/two.npy\tabc\n"
    assert main(["score", *flags, "--corpus=m.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["errors"] == 1
    for mistake, message in [("empty", "empty: the folder holds no"), ("--lm=x", "give only one")]:
        assert main(["decode", *flags, "clips", mistake]) == 1
        assert message in capsys.readouterr().err
