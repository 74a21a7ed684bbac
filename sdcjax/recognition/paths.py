"""What a search does, and what it says of a path. Times are frames since the search began."""

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Scores = Float[np.ndarray, "frames states"]


class Span(NamedTuple):
    """One word of a path, without the pauses around it."""

    word: int
    """Its number in the network's `words`."""
    start: int
    end: int
    """The frame after its last."""
    fit: float
    """The sum of the search's `fits` over its frames."""
    beaten: float | None = None
    """How many spreads its best rival is ahead of it, if `Rivals` has tried it."""


class Path(NamedTuple):
    words: list[Span]
    score: float
    """-inf if there is no such path."""
    pause: int
    """The frames since its last word or the start, or 0 if it is inside a word."""
    fit: float
    """The sum of the search's `fits` over all frames, pauses too."""
    lead: float = 0.0
    """The part of that before its first word."""
    trail: float = 0.0
    """And after its last."""
    before: float = 0.0
    """In a stream, the fit of silence to what went shortly before, unless that was a command."""


class Strictness(NamedTuple):
    """What a search makes of `fits`, beside summing them along each path."""

    onset: float = 0.0
    """A state's first frame adds its fit so many times again, as a wrong state is left at once."""
    gap_weight: float = 0.0
    """Going on after any pause but the first costs so many nats for each unit of its misfit.

    So a speaker may hesitate, but a path cannot wait through other talk for words that suit it.
    """
    gap_most: float = 0.0
    """And at most so many."""


class Search(abc.ABC):
    """Searches one utterance after another, each given in pieces. For use by one thread."""

    size: int
    """There is a search for each of so many pairs of language weight and word penalty."""

    @abc.abstractmethod
    def advance(self, log_likelihoods: Scores, fits: Scores | None = None) -> None:
        """Consumes the utterance's next frames. Any `fits` are summed along each path."""

    @abc.abstractmethod
    def best(self, index: int = 0, complete: bool = False) -> Path:
        """The best path that ends a sentence now, or else the best of all so far."""

    @abc.abstractmethod
    def reset(self) -> None:
        """Starts a new utterance."""

    def paths(self) -> list[Path]:
        """Each best path, with a score of -inf if it is incomplete. Starts a new utterance."""
        paths = [self.best(index, complete=True) for index in range(self.size)]
        for index, path in enumerate(paths):
            # If every complete path was pruned, the best path so far gives its finished words.
            if path.score == -math.inf:
                paths[index] = self.best(index)._replace(score=-math.inf)
        self.reset()
        return paths

    def finish(self) -> list[tuple[list[int], float]]:
        """The words and the score of each of `paths`."""
        return [([span.word for span in path.words], path.score) for path in self.paths()]
