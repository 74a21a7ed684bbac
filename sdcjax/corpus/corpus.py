"""A corpus: its splits, lexicon, language model and feature settings."""

import collections
import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sdcjax.corpus._feat_params import described_front_end, find_feat_params
from sdcjax.corpus._layouts import read_listing
from sdcjax.corpus._listing import WHOLE, role
from sdcjax.corpus._matrices import holds_features, read_matrix
from sdcjax.corpus._overlap import repeated
from sdcjax.corpus._splits import gather_splits
from sdcjax.corpus.audio import read_sample_rate
from sdcjax.corpus.synthetic import synthetic_manifest
from sdcjax.corpus.utterance import Utterance
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.files import PathLike, expanded
from sdcjax.language.lexicon import Lexicon, letter_lexicon, read_lexicon
from sdcjax.language.ngram import LanguageModel, estimate_bigram, read_arpa
from sdcjax.text import read_bytes

_log = logging.getLogger(__name__)

_SYNTHETIC = "synthetic"
# Files that vote on the front end.
_SAMPLED_FILES = 32
_USUAL_NAMES = "lexicon", "lexiconp", "lm", "bigram"
_KEPT_FROM: dict[str | None, tuple[str, ...]] = {"train": ("test", "dev"), "dev": ("test",)}


class Corpus:
    """Utterances in splits, with what it takes to train on them. Made by `load_corpus`.

    The lexicon, language model and front end are worked out when first used.

    Attributes:
        name: The name of its folder or manifest.
        synthetic: Whether this is the built-in synthetic speech.
        splits: `train`, `dev`, `test` and any others that it has; none if it is undivided.
    """

    def __init__(
        self,
        source: PathLike,
        lexicon: PathLike | Lexicon | None = None,
        lm: PathLike | LanguageModel | None = None,
    ) -> None:
        if not str(source).strip():
            raise InputError("the corpus's name is empty; give a folder, a manifest or 'synthetic'")
        self.synthetic = isinstance(source, str) and source == _SYNTHETIC
        self._source = synthetic_manifest() if self.synthetic else expanded(source)
        self.name = _SYNTHETIC if self.synthetic else self._source.resolve().name
        self._listing = read_listing(self._source)
        self._parts = gather_splits(self._listing)
        self.splits = tuple(name for name in self._parts if name != WHOLE)
        self._repeats: dict[tuple[str, str], set[Utterance]] = {}
        self._lexicon = self._listing.lexicon if lexicon is None else lexicon
        self._lm = self._listing.language_model if lm is None else lm

    def __repr__(self) -> str:
        return f"Corpus({self.name!r}, splits={self.splits})"

    def split(self, name: str) -> list[Utterance]:
        """The utterances of a split, or of a part by the corpus's own name (`dev-clean`).

        An undivided corpus gives all its utterances for any name. Words are spelled as the
        corpus's lexicon spells them. Speech that `test` has too is left out of `dev` and `train`,
        and that of `dev` out of `train`.
        """
        return self._spelled(self._apart(name))

    @property
    def has_lexicon(self) -> bool:
        """Whether a lexicon was given or found, so that `lexicon` need not fall back to letters."""
        return self._lexicon is not None

    def language_file(self, kind: str) -> Path | None:
        """The file that the `lexicon` or the `lm` comes from, if it does."""
        source = self._lexicon if kind == "lexicon" else self._lm
        return Path(source) if isinstance(source, str | os.PathLike) else None

    def is_found(self, kind: str) -> bool:
        """Whether that file came with the corpus, and was not given."""
        found = self._listing.lexicon if kind == "lexicon" else self._listing.language_model
        return found is not None and found is (self._lexicon if kind == "lexicon" else self._lm)

    def is_stray(self, kind: str) -> bool:
        """Whether that file merely lies beside a manifest or recording, under an unrelated name."""
        if not (self.is_found(kind) and (found := self.language_file(kind))):
            return False
        names = found.name.partition(".")[0], self._source.name.partition(".")[0]
        beside = self._source.is_file() or self._listing.layout in ("manifest", "labelled files")
        return beside and not self.synthetic and names[0] not in (names[1], *_USUAL_NAMES)

    def language_model_from(self, examples: Iterable[Any]) -> LanguageModel:
        """`language_model`, but if that is estimated, it counts only the text of `examples`.

        Held-out speech then tunes a model that has not read its transcripts.
        """
        if self._lm is not None:
            return self.language_model
        return estimate_bigram([e.words for e in examples], self.language_model.words[2:])

    @property
    def given_language_model(self) -> LanguageModel | None:
        """The language model given or found, in its own spelling."""
        return None if self._lm is None else self._given_lm

    @functools.cached_property
    def lexicon(self) -> Lexicon:
        """The lexicon given or found, or else the training words spelled out in letters."""
        if self._lexicon is not None:
            return self._speller
        _log.warning("%s has no lexicon, so letters are the units; --lexicon gives one", self.name)
        words = [word for utterance in self._training() for word in utterance.words]
        if self._lm is not None:
            words += map(self._speller.spell, self._given_lm.words[2:])
        if not (lexicon := letter_lexicon(words)):
            raise InputError(f"{self._source}: the training transcripts hold no words")
        return lexicon

    @functools.cached_property
    def language_model(self) -> LanguageModel:
        """The model given or found, or else a bigram of the training text; in lexicon words."""
        if self._lm is not None:
            return self._given_lm.spelled_by(self.lexicon)
        _log.info("%s has no language model; estimating a bigram from its training text", self.name)
        transcripts = [utterance.words for utterance in self._training()]
        vocabulary = {word for words in transcripts for word in words if word in self.lexicon}
        if not vocabulary:
            raise InputError(f"{self._source}: no word of the training text is in the lexicon")
        return estimate_bigram(transcripts, vocabulary)

    @functools.cached_property
    def front_end(self) -> FrontEnd:
        """What suits most files: MFCCs at their rate, up to 16 kHz, or their own features."""
        utterances = self._unspelled(self.splits[0] if self.splits else WHOLE)
        votes: collections.Counter[FrontEnd] = collections.Counter()
        for utterance in utterances[:: max(1, len(utterances) // _SAMPLED_FILES)]:
            with contextlib.suppress(InputError):  # `load_examples` reports it by name.
                votes[_suitable_front_end(utterance)] += 1
        chosen = votes.most_common(1)[0][0] if votes else FrontEnd(c0=True)
        if chosen.kind != "sphinx":
            return chosen
        if description := find_feat_params(utterances[0].path.parent):
            return described_front_end(description)
        _log.warning(
            "%s has no feat.params, so its cepstra are taken to be Sphinx's usual", self.name
        )
        return chosen

    @functools.cached_property
    def _speller(self) -> Lexicon:
        """The lexicon or, without one, the commonest spelling of each word in the corpus."""
        if self._lexicon is None:
            parts = self._listing.parts.values()
            return letter_lexicon(word for part in parts for u in part.values() for word in u.words)
        return self._lexicon if isinstance(self._lexicon, Lexicon) else read_lexicon(self._lexicon)

    @functools.cached_property
    def _given_lm(self) -> LanguageModel:
        return self._lm if isinstance(self._lm, LanguageModel) else read_arpa(str(self._lm))

    def _training(self) -> list[Utterance]:
        return self.split("train")

    def _spelled(self, utterances: Iterable[Utterance]) -> list[Utterance]:
        return [dataclasses.replace(u, words=self._speller.spell_all(u.words)) for u in utterances]

    def _apart(self, name: str) -> list[Utterance]:
        utterances = self._unspelled(name)
        split = next((s for s, parts in self._parts.items() if name in parts), role(name))
        for later in filter(self.splits.__contains__, _KEPT_FROM.get(split, ())):
            if (name, later) not in self._repeats:
                self._repeats[name, later] = found = repeated(utterances, self._unspelled(later))
                if 0 < len(found) < len(utterances):
                    first = next(filter(found.__contains__, utterances))
                    _log.warning(
                        "Leaving %d utterances out of %s, as %s has their speech too, such as %s",
                        *(len(found), name, later, first.path),
                    )
            if not (utterances := [u for u in utterances if u not in self._repeats[name, later]]):
                raise InputError(f"{self._source}: all the speech of {name} is in {later} too")
        return utterances

    def _unspelled(self, name: str) -> list[Utterance]:
        parts = self._listing.parts
        if not self.splits:
            names = [WHOLE]
        elif name in self._parts or name.lower() in self._parts:
            names = self._parts.get(name) or self._parts[name.lower()]
        elif name in parts:
            names = [name]
        else:
            raise InputError(
                f"{self._source}: has no split {name!r}, only {', '.join(self.splits)}"
            )
        return list(dict.fromkeys(u for part in names for u in parts[part].values()))


def load_corpus(
    source: PathLike,
    lexicon: PathLike | Lexicon | None = None,
    lm: PathLike | LanguageModel | None = None,
) -> Corpus:
    """Opens a corpus folder, whose layout is detected, a manifest file, or `"synthetic"`.

    `lexicon` and `lm` replace the ones that the corpus brings. No audio is read yet.
    """
    for given in (lexicon, lm):
        if not isinstance(given, Lexicon | LanguageModel | None):
            read_bytes(given, limit=0)  # A mistyped name should not wait for its first use.
    corpus = Corpus(source, lexicon, lm)
    if errors := corpus._listing.errors:
        others = f" (`sdcjax check` lists {len(errors) - 1} more)" if len(errors) > 1 else ""
        raise InputError(errors[0] + others)
    for skipped in corpus._listing.skipped:
        _log.warning("Skipping %s", skipped)
    for notice in corpus._listing.notices:
        _log.warning("%s", notice)
    return corpus


def _suitable_front_end(utterance: Utterance) -> FrontEnd:
    if not holds_features(utterance.path, utterance.offset):
        return FrontEnd(sample_rate=min(read_sample_rate(utterance.path), 16000), c0=True)
    matrix = read_matrix(utterance.path, utterance.offset, sphinx_width=1)
    if matrix.format == "sphinx":
        return FrontEnd(kind="sphinx")
    return FrontEnd(
        kind="precomputed",
        dimension=matrix.values.shape[1],
        frames_per_second=utterance.frames_per_second or matrix.frames_per_second,
    )
