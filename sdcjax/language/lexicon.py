"""Pronunciation lexicons: CMUdict's, Sphinx's, Kaldi's and HTK's files, or plain letters."""

import collections
import functools
import itertools
import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.text import clean_word, fold_word, is_event, numbered_lines

_log = logging.getLogger(__name__)

_FILLER_PHONE = re.compile(r"sil|sp|spn|nsn|h#|pau|<.+>|\+.+\+", re.IGNORECASE)
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_VARIANT = re.compile(r"(?<=.)(\(\d+\)|~[a-z_]+)$")  # Sphinx's `A(2)`, TIMIT's `live~v`.
_SLASHED = re.compile(r"\s/([^/]+)/$")
_HEADER = re.compile(r"\W*words?\W+(pron\w*|phone\w*|transcriptions?)\b", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r"^(;;|##|//|[#;](\s|$)).*|\s(#|;;+|//)(\s.*|$)")


class Lexicon:
    """Words and their pronunciations.

    Silence and filler phones (`SIL`, `sp`, `SPN`, `+NOISE+`) are left out, and so are words made
    of nothing else: the recogniser has its own models for them.

    Attributes:
        pronunciations: For each word, its distinct phone sequences in the order given.
        phones: Every phone that they use, sorted.
    """

    def __init__(self, pronunciations: Mapping[str, Iterable[Sequence[str]]]) -> None:
        self.pronunciations: dict[str, tuple[tuple[str, ...], ...]] = {}
        is_filler = functools.cache(_FILLER_PHONE.fullmatch)
        for word, variants in pronunciations.items():
            variants = list(variants)
            if any(isinstance(phones, str) for phones in variants):
                raise InputError(
                    f"the pronunciations of {word!r} must be sequences of phones, "
                    "such as [('Y', 'EH', 'S')], not strings"
                )
            spoken = (tuple(itertools.filterfalse(is_filler, phones)) for phones in variants)
            if distinct := tuple(dict.fromkeys(filter(None, spoken))):
                self.pronunciations[word] = distinct
        self.phones = tuple(
            sorted({p for variants in self.pronunciations.values() for v in variants for p in v})
        )

    def __contains__(self, word: object) -> bool:
        return word in self.pronunciations

    def __len__(self) -> int:
        return len(self.pronunciations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lexicon) and self.pronunciations == other.pronunciations

    def __hash__(self) -> int:
        return hash(frozenset(self.pronunciations.items()))

    def __repr__(self) -> str:
        return f"Lexicon({len(self)} words, {len(self.phones)} phones)"

    def spell(self, token: str) -> str:
        """The lexicon's spelling of a transcript's token, or the cleaned token if it has none.

        The closest form wins, so `US` and `us`, or `'EM` and `EM`, stay apart if both are listed.
        """
        if token in self:
            return token
        cleaned = clean_word(token)
        # An apostrophe or an abbreviation's full stop may belong to the word.
        forms = (token, token.strip('",;:!?()“”'), token.strip('",;:!?()“”.'), cleaned)
        for form in forms:
            if form in self:
                return form
            if word := self._by_folded.get(fold_word(form)):
                return word
        return cleaned

    @functools.cached_property
    def _by_folded(self) -> dict[str, str]:
        """Of words that fold alike the first is taken; `MR.` also answers to `MR` if none does."""
        words = list(reversed(self.pronunciations))
        cleaned = {fold_word(clean_word(word)): word for word in words if not word.isalnum()}
        cleaned.pop("", None)
        return cleaned | {fold_word(word): word for word in words}


def read_lexicon(path: PathLike) -> Lexicon:
    """Reads lines of `WORD PHONE...`, or a spreadsheet's two columns.

    `WORD(2)` and repeated words are further pronunciations. Comments, a header, ARPAbet's stress
    digits, Kaldi's probabilities and HTK's `[output]` column are dropped.
    """
    rows = _without_annotations(_without_tight_comments(_rows(path)))
    for number, word, phones in rows:
        if not phones:
            raise InputError(
                f"{path}:{number}: {word!r} has no phones; a line is a word, then its phones, "
                "separated by spaces or tabs"
            )
    uses = collections.Counter(phone for row in rows for phone in row.phones)
    # Digits on anything but ARPAbet's vowels are tones or names, and must stay.
    numbered = [phone for phone in uses if phone[0].isalpha() and phone[-1].isdigit()]
    stressed = set(filter(_STRESSED_VOWEL.fullmatch, numbered))
    stressed = stressed if 2 * len(stressed) > len(numbered) else set()
    pronunciations = collections.defaultdict(list)
    for _, word, phones in rows:
        pronunciations[word].append([p[:-1] if p in stressed else p for p in phones])
    if not (lexicon := Lexicon(pronunciations)):
        raise InputError(f"{path}: holds no pronunciations")

    # A title or a remark reads as phones that are long and occur once, among short ones.
    odd = {phone for phone in lexicon.phones if len(phone) > 3 and uses[phone] == 1}
    if odd and 2 * len(odd) < len(lexicon.phones):
        number, phone = next((row.number, p) for row in rows for p in row.phones if p in odd)
        _log.warning(
            "%s:%d: %r is read as a phone, though no other word has it", path, number, phone
        )
    return lexicon


def letter_lexicon(words: Iterable[str]) -> Lexicon:
    """A lexicon whose units are lower-case letters. A word keeps its commonest spelling."""
    spellings: dict[str, str] = {}
    for word, _ in collections.Counter(map(clean_word, words)).most_common():
        if not is_event(word):
            spellings.setdefault(fold_word(word), word)
    return Lexicon(
        {
            word: [[letter for letter in folded if unicodedata.category(letter)[0] in "LMN"]]
            for folded, word in spellings.items()
        }
    )


class _Row(NamedTuple):
    number: int
    word: str
    phones: list[str]


def _rows(path: PathLike) -> list[_Row]:
    lines = [
        (number, text)
        for number, line in numbered_lines(path)
        if (text := unicodedata.normalize("NFC", _COMMENT.sub("", line))).strip(" \t,;")
    ]
    headers = [index for index, (_, line) in enumerate(lines[:20]) if _HEADER.match(line)]
    lines = lines[headers[0] + 1 :] if headers else lines
    # Commas, semicolons and quotes are letters in some words and phone sets, so they are a
    # spreadsheet's only if every line agrees.
    for delimiter in ",;\t":
        cell = rf'("[^"]+"|[^\s"{delimiter}]+){delimiter}'
        quoted = delimiter != "\t" or all(line.endswith('"') for _, line in lines)
        if quoted and all(re.match(cell, line) for _, line in lines):
            lines = [(n, line.replace(delimiter, " ").replace('"', "")) for n, line in lines]
    rows = []
    for number, line in lines:
        word, *phones = _SLASHED.sub(r" \1", line).split() or [line]
        rows.append(_Row(number, _VARIANT.sub("", word), phones))
    return rows


def _without_tight_comments(rows: list[_Row]) -> list[_Row]:
    """Tells `#a comment` from CMUdict's `#SHARP-SIGN SH AA R P...` by what follows."""
    phones = {phone for row in rows if row.word[0] not in "#;" for phone in row.phones}
    return [r for r in rows if r.word[0] not in "#;" or (r.phones and phones.issuperset(r.phones))]


def _without_annotations(rows: list[_Row]) -> list[_Row]:
    """Drops probabilities and HTK's output symbols from before the phones."""
    # A bare 1 is a probability, unless the phone set uses it, as X-SAMPA does.
    last_phones = {row.phones[-1] for row in rows if row.phones}
    certain = set() if any(map(str.isdigit, last_phones)) else {"0", "1"}

    @functools.cache
    def annotates(field: str) -> bool:
        if field.isdigit():
            return field in certain
        return bool(_NUMBER.fullmatch(field)) or (field[0], field[-1]) == ("[", "]")

    return [
        row._replace(phones=list(itertools.dropwhile(annotates, row.phones)))
        if row.phones and annotates(row.phones[0])
        else row
        for row in rows
    ]
