"""Back-off bigram language models, read from ARPA files or estimated from text."""

import collections
import dataclasses
import itertools
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.language.lexicon import Lexicon
from sdcjax.text import numbered_lines

_log = logging.getLogger(__name__)

_START, _END = "<s>", "</s>"
_LN_10 = math.log(10)
# ARPA's "never": finite, so that sums and differences of scores stay numbers.
_NEVER = -99 * _LN_10
_DECLARATION = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d+)-grams:", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class LanguageModel:
    """A back-off bigram in natural logarithms.

    `log P(w | h)` is the listed bigram if there is one, and else `backoff[h] + unigram[w]`.

    Attributes:
        words: The vocabulary, with `<s>` at 0 and `</s>` at 1.
        bigram_pairs: The (history, word) of each listed bigram, sorted.
    """

    words: tuple[str, ...]
    unigram: Float[np.ndarray, " words"]
    backoff: Float[np.ndarray, " words"]
    bigram_pairs: Int[np.ndarray, "bigrams 2"]
    bigram: Float[np.ndarray, " bigrams"]

    def spelled_by(self, lexicon: Lexicon) -> "LanguageModel":
        """The model over the words that `lexicon` can pronounce, spelled as it spells them.

        Spellings that become one word add their probabilities, and the likeliest of them stands
        for it as a history. What the dropped words had is not shared out.
        """
        spelled = [_START, _END, *map(lexicon.spell, self.words[2:])]
        variants = collections.defaultdict(list)
        for index, word in enumerate(spelled):
            if index < 2 or word in lexicon:
                variants[word].append(index)
        if len(variants) == 2:
            raise InputError("the language model and the lexicon have no word in common")
        if dropped := [word for word in spelled if word not in variants]:
            _log.info(
                "%d words of the language model are not in the lexicon and cannot be "
                "recognised: %s",
                len(dropped),
                " ".join(dropped[:8]) + (" ..." if len(dropped) > 8 else ""),
            )
        likeliest = {w: max(ids, key=self.unigram.__getitem__) for w, ids in variants.items()}
        listed = dict(
            zip(map(tuple, self.bigram_pairs.tolist()), self.bigram.tolist(), strict=True)
        )
        bigrams = {}
        for (history, word), score in listed.items():
            if likeliest.get(spelled[history]) == history and spelled[word] in variants:
                if len(merged := variants[spelled[word]]) > 1:
                    backed_off = self.backoff[history] + self.unigram
                    score = np.logaddexp.reduce(
                        [listed.get((history, each), backed_off[each]) for each in merged]
                    )
                bigrams[spelled[history], spelled[word]] = score
        return _from_tables(
            {word: np.logaddexp.reduce(self.unigram[ids]) for word, ids in variants.items()},
            {word: self.backoff[index] for word, index in likeliest.items()},
            bigrams,
        )


def estimate_bigram(
    transcripts: Iterable[Sequence[str]], vocabulary: Iterable[str] | None = None
) -> LanguageModel:
    """A Witten-Bell bigram, interpolated with an add-one unigram and stored in back-off form.

    Witten-Bell has no constant to tune and behaves on a handful of sentences. With a `vocabulary`,
    its words all get some probability, and pairs with any other word are not counted.
    """
    sentences = [(_START, *words, _END) for words in transcripts]
    if vocabulary is None:
        vocabulary = itertools.chain.from_iterable(sentences)
    words = [_END, *sorted(set(vocabulary) - {_START, _END})]
    if len(words) == 1:
        raise InputError("there are no words to estimate a language model from")
    counts = collections.Counter(itertools.chain.from_iterable(sentences))
    total = sum(counts[word] + 1 for word in words)
    unigram = {word: (counts[word] + 1) / total for word in words}

    pairs = collections.Counter(
        (history, word)
        for sentence in sentences
        for history, word in itertools.pairwise(sentence)
        if word in unigram and (history in unigram or history == _START)
    )
    successors = collections.Counter(history for history, _ in pairs)
    mass = collections.Counter(history for history, _ in pairs.elements()) + successors
    return _from_tables(
        {word: math.log(probability) for word, probability in unigram.items()},
        {history: math.log(successors[history] / mass[history]) for history in successors},
        {
            (h, w): math.log((count + successors[h] * unigram[w]) / mass[h])
            for (h, w), count in pairs.items()
        },
    )


def read_arpa(path: PathLike) -> LanguageModel:
    """Reads an ARPA file, gzipped or not. Higher orders are cut to bigrams, and `<unk>` dropped."""
    unigrams: dict[str, float] = {}
    backoffs: dict[str, float] = {}
    bigrams: dict[tuple[str, str], float] = {}
    sections = _arpa_sections(path)
    for number, line in sections[1]:
        score, (word,), backoff = _arpa_entry(line, 1, f"{path}:{number}")
        if unigrams.setdefault(word, score) != score:
            raise InputError(f"{path}:{number}: {word!r} is listed twice, with different scores")
        backoffs[word] = backoff
    for number, line in sections.get(2, ()):
        score, (history, word), _ = _arpa_entry(line, 2, f"{path}:{number}")
        for each in (history, word):
            if each not in unigrams and each not in (_START, _END, "<unk>"):
                raise InputError(f"{path}:{number}: {each!r} is not among the 1-grams")
        if bigrams.setdefault((history, word), score) != score:
            raise InputError(
                f"{path}:{number}: '{history} {word}' is listed twice, with different scores"
            )
    if max(sections) > 2:
        _log.warning("%s: a %d-gram model; only its bigrams are used", path, max(sections))
    unigrams.pop("<unk>", None)
    if not unigrams.keys() - {_START, _END}:
        raise InputError(f"{path}: lists no words")
    return _from_tables(unigrams, backoffs, bigrams)


def _arpa_sections(path: PathLike) -> dict[int, list[tuple[int, str]]]:
    """The numbered lines of each order, checked against the counts in the header."""
    lines = numbered_lines(path)
    # A preamble may quote the whole format, so the model starts at the last mark.
    marks = [index for index, (_, line) in enumerate(lines) if line.lower() == "\\data\\"]
    if not marks:
        raise InputError(f"{path}: not an ARPA language model: no line reads \\data\\")
    declared: dict[int, tuple[int, int]] = {}
    sections: dict[int, list[tuple[int, str]]] = {1: []}
    section = None
    for number, line in lines[marks[-1] + 1 :]:
        if line.lower() == "\\end\\":
            break
        if heading := _SECTION.fullmatch(line):
            section = sections.setdefault(int(heading[1]), [])
        elif line.startswith("#"):
            continue
        elif section is not None:
            section.append((number, line))
        elif declaration := _DECLARATION.fullmatch(line):
            declared[int(declaration[1])] = number, int(declaration[2])
        else:
            raise InputError(f"{path}:{number}: expected 'ngram N=COUNT' or '\\1-grams:': {line!r}")
    else:
        raise InputError(f"{path}:{lines[-1][0]}: the file is cut short: \\end\\ is missing")
    for order, (number, count) in declared.items():
        if (found := len(sections.get(order, ()))) != count:
            # People add and delete words by hand, and \end\ shows that nothing was lost.
            _log.warning(
                "%s:%d: declares %d %d-grams but has %d", path, number, count, order, found
            )
    return sections


def _arpa_entry(line: str, order: int, where: str) -> tuple[float, list[str], float]:
    """The log probability, words and back-off weight on one line."""
    first, *rest = unicodedata.normalize("NFC", line).split()
    try:
        score, backoff = (
            float(field.replace(",", ".").replace("−", "-"))
            for field in (first, *(rest[order:] or ["0"]))
        )
    except ValueError:
        score = backoff = math.nan
    if len(rest) < order or math.isnan(score) or not backoff < math.inf:
        raise InputError(
            f"{where}: expected a log probability, {order} word{'s' * (order > 1)} and "
            f"perhaps a back-off weight: {line!r}"
        )
    if score > 1e-3:  # Toolkits round a certain event to a little above zero.
        raise InputError(f"{where}: the log probability {first} is above 0")
    words = [w.lower() if w.lower() in (_START, _END, "<unk>") else w for w in rest[:order]]
    return max(score * _LN_10, _NEVER), words, max(backoff * _LN_10, _NEVER)


def _from_tables(
    unigrams: Mapping[str, float],
    backoffs: Mapping[str, float],
    bigrams: Mapping[tuple[str, str], float],
) -> LanguageModel:
    # A model without sentence ends lets a sentence end anywhere, for free.
    scores = {_START: _NEVER, _END: 0.0, **unigrams}
    index = {word: position for position, word in enumerate(scores)}
    listed = sorted(
        (index[history], index[word], score)
        for (history, word), score in bigrams.items()
        if history in index and word in index and history != _END and word != _START
    )
    return LanguageModel(
        words=tuple(scores),
        unigram=np.array(list(scores.values()), np.float32),
        backoff=np.array([backoffs.get(word, 0.0) for word in scores], np.float32),
        bigram_pairs=np.array([entry[:2] for entry in listed], np.int32).reshape(-1, 2),
        bigram=np.array([entry[2] for entry in listed], np.float32),
    )
