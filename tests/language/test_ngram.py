import bz2
import gzip
import lzma
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdcjax.errors import InputError
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import estimate_bigram, possible, read_arpa
from sdcjax.language.phrases import phrase_model, read_phrases

ARPA = """\
\\data\\
ngram 1=5
ngram 2=3

\\1-grams:
-1.0 yes -0.5
-0.5 </s>
-99 <s> -0.25
-2.0 <unk>
-0.75 no

\\2-grams:
-0.3 yes no
-0.1 <s> yes
-0.2 yes <unk>

\\end\\
"""
# log10 P(word | history) for the histories <s>, yes, no and the words </s>, yes, no.
EXPECTED = [[-0.75, -0.1, -1.0], [-1.0, -1.5, -0.3], [-0.5, -1.0, -0.75]]


def table(model):
    scores = model.backoff[:, None] + model.unigram
    scores[tuple(model.bigram_pairs.T)] = model.bigram
    return np.delete(scores, 1, axis=0)[:, 1:]


def read(tmp_path, content):
    (tmp_path / "lm").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_arpa(tmp_path / "lm")


@pytest.mark.parametrize(
    "content",
    [
        ARPA,
        "The mark is \\data\\\n\\1-grams:\np_1 wd_1\n" + ARPA,
        ARPA.replace(" ", "\t").replace("\n", "\r\n").encode("utf-16"),
        ARPA.replace("<unk>", "<UNK>").replace("s>", "S>"),
        ARPA.replace("-0.5", "-5e-1").replace("-99", "-inf"),
        ARPA.replace(".", ","),
        gzip.compress(ARPA.encode()),
        ARPA.replace("yes no", "maybe").replace("\\1-", "(1)") + ARPA,
        ARPA.replace("-2.0 <unk>", "-2.0 <unk>\n-3.0 <UNK>"),
        ARPA.replace(" ", "\xa0").replace("\n", "\r").encode("utf-8-sig"),
        ARPA.replace("-0.75 no", "-0.75 no\n-4\t\u3000\t-0.1"),
    ],
    ids=[
        *("plain", "preamble", "windows", "capitals", "exponents", "decimal commas", "gzip"),
        *("quoted format", "two unknowns", "no-break separators", "a space as a word"),
    ],
)
def test_arpa_files_give_their_probabilities(tmp_path, content):
    model = read(tmp_path, content)
    assert model.words == ("<s>", "</s>", "yes", "no")
    assert np.isfinite(model.unigram).all()
    np.testing.assert_allclose(table(model), np.log(10) * np.array(EXPECTED), rtol=1e-6)


def test_trigrams_are_cut_with_a_notice(tmp_path, caplog):
    text = ARPA.replace("2=3", "2=3\nngram 3=1").replace(
        "\\end", "\\3-grams:\n-1 <s> yes no\n\\end"
    )
    np.testing.assert_array_equal(table(read(tmp_path, text)), table(read(tmp_path, ARPA)))
    assert "only its bigrams are used" in caplog.text and "Kneser-Ney" in caplog.text


def test_trigrams_are_not_held_in_memory(tmp_path):
    trigrams = "\\3-grams:\n" + "-1 <s> yes no\n" * 120_000
    # A first reading makes the imports that NumPy puts off.
    read(tmp_path, gzip.compress(ARPA.replace("\\end", trigrams + "\\end").encode()))
    tracemalloc.start()
    read_arpa(tmp_path / "lm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(trigrams) / 2


@pytest.mark.parametrize("space", "\xa0\u3000\u2009\u2028\x85")
def test_a_word_may_hold_any_space_but_the_ascii_ones(tmp_path, space):
    model = read(tmp_path, ARPA.replace("no", f"10{space}000"))
    assert model.words[2:] == ("yes", f"10{space}000")
    np.testing.assert_allclose(table(model), np.log(10) * np.array(EXPECTED), rtol=1e-6)


@pytest.mark.parametrize("other", ["ne\u0301", "n\xad\xe9"])
def test_two_forms_of_a_word_add_their_probabilities(tmp_path, other):
    model = read(tmp_path, ARPA.replace("no", "n\xe9").replace("-2.0 <unk>", f"-2.0 {other}"))
    assert model.words[2:] == ("yes", "n\xe9")
    expected = 10.0 ** np.array(EXPECTED)
    expected[:, 2] += 10.0 ** (np.array([-0.25, -0.5, 0]) - 2)
    np.testing.assert_allclose(np.exp(table(model)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"mmap lm http://kheafield.com/code format version 5\n\0\0", "KenLM.*ARPA file"),
        (gzip.compress(b"Trie Language Model\3\xff\0"), "Sphinx.*pocketsphinx_lm_convert"),
        (b"\x11\0\0\0Darpa Trigram LM\0", "Sphinx.*pocketsphinx_lm_convert"),
        (b"#JSGF V1.0;", "JSGF.*--grammar"),
        (b"yes\nno\n", "--phrases"),
        (bz2.compress(ARPA.encode()), "bzip2"),
        (lzma.compress(ARPA.encode()), "xz"),
        (gzip.compress(ARPA.encode())[:-20], "damaged or cut short"),
        (ARPA.replace("no", "n\xe9").encode("latin-1"), "lm:10: byte 0xe9.*iconv"),
    ],
    ids=range(9),
)
def test_another_format_is_named_with_its_remedy(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@st.composite
def mutated(draw, text, pieces):
    """`text` with some tokens replaced, in some encoding, and perhaps with bytes overwritten."""
    tokens = re.split(r"(\s)", text)
    new = st.sampled_from([*pieces, *tokens, "", "\0", "\xa0"]) | st.text(max_size=3)
    for _ in range(draw(st.integers(0, 3))):
        tokens[draw(st.integers(0, len(tokens) - 1))] = draw(new)
    content = "".join(tokens).encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    content = gzip.compress(content, mtime=0) if draw(st.booleans()) else content
    if draw(st.integers(0, 3)) == 0:
        at, lost = draw(st.integers(0, len(content))), draw(st.sampled_from([0, 1, 9999]))
        content = content[:at] + draw(st.binary(max_size=3)) + content[at + lost :]
    return content


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.data())
def test_a_mutated_file_gives_a_sound_model_or_a_message(tmp_path_factory, data):
    pieces = ["-inf", "inf", "nan", "1e400", "9" * 5000, "\\0-grams:", "\\data\\", "</s>", "<S>"]
    try:
        model = read(tmp_path_factory.getbasetemp(), data.draw(mutated(ARPA, pieces)))
    except InputError as error:
        assert "lm" in str(error) and len(str(error)) < 500
        return
    assert model.words[:2] == ("<s>", "</s>") and len(set(model.words)) == len(model.words) > 2
    assert np.isfinite(table(model)).all()
    pairs = model.bigram_pairs.tolist()
    assert pairs == sorted(pairs) and len(set(map(tuple, pairs))) == len(pairs)


def test_added_words_get_the_median_probability(tmp_path):
    model = read(tmp_path, ARPA).with_words(["no", "maybe", "maybe"])
    assert model.words[2:] == ("yes", "no", "maybe")
    expected = np.array([*EXPECTED, EXPECTED[2]])
    expected = np.column_stack([expected, np.array([-0.25, -0.5, 0, 0]) - 0.875])
    np.testing.assert_allclose(table(model), np.log(10) * expected, rtol=1e-6)


def test_a_forbidden_pair_stays_forbidden_when_it_is_respelled(tmp_path):
    model = read(tmp_path, ARPA.replace("-0.3 yes no", "-99 yes no"))
    respelled = model.spelled_by(Lexicon({"YES": [("Y",)], "NO": [("N",)]}))
    assert np.argwhere(np.isinf(possible(table(respelled)))).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.75 no", "x no", "lm:10: expected a log probability"),
        ("-0.75 no", "nan no", "lm:10: expected"),
        ("-0.75 no", "0.75 no", "lm:10: .* above 0"),
        ("-0.75 no", "-0.75 yes", "lm:10: 'yes' is listed twice"),
        ("yes no", "yes", "lm:13: expected .* 2 words"),
        ("yes no", "yes maybe", "lm:13: 'maybe' is not among"),
        ("\\end\\", "", "lm:15: .*cut short"),
        ("ngram 2=3", "ngram two", "lm:3: expected"),
        ("\\data\\", "", "not an ARPA"),
    ],
)
def test_a_malformed_file_gives_the_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, ARPA.replace(old, new))


@pytest.mark.parametrize("vocabulary", [None, "abcxyz"])
def test_an_estimated_bigram_sums_to_one_after_every_history(vocabulary):
    rng = np.random.default_rng(0)
    sentences = [list(rng.choice(list("abcde"), rng.integers(0, 5))) for _ in range(12)]
    model = estimate_bigram(sentences, vocabulary)
    assert model.words == ("<s>", "</s>", *(vocabulary or "abcde"))
    np.testing.assert_allclose(np.exp(table(model)).sum(axis=1), 1, rtol=1e-5)


def test_witten_bell_on_a_worked_example():
    # Add-one unigrams: </s> 3/8, a 3/8, b 2/8. After `a` come two tokens of two kinds.
    after_a = np.exp(table(estimate_bigram([["a", "b"], ["a"]])))[1]
    np.testing.assert_allclose(after_a, [(1 + 6 / 8) / 4, 6 / 8 / 4, (1 + 4 / 8) / 4], rtol=1e-6)


def test_respelling_merges_variants_and_drops_what_cannot_be_said():
    model = estimate_bigram([["yes", "no"], ["Yes", "yes", "um"], ["no", "yes"]])
    assert model.words[2:] == ("Yes", "no", "um", "yes")
    respelled = model.spelled_by(Lexicon({"YES": [("Y",)], "NO": [("N",)]}))
    assert respelled.words[2:] == ("YES", "NO")
    before = np.exp(table(model))[[0, 4, 2]]
    expected = np.stack([before[:, 0], before[:, 1] + before[:, 4], before[:, 2]], axis=1)
    np.testing.assert_allclose(np.exp(table(respelled)), expected, rtol=1e-5)
    with pytest.raises(InputError, match="no word in common"):
        model.spelled_by(Lexicon({"OUI": [("W",)]}))


PHRASES = "# Commands\nYes, please!\n\n<s> no thanks </s> (an4-b)\nno  # Short.\nC# minor\n"


def test_a_phrase_is_the_words_of_a_line(tmp_path):
    (tmp_path / "phrases").write_text(PHRASES, "utf-16")
    expected = [("Yes,", "please!"), ("no", "thanks"), ("no",), ("C#", "minor")]
    assert read_phrases(tmp_path / "phrases") == expected
    (tmp_path / "phrases").write_text("# Nothing yet\n...\n")
    with pytest.raises(InputError, match="phrases: holds no phrases"):
        read_phrases(tmp_path / "phrases")


@settings(derandomize=True, deadline=None, max_examples=150)
@given(mutated(PHRASES, ["(", "#", "<s>", "(1)"]))
def test_mutated_phrases_are_equally_likely_and_alone_or_refused(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "phrases").write_bytes(content)
    try:
        phrases = read_phrases(path)
    except InputError as error:
        assert "phrases" in str(error)
        return
    model = phrase_model(phrases)
    scores = possible(model.backoff)[:, None] + model.unigram
    scores[tuple(model.bigram_pairs.T)] = model.bigram

    def sentences(history, words, score):
        for word in np.flatnonzero(np.isfinite(scores[history])):
            total = score + scores[history, word]
            if word == 1:
                yield words, np.exp(total)
            else:
                yield from sentences(word, (*words, model.words[word]), total)

    expected = dict.fromkeys([(), *phrases], 1 / (len(set(phrases)) + 1))
    assert dict(sentences(0, (), 0.0)) == pytest.approx(expected, rel=1e-5)


def test_respelling_keeps_the_copies_of_a_word_apart():
    model = phrase_model([["no", "yes"], ["yes", "no"]])
    respelled = model.spelled_by(Lexicon({"YES": [("Y",)], "NO": [("N",)]}))
    assert respelled.words[2:] == ("NO", "YES", "YES", "NO")
    np.testing.assert_allclose(table(respelled), table(model), rtol=1e-6)
