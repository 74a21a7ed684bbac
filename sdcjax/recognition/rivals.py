"""Tries common words in the place of each word of a short command, as runtime/rivals.c does.

By its fit, "stop" is as good a "start" as one that is said with an accent. What tells them apart is
that another word explains it far better.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int

from sdcjax.language.automaton import END, START, word_automaton
from sdcjax.language.english import ARPABET, common_words
from sdcjax.language.graphs import Pronunciation, pronounce, spoken_states
from sdcjax.recognition import misfits
from sdcjax.recognition.paths import Path, Scores
from sdcjax.recognition.recognizer import Recognizer

_RIVALS = 64
_SHORT, _SHORT_IF_SMALL, _SMALL_LANGUAGE = 2, 4, 100
"""The words of a short command. A large language leaves a device less room for rivals."""
_REACH, _MARGIN = 2.0, 0.1
"""Words are tried in a command's last so many seconds, with so many of the pause beside them."""

Chain = tuple[int, ...]
"""The states of a word between two pauses."""


class Rivals:
    """A word's rivals are the common words whose phones are nearest to its own.

    There are none under a bigram, or for a model whose phones are not English.
    """

    def __init__(self, recognizer: Recognizer) -> None:
        self._recognizer, self._tree = recognizer, recognizer.tree
        wanted = recognizer.language_model.is_closed and self._tree.spell(ARPABET)
        self._spread = misfits.usual_spread(recognizer.model.emissions) if wanted else 0.0
        self.reach, self.margin = (
            round(seconds * recognizer.front_end.frame_rate) for seconds in (_REACH, _MARGIN)
        )
        small = len(recognizer.language_model.words) <= _SMALL_LANGUAGE
        self.most_words = _SHORT_IF_SMALL if small else _SHORT
        self.chains = functools.cache(self._chains)
        self._chain = functools.cache(lambda x: tuple(spoken_states([x], self._tree).tolist()))

    def words(self) -> list[int]:
        """The numbers of the language's words that can be tried: those of its short sentences."""
        automaton = word_automaton(self._recognizer.language_model)
        sources, words, _ = automaton.arcs
        targets, is_word = automaton.targets[words], words != END
        before, after = np.full((2, len(automaton.targets)), self.most_words)
        before[START] = after[sources[~is_word]] = 0
        for _ in range(self.most_words):
            np.minimum.at(before, targets[is_word], before[sources[is_word]] + 1)
            np.minimum.at(after, sources[is_word], after[targets[is_word]] + 1)
        short = is_word & (before[sources] + after[targets] < self.most_words)
        return np.unique(words[short]).tolist() if self._spread else []

    def tried(
        self, path: Path, frames: np.ndarray, score: Callable[[np.ndarray], Iterable[Scores]]
    ) -> Path:
        """`path`, with how far each word is `beaten`. `score` gives blocks for some of `frames`."""
        if not self._spread or not 0 < len(path.words) <= self.most_words:
            return path
        words, silent = list(path.words), self._tree.state_phones == 0
        ends, starts = [0, *(x.end for x in words)], [*(x.start for x in words), len(frames)]
        for at, span in enumerate(path.words):
            if ends[-1] - span.start <= self.reach:
                first = max(span.start - self.margin, ends[at])
                last = min(span.end + self.margin, starts[at + 1])
                scores = np.concatenate([*score(frames[first:last])])
                own, others = self.chains(self._recognizer.language_model.words[span.word])
                totals = best_paths(own + others, scores, scores[:, silent].max(axis=1))
                said = totals[: len(own)].max(initial=-np.inf)
                ahead = float(totals.max() - said) if said > -np.inf else 0.0
                words[at] = span._replace(beaten=ahead / self._spread)
        return path._replace(words=words)

    def _chains(self, word: str) -> tuple[list[Chain], list[Chain]]:
        """Those of the word itself, and those of its rivals."""
        own, common = pronounce(word, self._recognizer.lexicon, self._tree), self._common
        distances = np.min([edit_distances(phones, common) for phones in own], axis=0)
        order = np.argsort(distances, stable=True)
        nearest = order[distances[order] > 0][:_RIVALS]
        return [*map(self._chain, own)], [self._chain(common[n]) for n in nearest]

    @functools.cached_property
    def _common(self) -> list[Pronunciation]:
        return [*dict.fromkeys(filter(None, map(self._tree.spell, common_words())))]


def best_paths(
    chains: Sequence[Chain], scores: Scores, silence: Float[np.ndarray, " frames"]
) -> Float[np.ndarray, " chains"]:
    """The score of each chain's best path, which may begin and end in `silence`."""
    states, ends = np.concatenate(chains), np.cumsum([*map(len, chains)])
    starts = np.concatenate([[0], ends[:-1]])
    before, cells, after = 0.0, np.full(len(states), -np.inf), np.full(len(chains), -np.inf)
    for emitted, pause in zip(scores[:, states], silence.tolist(), strict=True):
        after = np.maximum(after, cells[ends - 1]) + pause
        entering = np.roll(cells, 1)
        entering[starts] = before
        before, cells = before + pause, np.maximum(cells, entering) + emitted
    return np.maximum(after, cells[ends - 1])


def edit_distances(
    word: Pronunciation, others: Sequence[Pronunciation]
) -> Int[np.ndarray, " others"]:
    """The phones that must be inserted, deleted or replaced to make each of `others` of `word`."""
    lengths = np.array([*map(len, others)], int)
    steps = np.arange(lengths.max(initial=0) + 1)
    padded = np.full((len(others), len(steps) - 1), -1)
    padded[steps[1:] <= lengths[:, None]] = [phone for other in others for phone in other]
    rows = np.tile(steps, (len(others), 1))
    for phone in word:
        replaced, rows = rows[:, :-1] + (padded != phone), rows + 1
        rows[:, 1:] = np.minimum(rows[:, 1:], replaced)
        rows = np.minimum.accumulate(rows - steps, axis=1) + steps
    return rows[np.arange(len(others)), lengths]
