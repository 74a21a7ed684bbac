"""Kaldi's models, against the features, likelihoods and words that Kaldi gave."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import jax
import kaldiio
import numpy as np
import pytest

import sdcjax
from sdcjax.corpus.audio import read_audio
from sdcjax.formats.kaldi import read_kaldi
from sdcjax.language.graphs import pronounce
from sdcjax.training.fingerprints import fingerprint


@pytest.fixture(scope="module")
def an4(data):
    folder = data("kaldi-models") / "an4"
    return folder, read_kaldi(folder, lm=data("an4") / "etc/an4.lm")


def sample(folder, name):
    return dict(kaldiio.load_ark(str(folder / "sample" / f"{name}.ark")))


def test_the_likelihoods_are_kaldi_s(an4):
    folder, recognizer = an4
    for name, features in sample(folder, "feats").items():
        ours = np.asarray(recognizer.model.emissions.state_log_likelihoods(features))
        theirs = sample(folder, "likes")[name]
        # States may be in another order, and a pdf may serve several.
        distances = np.abs(ours[:20, :, None] - theirs[:20, None]).max(axis=0)
        assert distances.min(axis=1).max() < 0.01
        assert len(set(distances.argmin(axis=1))) == theirs.shape[1]


@pytest.mark.parametrize("name", ["an4", "librispeech"])
def test_the_features_are_kaldi_s_but_for_their_mean(data, name):
    folder = data("kaldi-models") / name
    recognizer = read_kaldi(folder)
    for key, theirs in sample(folder, "feats").items():
        samples = read_audio(next((folder / "sample").glob(f"{key}.*")), 16000)
        ours = recognizer.observe(sdcjax.compute_features(samples, recognizer.front_end))
        assert (ours - theirs).std(axis=0).max() < 0.02


def test_the_text_form_is_the_binary_one(an4, tmp_path):
    folder, binary = an4
    shutil.copytree(folder, tmp_path / "text", ignore=shutil.ignore_patterns("final.mdl", "tree"))
    text = read_kaldi(tmp_path / "text")
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-3, 1e-3), text.model, binary.model
    )


def test_the_stored_model_hears_kaldi_s_words(an4, tmp_path):
    folder, recognizer = an4
    sdcjax.save_model(tmp_path / "m.npz", recognizer)
    theirs = {
        key: tuple(words)
        for key, *words in map(str.split, (folder / "test_hyp.txt").read_text().splitlines())
    }
    features = sample(folder, "feats")
    assert sdcjax.decode(sdcjax.load_model(tmp_path / "m.npz"), features.values()) == [
        theirs[key] for key in features
    ]


@pytest.mark.parametrize("neural", [False, True])
def test_a_neural_or_cut_model_is_refused_by_name(an4, tmp_path, neural):
    content = (an4[0] / "final.mdl").read_bytes()
    shutil.copytree(an4[0], tmp_path / "m", ignore=shutil.ignore_patterns("final.*"))
    (tmp_path / "m").chmod(0o700)
    network = content[: content.index(b"<DIMENSION>")] + b"<Nnet3> \n"
    (tmp_path / "m/final.mdl").write_bytes(network if neural else content[:-999])
    with pytest.raises(sdcjax.InputError, match="final.mdl.*" + "neural" * neural):
        read_kaldi(tmp_path / "m")


def copied(source, folder, **others):
    """`others` has bytes or another file, for a name with `_` in place of its dot."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in filter(Path.is_file, source.iterdir()):
        given = others.get(path.name.replace(".", "_"), path)
        (folder / path.name).write_bytes(given if isinstance(given, bytes) else given.read_bytes())
    return folder


def test_the_files_of_another_model_and_a_pickle_are_refused(data, tmp_path):
    small, large = (data("kaldi-models") / name for name in ("an4", "librispeech"))
    for source, others, cause in [
        (large, {"tree": small / "tree"}, "tree: .*another's"),
        (small, {"tree": large / "tree"}, "tree: .*another's"),
        (small, {"phones_txt": large / "phones.txt"}, "phones.txt: .*another's"),
        (
            large,
            {"final_mat": b"PKL" + pickle.dumps(np.eye(40, 91))},
            "final.mat: .*no Kaldi matrix",
        ),
    ]:
        with pytest.raises(sdcjax.InputError, match=cause):
            read_kaldi(copied(source, tmp_path / source.name, **others))


def test_stress_marks_count_as_far_as_the_model_has_them(an4, tmp_path):
    folder, plain = an4
    table = (folder / "phones.txt").read_bytes().replace(b"IY_", b"IY1_").replace(b"IH_", b"IY_")
    lexicon = b"THREE TH R IY1\nSIX S IY0 K S\nTWO T UW1\n"
    model = read_kaldi(
        copied(folder, tmp_path, phones_txt=table.replace(b"UW_", b"UW1_"), lexicon_txt=lexicon)
    )
    bare = sdcjax.Lexicon({"TWO": [("T", "UW")]})
    for recognizer, words in [
        (model, ["THREE", "SIX", "TWO"]),
        (
            sdcjax.with_phrases(model, ["THREE"], sdcjax.read_lexicon(tmp_path / "lexicon.txt")),
            ["THREE"],
        ),
        (sdcjax.with_language(model, bare), ["TWO"]),
    ]:
        for word in words:
            ours, theirs = (pronounce(word, r.lexicon, r.tree) for r in (recognizer, plain))
            assert ours == theirs
    assert plain.tree.plain_phones[0] == "SIL"


def test_the_librispeech_recipe_s_folders_and_a_hamming_window(an4, tmp_path):
    places = {
        "data/local/dict_nosp": ["lexicon.txt"],
        "data/lang_nosp": ["phones.txt"],
        "exp/tri2b": ["final.mdl", "tree"],
        "conf": [],
    }
    for place, names in places.items():
        (tmp_path / place).mkdir(parents=True)
        for name in names:
            shutil.copyfile(an4[0] / name, tmp_path / place / name)
    (tmp_path / "conf/mfcc.conf").write_text("--use-energy=false\n--window-type=hamming # HTK's\n")
    found = read_kaldi(tmp_path / "exp/tri2b")
    assert found.lexicon == an4[1].lexicon
    assert found.front_end == dataclasses.replace(an4[1].front_end, window="hamming")


@pytest.mark.parametrize("name", ["an4", "librispeech"])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_model_of_the_montreal_forced_aligner(data, tmp_path, name, zipped):
    source, folder = data("kaldi-models") / name, tmp_path / "unzipped/model"
    folder.mkdir(parents=True)
    for file in filter(
        Path.exists, (source / n for n in ("final.mdl", "tree", "phones.txt", "final.mat"))
    ):
        shutil.copyfile(file, folder / file.name.replace("final.mat", "lda.mat"))
    # Its models with LDA say that they use deltas and no splices.
    features = {"uses_deltas": True, "uses_splices": False, "high_frequency": 8000}
    (folder / "meta.json").write_text(
        json.dumps({"features": features, "optional_silence_phone": "SIL"})
    )
    given = (
        shutil.make_archive(tmp_path / "model", "zip", folder.parent) if zipped else folder.parent
    )
    found, expected = read_kaldi(given, source / "lexicon.txt"), read_kaldi(source)
    assert fingerprint(found) == fingerprint(expected)
    (folder / "meta.json").write_text(json.dumps({"features": {"use_pitch": True}}))
    with pytest.raises(sdcjax.InputError, match=r"model.zip/meta.json: .*pitch"):
        read_kaldi(shutil.make_archive(tmp_path / "model", "zip", folder.parent))


def test_with_each_speaker_s_mean_the_words_are_kaldi_s(an4, data):
    folder, recognizer = an4
    theirs = {k: w for k, *w in map(str.split, (folder / "test_hyp.txt").read_text().splitlines())}
    examples = sdcjax.load_examples(
        sdcjax.load_corpus(data("an4")).split("test"), recognizer.front_end
    )
    ours = sdcjax.evaluate(recognizer, examples).hypotheses
    expected = [theirs[f"{e.speaker}-{e.id.split('-')[0]}"] for e in examples]
    assert sdcjax.word_errors(expected, ours).wer < 2
