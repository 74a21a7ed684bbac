"""Long pauses cost nothing, and a transcript that does not fit its speech is named."""

import dataclasses
import logging
import os
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import sdcjax
from sdcjax.cli.main import main
from sdcjax.formats.arrays import from_arrays
from sdcjax.language.graphs import transcript_graph
from sdcjax.recognition import onsets

RATE = 16000


def example(folder, model, samples, words, name="take"):
    soundfile.write(path := folder / f"{name}.wav", samples, RATE)
    utterance = sdcjax.corpus.Utterance(name, "ann", tuple(words), path)
    return sdcjax.load_examples([utterance], model.front_end)[0]


def room(samples, seconds):
    return np.random.default_rng(0).normal(0, samples[:800].std(), seconds * RATE)


def manifest(folder, utterances, texts):
    rows = [f"{u.path},{' '.join(t)},{u.speaker}" for u, t in zip(utterances, texts, strict=True)]
    (path := folder / "manifest.csv").write_text("\n".join(["path,text,speaker", *rows]))
    return path


@pytest.mark.parametrize("level", [0, 1])
def test_pauses_around_and_between_the_words_change_nothing(synthetic, tmp_path, level):
    model, plain, padded = synthetic.model, [], []
    for n in range(0, 12, 2):
        a, b = synthetic.test[n : n + 2]
        pause, words = level * room(a.samples, 4 + n), a.words + b.words
        plain.append(example(tmp_path, model, np.append(a.samples, b.samples), words, f"a{n}"))
        samples = np.concatenate([pause, a.samples, pause, b.samples, pause])
        padded.append(example(tmp_path, model, samples, words, f"b{n}"))
    assert sdcjax.evaluate(model, padded).errors <= sdcjax.evaluate(model, plain).errors + 1
    before, after = (sdcjax.align(model, each[0]).words for each in (plain, padded))
    assert after[0].start == pytest.approx(before[0].start + 4, abs=0.05)
    assert after[-1].end == pytest.approx(before[-1].end + 8, abs=0.05)


def test_a_room_alone_has_no_words(synthetic):
    features = sdcjax.compute_features(
        room(synthetic.test[0].samples, 5), synthetic.model.front_end
    )
    assert sdcjax.decode(synthetic.model, [features]) == [()]


def test_a_transcript_of_a_part_is_placed_on_that_part(synthetic, tmp_path):
    clips = [each.samples for each in synthetic.test[:9]]
    words = synthetic.test[3].words + synthetic.test[4].words
    found = sdcjax.align(
        synthetic.model, example(tmp_path, synthetic.model, np.hstack(clips), words)
    )
    ends = np.cumsum(list(map(len, clips))) / RATE
    assert ends[2] <= found.words[0].start and found.words[-1].end <= ends[4]


def test_only_wrong_transcripts_draw_a_warning(synthetic, tmp_path, caplog):
    model, (a, b) = synthetic.model, sorted(synthetic.test, key=lambda e: len(e.words))[-2:]
    with caplog.at_level(logging.WARNING):
        right = [sdcjax.align(model, each).fit for each in synthetic.test[:10]]
        assert not caplog.text
        wrong = sdcjax.align(model, example(tmp_path, model, a.samples, b.words))
    assert "take" in caplog.text and wrong.fit < min(right) - 0.1


@pytest.mark.parametrize(("heard", "written"), [((0, 1, 2, 3), (0, 2, 1, 3)), ((4, 4), (4,))])
def test_swapped_or_repeated_sentences_get_the_best_path_or_a_remark(synthetic, heard, written):
    model, test = synthetic.model, synthetic.test
    features = np.concatenate([test[n].features for n in heard])
    words = [word for n in written for word in test[n].words]
    found = sdcjax.align(model, sdcjax.Example.from_array("x", "ann", words, features))
    batch = sdcjax.make_batch(
        [features], [transcript_graph(words, model.lexicon, model.tree).graph]
    )
    assert found.remark or found.log_likelihood > sdcjax.best_paths(model.model, batch)[0][0] - 1


def test_odd_file_names_lose_no_line_of_output(synthetic, tmp_path, capfdbinary):
    said, names = synthetic.test[0], ("two\nlines", "a\ttab", os.fsdecode(b"Z\xfcrich"))
    soundfile.write(tmp_path / "a.wav", said.samples, RATE)
    (folder := tmp_path / "odd").mkdir()
    for name in names:
        (folder / f"{name}.wav").write_bytes((tmp_path / "a.wav").read_bytes())
        (folder / f"{name}.txt").write_text(" ".join(said.words))
    sdcjax.save_model(model := tmp_path / "m.npz", synthetic.model)
    assert main(["decode", f"--model={model}", *map(str, folder.glob("*.wav"))]) == 0
    assert [line.count(b"\t") for line in capfdbinary.readouterr().out.splitlines()] == [1, 1, 1]
    assert main(["align", f"--model={model}", f"--corpus={folder}", f"--out={tmp_path}/out"]) == 0
    assert len((tmp_path / "out/words.ctm").read_bytes().splitlines()) == 3 * len(said.words)


@pytest.mark.slow
def test_adapt_names_and_leaves_out_another_file_s_transcript(synthetic, tmp_path, capsys):
    some = [each for each in synthetic.corpus.split("test") if len(each.words) > 2][:10]
    texts = [each.words for each in some]
    texts[3] = texts[6]
    sdcjax.save_model(model := tmp_path / "m.npz", synthetic.model)
    adapted = []
    for kept in range(10), sorted({*range(10)} - {3}):
        corpus = manifest(tmp_path, [some[n] for n in kept], [texts[n] for n in kept])
        assert (
            main(["adapt", f"--model={model}", f"--corpus={corpus}", f"--out={tmp_path}/a.npz"])
            == 0
        )
        adapted.append(sdcjax.load_model(tmp_path / "a.npz").model.emissions.means)
    said = capsys.readouterr().err
    assert [n for n, each in enumerate(some) if each.path.stem in said] == [3]
    np.testing.assert_allclose(*adapted, atol=1e-3)


@pytest.mark.slow
def test_a_budget_keeps_held_out_text_out_of_the_language_model(synthetic, tmp_path):
    """The corpus has a word that the parent's bigram lacks, and a stray dictionary beside it."""
    words, lexicon = synthetic.model.language_model.words[2:], synthetic.model.lexicon
    parent = sdcjax.with_phrases(synthetic.model, words[1:])
    sdcjax.save_model(tmp_path / "m.npz", dataclasses.replace(parent, lexicon=lexicon))
    train = synthetic.corpus.split("train")
    corpus = manifest(tmp_path, train, [each.words for each in train])
    (tmp_path / "extra.dic").write_text("".join(f"{word} S\n" for word in words))
    flags = f"--model={tmp_path}/m.npz", f"--corpus={corpus}", f"--out={tmp_path}/s.npz"
    assert main(["convert", *flags, "--budget=25000", "--streams=20"]) == 0
    small = sdcjax.load_model(tmp_path / "s.npz")
    assert small.language_model.words == parent.language_model.words
    np.testing.assert_allclose(small.language_model.bigram, parent.language_model.bigram, atol=1e-3)
    assert small.lexicon.pronounce(words[1]) == lexicon.pronounce(words[1])


@pytest.mark.parametrize("left_out", [range(10, 20), (3, 4, 15, 16), range(25, 30)])
def test_words_keep_off_the_speech_that_a_transcript_leaves_out(synthetic, left_out):
    test = synthetic.test[:30]
    ends = np.cumsum([0, *(each.num_frames for each in test)]) / 100
    said = [(w, n) for n, each in enumerate(test) if n not in left_out for w in each.words]
    features = np.concatenate([each.features for each in test])
    talk = sdcjax.Example.from_array("x", "ann", [word for word, _ in said], features)
    found = sdcjax.align(synthetic.model, talk)
    for word, (_, n) in zip(found.words, said, strict=True):
        assert ends[n] - 0.05 < word.start < word.end < ends[n + 1] + 0.05
    assert ("covers only" if 29 in left_out else "leaves out the speech") in found.remark
    assert len(found.gaps) == {10: 1, 3: 2, 25: 0}[left_out[0]]


def test_a_word_that_the_bundled_model_lacks_keeps_its_place(data):
    model, said = sdcjax.load_model("en"), sdcjax.load_corpus(data("librispeech")).split("dev")
    shifts = []
    for n, each in enumerate(sdcjax.load_examples(said[::12], model.front_end)):
        words = list(each.words)
        words[n % len(words)] = "ZQXW"
        known, unknown = (
            np.array([word[1:] for word in sdcjax.align(model, e).words])
            for e in (each, dataclasses.replace(each, words=tuple(words)))
        )
        shifts.append(abs(known - unknown).max())
    assert np.mean(shifts) < 0.06


@pytest.mark.parametrize("live", [False, True])
def test_times_are_those_of_the_sound(tmp_path, live):
    """Two noises take turns between two pauses, so rising and falling edges cancel."""
    rng, edges = np.random.default_rng(0), np.cumsum(np.arange(14) * 37 + 4100)
    front_end = sdcjax.FrontEnd(subtract_mean=False, c0=True, live=live)
    sounds = {
        "U": lambda n: 0.02 * np.convolve(rng.normal(size=n), np.ones(6), "same"),
        "D": lambda n: 0.03 * np.diff(rng.normal(size=n + 1)),
        "SIL": lambda n: 2e-4 * rng.normal(size=n),
    }
    phones = ["SIL", *"UD" * 6, "SIL"]
    samples = np.hstack([sounds[p](n) for p, n in zip(phones, np.diff([0, *edges]), strict=True)])
    lexicon, words = sdcjax.Lexicon({"u": [("U",)], "d": [("D",)]}), "ud" * 6
    take = example(tmp_path, SimpleNamespace(front_end=front_end), samples, words)
    blank = sdcjax.untrained([take], front_end, lexicon, sdcjax.estimate_bigram([words]))
    means = [sdcjax.compute_features(sounds[p](RATE), front_end).mean(0) for p in blank.tree.phones]
    means = np.repeat(means, 3, axis=0)[:, None]
    variances = np.where((np.arange(39) < 13) & (np.arange(39) > 0), 50.0, 1e6) + 0 * means
    model = from_arrays(np.ones((9, 1)), means, variances, np.full(9, 0.8))
    found = sdcjax.align(dataclasses.replace(blank, model=model), take, warn=False)
    errors = np.array([found.words[0].start, *(w.end for w in found.words)]) - edges[:-1] / RATE
    assert abs(errors.mean()) < 0.003 and abs(errors).max() < 0.025
    assert found.duration == found.phones[-1].end == pytest.approx(len(samples) / RATE, abs=1e-6)


def test_a_word_gives_up_the_frames_that_are_as_quiet_as_the_pause_beside_it():
    levels = np.array([0, 0, 1, 2, 9, 9, 0, 9, 9, 1, 1, 1, 1, 1, 0, 0], float)
    word_index = np.array([-1] * 2 + [0] * 5 + [1] * 7 + [-1] * 2)
    faint = onsets.inaudible(levels, word_index, [(2, 7), (7, 14)], [(2, 7), (7, 9), (9, 14)])
    assert np.flatnonzero(faint).tolist() == [2, 3, 12, 13]
