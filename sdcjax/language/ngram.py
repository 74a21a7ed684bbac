"""Back-off bigram language models, read from ARPA files or estimated from text."""

import collections
import dataclasses
import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.language import _arpa
from sdcjax.language.lexicon import Lexicon
from sdcjax.names import named

_log = logging.getLogger(__name__)

_START, _END = "<s>", "</s>"
_LN_10 = math.log(10)
NEVER = -99 * _LN_10
"""ARPA's probability of zero. It is finite, so that sums and differences of scores stay numbers."""


@named("LanguageModel")
@dataclasses.dataclass(frozen=True, eq=False)
class LanguageModel:
    """A back-off bigram in natural logarithms.

    `log P(w | h)` is the listed bigram if there is one, and else `backoff[h] + unigram[w]`.
    A term of `NEVER` forbids the pair.

    Attributes:
        words: The vocabulary, with `<s>` at 0 and `</s>` at 1. A grammar may list a word several
            times, once for each place that it can stand in.
        bigram_pairs: The (history, word) of each listed bigram, sorted.
    """

    words: tuple[str, ...]
    unigram: Float[np.ndarray, " words"]
    backoff: Float[np.ndarray, " words"]
    bigram_pairs: Int[np.ndarray, "bigrams 2"]
    bigram: Float[np.ndarray, " bigrams"]

    @property
    def is_closed(self) -> bool:
        """Whether it never backs off, as a list of phrases and a grammar do not."""
        return not np.isfinite(possible(self.backoff)).any()

    def spelled_by(self, lexicon: Lexicon) -> "LanguageModel":
        """The model over the words that `lexicon` can pronounce, spelled as it spells them.

        Spellings that become one word add their probabilities, and the likeliest of them stands
        for it as a history. What the dropped words had is not shared out.
        """
        spelled = [_START, _END, *map(lexicon.spell, self.words[2:])]
        dropped = [word for word in spelled[2:] if word not in lexicon]
        if len(dropped) == len(spelled) - 2:
            raise InputError("the language model and the lexicon have no word in common")
        if dropped:
            _log.info(
                "%d words of the language model are not in the lexicon and cannot be "
                "recognised: %s",
                *(len(dropped), some(dropped)),
            )
        return _renamed(self, [w if i < 2 or w in lexicon else None for i, w in enumerate(spelled)])

    def with_words(self, words: Iterable[str]) -> "LanguageModel":
        """The model with those of `words` that it lacks, each as likely as its median word.

        They are reached by backing off, and followed by the unigram. Nothing else changes, so the
        probabilities sum to a little more than one.
        """
        known = set(self.words)
        new = [word for word in dict.fromkeys(words) if word not in known]
        scores = possible(self.unigram[2:])
        scores = scores[np.isfinite(scores)]
        score = np.median(scores) if scores.size else -math.log(len(new) + 1)
        return dataclasses.replace(
            self,
            words=(*self.words, *new),
            unigram=np.append(self.unigram, np.full(len(new), score, np.float32)),
            backoff=np.append(self.backoff, np.zeros(len(new), np.float32)),
        )


def possible(scores: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """`scores` in float64, with -inf for `NEVER`. CMU's toolkit writes that as about -98.99."""
    return np.where(scores > NEVER + _LN_10, np.asarray(scores, float), -np.inf)


def some(words: Sequence[str], most: int = 8) -> str:
    """The first few of `words`, for a message."""
    return " ".join(words[:most]) + (" ..." if len(words) > most else "")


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
    """Reads an ARPA file, gzipped or not. Higher orders are cut to bigrams, and `<unk>` dropped.

    Words that differ only in Unicode form become one, as in `LanguageModel.spelled_by`.
    """
    tables = _arpa.parse(path)
    written = list(tables.numbers)
    names = list(map(_arpa.normalised, written))
    if not set(names) - {_START, _END, "<unk>", ""}:
        raise InputError(f"{path}: lists no words")
    rows = np.array(tables.bigrams).reshape(-1, 4)
    pairs = rows[:, 1:3].astype(int)
    _, first, same = np.unique(pairs @ [len(names), 1], return_index=True, return_inverse=True)
    for line, history, word, _ in rows[rows[:, 3] != rows[first[same], 3]][:1]:
        pair = f"{written[int(history)]} {written[int(word)]}"
        raise InputError(f"{path}:{line:.0f}: '{pair}' is listed twice, with different scores")
    scores = tables.unigram, tables.backoff, rows[first, 3]
    unigram, backoff, bigram = (_LN_10 * np.maximum(each, -99) for each in scores)
    model = LanguageModel(tuple(written), unigram, backoff, pairs[first], bigram)
    return _renamed(model, [None if name in ("", "<unk>") else name for name in names])


def _renamed(model: LanguageModel, names: Sequence[str | None]) -> LanguageModel:
    """`model` with each word under its new name, or dropped. Words of one name add up."""
    copies: dict[str, Iterator[int]] = collections.defaultdict(itertools.count)
    keys = [(name, next(copies[word])) for name, word in zip(names, model.words, strict=True)]
    distinct = dict.fromkeys([(_START, 0), (_END, 0), *(key for key in keys if key[0] is not None)])
    numbers = {key: number for number, key in enumerate(distinct)}
    new, size = np.array([numbers.get(key, -1) for key in keys]), len(numbers)
    kept = np.flatnonzero(new >= 0)
    # Of equally likely words, the first stands for the history.
    likeliest = kept[np.lexsort((-model.unigram[kept], new[kept]))]
    likeliest = likeliest[np.searchsorted(new[likeliest], np.arange(size))]
    unigram, bigram = np.exp(possible(model.unigram)), np.exp(possible(model.bigram))
    totals, backoff = np.bincount(new[kept], unigram[kept]), possible(model.backoff[likeliest])

    histories, words = model.bigram_pairs.T
    used = np.isin(histories, likeliest) & (new[histories] != 1) & (new[words] > 0)
    codes, pair = np.unique(new[histories[used]] * size + new[words[used]], return_inverse=True)
    history, word = np.divmod(codes, size)
    # The spellings that are not listed after a history are reached by backing off.
    unlisted = totals[word] - np.bincount(pair, unigram[words[used]], len(codes))
    unlisted[unlisted < 1e-12 * totals[word]] = 0
    listed = np.bincount(pair, bigram[used], len(codes)) + np.exp(backoff[history]) * unlisted
    with np.errstate(divide="ignore"):
        scores = np.log(totals), backoff, np.log(listed)
    unigram, backoff, bigram = (np.maximum(each, NEVER).astype(np.float32) for each in scores)
    pairs = np.column_stack([history, word]).astype(np.int32)
    return LanguageModel(tuple(str(name) for name, _ in numbers), unigram, backoff, pairs, bigram)


def _from_tables(
    unigrams: Mapping[str, float],
    backoffs: Mapping[str, float],
    bigrams: Mapping[tuple[str, str], float],
) -> LanguageModel:
    scores = {_START: NEVER, **unigrams}
    index = {word: position for position, word in enumerate(scores)}
    listed = sorted((index[h], index[w], score) for (h, w), score in bigrams.items())
    return LanguageModel(
        words=tuple(scores),
        unigram=np.array(list(scores.values()), np.float32),
        backoff=np.array([backoffs.get(word, 0.0) for word in scores], np.float32),
        bigram_pairs=np.array([entry[:2] for entry in listed], np.int32).reshape(-1, 2),
        bigram=np.array([entry[2] for entry in listed], np.float32),
    )
