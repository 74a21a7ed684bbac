"""No speech is both learnt and tested on, and adapting loses no word."""

import csv
import json
import shutil

import pytest

import sdcjax
from sdcjax.cli.main import main


def manifest(folder, rows, header=("path", "text", "speaker")):
    folder.mkdir(exist_ok=True)
    with (folder / "manifest.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return folder


def rows_of(utterances, *more):
    return [(u.path, " ".join(u.words), u.speaker, *more) for u in utterances]


@pytest.mark.parametrize("held", ["test", "dev"])
def test_a_recording_of_two_splits_leaves_training_under_any_name(synthetic, tmp_path, held):
    same, linked, copied, own, new = synthetic.corpus.split("train")[:5]
    (tmp_path / "link.wav").symlink_to(linked.path), shutil.copy(copied.path, tmp_path / "copy.wav")
    again = [(tmp_path / "link.wav", "other words", "ann", held)]
    again.append((tmp_path / "copy.wav", " ".join(copied.words).title() + ".", "ann", held))
    rows = rows_of([same, linked, copied, own], "train") + rows_of([same, new], held) + again
    corpus = sdcjax.load_corpus(manifest(tmp_path, rows, ("path", "text", "speaker", "split")))
    assert [u.path for u in corpus.split("train")] == [own.path] and len(corpus.split(held)) == 4


def test_only_segments_that_overlap_are_shared(synthetic, tmp_path):
    path = synthetic.corpus.split("train")[0].path
    spans = ("a", 0, 2.1, "train"), ("b", 3, 5, "train"), ("c", 2, 4, "test")
    header = "path", "text", "id", "start", "end", "split"
    corpus = sdcjax.load_corpus(manifest(tmp_path, [(path, "x", *s) for s in spans], header))
    assert [u.id for u in corpus.split("train")] == ["a"]
    manifest(tmp_path, [(path, "x", *span) for span in spans[1:]], header)
    with pytest.raises(sdcjax.InputError, match="all the speech of train is in test"):
        sdcjax.load_corpus(tmp_path).split("train")


def test_training_speech_is_scored_only_as_the_train_split(synthetic, tmp_path, capsys):
    sdcjax.save_model(model := tmp_path / "m.npz", synthetic.model)
    learnt = {example.id for example in synthetic.train}
    old = [u for u in synthetic.corpus.split("train") if u.id in learnt][:3]
    new = synthetic.corpus.split("test")[:4]

    def score(utterances, *flags):
        corpus = manifest(tmp_path / "c", rows_of(utterances))
        status = main(["score", f"--model={model}", f"--corpus={corpus}", "--json", *flags])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)["utterances"]

    assert "--split=train" in score(old) and score(old, "--split=train") == 3
    assert score(new) == score(old + new) == 4
    flags = f"--model={model}", f"--corpus={manifest(tmp_path / 'c', rows_of(new))}", "--method=map"
    for more, known in ([], True), (["--unsupervised"], False):
        assert main(["adapt", *flags, f"--out={tmp_path / 'a.npz'}", *more]) == 0
        adapted = sdcjax.load_model(tmp_path / "a.npz")
        assert adapted.has_learnt(synthetic.test[:5]).tolist() == [known] * 4 + [False]


def test_a_folder_s_lexicon_adds_to_the_model_s(synthetic, tmp_path):
    speech, before = synthetic.corpus.split("test")[:2], synthetic.model
    folder, said = manifest(tmp_path, rows_of(speech)), {w for u in speech for w in u.words}
    known = before.lexicon.pronunciations
    lines = [f"{w.swapcase()} {' '.join(known[w][0])}" for w in said] + [
        "extra " + before.lexicon.phones[0]
    ]
    (folder / "lexicon.txt").write_text("\n".join(lines))
    sdcjax.save_model(model := tmp_path / "m.npz", before)
    flags = f"--model={model}", f"--corpus={folder}", f"--out={tmp_path / 'a.npz'}", "--method=map"
    assert main(["adapt", *flags]) == 0
    after = sdcjax.load_model(tmp_path / "a.npz")
    assert after.language_model.words == before.language_model.words and len(said) < len(known)
    assert after.lexicon.pronunciations.keys() == {*known, "extra"}
