"""Pronunciation lexicons: CMUdict's, Sphinx's, Kaldi's and HTK's files, or plain letters."""

import collections
import functools
import itertools
import logging
import re
import unicodedata
from collections.abc import Container, Iterable, Mapping, Sequence

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.language._dictionary import read_entries
from sdcjax.names import named
from sdcjax.text import clean_word, fold_word, is_event, is_turkish

_log = logging.getLogger(__name__)

_FILLER_PHONE = re.compile(r"sil|sp|spn|nsn|h#|pau|<.+>|\+.+\+", re.IGNORECASE)
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_CUTS = [re.compile(f"[-–]+{more}") for more in ("", "|(?<=')(?=.)", "|(?<=.)(?=')")]
_MOST_COMBINATIONS = 16
_TAGGED = re.compile(r"([^~]+)(~[A-Za-z_]+)+")  # TIMIT's `live~adj`.


@named("Lexicon")
class Lexicon:
    """Words and their pronunciations.

    Silence and filler phones (`SIL`, `sp`, `SPN`, `+NOISE+`) are left out, and so are words made
    of nothing else: the recogniser has its own models for them.

    Attributes:
        pronunciations: For each word, its distinct phone sequences in the order given.
        phones: Every phone that they use, sorted.
    """

    _stressed: dict[str, list[list[str]]] | None = None
    """The same words with the stress marks that their file had."""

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

    def for_phones(self, phones: Iterable[str]) -> "Lexicon":
        """With those of its file's stress marks that a model of these `phones` tells apart."""
        known = set(phones)
        if self._stressed is None or not any(map(_STRESSED_VOWEL.fullmatch, known)):
            return self
        used = {p for variants in self._stressed.values() for each in variants for p in each}
        return _without_stress(self._stressed, set(filter(_STRESSED_VOWEL.fullmatch, used)) - known)

    def over(self, other: "Lexicon") -> "Lexicon":
        """The words of both, spelled as in `other`, and pronounced as here where both have one."""
        own = {
            w if (s := other.spell(w)) in self or s not in other else s: p
            for w, p in self.pronunciations.items()
        }
        return Lexicon(other.pronunciations | own)

    def spell(self, token: str) -> str:
        """The lexicon's spelling of a transcript's token, or the cleaned token if it has none.

        The closest form wins, so `US` and `us`, or `'EM` and `EM`, stay apart if both are listed.
        """
        if token in self:
            return token
        cleaned = clean_word(token)
        # An apostrophe, a length mark or an abbreviation's full stop may belong to the word.
        forms = [token.strip('",;!?()“”' + marks) for marks in ("", ".", ":", ":.")]
        for form in dict.fromkeys([token, *forms, cleaned]):
            if form in self:
                return form
            if word := self._by_folded.get(fold_word(form, self._turkish)):
                return word
        if (tagged := _TAGGED.fullmatch(cleaned)) and (bare := self.spell(tagged[1])) in self:
            return bare
        return cleaned

    def spell_all(self, tokens: Iterable[str]) -> tuple[str, ...]:
        """`spell` of each token. An unlisted `forty-two` or `l'arbre` becomes its listed parts."""
        words: list[str] = []
        for word in map(self.spell, tokens):
            cuts = [] if word in self else [[*map(self.spell, cut.split(word))] for cut in _CUTS]
            words += next((parts for parts in cuts if all(p in self for p in parts)), [word])
        return tuple(words)

    def pronounce(self, token: str) -> tuple[tuple[str, ...], ...]:
        """The pronunciations of a transcript's token, hyphenated or not; none if it is unknown."""
        if token in self:
            return self.pronunciations[token]
        parts = [self.pronunciations.get(word, ()) for word in self.spell_all([token])]
        if len(parts) == 1:
            return parts[0]
        joined = (sum(choice, ()) for choice in itertools.product(*parts))
        return tuple(dict.fromkeys(itertools.islice(joined, _MOST_COMBINATIONS)))

    @functools.cached_property
    def _by_folded(self) -> dict[str, str]:
        """Of words that fold alike the first is taken; `MR.` also answers to `MR` if none does."""
        words = list(reversed(self.pronunciations))
        fold = functools.partial(fold_word, turkish=self._turkish)
        cleaned = {fold(clean_word(word)): word for word in words if not word.isalnum()}
        cleaned.pop("", None)
        return cleaned | {fold(word): word for word in words}

    @functools.cached_property
    def _turkish(self) -> bool:
        return is_turkish(self.pronunciations)


def read_lexicon(path: PathLike) -> Lexicon:
    """Reads lines of `WORD PHONE...`, or a spreadsheet's columns, with the word first or last.

    `WORD(2)` and repeated words are further pronunciations. Comments, a header, counts,
    probabilities and HTK's `[output]` column are dropped. So are ARPAbet's stress digits, except
    for a model that has them.
    """
    rows = read_entries(path)
    uses = collections.Counter(phone for row in rows for phone in row.phones)
    # Digits on anything but ARPAbet's vowels are tones or names, and must stay.
    numbered = [phone for phone in uses if phone[0].isalpha() and phone[-1].isdigit()]
    stressed = set(filter(_STRESSED_VOWEL.fullmatch, numbered))
    stressed = stressed if 2 * len(stressed) > len(numbered) else set()
    pronunciations = collections.defaultdict(list)
    for _, word, phones in rows:
        pronunciations[word].append(phones)
    if not (lexicon := _without_stress(pronunciations, stressed)):
        raise InputError(f"{path}: holds no pronunciations")
    if stressed:
        lexicon._stressed = dict(pronunciations)

    run_together = [row for row in rows if len(row.phones) == 1 and len(row.phones[0]) > 2]
    if 2 * len({row.phones[0] for row in run_together}) > len(rows):
        _log.warning(
            "%s:%d: %r is read as one phone, like most pronunciations; put spaces between phones",
            *(path, run_together[0].number, run_together[0].phones[0]),
        )

    # A title or a remark reads as phones that are long and occur once, among short ones.
    odd = {phone for phone in lexicon.phones if len(phone) > 2 and uses[phone] == 1}
    if odd and 2 * len(odd) < len(lexicon.phones):
        number, phone = next((row.number, p) for row in rows for p in row.phones if p in odd)
        _log.warning(
            "%s:%d: %r is read as a phone, though no other word has it", path, number, phone
        )
    return lexicon


def _without_stress(
    pronunciations: Mapping[str, Iterable[Sequence[str]]], vowels: Container[str]
) -> Lexicon:
    return Lexicon(
        {
            word: [[p[:-1] if p in vowels else p for p in phones] for phones in variants]
            for word, variants in pronunciations.items()
        }
    )


def letter_lexicon(words: Iterable[str]) -> Lexicon:
    """A lexicon whose units are lower-case letters. A word keeps its commonest spelling."""
    spellings: dict[str, str] = {}
    counts = collections.Counter(map(clean_word, words))
    turkish = is_turkish(counts)
    for word, _ in counts.most_common():
        if not is_event(word):
            spellings.setdefault(fold_word(word, turkish), word)
    return Lexicon(
        {
            word: [[letter for letter in folded if unicodedata.category(letter)[0] in "LMN"]]
            for folded, word in spellings.items()
        }
    )
