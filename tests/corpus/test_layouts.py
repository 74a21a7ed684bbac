import shutil

import kaldiio
import numpy as np
import pytest

from sdcjax.corpus import PhoneLabel, check_corpus, load_corpus, load_examples
from sdcjax.errors import InputError
from sdcjax.features import FrontEnd

VALUES = np.random.default_rng(0).normal(size=(30, 7)).astype(np.float32)


def listed(corpus, split):
    return [(u.id, u.speaker, " ".join(u.words)) for u in corpus.split(split)]


def loaded(corpus, split="train"):
    return load_examples(corpus.split(split), corpus.front_end, strict=True)


@pytest.mark.parametrize(
    ("name", "sizes", "test_words", "speakers", "rate", "vocabulary"),
    [
        ("an4", {"train": 948, "test": 130}, 773, 74, 16000, 99),
        ("fsdd", {"train": 2700, "test": 300}, 300, 6, 8000, 10),
        ("librispeech", {"train": 1519, "dev": 143, "test": 427}, 8276, 28, 16000, 5000),
    ],
)
def test_real_corpora(data, name, sizes, test_words, speakers, rate, vocabulary):
    corpus = load_corpus(data(name))
    assert {split: len(corpus.split(split)) for split in corpus.splits} == sizes
    assert sum(len(u.words) for u in corpus.split("test")) == test_words
    assert len({u.speaker for u in corpus.split("train")}) == speakers
    assert corpus.front_end == FrontEnd(sample_rate=rate)
    assert len(corpus.language_model.words) == vocabulary + 2
    assert all(word in corpus.lexicon for word in corpus.language_model.words[2:])


def test_sphinx_lines_pair_up_by_id(write, tmp_path, caplog):
    write("wav/ann/a.wav"), write("wav/bob/b.flac")
    write("etc/x_train.fileids", "ann/a\nbob/b\nbob/c\n")
    write("etc/x_train.transcription", "NO (b)\n<s> YES(2) <sil> </s> (a)\nGO (d)")
    corpus = load_corpus(tmp_path)
    assert listed(corpus, "train") == [("a", "ann", "YES"), ("b", "bob", "NO")]
    assert len(loaded(corpus)) == 2
    assert "bob/c has no line" in caplog.text and "transcription:3: d is not in" in caplog.text


@pytest.mark.parametrize("given", ["", "LibriSpeech"])
def test_mini_librispeech_as_downloaded(write, tmp_path, given):
    write("LibriSpeech/SPEAKERS.TXT", "; speakers")
    for part, speaker in (("train-clean-5", 19), ("dev-clean-2", 84)):
        write(f"LibriSpeech/{part}/{speaker}/7/{speaker}-7-0000.flac")
        write(f"LibriSpeech/{part}/{speaker}/7/{speaker}-7.trans.txt", f"{speaker}-7-0000 GO ON\n")
    corpus = load_corpus(tmp_path / given)
    assert corpus.splits == ("train", "test")
    assert listed(corpus, "train") == [("19-7-0000", "19", "GO ON")]
    assert listed(corpus, "test") == listed(corpus, "dev-clean-2") == [("84-7-0000", "84", "GO ON")]
    assert len(loaded(corpus)) == 1


@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_timit_with_its_phone_labels(write, tmp_path, case):
    for part, speaker in (("train", "fcjf0"), ("test", "mdab0")):
        stem = f"timit/{part}/dr1/{speaker}/sx1"
        write(case(f"{stem}.wav"), format="NIST")
        write(case(f"{stem}.phn"), "0 1600 h#\n1600 4000 g\n4000 8000 ow\n")
        write(case(f"{stem}.txt"), "0 8000 Go!\n")
        write(case(f"{stem}.wrd"), "1600 8000 go\n")
    write(case("timit/doc/timitdic.txt"), "; TIMIT\ngo  /g ow1/\nlive~v  /l ih1 v/\n")
    corpus = load_corpus(tmp_path)
    assert listed(corpus, "test") == [("mdab0_sx1", "mdab0", "go")]
    assert loaded(corpus)[0].phones[1:] == (PhoneLabel("g", 0.1, 0.25), PhoneLabel("ow", 0.25, 0.5))
    assert corpus.lexicon.pronunciations == {"go": (("g", "ow"),), "live": (("l", "ih", "v"),)}


def test_audio_with_labels_beside_it(write, tmp_path, caplog):
    write("ann/1.wav"), write("ann/1.lab", "0 900000 sil\n900000 4000000 GO\n")
    write("bob/1.flac"), write("bob/1.txt", "1 2 3\nGO".encode("utf-16"))
    write("bob/2.wav"), write("bob/._1.flac", b"resource fork")
    corpus = load_corpus(tmp_path)
    assert listed(corpus, "train") == [("ann_1", "ann", "GO"), ("bob_1", "bob", "1 2 3 GO")]
    assert "2.wav: has no .lab or .txt" in caplog.text and "._1" not in caplog.text


def test_a_corpus_of_arrays(write, tmp_path):
    write("train/a.txt", "GO")
    np.save(tmp_path / "train/a.npy", VALUES.astype(np.float64))
    corpus = load_corpus(tmp_path)
    assert corpus.front_end == FrontEnd(kind="precomputed", dimension=7)
    np.testing.assert_array_equal(loaded(corpus)[0].features, VALUES)


def test_kaldi_folders_with_segments(write, tmp_path, caplog):
    write("audio/long one.wav")
    for part in ("train", "eval92"):
        write(f"data/{part}/wav.scp", "long audio/long one.wav\n")
        write(f"data/{part}/segments", "a long 0 0.2\nb long 0.2 -1\nc long 0.3 0.1\n")
        write(f"data/{part}/text", "a YES\nb\tNO NO\nc GO\n")
        write(f"data/{part}/utt2spk", "a ann\nb bob\nc bob\n")
    write("data/local/dict/lexicon.txt", "yes Y\nno N")
    corpus = load_corpus(tmp_path / "data")
    assert corpus.splits == ("train", "test")
    assert listed(corpus, "test") == [("a", "ann", "yes"), ("b", "bob", "no no")]
    assert [example.num_frames for example in loaded(corpus)] == [18, 28]
    assert "segments:3" in caplog.text


@pytest.mark.parametrize("options", [{}, {"text": True}, {"compression_method": 2}])
def test_kaldi_features_stand_in_for_piped_audio(write, tmp_path, options):
    write("text", "a YES\nb NO"), write("wav.scp", "a cat a.wav |\nb cat b.wav |")
    matrices = {"a": VALUES, "b": -VALUES[:20]}
    kaldiio.save_ark(str(tmp_path / "x.ark"), matrices, scp=str(tmp_path / "feats.scp"), **options)
    for example in loaded(load_corpus(tmp_path)):
        np.testing.assert_allclose(example.features, matrices[example.id], atol=0.03)


@pytest.mark.parametrize("table", ["wav.scp", "feats.scp"])
def test_a_command_is_refused_and_not_run(write, tmp_path, table):
    write("text", "a YES"), write(table, f"a touch {tmp_path}/ran |")
    with pytest.raises(InputError, match=f"{table}:1: .*never run"):
        load_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_pickle_in_an_archive_is_refused(write, tmp_path):
    write("text", "a YES")
    ark, scp = str(tmp_path / "x.ark"), str(tmp_path / "feats.scp")
    kaldiio.save_ark(ark, {"a": VALUES}, scp=scp, write_function="pickle")
    with pytest.raises(InputError, match="no Kaldi matrix"):
        loaded(load_corpus(tmp_path))


def test_what_is_no_corpus_says_so(tmp_path):
    with pytest.raises(InputError, match="no corpus found"):
        load_corpus(tmp_path)
    assert "no such folder" in str(check_corpus(tmp_path / "absent"))


def test_the_check_lists_every_problem_at_once(write):
    write("good.wav"), write("short.wav", np.linspace(-1, 1, 800)), write("junk.wav", b"junk")
    write("silent.wav", np.zeros(8000)), write("blank.wav"), write("lexicon.txt", "YES Y EH S")
    write("lm.arpa", "\\data\\\nngram 1=1\n\\1-grams:\nYES\n\\end\\")
    rows = ["good.wav,YES UM um. OH", "good.wav,NO", "absent.wav,YES", "blank.wav,"]
    rows += [f"{name}.wav,YES" for name in ("short", "junk", "silent")]
    report = check_corpus(write("list.csv", "\n".join(["path,text", *rows])))
    assert not report.ok and report.unknown_words == {"UM": 2, "OH": 1}
    expected = ["list.csv:3: duplicate", "lm.arpa:4", "absent.wav: cannot be read", "junk.wav: not"]
    expected += [
        "blank.wav: the transcript is empty",
        "short.wav: too short",
        "silent.wav: is silent",
    ]
    assert len(report.problems) == len(expected)
    for problem in [*expected, "UM 2"]:
        assert problem in str(report)


def test_a_broken_lexicon_does_not_hide_other_problems(write):
    write("lexicon.txt", "YES")
    report = check_corpus(write("list.csv", "path,text\nabsent.wav,YES"))
    assert ["lexicon.txt:1" in report.problems[0], "absent" in report.problems[1]] == [True, True]


def test_the_synthetic_corpus_is_sound_and_comes_back_the_same(tmp_path, monkeypatch):
    monkeypatch.setenv("SDCJAX_CACHE", str(tmp_path))
    corpus = load_corpus("synthetic")
    train, test = corpus.split("train"), corpus.split("test")
    assert corpus.synthetic and not {u.speaker for u in train} & {u.speaker for u in test}
    assert check_corpus("synthetic").ok
    before = test[-1].path.read_bytes()
    shutil.rmtree(test[-1].path.parent)
    assert load_corpus("synthetic").split("test")[-1].path.read_bytes() == before
