"""Labels, tables and marks of other tools are read rightly, or refused with the cause."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import sdcjax
from sdcjax.corpus.audio import read_audio

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text="", seconds=0, channels=1):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    if seconds:
        soundfile.write(
            path, np.random.default_rng(0).normal(0, 0.1, (8000 * seconds, channels)), 8000
        )
    else:
        path.write_text(text, "utf-8")
    return path


def said():
    return [" ".join(each.words) for each in sdcjax.load_corpus("c").split("train")]


@pytest.mark.parametrize("pause", ["", "sil", "<sil>", "sp", "<p:>"])
def test_a_textgrid_s_pauses_are_no_speech_and_its_tiers_have_their_channels(pause):
    write("c/call.wav", seconds=9, channels=2)
    sides = np.arange(72000)[:, None] * [1, -1] < [16000, -56000]
    soundfile.write("c/call.wav", soundfile.read("c/call.wav")[0] * sides, 8000)
    tiers = {
        "a - words": [(0, 2, "left"), (2, 9, pause)],
        "b - words": [(0, 7, pause), (7, 9, "right")],
    }
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "0 9 <exists> 2"]
    for name, intervals in tiers.items():
        lines += [f'"IntervalTier" "{name}" 0 9 2', *(f'{a} {b} "{t}"' for a, b, t in intervals)]
    write("c/call.TextGrid", "\n".join(lines))
    assert said() == ["left", "right"]
    assert [each.channel for each in sdcjax.load_corpus("c").split("train")] == [0, 1]


def test_a_noise_in_braces_is_not_a_word():
    write("c/a.wav", seconds=1), write("c/a.lab", "go {BR} on")
    write("c/lexicon.txt", "go g ow\non aa n\nbr b iy aa r\n")
    assert "br" not in said()[0].lower().split()


@pytest.mark.parametrize("header", ["#", "separator ;\nnfields 1\n#"])
def test_phone_labels_are_not_taken_for_words(header):
    write("c/wav/a.wav", seconds=1), write("c/etc/txt.done.data", '( a "no" )\n')
    write("c/lab/a.lab", f"{header}\n0.3 26 pau\n0.4 26 n\n0.6 26 ow\n1.0 26 pau\n")
    with pytest.raises(sdcjax.InputError, match="phones, not words"):
        said()


def test_common_voice_s_spontaneous_speech():
    write("c/audios/one.wav", seconds=1)
    columns = "client_id\taudio_id\taudio_file\tprompt\ttranscription\tsplit"
    write("c/ss-corpus-en.tsv", f"{columns}\nann\t1\tone.wav\tHow are you?\tvery well\ttrain\n")
    assert said() == ["very well"]


@pytest.mark.parametrize("marks", [("!ENTER", "!EXIT"), ("SENT-START", "SENT-END")])
def test_htk_s_sentence_marks(marks):
    start, end = marks
    lexicon = sdcjax.read_lexicon(write("htk.dict", f"{start} []\n{end} []\nEXIT EH G Z IH T\n"))
    grams = f"\\1-grams:\n-9 {start} 0\n-1 EXIT 0\n-1 {end}\n\\2-grams:\n-0.2 {start} EXIT\n"
    model = sdcjax.read_arpa(write("lm.arpa", f"\\data\\\nngram 1=3\nngram 2=1\n{grams}\\end\\\n"))
    assert model.spelled_by(lexicon).words == ("<s>", "</s>", "EXIT")


def test_turkish_capitals():
    lexicon = sdcjax.read_lexicon(write("tr.dict", "ışık I S I k\niyi i j i\n"))
    assert lexicon.spell_all(["IŞIK", "İyi"]) == ("ışık", "iyi")


def test_a_folder_named_wav_is_no_speaker():
    for name in "eva/wav/e", "max/wav/m":
        write(f"c/{name}.wav", seconds=1), write(f"c/{name}.txt", "up")
    assert [each.speaker for each in sdcjax.load_corpus("c").split("train")] == ["eva", "max"]


def test_a_manifest_s_spoken_form_and_its_placeholder_for_the_folder():
    write("c/x.wav", seconds=1)
    write("c/train.csv", "wav,text,normalized_text\n$data_root/x.wav,Gate 4,Gate four\n")
    assert said() == ["Gate four"] and sdcjax.load_corpus("c").split("train")[0].path.exists()


def test_a_stretch_of_a_recording_that_cannot_seek():
    soundfile.write("g.wav", np.sin(np.arange(32000) / 7) / 4, 8000, subtype="GSM610")
    whole, part = (read_audio(Path("g.wav"), 8000, *times) for times in ((), (2.5, 3.0)))
    np.testing.assert_array_equal(part, whole[20000:24000])


def test_marks_that_belong_to_a_word_are_kept():
    lexicon = sdcjax.read_lexicon(write("w.dict", "d' d\neau o\ntee: t eː\ntee t e\n"))
    assert lexicon.spell_all(["d'eau", "tee:!", "tee!"]) == ("d'", "eau", "tee:", "tee")


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (
            sdcjax.read_arpa,
            "iARPA\n\\data\\\nngram 1=1\n\\1-grams:\n-1 up\n\\end\\\n",
            "compile-lm",
        ),
        (sdcjax.read_phrases, "up\nfloor (1..9)\n", "given.txt:2"),
    ],
)
def test_another_tool_s_notation_is_refused(read, text, cause):
    with pytest.raises(sdcjax.InputError, match=cause):
        read(write("given.txt", text))
