import gzip

import pytest

from sdcjax.errors import InputError
from sdcjax.text import clean_word, fold_word, numbered_lines, read_lines, split_words

TEXT = "café 1\n\nДА 日本 2"
SAVED = {
    "utf-8": TEXT.encode(),
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + TEXT).encode("utf-16-be"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "utf-16 big-endian unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "doubled cr": TEXT.replace("\n", "\r\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "invisible": TEXT.replace("ДА", "\ufeffД\u200bА").encode() + b"\x1a",
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_lines(tmp_path, form):
    (tmp_path / "f").write_bytes(SAVED[form])
    assert numbered_lines(tmp_path / "f") == [(1, "café 1"), (3, "ДА 日本 2")]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("one\ncafé".encode("cp1252"), r"f:2: byte 0xe9 .*code page.*iconv"),
        (gzip.compress(b"one two" * 50, mtime=0)[:-9], "cut short"),
        (b"RIFF\0\0\0\0WAVE\0\0x", "binary"),
    ],
)
def test_what_cannot_be_decoded_is_refused_with_its_cause(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_lines(tmp_path / "f")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="absent: cannot be read"):
        read_lines(tmp_path / "absent")


@pytest.mark.parametrize(
    ("transcript", "words"),
    [
        ("<s> YES <sil> NO </s>", ["YES", "NO"]),
        ("“Yes,”\u00a0he\u3000said - twice.", ["Yes", "he", "said", "twice"]),
        ("one,two—three", ["one", "two", "three"]),
        ("don’t re-use 1,000 R&D 5%", ["don't", "re-use", "1,000", "R&D", "5%"]),
        ("¿Que\u0301? [noise], ++UM++ <unk>", ["Qué", "[noise]", "++UM++", "<unk>"]),
        ("go [door slams]. on{a, b}<far off>", ["go", "[door_slams]", "on", "{a_b}", "<far_off>"]),
        ("a (said aloud) b", ["a", "said", "aloud", "b"]),
        ("नमस्ते। 你好，世界。", ["नमस्ते", "你好", "世界"]),
    ],
)
def test_transcripts_become_words(transcript, words):
    assert [clean_word(token) for token in split_words(transcript)] == words


def test_folding_sees_through_case_and_form_but_not_accents():
    assert fold_word("CAFE\u0301") == fold_word("café") != fold_word("cafe")
    assert fold_word("STRASSE") == fold_word("Straße")
