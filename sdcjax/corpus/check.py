"""Finding everything that is wrong with a corpus, before any training."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from sdcjax.corpus._listing import WHOLE
from sdcjax.corpus._overlap import repeated
from sdcjax.corpus.corpus import Corpus
from sdcjax.corpus.examples import Example, _load_all
from sdcjax.corpus.subsets import minutes
from sdcjax.corpus.utterance import Utterance
from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel
from sdcjax.text import fold_word

_T = TypeVar("_T")
# A phone has three states and none can be skipped.
_FRAMES_A_PHONE = 3


@dataclasses.dataclass
class CorpusReport:
    """What `check_corpus` found. `str()` of it is for people.

    Attributes:
        summary: The layout, the size of each split, the lexicon and the features.
        problems: Files and utterances that cannot be used as they are.
        unknown_words: The words that the lexicon lacks, with their counts, commonest first.
        notes: What is worth knowing but needs no repair.
    """

    summary: list[str] = dataclasses.field(default_factory=list)
    problems: list[str] = dataclasses.field(default_factory=list)
    unknown_words: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether there are neither problems nor unknown words."""
        return not (self.problems or self.unknown_words)

    def __str__(self) -> str:
        lines = list(self.summary)
        for title, entries in (("Notes", self.notes), ("Problems", self.problems)):
            if entries:
                lines += ["", f"{title} ({len(entries)}):", *(f"  {entry}" for entry in entries)]
        if unknown := self.unknown_words:
            lines += [
                "",
                f"Unknown words ({len(unknown)} distinct, {sum(unknown.values())} in all). They "
                "train a garbage model and cannot be recognised:",
                *(f"  {word} {count}" for word, count in unknown.items()),
            ]
        return "\n".join([*lines, "", "No problems found."] if self.ok else lines).strip()


def check_corpus(
    source: PathLike,
    lexicon: PathLike | Lexicon | None = None,
    lm: PathLike | LanguageModel | None = None,
) -> CorpusReport:
    """Reads every file of a corpus and reports all its problems at once; it raises none of them.

    The features are left in the cache, so training does not compute them again.
    """
    report = CorpusReport()

    def attempt(step: Callable[[], _T]) -> _T | None:
        try:
            return step()
        except InputError as error:
            report.problems.append(str(error))
            return None

    if (corpus := attempt(lambda: Corpus(source, lexicon, lm))) is None:
        return report
    listing = corpus._listing
    report.summary.append(f"{corpus.name}: {listing.layout}" + ", synthetic" * corpus.synthetic)
    report.problems += listing.errors + listing.skipped
    report.notes += listing.notices
    if not listing.parts:
        return report

    # A corpus that only serves for testing has no training text to take letters or bigrams from.
    trainable = not corpus.splits or "train" in corpus.splits
    if not trainable:
        report.notes.append("There is no train split.")
    speller = attempt(lambda: corpus._speller)
    in_use = attempt(lambda: corpus.lexicon) if speller and trainable else speller
    model = attempt(lambda: corpus._given_lm) if corpus._lm is not None else None
    if in_use is not None:
        units = "phones" if corpus._lexicon is not None else "letters (there is no lexicon)"
        report.summary.append(f"lexicon: {len(in_use)} words, {len(in_use.phones)} {units}")
        if model is not None:
            attempt(lambda: model.spelled_by(in_use))

    spelled = list if speller is None else corpus._spelled
    splits = {name: spelled(corpus._unspelled(name)) for name in corpus.splits or (WHOLE,)}
    _check_speech(corpus, splits, speller, report)
    if in_use is not None:
        _check_words(splits, in_use, corpus._lexicon is not None, model, report)
    for (first, some), (second, others) in itertools.combinations(splits.items(), 2):
        if shared := repeated(some, others):
            report.notes.append(f"{first} and {second} share {len(shared)} utterances")
    report.problems = list(dict.fromkeys(report.problems))
    return report


def _check_speech(
    corpus: Corpus,
    splits: dict[str, list[Utterance]],
    lexicon: Lexicon | None,
    report: CorpusReport,
) -> None:
    try:
        front_end = corpus.front_end
    except InputError as error:
        report.problems.append(str(error))
        return
    rate = "" if front_end.kind == "precomputed" else f" at {front_end.sample_rate} Hz"
    report.summary.append(f"features: {front_end.dimension}, {front_end.kind}{rate}")
    for name, utterances in splits.items():
        examples, failures, warnings = _load_all(utterances, front_end, None)
        report.problems += failures
        report.notes += warnings
        report.summary.append(
            f"{name or 'undivided'}: {len(examples)} utterances, "
            f"{len({e.speaker for e in examples})} speakers, {minutes(examples):.2f} minutes, "
            f"{sum(len(e.words) for e in examples)} words"
        )
        paths = {utterance.id: utterance.path for utterance in utterances}
        for example in examples:
            if fault := _fault(example, lexicon):
                report.problems.append(f"utterance {example.id}: {paths[example.id]}: {fault}")


def _fault(example: Example, lexicon: Lexicon | None) -> str | None:
    """Why an utterance that can be read is still no use for training."""
    if not example.words:
        return "the transcript is empty"
    if example.num_frames > 1 and not np.ptp(example.features, axis=0).any():
        return "is silent: all its frames are the same"
    known = lexicon.pronunciations if lexicon is not None else {}
    phones = sum(min(map(len, known[word])) for word in example.words if word in known)
    if example.num_frames < _FRAMES_A_PHONE * phones:
        return (
            f"too short for its transcript: {example.num_frames} frames, and its {phones} phones "
            f"need {_FRAMES_A_PHONE * phones}"
        )
    return None


def _check_words(
    splits: dict[str, list[Utterance]],
    lexicon: Lexicon,
    given: bool,
    model: LanguageModel | None,
    report: CorpusReport,
) -> None:
    words = {name: [w for u in utterances for w in u.words] for name, utterances in splits.items()}
    training = words.get("train", words.get(WHOLE, []))
    if given:
        everything = itertools.chain.from_iterable(words.values())
        report.unknown_words = _counts(word for word in everything if word not in lexicon)
    known = lexicon.pronunciations
    heard = {p for word in set(training) for variant in known.get(word, ()) for p in variant}
    if training and (unheard := [phone for phone in lexicon.phones if phone not in heard]):
        report.notes.append(f"Phones that the training text never uses: {_some(unheard)}")
    vocabulary = set(training if model is None else map(lexicon.spell, model.words[2:]))
    if model is not None and (mute := sorted(vocabulary - known.keys())):
        report.notes.append(f"Language model words that the lexicon lacks: {_some(mute)}")
    for name in sorted(words.keys() - {"train", WHOLE}) if vocabulary else ():
        if missing := _counts(word for word in words[name] if word not in vocabulary):
            report.notes.append(
                f"Words of {name} that the language model lacks, and so cannot be recognised: "
                + _some([f"{word} ({count})" for word, count in missing.items()])
            )


def _counts(words: Iterable[str]) -> dict[str, int]:
    """Commonest first, with each word under the first of its spellings."""
    first: dict[str, str] = {}
    counts = collections.Counter(first.setdefault(fold_word(word), word) for word in words)
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))


def _some(names: list[str], most: int = 20) -> str:
    return " ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
