"""The same search on frames that come in pieces, behind the interface that the C search has."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sdcjax.estimation.data.padding import in_blocks
from sdcjax.recognition.packed_network import PAUSE
from sdcjax.recognition.paths import Path, Scores, Search, Span, Strictness
from sdcjax.recognition.scan_search import blocks, tokens
from sdcjax.recognition.scan_search.tables import SearchTables, with_settings


class ScanSearch(Search):
    """A `Search` in plain JAX. Its history grows only with the words that paths still lead to."""

    def __init__(
        self,
        tables: SearchTables,
        self_loop: Float[np.ndarray, " states"],
        weights: Sequence[tuple[float, float]],
        beam: float,
        tokens: float,
        strictness: Strictness | None = None,
    ) -> None:
        self._strictness = jax.tree.map(jnp.float32, strictness or Strictness())
        self.size, self._self_loop = len(weights), jax.device_put(np.float32(self_loop))
        self._searches = jax.device_put(
            [with_settings(tables, *pair, beam, tokens) for pair in weights]
        )
        self.reset()

    def reset(self) -> None:
        self._states: list[blocks.State] = []
        self._offsets = np.zeros(self.size)

    def advance(self, log_likelihoods: Scores, fits: Scores | None = None) -> None:
        first = self._searches[0]
        if not self._states:
            self._states = [_start(first, blocks.window(first), fits is not None)] * self.size
        given = jax.tree.map(lambda x: np.asarray(x, np.float32), (log_likelihoods, fits))
        for block, length in in_blocks(given, blocks.BLOCK):
            for index, search in enumerate(self._searches):
                state = self._states[index]
                state, shift = _block(
                    search, self._self_loop, state, *block, length, self._strictness
                )
                self._offsets[index] += float(shift)
                self._states[index] = _with_room(search, state)

    def best(self, index: int = 0, complete: bool = False) -> Path:
        if not self._states:
            return Path([], -math.inf, 0, 0.0)
        state = self._states[index]
        found = _best(self._searches[index], self._self_loop, state.tokens, complete)
        (score, record), history = jax.device_get((found, state.history))
        if not score > -math.inf:
            return Path([], -math.inf, 0, 0.0)
        words: list[Span] = []
        frames, pausing, total = int(record.ends), record.words == PAUSE, 0.0
        lead = trail = 0.0
        while record:
            before = _record(history, int(record.previous))
            fit = float(record.fits or 0)
            span = Span(int(record.words), int(before.ends) if before else 0, int(record.ends), fit)
            words += [span] * (span.word >= 0)
            lead, trail = (lead + fit) * (span.word < 0), trail + fit * (not words)
            record, total = before, total + fit
        pause = frames - (words[0].end if words else 0) if pausing else 0
        return Path(words[::-1], float(score) + self._offsets[index], pause, total, lead, trail)


_start = jax.jit(blocks.start, static_argnums=(1, 2))
_block = jax.jit(blocks.search_block)
_best = jax.jit(tokens.best_path, static_argnums=3)


def _record(history: tokens.Records, index: int) -> Any:
    return (
        None if index < 0 else tokens.Records._make(x if x is None else x[index] for x in history)
    )


def _with_room(search: SearchTables, state: blocks.State) -> blocks.State:
    if blocks.has_room(search, state._replace(used=int(state.used))):  # type: ignore[arg-type]
        return state
    return state._replace(history=jax.tree.map(lambda x: np.tile(x, 2), state.history))
