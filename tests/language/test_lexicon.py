import pytest

from sdcjax.errors import InputError
from sdcjax.language.lexicon import Lexicon, letter_lexicon, read_lexicon

EXPECTED = {"A": (("AH",), ("EY",)), "YES": (("Y", "EH", "S"),)}
DIALECTS = {
    "sphinx": "A AH\nA(2) EY\nYES Y EH S\n<sil> SIL\n++UM++ +UM+",
    "cmudict": ";;; 0.7\nA  AH0\nA(1)  EY1\nA(2)  AH1\nYES  Y EH1 S # a remark",
    "kaldi": "!SIL SIL\n<UNK> SPN\nA\tAH\nA\tEY\nYES\tY EH S",
    "probabilities": "A 1.0 AH\nA 2e-1 EY\nYES 1 Y EH S",
    "some probabilities": "A 1 AH\nA 0.2 EY\nYES Y EH S",
    "silence probabilities": "A\t0.99\t0.2\t1.5\t1\tAH\nA\t0.1\t0.2\t1.0\t1.0\tEY\nYES\tY EH S",
    "htk": "A [A] AH sp\nA [] EY sp\nYES Y EH S sp",
    "comments": "# words\n#made by me\n\nA\u00a0AH\n// more\nA EY\n\n YES Y  EH S \n",
    "header": "My words\nWord\tPronunciation\nA\tAH\nA\tEY\nYES\tY EH S",
    "spreadsheet": 'word;phones\n"A";"AH"\nA;EY\nYES;Y EH S\n;',
    "quoted": '"A"\t"AH"\n"A"\t"EY"\n"YES"\t"Y EH S"',
    "timit": "; TIMIT\nA~det  /AH0/\nA~n  /EY1/\nYES  /Y EH1 S/",
    "commas": "A,AH\nA,EY\nYES,Y EH S",
}


def read(tmp_path, text):
    (tmp_path / "lexicon.txt").write_text(text, encoding="utf-8")
    return read_lexicon(tmp_path / "lexicon.txt")


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_lexicon(tmp_path, dialect):
    lexicon = read(tmp_path, DIALECTS[dialect])
    assert lexicon.pronunciations == EXPECTED
    assert lexicon.phones == ("AH", "EH", "EY", "S", "Y")


def test_a_title_that_reads_as_an_entry_is_pointed_out(tmp_path, caplog):
    read(tmp_path, "My lexicon\n" + DIALECTS["kaldi"])
    assert "lexicon.txt:1: 'lexicon' is read as a phone" in caplog.text


def test_tones_digit_phones_and_punctuation_words_are_kept(tmp_path):
    lexicon = read(tmp_path, "妈 m a1\n好 h ao3\neux 2\nOui w i\n#MA m a1\n")
    assert lexicon.phones == ("2", "a1", "ao3", "h", "i", "m", "w")
    assert "#MA" in lexicon


@pytest.mark.parametrize(
    ("text", "message"),
    [("A AH\n\nYES\n", r"lexicon.txt:3: 'YES' has no phones"), (";;; none\n", "no pronunciations")],
)
def test_a_malformed_lexicon_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("token", "word"),
    [
        ("us", "us"),
        ("US,", "US"),
        ("“’em”", "'EM"),
        ("em.", "EM"),
        ("mr.,", "MR."),
        ("Mr", "MR."),
        ("Cafe\u0301!", "CAFÉ"),
        ("(Zebra)", "Zebra"),
    ],
)
def test_tokens_are_spelled_as_the_lexicon_does(token, word):
    lexicon = Lexicon({w: [("X",)] for w in ("US", "us", "'EM", "EM", "MR.", "CAFÉ")})
    assert lexicon.spell(token) == word


def test_letters_stand_in_for_phones():
    lexicon = letter_lexicon(["It's", "it's", "it's,", "Да", "[noise]"])
    assert lexicon.pronunciations == {"it's": (("i", "t", "s"),), "Да": (("д", "а"),)}


def test_a_string_is_not_taken_for_a_sequence_of_phones():
    with pytest.raises(InputError, match="sequences of phones"):
        Lexicon({"YES": ["Y", "EH", "S"]})
