"""The lexicon and language model that travel beside another toolkit's acoustic model."""

import logging
import math
from pathlib import Path

import numpy as np

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.language._arpa import FROM_SPHINX
from sdcjax.language.context import ContextTree
from sdcjax.language.grammar import Grammar
from sdcjax.language.graphs import vocabulary
from sdcjax.language.lexicon import Lexicon, read_lexicon
from sdcjax.language.ngram import LanguageModel, estimate_bigram, read_arpa

logger = logging.getLogger(__name__)

_LEXICONS = "*.dic", "*.dict", "lexicon.txt"
_LANGUAGE_MODELS = "*.arpa", "*.lm", "*.arpa.gz", "*.lm.gz"
_BINARY_LANGUAGE_MODELS = "*.lm.bin", "*.DMP", "*.dmp"


def find_language(
    tree: ContextTree, folder: Path | None, lexicon: PathLike | None, lm: PathLike | None
) -> tuple[Lexicon, LanguageModel]:
    """Those given, or else those in `folder`, or else ones without any words."""
    lexicon = lexicon or _only(folder, _LEXICONS, "lexicon")
    lm = lm or _only(folder, _LANGUAGE_MODELS, "lm")
    if lexicon is None:
        logger.warning(
            "The model has no lexicon%s: give --lexicon and --lm here, or to decode and score",
            f", so {lm} is left out" if lm else "",
        )
        zeros = np.zeros(2, np.float32)
        pairs = np.zeros((0, 2), np.int32)
        return Lexicon({}), LanguageModel(("<s>", "</s>"), zeros, zeros, pairs, zeros[:0])
    words = read_lexicon(lexicon).for_phones(tree.plain_phones)
    if lm is None:
        binaries = (
            [path for p in _BINARY_LANGUAGE_MODELS for path in folder.glob(p)] if folder else []
        )
        for binary in binaries:
            logger.warning("%s is left out: it is a binary Sphinx model; %s", binary, FROM_SPHINX)
        logger.warning("No language model, so all words are equally likely; --lm gives one")
    ngram = read_arpa(lm).spelled_by(words) if lm else estimate_bigram([], words.pronunciations)
    try:
        vocabulary(words, ngram, tree)
    except InputError as error:
        raise InputError(f"{lexicon}: does not fit the model: {error}") from error
    return words, ngram


def dictionary_text(lexicon: Lexicon, tree: ContextTree) -> str:
    """The pronunciations that the tree has phones for, with variants as `WORD(2)`."""
    lines = []
    for word, variants in lexicon.pronunciations.items():
        usable = [phones for phones in variants if tree.spell(phones)]
        for number, phones in enumerate(usable, 1):
            lines.append(f"{word}{f'({number})' * (number > 1)} {' '.join(phones)}\n")
    return "".join(lines)


def arpa_text(ngram: LanguageModel) -> str:
    words = ngram.words
    if isinstance(ngram, Grammar) or len(set(words)) < len(words):
        raise InputError("an ARPA file cannot hold phrases or a grammar; export the model without")
    unigram, backoff, bigram = (
        np.maximum(scores / math.log(10), -99).tolist()
        for scores in (ngram.unigram, ngram.backoff, ngram.bigram)
    )
    # PocketSphinx needs a bigram section, so a model without one lists what backing off gives.
    pairs, bigram = ngram.bigram_pairs.tolist() or [(0, 1)], bigram or [backoff[0] + unigram[1]]
    return "\n".join(
        [
            f"\\data\\\nngram 1={len(words)}\nngram 2={len(pairs)}\n\n\\1-grams:",
            *(f"{p:.6f}\t{w}\t{b:.6f}" for p, w, b in zip(unigram, words, backoff, strict=True)),
            "\n\\2-grams:",
            *(f"{p:.6f}\t{words[h]} {words[w]}" for p, (h, w) in zip(bigram, pairs, strict=True)),
            "\n\\end\\\n",
        ]
    )


def _only(folder: Path | None, patterns: tuple[str, ...], flag: str) -> Path | None:
    found = sorted(path for p in patterns for path in folder.glob(p)) if folder else []
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(f"{folder}: holds {names}; choose one with --{flag}")
    if found:
        logger.info("Using %s", found[0])
    return found[0] if found else None
