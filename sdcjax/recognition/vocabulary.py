"""Gives a recogniser other words: a lexicon, a language model, a list of phrases or a grammar."""

import dataclasses
import logging
from collections.abc import Iterable, Sequence

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.language.english import ARPABET, english_lexicon
from sdcjax.language.grammar import Grammar, read_grammar
from sdcjax.language.graphs import pronounce
from sdcjax.language.lexicon import Lexicon, read_lexicon
from sdcjax.language.ngram import LanguageModel, read_arpa, some
from sdcjax.language.phrases import phrase_model, read_phrases
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.text import split_words

logger = logging.getLogger(__name__)

_FEW_WORDS = 100
"""A lexicon may add this many words, or as many as the language model has. One with more is a
general dictionary, whose words would swamp the task's."""
_MOST_LISTED = 200


def with_phrases(
    recognizer: Recognizer, phrases: Iterable[str | Sequence[str]], lexicon: Lexicon | None = None
) -> Recognizer:
    """A recogniser that hears one of `phrases` in an utterance, or nothing.

    A phrase is a string or a sequence of words. `lexicon` adds pronunciations to the recogniser's,
    and wins where both have a word. A model with CMUdict's phones takes other words from that.
    Raises an `InputError` that lists the words without a pronunciation.
    """
    if isinstance(phrases, str):
        raise InputError("phrases must be a list, not one string; read_phrases reads a file")
    split = [split_words(phrase) if isinstance(phrase, str) else phrase for phrase in phrases]
    if not any(split):
        raise InputError("there are no phrases")
    if lexicon is not None:
        lexicon = lexicon.for_phones(recognizer.tree.plain_phones)
        own = recognizer.lexicon.pronunciations
        rest = {word: said for word, said in own.items() if lexicon.spell(word) not in lexicon}
        recognizer = dataclasses.replace(recognizer, lexicon=Lexicon(lexicon.pronunciations | rest))
    unknown = [w for words in split for w in words if not recognizer.lexicon.pronounce(w)]
    lexicon = (
        Lexicon(_everyday(recognizer, unknown).pronunciations | recognizer.lexicon.pronunciations)
        if unknown
        else recognizer.lexicon
    )
    model = phrase_model(map(lexicon.spell_all, split))
    words = dict.fromkeys(model.words[2:])
    if missing := [word for word in words if word not in lexicon]:
        raise InputError(
            f"the lexicon lacks {len(missing)} of the phrases' words: "
            f"{some(missing, _MOST_LISTED)}\n{_remedy(recognizer)}"
        )
    for word in words:
        pronounce(word, lexicon, recognizer.tree)
    return dataclasses.replace(recognizer, lexicon=lexicon, language_model=model, calibration=None)


def with_grammar(
    recognizer: Recognizer, grammar: Grammar | PathLike, lexicon: Lexicon | None = None
) -> Recognizer:
    """A recogniser that hears one sentence of `grammar`, or of that JSGF file, or nothing.

    Its lexicon has only the grammar's words, spelled as the grammar spells them. `lexicon` adds
    pronunciations as in `with_phrases`.
    """
    grammar = grammar if isinstance(grammar, Grammar) else read_grammar(grammar)
    lexicon = lexicon and lexicon.for_phones(recognizer.tree.plain_phones)
    sources = [*filter(None, [lexicon]), recognizer.lexicon]
    unknown = [w for w in set(grammar.words[2:]) if not any(x.pronounce(w) for x in sources)]
    sources += [_everyday(recognizer, unknown)] if unknown else []
    said = {
        word: next(filter(None, (each.pronounce(word) for each in sources)), ())
        for word in dict.fromkeys(grammar.words[2:])
    }
    needed = Lexicon(said)
    if missing := [word for word in said if word not in needed]:
        raise InputError(
            f"{grammar.places.get(missing[0], 'grammar')}: the lexicon lacks {len(missing)} of the "
            f"grammar's words: {some(missing, _MOST_LISTED)}\n{_remedy(recognizer)}"
        )
    for word in said:
        try:
            pronounce(word, needed, recognizer.tree)
        except InputError as error:
            raise InputError(f"{grammar.places.get(word, 'grammar')}: {error}") from error
    return dataclasses.replace(recognizer, lexicon=needed, language_model=grammar, calibration=None)


def with_rules(recognizer: Recognizer, rules: Iterable[str] | None) -> Recognizer:
    """A recogniser that hears only these public rules of its grammar. None keeps them all."""
    if rules is None:
        return recognizer
    if not isinstance(grammar := recognizer.language_model, Grammar):
        raise InputError("only a grammar has rules to choose from")
    return dataclasses.replace(recognizer, language_model=grammar.only(rules))


def with_language(
    recognizer: Recognizer,
    lexicon: Lexicon | None = None,
    language_model: LanguageModel | None = None,
) -> Recognizer:
    """`recognizer` with another lexicon, another language model, or both.

    If the language model stays, the words that `lexicon` adds join it. Any word of `lexicon` that
    still cannot be recognised is named in a notice.
    """
    if lexicon is None:
        if language_model is None:
            return recognizer
        model = language_model.spelled_by(recognizer.lexicon)
        return dataclasses.replace(recognizer, language_model=model)
    model = language_model or recognizer.language_model
    lexicon = lexicon.for_phones(recognizer.tree.plain_phones)
    if isinstance(model, Grammar):
        return with_grammar(recognizer, model, lexicon)
    if language_model is None and not model.is_closed:
        old = {*map(lexicon.spell, (*model.words, *recognizer.lexicon.pronunciations))}
        new = [word for word in lexicon.pronunciations if word not in old]
        if new and (len(new) <= max(_FEW_WORDS, len(model.words)) or len(model.words) == 2):
            logger.info("%d new words join the language model: %s", len(new), some(new))
            model = model.with_words(new)
    model = model.spelled_by(lexicon)
    known = set(model.words)
    if unused := [word for word in lexicon.pronunciations if word not in known]:
        # The words that a user has just added matter most.
        unused.sort(key=lambda word: recognizer.lexicon.spell(word) in recognizer.lexicon)
        logger.info(
            "%d words of the lexicon are not in the language model and cannot be recognised, "
            "unless --lm or --phrases has them: %s",
            *(len(unused), some(unused)),
        )
    return dataclasses.replace(recognizer, lexicon=lexicon, language_model=model)


def with_language_files(
    recognizer: Recognizer,
    lexicon: PathLike | None = None,
    lm: PathLike | None = None,
    phrases: PathLike | None = None,
    grammar: PathLike | None = None,
) -> Recognizer:
    """What the flags `--lexicon`, `--lm`, `--phrases` and `--grammar` make of `recognizer`."""
    sources = {"--grammar": grammar, "--phrases": phrases, "--lm": lm}
    if len(given := [flag for flag, path in sources.items() if path]) > 1:
        raise InputError("{} and {} both say what can be recognised; give only one".format(*given))
    words = read_lexicon(lexicon) if lexicon else None
    if grammar:
        return with_grammar(recognizer, grammar, words)
    if not phrases:
        return with_language(recognizer, words, read_arpa(lm) if lm else None)
    listed = read_phrases(phrases)
    try:
        return with_phrases(recognizer, listed, words)
    except InputError as error:
        raise InputError(f"{phrases}: {error}") from error


def _everyday(recognizer: Recognizer, words: Iterable[str]) -> Lexicon:
    """CMUdict's entries for `words`, if the model has its phones."""
    found = english_lexicon(words if recognizer.tree.spell(ARPABET) else ()).pronunciations
    return Lexicon({word: [*filter(recognizer.tree.spell, said)] for word, said in found.items()})


def _remedy(recognizer: Recognizer) -> str:
    tree = recognizer.tree
    phones = [phone for at, phone in enumerate(tree.plain_phones) if at not in (0, tree.garbage)]
    return (
        "To add them, give --lexicon a file with a line for each: the word, then its phones. "
        f"The model's are {' '.join(dict.fromkeys(phones))}"
    )
