"""Grammars, rejection and live speech, with the bundled model on real orders."""

import json
import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import soundfile

import sdcjax
from sdcjax.cli.main import main
from sdcjax.corpus import noises
from sdcjax.corpus.audio import read_audio
from sdcjax.language import graphs
from sdcjax.recognition import decoder
from sdcjax.recognition.confidence import regression


@pytest.fixture(scope="module")
def orders(data):
    """The flags and the recogniser for the orders' grammar, and three recordings' slots."""
    folder = data("orders")
    grammar, lexicon = folder / "orders.jsgf", folder / "lexicon.txt"
    slots = list(json.loads((folder / "slots.json").read_text()).items())[:3]
    recognizer = sdcjax.with_grammar(sdcjax.load_model("en"), grammar, sdcjax.read_lexicon(lexicon))
    flags = "--model=en", f"--grammar={grammar}", f"--lexicon={lexicon}"
    return flags, recognizer, {folder / name: each for name, each in slots}


def heard(recognizer, pieces):
    listener = sdcjax.Listener(recognizer)
    return [result for piece in pieces for result in listener.feed(piece)] + listener.finish()


def test_the_bundled_model_is_small_and_live():
    model = sdcjax.load_model("en")
    assert sdcjax.acoustic_bytes(model) <= 200_000 and model.front_end.live


def test_decode_fills_the_slots_and_rejects_other_speech(orders, data, capsys):
    flags, _, slots = orders
    other = sorted(data("librispeech").glob("dev/**/*.*[sc]"))[0]
    assert main(["decode", *flags, "--json", *map(str, slots), str(other)]) == 0
    *found, rejected = map(json.loads, capsys.readouterr().out.splitlines())
    assert [each["slots"] for each in found] == list(slots.values())
    for each in found:
        times = [time for word in each["words"] for time in (word["start"], word["end"])]
        assert times == sorted(times) and (times[0], times[-1]) == (each["start"], each["end"])
        assert each["confidence"] >= 0.5
    assert (rejected["text"], rejected["slots"]) == ("", {}) and rejected["confidence"] < 0.5


def test_under_a_grammar_a_pause_takes_in_other_talk(orders, data, monkeypatch):
    _, recognizer, slots = orders
    talk = [
        read_audio(path, 16000) for path in sorted(data("librispeech").glob("dev/**/*.opus"))[:3]
    ]
    clips = [
        np.concatenate([other[8000:32000] / 8, read_audio(path, 16000), other[16000:40000] / 8])
        for other, path in zip(talk, slots, strict=True)
    ]
    features = [sdcjax.compute_features(clip, recognizer.front_end) for clip in clips]
    found = sdcjax.recognize(recognizer, features, min_confidence=0)
    assert sdcjax.decode(recognizer, features) == [tuple(r.text.split()) for r in found]
    monkeypatch.setattr("sdcjax.recognition.judges._PAUSE_FLOOR", np.inf)
    forced = sdcjax.recognize(recognizer, features, min_confidence=0)
    assert sum(len(r.words) for r in found) < sum(len(r.words) for r in forced)


def test_a_stream_gives_each_order_soon_and_however_it_is_cut(orders):
    _, recognizer, slots = orders
    samples = np.concatenate([read_audio(path, 16000) for path in slots])
    cuts = np.sort(np.random.default_rng(0).integers(len(samples), size=300))
    whole = heard(recognizer, [samples])
    assert heard(recognizer, np.split(samples, cuts)) == whole
    assert [each.slots for each in whole if each.words] == list(slots.values())

    listener, partials, delays = sdcjax.Listener(recognizer), set(), []
    for end in range(160, len(samples), 160):
        results = listener.feed(samples[end - 160 : end])
        delays += [end / 16000 - result.end for result in results if result.words]
        partials.add(listener.partial().text)
    assert len(delays) >= 2 and max(delays) <= 0.8
    assert " ".join(whole[0].text.split()[:4]) in partials


def test_listen_reads_a_pipe_from_sox(orders, tmp_path):
    if not shutil.which("sox"):
        pytest.skip("needs sox")
    flags, _, slots = orders
    samples = np.concatenate([read_audio(path, 44100) for path in slots])
    soundfile.write(tmp_path / "all.wav", samples, 44100)
    raw = "-t", "raw", "-r", "16000", "-c", "1", "-b", "16", "-e", "signed", "-"
    with subprocess.Popen(["sox", tmp_path / "all.wav", *raw], stdout=subprocess.PIPE) as sox:
        command = sys.executable, "-m", "sdcjax", "listen", *flags
        found = map(json.loads, subprocess.check_output(command, stdin=sox.stdout).splitlines())
    assert [each["slots"] for each in found if each["text"]] == list(slots.values())


@pytest.mark.slow
def test_noise_is_no_command_and_takes_no_memory(tmp_path):
    (path := tmp_path / "g.jsgf").write_text("#JSGF V1.0; grammar g; public <g> = go | stop;")
    listener = sdcjax.Listener(sdcjax.with_grammar(sdcjax.load_model("en"), path))
    rng, used = np.random.default_rng(1), []
    sounds = [kind(rng, 64000, 16000) for kind in (*noises.STEADY, *noises.SUDDEN)]
    tracemalloc.start()
    for _ in range(2):
        for sound in [np.zeros(64000), *sounds]:
            assert not any(r.words for r in listener.feed(0.3 * sound / (abs(sound).max() + 1e-9)))
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] < used[0] + 200_000


def test_calibration_finds_the_weights_that_made_the_labels():
    rng = np.random.default_rng(0)
    terms, weights = np.column_stack([np.ones(20000), rng.normal(size=(20000, 2))]), [1, 2, -0.5]
    right = rng.random(20000) < 1 / (1 + np.exp(-terms @ weights))
    np.testing.assert_allclose(regression(terms, right, (0, 0, 0)), weights, atol=0.08)


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_a_word_s_fit_counts_every_frame_and_each_state_s_first_one_more(synthetic, backend):
    example = synthetic.test[0]
    others = [" ".join(each.words) for each in synthetic.test[1:4]]
    recognizer = sdcjax.with_phrases(synthetic.model, [" ".join(example.words), *others])
    with sdcjax.backend(backend):
        (scores,) = decoder.state_scores(recognizer, [example.features])
        ready = decoder.Decoder(recognizer, judge=lambda x: (x, np.full(x.shape, -1.0)))
        ((path,),) = ready.paths([scores])
    assert ready.strictness(stream=False).onset > 0 and len(path.words) == len(example.words)
    for span, word in zip(path.words, example.words, strict=True):
        states = {3 * len(phones) for phones in recognizer.lexicon.pronounce(word)}
        assert (-span.fit - (span.end - span.start)) / ready.strictness(
            stream=False
        ).onset in states


@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize("misfit", [0, -0.01, -1])
def test_only_a_pause_between_words_is_charged_for_its_misfit(synthetic, backend, misfit):
    words = synthetic.test[0].words[:1] * 2
    recognizer = sdcjax.with_phrases(synthetic.model, [" ".join(words)])
    tree = recognizer.tree
    said = graphs.flat_states(words[:1], recognizer.lexicon, tree)
    said, pause = said[tree.state_phones[said] > 0], np.flatnonzero(tree.state_phones == 0)
    states = np.concatenate([pause, said, pause, said, pause]).repeat(4)
    scores = np.where(states[:, None] == np.arange(tree.num_states), 0, -1000).astype("f4")
    found = []
    for fit in 0, misfit:
        with sdcjax.backend(backend):
            ready = decoder.Decoder(
                recognizer, beam=np.inf, judge=lambda x, fit=fit: (x, np.full(x.shape, fit))
            )
            ((path,),) = ready.paths([scores])
        found.append(path.score)
    onset, weight, most = ready.strictness(stream=False)
    toll = min(-weight * misfit * len(pause) * (4 + onset), most)
    assert found[0] - found[1] == pytest.approx(toll, abs=0.01)
