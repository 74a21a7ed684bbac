"""The language with which a trained model goes on to another corpus."""

import dataclasses
import logging
from collections.abc import Container, Sequence

from sdcjax.corpus import Corpus, Example
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel, estimate_bigram, some
from sdcjax.recognition import Recognizer

logger = logging.getLogger(__name__)

_ANOTHER_TASK = 0.5
"""A language model that has less than this share of the words spoken is not of this task."""


def for_task(
    recognizer: Recognizer, corpus: Corpus, training: Sequence[Example] = ()
) -> Recognizer:
    """`recognizer` with the lexicon and language model that `corpus` brings, each with a notice.

    Otherwise it keeps its own. Only a language model that lacks most of the words of `training` is
    replaced, by a bigram of that text. Give no held-out speech here: it would tune a model that
    had read its transcripts.
    """
    ngram = _language_model(recognizer.language_model, corpus)
    lexicon = _lexicon(recognizer, corpus, ngram)
    transcripts = [lexicon.spell_all(example.words) for example in training]
    spoken = [word for words in transcripts for word in words if word in lexicon]
    known = set(map(lexicon.spell, ngram.words))
    if ngram is recognizer.language_model and (missing := sorted(set(spoken) - known)):
        if _share(spoken, known) < _ANOTHER_TASK:
            logger.warning(
                "The model's language model lacks most of the words of %s, so a bigram of the "
                "training text replaces it; --lm gives another",
                corpus.name,
            )
            ngram = estimate_bigram(transcripts, spoken)
        else:
            logger.info(
                "The model keeps its language model, so %d words of %s cannot be recognised "
                "unless --lm has them: %s",
                *(len(missing), corpus.name, some(missing)),
            )
    return dataclasses.replace(
        recognizer, lexicon=lexicon, language_model=ngram.spelled_by(lexicon)
    )


def _lexicon(recognizer: Recognizer, corpus: Corpus, ngram: LanguageModel) -> Lexicon:
    """A folder's lexicon may have only the words said there, so the model keeps its others."""
    own = recognizer.lexicon
    if not corpus.has_lexicon or _passed_over(corpus, "lexicon"):
        return own
    lexicon = corpus.lexicon.for_phones(recognizer.tree.plain_phones)
    source = corpus.language_file("lexicon") or corpus.name
    wanted = own.pronunciations if ngram is recognizer.language_model else ngram.words[2:]
    lacking = (own.spell(word) for word in wanted if lexicon.spell(word) not in lexicon)
    kept = {word: own.pronunciations[word] for word in lacking if word in own}
    if not kept or not corpus.is_found("lexicon"):
        if lexicon != own:
            logger.info("%s replaces the model's lexicon", source)
        return lexicon
    logger.info("%s adds to the model's lexicon", source)
    return lexicon.over(own if ngram is recognizer.language_model else Lexicon(kept))


def _language_model(own: LanguageModel, corpus: Corpus) -> LanguageModel:
    if _passed_over(corpus, "lm") or (given := corpus.given_language_model) is None:
        return own
    logger.info("The language model is that of %s", corpus.language_file("lm") or corpus.name)
    return given


def _passed_over(corpus: Corpus, kind: str) -> bool:
    if stray := corpus.is_stray(kind):
        logger.info("%s is not used, unless --%s names it", corpus.language_file(kind), kind)
    return stray


def _share(tokens: Sequence[str], known: Container[str]) -> float:
    return sum(token in known for token in tokens) / len(tokens)
