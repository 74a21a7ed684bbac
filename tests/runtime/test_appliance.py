"""What an appliance relies on, of the bundled model, in Python and in the exported program."""

import json
import shutil
import subprocess

import numpy as np
import pytest

import sdcjax
from experiments.common import sounds
from experiments.common.orders import Orders
from experiments.systems import listeners
from sdcjax.cli.main import main
from sdcjax.corpus.audio import read_audio
from sdcjax.formats.device.project import as_pcm
from sdcjax.formats.kaldi import read_kaldi

pytestmark = pytest.mark.slow

RULES = """public <call> = computer | alexa | jarvis;
public <count> = ((0..9) {digit})+;
public <pet> = [happy] (cat | bed) {thing};"""


@pytest.fixture(scope="module")
def words(data):
    """The first development recordings of each word."""
    found = {}
    for each in sdcjax.load_corpus(data("commands") / "manifest.csv").split("dev"):
        found.setdefault(each.words[0].lower(), []).append(each.path)
    return lambda word, take=1: read_audio(found[word][take], 16000)


def hearing(rules):
    return sdcjax.with_grammar(sdcjax.load_model("en"), sdcjax.parse_grammar(rules))


def recognized(recognizer, clips, least=None):
    features = [sdcjax.compute_features(clip, recognizer.front_end) for clip in clips]
    return sdcjax.recognize(recognizer, features, least)


def in_a_row(recognizer, clips, pauses):
    """The words of `clips` at one level, with so many seconds of faint noise after each."""
    pieces = [np.zeros(4000)]
    for clip, result, pause in zip(clips, recognized(recognizer, clips, 0), pauses, strict=True):
        sound = clip[int(16000 * max(result.start - 0.03, 0)) : int(16000 * (result.end + 0.03))]
        pieces += [0.5 * sound / abs(sound).max(), np.zeros(int(16000 * pause))]
    samples = np.concatenate(pieces)
    return as_pcm(samples + np.random.default_rng(0).normal(0, 3e-4, len(samples)))


def live(listener, samples):
    return [result.to_json() for result in listener.feed(samples) + listener.finish()]


def gist(results):
    return [(r["rule"], [m["value"] for m in r["matches"]]) for r in results if r["text"]]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    (folder / "g.jsgf").write_text(RULES)
    flags = "--model=en", f"--grammar={folder / 'g.jsgf'}", "--min_confidence=0.1", "--rules=call"
    assert main(["export_model", "--format=c", *flags, f"--out={folder / 'c'}"]) == 0
    by_cmake = ["cmake", "-B", "build"], ["cmake", "--build", "build"]
    for command in by_cmake if shutil.which("cmake") else [["make"]]:
        subprocess.run(command, cwd=folder / "c", check=True, capture_output=True)
    (program,) = (folder / "c").rglob("listen")

    def listen(samples, *flags):
        heard = subprocess.check_output([program, *flags], input=samples.tobytes())
        return list(map(json.loads, heard.splitlines()))

    return listen


def test_commands_after_short_pauses_are_all_heard_with_their_rules(words, exported):
    recognizer, said = hearing(RULES), ["computer", "cat", "seven", "nine", "alexa"]
    samples = in_a_row(recognizer, [*map(words, said)], [0.3, 0.3, 0.3, 0.3, 1])
    expected = [("call", []), ("pet", ["cat"]), ("count", [7, 9]), ("call", [])]
    assert gist(live(sdcjax.Listener(recognizer, 0.1), samples)) == expected
    assert gist(exported(samples, "--rules=call,count,pet")) == expected

    apart = [*expected[:2], ("count", [7]), ("count", [9]), expected[3]]
    assert gist(live(sdcjax.Listener(recognizer, 0.1, pause=0.15), samples)) == apart
    assert gist(exported(samples, "--rules=call,count,pet", "--pause=0.15")) == apart


def test_rules_are_switched_between_utterances(words, exported):
    recognizer = hearing(RULES)
    samples = in_a_row(recognizer, [words("computer"), words("seven")], [1, 1])
    listener = sdcjax.Listener(recognizer, rules=["call"])
    first = listener.feed(samples)
    listener.set_rules(["count"])
    assert gist([r.to_json() for r in first] + live(listener, samples)) == [
        ("call", []),
        ("count", [7]),
    ]
    assert gist(exported(samples)) == [("call", [])]
    assert gist(exported(samples, "--rules=count")) == [("count", [7])]
    assert (
        gist(exported(samples, "--rules="))
        == gist(live(sdcjax.Listener(recognizer, rules=[]), samples))
        == []
    )
    with pytest.raises(subprocess.CalledProcessError):
        exported(samples[:0], "--rules=coun")
    with pytest.raises(sdcjax.InputError, match="no public rule <coun>"):
        listener.set_rules(["coun"])


def test_a_word_of_two_rules_is_heard_under_the_one_that_is_on(words, tmp_path):
    recognizer = hearing("public <a> = computer | seven; public <b> = seven | cat;")
    samples = in_a_row(recognizer, [*map(words, ["computer", "seven", "cat"])], [1, 1, 1])
    sdcjax.write_c(tmp_path, recognizer)
    subprocess.run(["make", "-s"], cwd=tmp_path, check=True)
    for rule, texts in ("a", ["computer", "seven"]), ("b", ["seven", "cat"]):
        command = [tmp_path / "listen", f"--rules={rule}"]
        heard = map(
            json.loads, subprocess.check_output(command, input=samples.tobytes()).splitlines()
        )
        assert [(r["rule"], r["text"]) for r in heard if r["text"]] == [(rule, x) for x in texts]


def test_a_saved_grammar_keeps_its_rules_and_numbers(words, tmp_path):
    sdcjax.save_model(tmp_path / "m.npz", hearing(RULES))
    (result,) = recognized(sdcjax.load_model(tmp_path / "m.npz"), [words("seven")])
    assert (result.rule, result.matches) == ("count", (("digit", "seven", 7),))


def test_a_word_that_was_not_said_sinks_the_command(words):
    clips = [words("happy", take) for take in range(20)]
    assert sum(bool(r.text) for r in recognized(hearing("public <a> = happy;"), clips)) >= 17
    for rules in "public <a> = computer happy;", "public <a> = happy birthday | hungry;":
        assert sum(bool(r.text) for r in recognized(hearing(rules), clips)) <= 4
    for result in recognized(hearing("public <a> = computer happy;"), clips, 0):
        assert all(result.confidence <= word.confidence for word in result.words)


@pytest.fixture(scope="module")
def stops(data):
    said = sdcjax.load_corpus(data("an4")).split("train")
    return [read_audio(each.path, 16000) for each in said if each.words == ("STOP",)]


def test_stop_is_not_taken_for_start(stops):
    assert sum(bool(r.text) for r in recognized(hearing("public <a> = stop;"), stops)) >= 14
    assert sum(bool(r.text) for r in recognized(hearing("public <a> = start;"), stops)) <= 2


@pytest.mark.parametrize("call, pause", [("", 0.55), ("computer", 0.55), ("", 4.0)])
def test_nor_in_a_stream_or_on_a_device(words, stops, tmp_path, call, pause):
    """After a long `pause`, the device no longer has the word's rows."""
    said, calls = hearing("public <a> = computer | stop;"), [*map(words, call.split())]
    gaps = [0.1] * len(calls) + [pause + 0.5]
    samples = np.concatenate([in_a_row(said, [*calls, stop], gaps) for stop in stops[:8]])
    for command, taken in ("stop", (7, 8)), ("start", (0, 1)):
        recognizer = hearing(f"public <a> = {call} {command};")
        sdcjax.write_c(tmp_path, recognizer, pause=pause)
        subprocess.run(["make", "-s"], cwd=tmp_path, check=True)
        heard = subprocess.check_output([tmp_path / "listen"], input=samples.tobytes())
        here = live(sdcjax.Listener(recognizer, pause=pause), samples)
        assert sum(bool(result["text"]) for result in here) in taken
        there = [json.loads(line)["confidence"] for line in heard.splitlines()]
        np.testing.assert_allclose(there, [result["confidence"] for result in here], atol=0.1)


def test_phrases_take_everyday_words_and_reject_other_speech(words):
    recognizer = sdcjax.with_phrases(sdcjax.load_model("en"), ["Thermostat off", "jarvis"])
    assert [r.text for r in recognized(recognizer, [words("jarvis"), words("cat")])] == [
        "jarvis",
        "",
    ]


def test_a_model_without_a_calibration_accepts_its_right_answers(synthetic):
    recognizer = sdcjax.with_phrases(synthetic.model, [e.words for e in synthetic.test])
    found = sdcjax.recognize(recognizer, [e.features for e in synthetic.test])
    right = [r.text == " ".join(e.words) for r, e in zip(found, synthetic.test, strict=True)]
    assert np.mean(right) >= 0.9


def test_a_model_with_mixtures_keeps_its_phrases_and_rejects_other_sentences(data):
    model = read_kaldi(data("kaldi-models") / "an4")
    said = sdcjax.load_examples(sdcjax.load_corpus(data("an4")).split("test"), model.front_end)
    phrases = sorted({example.words for example in said})[::2]
    found = sdcjax.recognize(sdcjax.with_phrases(model, phrases), [e.features for e in said])
    listed = np.array([example.words in phrases for example in said])
    accepted = np.array([bool(result.text) for result in found])
    assert accepted[listed].mean() >= 0.95 and accepted[~listed].mean() <= 0.1


def test_a_word_is_doubted_after_talk_but_not_after_a_command(words, exported):
    talk = [words(word) for word in ("happy", "jarvis", "happy")]
    found = []
    for before in [words("cat")] * 3, talk:
        clips = [*before, words("computer")]
        samples = in_a_row(
            hearing("public <a> = happy | jarvis | cat | computer;"), clips, [0.6] * 4
        )
        here = live(sdcjax.Listener(hearing(RULES), 0), samples)[-1]
        there = exported(samples, "--rules=call,count,pet")[-1]
        assert here["text"] == "computer"
        assert there["confidence"] == pytest.approx(here["confidence"], abs=0.03)
        found.append(here["confidence"])
    assert 1 - found[1] > 1.5 * (1 - found[0])


@pytest.fixture(scope="module")
def orders(data):
    return Orders(str(data("orders")), "dev")


def test_other_talk_seldom_adds_a_slot_to_an_order(orders, data):
    clips = orders.noisy(18, 7, orders.other_speech([str(data("librispeech"))]))[:30]
    results = recognized(hearing(orders.grammar.read_text()), [clip.samples for clip in clips])
    extra = [r.slots.keys() - c.slots.keys() for r, c in zip(results, clips, strict=True) if r.text]
    assert len(extra) >= 20 and sum(map(bool, extra)) <= 2


def test_a_speaker_may_hesitate_before_the_end_of_a_command(words):
    recognizer = hearing("public <a> = happy [cat];")
    samples = in_a_row(recognizer, [words("happy")], [1.2])
    samples = np.append(samples, in_a_row(hearing(RULES), [words("cat")], [0.3]))
    assert recognized(recognizer, [samples])[0].text == "happy cat"


@pytest.mark.parametrize(("gain", "most"), [(8, 8), (10, 8), (30, 2)])
def test_clipping_adds_few_misheard_orders(orders, gain, most):
    recognizer = hearing(orders.grammar.read_text())
    loud = [clip._replace(samples=sounds.clipped(clip.samples, gain)) for clip in orders.clean]
    for way in listeners.decode, listeners.device:
        pairs = zip(way(recognizer, loud), loud, strict=True)
        assert sum(x.confidence >= 0.5 and x.slots != clip.slots for x, clip in pairs) <= most


def test_a_device_doubts_clipped_words_as_python_does(words, exported):
    recognizer, said = hearing(RULES), ["computer", "alexa", "jarvis", "seven", "nine"]
    samples = in_a_row(recognizer, [*map(words, said)], [1] * len(said))
    samples = as_pcm(sounds.clipped(samples, 8))
    here = live(sdcjax.Listener(recognizer, 0.1), samples)
    there = exported(samples, "--rules=call,count,pet")
    sure = [result["confidence"] for result in here]
    assert len(sure) == len(said) and min(sure) < 0.8
    assert [result["confidence"] for result in there] == pytest.approx(sure, abs=0.1)
