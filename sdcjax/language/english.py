"""CMUdict's pronunciations, for the words that a model's own lexicon lacks."""

import collections
import gzip
import re
from collections.abc import Iterable
from importlib import resources

from sdcjax.language.lexicon import Lexicon

ARPABET = "AH", "IY", "ER", "OW"
"""A model that has phones of these names can take these pronunciations."""


def english_lexicon(words: Iterable[str]) -> Lexicon:
    """The entries that `Lexicon.pronounce` needs for `words`. Building all would take seconds."""
    wanted = {run for word in words for run in _letters(word.lower())}
    packed = resources.files(__package__).joinpath("cmudict.dict.gz").read_bytes()
    found = collections.defaultdict(list)
    for line in gzip.decompress(packed).decode().splitlines() if wanted else ():
        head, _, phones = line.partition(" ")
        word = head.partition("(")[0]
        if word in wanted or (not word.isalpha() and wanted.issuperset(_letters(word))):
            found[word].append(phones.split())
    return Lexicon(found)


_letters = re.compile("[a-z]+").findall
