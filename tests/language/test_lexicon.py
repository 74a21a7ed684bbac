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
    "counts": "A 1200 AH\nA 3 EY\nYES 7 Y EH S",
    "counts first": "1200 A AH\n3 A EY\n7 YES Y EH S",
    "counts last": "A\tAH\t1200\nA\tEY\t1\nYES\tY EH S\t7",
    "probabilities last": "A AH 0.8\nA EY 0,2\nYES Y EH S 1",
    "log probabilities": "A -0.22 AH\nA -1.6 EY\nYES 0 Y EH S",
    "word last": "AH\tA\nEY\tA\nY EH S\tYES",
    "word last, spaces": "AH A\nEY A\nY EH S YES",
    "word last, counts": "AH;A;12\nEY;A;1\nY EH S;YES;7",
    "named columns": "freq,phones,word,pos\n12,AH,A,det\n1,EY,A,n\n7,Y EH S,YES,int",
    "bracketed numbers": "A (12) AH\nA EY [0.5]\nYES @0.5 Y EH S #1",
    "colons": "A: AH\nA: EY\nYES: Y EH S",
    "arrows": "AH -> A\nEY -> A\nY EH S -> YES",
    "brackets": '"A" [AH]\n"A" [ EY ]\n"YES" [Y EH S]',
    "slashes first": "/AH/ A\n/EY/ A\n/Y EH S/ YES",
    "syllables": "A AH |\nA EY |\nYES Y EH . S |",
    "timit's tags": "A~n~adj  /AH0/\nA~v_past  /EY1/\nYES  /Y EH1 S/",
}


def read(tmp_path, text):
    (tmp_path / "lexicon.txt").write_text(text, encoding="utf-8")
    return read_lexicon(tmp_path / "lexicon.txt")


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_lexicon(tmp_path, dialect):
    lexicon = read(tmp_path, DIALECTS[dialect])
    assert lexicon.pronunciations == EXPECTED
    assert lexicon.phones == ("AH", "EH", "EY", "S", "Y")


@pytest.mark.parametrize(
    "line",
    [
        *("{w} 12 {p}", "{w}\t{p}\t0.5", "{p}\t{w}", "{p} {w}", "3 {w} {p}", "{w} = {p}"),
        *("{w}\tnom\t{p}\t1,234,567", "{w}\t{w}\t{p}"),
    ],
)
def test_columns_are_told_apart_in_other_phone_sets(tmp_path, line):
    entries = {"deux": "d 2", "chaque": "S a k", "neuf": "n 9 f", "jeudi": "Z 2 d i"}
    entries |= {"cinq": "s e~ k", "fini": "f i n i", "dakar": "d a k a R"}
    lexicon = read(tmp_path, "\n".join(line.format(w=w, p=p) for w, p in entries.items()))
    assert lexicon.pronunciations == {w: (tuple(p.split()),) for w, p in entries.items()}


def test_latin_1_is_read_only_where_english_phones_make_the_guess_safe(tmp_path):
    path = tmp_path / "cmudict-0.7b"
    text = ';;; # CMUdict\n"QUOTE  K W OW1 T\n;SEMI-COLON  S EH1 M IY0\nDÉJÀ  D EY2 JH AA1\n'
    path.write_bytes(text.encode("latin-1"))
    assert list(read_lexicon(path).pronunciations) == ['"QUOTE', ";SEMI-COLON", "DÉJÀ"]
    path.write_bytes("ДА D AA\nНЕТ N Y EH T\n".encode("cp1251"))
    with pytest.raises(InputError, match="code page"):
        read_lexicon(path)


def test_a_hyphenated_word_is_spelled_from_its_parts_unless_it_is_listed():
    lexicon = Lexicon({"FORTY": [["F"]], "TWO": [["T"], ["U"]], "TWO-TWO": [["X"]]})
    spelled = lexicon.spell_all(["Forty‑two,", "two-two", "forty-six"])
    assert spelled == ("FORTY", "TWO", "TWO-TWO", "forty-six")
    assert lexicon.pronounce("forty-two") == (("F", "T"), ("F", "U"))
    assert not lexicon.pronounce("forty-six")


def test_a_title_that_reads_as_an_entry_is_pointed_out(tmp_path, caplog):
    read(tmp_path, "My lexicon\n" + DIALECTS["kaldi"])
    assert "lexicon.txt:1: 'lexicon' is read as a phone" in caplog.text
    read(tmp_path, "A NaN AH\n" + DIALECTS["probabilities"])
    assert "lexicon.txt:1: 'NaN' is read as a phone" in caplog.text


def test_phones_without_spaces_are_pointed_out(tmp_path, caplog):
    read(tmp_path, "one\t/wʌn/\nsix\t/sɪks/")
    assert "lexicon.txt:1: 'wʌn' is read as one phone" in caplog.text


@pytest.mark.parametrize("gap", " \t")
@pytest.mark.parametrize("word", ["10\u00a0000", "東京\u3000都"])
def test_a_wide_or_no_break_space_may_be_part_of_a_word(tmp_path, word, gap):
    lexicon = read(tmp_path, f"{word}{gap}T EH N\nA{gap}AH")
    assert lexicon.pronunciations == {word: (("T", "EH", "N"),), "A": (("AH",),)}


def test_tones_digit_phones_and_punctuation_words_are_kept(tmp_path):
    lexicon = read(tmp_path, "妈 m a1\n好 h ao3\neux 2\nOui w i\n#MA m a1\n")
    assert lexicon.phones == ("2", "a1", "ao3", "h", "i", "m", "w")
    assert "#MA" in lexicon


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A AH\n\nYES\n", r"lexicon.txt:3: 'YES' has no phones"),
        (";;; none\n", "no pronunciations"),
        ('{"A": "AH", "B": "B IY"}', "is JSON"),
    ],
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
