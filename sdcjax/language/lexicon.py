"""Pronunciation lexicons: CMUdict's, Sphinx's, Kaldi's and HTK's files, or plain letters."""

import collections
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.text import clean_word, fold_word, is_event, numbered_lines

_FILLER_PHONE = re.compile(r"sil|sp|spn|nsn|h#|pau|<.+>|\+.+\+", re.IGNORECASE)
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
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
        for word, variants in pronunciations.items():
            variants = list(variants)
            if any(isinstance(phones, str) for phones in variants):
                raise InputError(
                    f"the pronunciations of {word!r} must be sequences of phones, "
                    "such as [('Y', 'EH', 'S')], not strings"
                )
            spoken = (tuple(p for p in v if not _FILLER_PHONE.fullmatch(p)) for v in variants)
            if distinct := tuple(dict.fromkeys(filter(None, spoken))):
                self.pronunciations[word] = distinct
        self.phones = tuple(
            sorted({p for variants in self.pronunciations.values() for v in variants for p in v})
        )
        self._by_folded = {fold_word(word): word for word in reversed(self.pronunciations)}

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


def read_lexicon(path: PathLike) -> Lexicon:
    """Reads lines of `WORD PHONE...`.

    `WORD(2)` and repeated words are further pronunciations. Comments, ARPAbet's stress digits,
    Kaldi's probabilities and HTK's `[output]` column are dropped.
    """
    rows = [
        (number, fields)
        for number, line in numbered_lines(path)
        if (fields := unicodedata.normalize("NFC", _COMMENT.sub("", line)).split())
    ]
    rows = _without_tight_comments(rows)
    weighted = all(len(fields) > 2 and _is_probability(fields[1]) for _, fields in rows)
    entries = []
    for number, (word, *phones) in rows:
        phones = phones[1:] if weighted else phones
        while phones and _is_annotation(phones[0]):
            phones = phones[1:]
        if not phones:
            raise InputError(
                f"{path}:{number}: {word!r} has no phones; a line is a word, then its phones, "
                "separated by spaces or tabs"
            )
        entries.append((_VARIANT.sub("", word), phones))

    # Digits on anything but ARPAbet's vowels are tones or names, and must stay.
    numbered = {p for _, phones in entries for p in phones if len(p) > 1 and p[-1].isdigit()}
    stressed = numbered if all(map(_STRESSED_VOWEL.fullmatch, numbered)) else set()
    pronunciations = collections.defaultdict(list)
    for word, phones in entries:
        pronunciations[word].append([p[:-1] if p in stressed else p for p in phones])
    lexicon = Lexicon(pronunciations)
    if not lexicon:
        raise InputError(f"{path}: holds no pronunciations")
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


def _without_tight_comments(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Tells `#a comment` from CMUdict's `#SHARP-SIGN SH AA R P...` by what follows."""
    phones = {p for _, (word, *rest) in rows if word[0] not in "#;" for p in rest}
    return [
        (number, fields)
        for number, fields in rows
        if fields[0][0] not in "#;" or (len(fields) > 1 and phones.issuperset(fields[1:]))
    ]


def _is_probability(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) and 0 <= float(field.replace(",", ".")) <= 1


def _is_annotation(field: str) -> bool:
    """A probability or HTK's output symbol. Bare digits are phones in SAMPA."""
    if _NUMBER.fullmatch(field):
        return not field.isdigit()
    return field.startswith("[") and field.endswith("]")
