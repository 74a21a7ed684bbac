"""CMUdict's pronunciations, for the words that a model's own lexicon lacks, and common words."""

import collections
import functools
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


@functools.cache
def common_words() -> list[tuple[str, ...]]:
    """The pronunciations of the bundled model's thousand likeliest words, the likeliest first."""
    words = resources.files(__package__).joinpath("common_words.txt").read_text("utf-8").split()
    lexicon = english_lexicon(words)
    return [phones for word in words for phones in lexicon.pronounce(word)]


_letters = re.compile("[a-z]+").findall
