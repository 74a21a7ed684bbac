import shutil
import struct

import kaldiio
import numpy as np
import pytest

from sdcjax.corpus import PhoneLabel, check_corpus, load_corpus, load_examples, read_features
from sdcjax.errors import InputError
from sdcjax.features import FrontEnd
from tests.corpus.samples import LAYOUTS, textgrid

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
    assert corpus.front_end == FrontEnd(sample_rate=rate, c0=True)
    assert len(corpus.language_model.words) == vocabulary + 2
    assert all(word in corpus.lexicon for word in corpus.language_model.words[2:])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_speech(write, tmp_path, caplog, layout):
    for name, content in LAYOUTS[layout].items():
        write(name, content)
    examples = loaded(load_corpus(tmp_path, write("mine", "YES Y\nNO N\nGO G")), "test")
    assert [(e.words, e.num_frames) for e in examples] == [(("YES", "NO"), 48), (("GO",), 48)]
    assert [e.speaker for e in examples] == ["ann", "bob"] or layout == "ljspeech"
    assert not caplog.text


@pytest.mark.parametrize(
    "name, content",
    [
        ("a.txt", "0 8000 Yes, no."),
        ("a.wrd", "1600 4000 yes\n4000 8000 no"),
        ("a.txt", "0,100000\t0,200000\tyes\n0,200000\t0,500000\tno"),
        ("a.txt", "0.1\t0.1\tyes\n0.3\t0.3\tno"),
        ("a.txt", "0\t200\tyes\n200\t500\tno"),
        ("a.txt", '"0.0"\t"0.2"\t"yes"\n"0.2"\t"0.5"\t"no"'),
        ("a.txt", "start,end,label\n0.0,0.2,yes\n0.2,0.5,no"),
        ("a.txt", "[00:00.000 --> 00:00.500] Yes, no."),
        ("a.txt", "[0.00s -> 0.50s] Yes, no."),
        ("a.txt", "0.1|0.2|yes\n0.2|0.5|no"),
        ("a.txt", "# labels\ntmin\ttmax\ttext\n-0.01\t0.2\tyes\t0.98\n0.2\t0.5\tno\t0.7"),
        ("a.txt", textgrid({"words": [(0, 0.2, "yes"), (0.2, 0.5, "no")]})),
        ("a.txt", "<s> yes no </s> (a)"),
        ("a.lab", "0 900000 y -1.5 yes\n900000 2000000 s -3.2\n2000000 5000000 n -4.1 no"),
        ("a.lab", "0.3 0.5 no\n0 0.3 yes"),
        ("a.lab", "separator ;\n#\n0.1 125 pau\n0.3 125 yes\n0.5 125 no"),
        ("a.lab", '#!MLF!#\n"*/a.lab"\n0 2000000 yes\n2000000 5000000 no\n.'),
    ],
)
def test_the_times_of_labels_are_not_words(write, name, content):
    write(name, content), write("lexicon.txt", "YES Y\nNO N")
    (utterance,) = load_corpus(write("a.wav")).split("test")
    assert (utterance.words, utterance.start, utterance.end) == (("YES", "NO"), 0, None)


@pytest.mark.parametrize(
    "text",
    [
        *("1 2 3", "1990 2000 were good", "10 20\n30 40", "3.5 percent", "call 555 1234"),
        *("9:30 or 10:30", "from 3.5 to 4.2", "1,000 men\n2,000 women", "a yes"),
    ],
)
def test_spoken_numbers_are_not_times(write, text):
    write("a.txt", text)
    assert load_corpus(write("a.wav")).split("test")[0].words == tuple(text.split())


@pytest.mark.parametrize(
    "text",
    [
        *("yes 0.1 0.2\nno 0.2 0.4", "a 1 0.1 0.1 yes", "1\n00:00:00,100 --> 00:00:00,400\nyes"),
        *("yes 1600 4000\nno 4000 8000", "0.1 yes\n0.3 no", "yes\t0.1\nno\t0.3"),
        *("[00:01] yes\n[00:02] no", "<0.1> yes <0.3> no", "0.1\t0.3\tann\tyes"),
    ],
)
def test_times_in_an_unknown_form_are_refused(write, text):
    write("a.txt", text)
    with pytest.raises(InputError, match=r"a\.txt:1: .*START END LABEL"):
        load_corpus(write("a.wav"))


def test_a_textgrids_tiers_are_speakers_and_its_phrases_utterances(write):
    tiers = {"ann": [(0, 1, "yes no"), (2, 3, "no no")], "bob": [(0.9, 2, "go on")]}
    write("a.TextGrid", textgrid(tiers, 4))
    utterances = load_corpus(path := write("a.wav", np.zeros(64000))).split("test")
    spans = [(u.speaker, u.start, u.end, u.recording) for u in utterances]
    assert spans == [("ann", 0, 1, "a"), ("bob", 0.9, 2, "a"), ("ann", 2, 3, "a")]
    write("a.TextGrid", textgrid({"english": tiers["ann"], "french": tiers["ann"]}, 4))
    with pytest.raises(InputError, match="cover the same time"):
        load_corpus(path)


def kaldi(write, part, *ids, text="YES"):
    write(f"{part}/wav.scp", "".join(f"{id} {id}.wav\n" for id in ids))
    write(f"{part}/text", "".join(f"{id} {text}\n" for id in ids))
    for id in ids:
        write(f"{id}.wav")


def test_kaldis_development_sets_join_no_other_split(write, tmp_path):
    parts = {"train": "abc", "train_dev": "c", "train_1k": "a", "test_dev93": "d", "eval92": "e"}
    for part, ids in parts.items():
        kaldi(write, part, *ids)
    corpus = load_corpus(tmp_path)
    ids = {name: "".join(u.id for u in corpus.split(name)) for name in corpus.splits}
    assert ids == {"train": "ab", "dev": "dc", "test": "e"}


@pytest.mark.parametrize(
    "parts", [("valid_train", "valid_dev", "valid_test"), ("train_tr90", "train_cv10", "eval")]
)
def test_each_of_a_recipes_folders_has_its_own_role(write, tmp_path, parts):
    for part in parts:
        kaldi(write, part, part)
    corpus = load_corpus(tmp_path)
    assert tuple(u.id for name in ("train", "dev", "test") for u in corpus.split(name)) == parts


def test_a_manifest_that_is_passed_over_is_named(write, tmp_path, caplog):
    write("a.wav"), write("test.csv", "path,text\na.wav,NO"), write("a.txt", "YES")
    assert listed(load_corpus(tmp_path), "test") == [("a", "unknown", "YES")]
    assert "test.csv. If that is the manifest" in caplog.text


def test_an_id_names_one_utterance_of_a_split(write, tmp_path, caplog):
    kaldi(write, "train_a", "u", "v"), kaldi(write, "train_b", "u", text="NO")
    assert [u.id for u in load_corpus(tmp_path).split("train")] == ["train_a_u", "v", "train_b_u"]
    assert "joins train_a, train_b" in caplog.text and "such as u," in caplog.text


@pytest.mark.parametrize("channels", ["01", "AB", "12"])
def test_the_channel_of_a_kaldi_segment_is_heard_alone(write, tmp_path, channels):
    sides = np.random.default_rng(0).normal(0, 0.1, (2, 8000))
    write("both.wav", sides.T), write("wav.scp", "r both.wav"), write("text", "a YES\nb NO")
    write("segments", f"a r 0 0.5 {channels[0]}\nb r 0 0.5 {channels[1]}")
    if channels == "12":  # Kaldi counts from 0.
        with pytest.raises(InputError, match="no channel 2"):
            loaded(load_corpus(tmp_path))
        return
    for example, side in zip(loaded(load_corpus(tmp_path)), sides, strict=True):
        alone = read_features(write("side.wav", side), FrontEnd(c0=True))
        np.testing.assert_array_equal(example.features, alone)


def test_transcripts_are_guessed_from_names_only_with_a_notice(write, tmp_path, caplog):
    write("7_theo_0.wav")
    assert listed(load_corpus(tmp_path), "test") == [("7_theo_0", "theo", "SEVEN")]
    assert not caplog.text
    write("1_kitchen_2.wav"), load_corpus(tmp_path)
    assert "guessed from file names" in caplog.text
    write("1_kitchen_2.txt", "KETTLE")
    assert listed(load_corpus(tmp_path), "test") == [("1_kitchen_2", "unknown", "KETTLE")]


@pytest.mark.parametrize("template", [False, True])
def test_cepstra_are_described_by_their_feat_params(write, tmp_path, caplog, template):
    write("feat/a.mfc", struct.pack("<i", 210) + VALUES.astype("<f4").tobytes())
    write("etc/x_train.fileids", "a"), write("etc/x_train.transcription", "YES (a)")
    given = "-nfilt __CFG_NUM_FILT__" if template else "-nfilt 31 -samprate 8000 -ncep 7"
    write("etc/feat.params", f"{given}\n-upperf 3500\n-feat s2_4x")
    settings = "$CFG_NUM_FILT = 31;\n$CFG_WAVFILE_SRATE = 8000.0;\n$CFG_VECTOR_LENGTH = 7;"
    write("etc/sphinx_train.cfg", settings)
    corpus = load_corpus(tmp_path)
    assert (corpus.front_end.sample_rate, corpus.front_end.num_filters) == (8000, 31)
    assert loaded(corpus)[0].features.shape == (30, 21) and not caplog.text
    read_features(tmp_path / "feat/a.mfc", FrontEnd("sphinx", dimension=21))
    assert "differ from the model's in high_hz" in caplog.text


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
    assert corpus.split("test")[0].session == "7"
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
    for part in ("train", "eval92"):
        write(f"audio/long {part}.wav")
        write(f"data/{part}/wav.scp", f"long audio/long {part}.wav\n")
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


@pytest.mark.parametrize("name", ["Sylvia", "Phong", "Mau", "Anna Tone"])
def test_a_speaker_is_not_taken_for_a_tier_of_phones(write, tmp_path, name):
    tiers = {"Bob": [(0, 0.2, "go on")], name: [(0.3, 0.5, "no way")], "MAU": [(0, 0.5, "g")]}
    write("a.wav"), write("a.TextGrid", textgrid(tiers | {"syllables": [(0, 0.2, "go")]}))
    found = listed(load_corpus(tmp_path), "test")
    assert [row[1:] for row in found] == [("Bob", "go on"), (name, "no way")]


def test_an_interval_of_no_length_costs_only_itself(write, tmp_path, caplog):
    turns = [(0, 0.1, "go on"), (0.2, 0.2, "oh"), (0.2, 0.4, "no way")]
    write("a.wav"), write("a.TextGrid", textgrid({"Bob": turns}))
    assert [(u.start, u.end) for u in load_corpus(tmp_path).split("test")] == [(0, 0.1), (0.2, 0.4)]
    assert "'oh' at 0.2 s has no length" in caplog.text


@pytest.mark.parametrize("entry", ["one.mat", "one.fbank", "one.txt", "one.npy", "text.ark:2"])
def test_feats_scp_names_any_matrix_and_frame_shift_its_rate(write, tmp_path, entry):
    values = np.float32([[0, 1.5], [2.5, -1.25]])
    for name in "one.mat", "one.fbank":
        kaldiio.save_mat(str(tmp_path / name), values)
    np.save(tmp_path / "one.npy", values)
    (
        write("one.txt", " [\r\n 0 1.5\r\n 2.5 -1.25 ]"),
        write("text.ark", "a [ 0 1.5\n 2.5 -1.25 ]\nb [ 1 ]"),
    )
    write("text", "a YES"), write("feats.scp", f"a {entry}"), write("frame_shift", "0.02\n")
    corpus = load_corpus(tmp_path)
    (example,) = loaded(corpus)
    np.testing.assert_array_equal(example.features, values)
    assert example.frames_per_second == corpus.front_end.frames_per_second == 50
