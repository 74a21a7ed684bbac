import gzip

import numpy as np
import pytest

from sdcjax.errors import InputError
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import estimate_bigram, read_arpa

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
    ],
    ids=["plain", "preamble", "windows", "capitals", "exponents", "decimal commas", "gzip"],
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
    assert "only its bigrams are used" in caplog.text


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
