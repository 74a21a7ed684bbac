"""Viterbi search without pruning, in plain JAX: the definition of what the decoder looks for."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax.language.network import Network

_STEPS = 64
"""Frames in one compiled call. Word ends that no path leads back to are dropped after each."""


class _Paths(NamedTuple):
    """The best path into each place: its score, and the record of its last word (or -1)."""

    scores: Float[Array, "*places"]
    records: Int[Array, "*places"]


class _Trellis(NamedTuple):
    """A network with the weights applied. Arcs are `(sources, targets, log weights)`."""

    states: Int[Array, "units 3"]
    stay: Float[Array, "units 3"]
    leave: Float[Array, "units 3"]
    exits: Int[Array, " units"]
    word_ends: Int[Array, " ends"]
    arcs: tuple[Array, Array, Array]
    jumps: tuple[Array, Array, Array]


def _better(first: _Paths, second: _Paths) -> _Paths:
    wins = second.scores > first.scores
    return _Paths(*(jnp.where(wins, new, old) for old, new in zip(first, second, strict=True)))


def _merge(paths: _Paths, targets: Int[Array, " paths"], size: int) -> _Paths:
    """The best of the paths that reach each target."""
    best = jnp.full(size, -jnp.inf, paths.scores.dtype).at[targets].max(paths.scores)
    winners = jnp.where(
        (paths.scores == best[targets]) & (paths.scores > -jnp.inf), paths.records, -1
    )
    return _Paths(best, jnp.full(size, -1, jnp.int32).at[targets].max(winners))


def _follow(paths: _Paths, arcs: tuple[Array, Array, Array], size: int) -> _Paths:
    sources, targets, weights = arcs
    return _merge(_Paths(paths.scores[sources] + weights, paths.records[sources]), targets, size)


@jax.jit
def _advance(
    trellis: _Trellis,
    paths: tuple[_Paths, _Paths],
    log_likelihoods: Float[Array, "steps states"],
    length: int,
    first_record: int,
) -> tuple[tuple[_Paths, _Paths], tuple[Int[Array, "steps ends"], Float[Array, " steps"]]]:
    """The paths in units and at junctions `length` frames on.

    Also gives each frame's records, as the record before each word end, and its rescaling.
    """
    units, junctions, ends = len(trellis.states), len(paths[1].scores), len(trellis.word_ends)

    def step(paths: tuple[_Paths, _Paths], t: Array) -> tuple[tuple[_Paths, _Paths], tuple]:
        inside, between = paths
        between = _better(between, _follow(between, trellis.jumps, junctions))
        entering = _follow(between, trellis.arcs, units)
        moving = _Paths(inside.scores + trellis.leave, inside.records)
        arriving = jax.tree.map(lambda a, b: jnp.column_stack([a, b[:, :-1]]), entering, moving)
        scores, records = _better(_Paths(inside.scores + trellis.stay, inside.records), arriving)
        scores += log_likelihoods[t][trellis.states]
        shift = jnp.nan_to_num(jnp.max(scores), neginf=0.0)
        scores -= shift
        new_records = first_record + t * ends + jnp.arange(ends, dtype=jnp.int32)
        leaving = _Paths(
            scores[:, -1] + trellis.leave[:, -1],
            records[:, -1].at[trellis.word_ends].set(new_records),
        )
        paths = _Paths(scores, records), _merge(leaving, trellis.exits, junctions)
        return paths, (records[trellis.word_ends, -1], shift)

    def skip(paths: tuple[_Paths, _Paths], t: Array) -> tuple[tuple[_Paths, _Paths], tuple]:
        return paths, (jnp.full(ends, -1, jnp.int32), jnp.float32(0))

    frames = jnp.arange(len(log_likelihoods), dtype=jnp.int32)
    return jax.lax.scan(lambda p, t: jax.lax.cond(t < length, step, skip, p, t), paths, frames)


class ExactSearch:
    """Searches one utterance after another, each given in pieces. For use by one thread.

    There is a search for each language weight and word penalty in `weights`.
    """

    def __init__(
        self,
        network: Network,
        self_loop: Float[np.ndarray, " states"],
        weights: Sequence[tuple[float, float]],
    ) -> None:
        self._searches = [_Search(network, self_loop, *pair) for pair in weights]

    def advance(self, log_likelihoods: Float[np.ndarray, "frames states"]) -> None:
        """Consumes the utterance's next frames."""
        for search in self._searches:
            search.advance(log_likelihoods)

    def finish(self) -> list[tuple[list[int], float]]:
        """Each best path's words and score (-inf if there is none). Starts a new utterance."""
        return [search.finish() for search in self._searches]


class _Search:
    def __init__(
        self,
        network: Network,
        self_loop: Float[np.ndarray, " states"],
        language_weight: float,
        word_penalty: float,
    ) -> None:
        weight, penalty = np.float32(language_weight), np.float32(word_penalty)
        arcs, jumps = network.arcs, network.jumps
        costs = penalty * network.begins[arcs.targets]
        staying = jnp.asarray(self_loop, jnp.float32)[network.states]
        trellis = _Trellis(
            states=jnp.asarray(network.states),
            stay=jnp.log(staying),
            leave=jnp.log1p(-staying),
            exits=jnp.asarray(network.exits),
            word_ends=jnp.asarray(np.flatnonzero(network.ends >= 0)),
            arcs=jax.device_put((*arcs[:2], weight * arcs.scores - costs)),
            jumps=jax.device_put((*jumps[:2], weight * jumps.scores)),
        )
        self._network, self._trellis = network, trellis
        self._end_words = network.ends[network.ends >= 0]
        self._final = network.final.copy()
        self._final[np.isfinite(network.final)] *= weight
        self._reset()

    def advance(self, log_likelihoods: Float[np.ndarray, "frames states"]) -> None:
        for start in range(0, len(log_likelihoods), _STEPS):
            piece = np.asarray(log_likelihoods[start : start + _STEPS], np.float32)
            padded = np.pad(piece, ((0, _STEPS - len(piece)), (0, 0)))
            paths, (previous, shifts) = jax.device_get(
                _advance(self._trellis, self._paths, padded, len(piece), len(self._words))
            )
            self._offset += float(np.sum(shifts, dtype=np.float64))
            self._frames += len(piece)
            self._keep(paths, previous)

    def finish(self) -> tuple[list[int], float]:
        scores, records = jax.device_get(self._paths[1])
        best = np.argmax(scores + self._final)
        score = float(scores[best] + self._final[best]) + self._offset if self._frames else -np.inf
        words, record = [], int(records[best]) if score > -np.inf else -1
        while record >= 0:
            words.append(int(self._words[record]))
            record = int(self._previous[record])
        self._reset()
        return words[::-1], score

    def _reset(self) -> None:
        shapes = self._network.states.shape, self._network.final.shape
        scores = [np.full(shape, -np.inf, np.float32) for shape in shapes]
        scores[1][self._network.start] = 0.0
        self._paths: tuple = tuple(
            _Paths(jnp.asarray(each), jnp.full(each.shape, -1, jnp.int32)) for each in scores
        )
        self._words = self._previous = np.zeros(0, np.int32)
        self._offset, self._frames = 0.0, 0

    def _keep(self, paths: tuple[_Paths, ...], previous: Int[np.ndarray, "steps ends"]) -> None:
        """Adds the new records, and drops all that `paths` do not lead back to."""
        words = np.concatenate([self._words, np.tile(self._end_words, len(previous))])
        previous = np.concatenate([self._previous, previous.ravel()])
        # The extra last entry is what record -1 indexes.
        live = np.arange(len(words) + 1) == len(words)
        frontier = np.concatenate([np.ravel(path.records) for path in paths])
        while (frontier := np.unique(frontier[~live[frontier]])).size:
            live[frontier] = True
            frontier = previous[frontier]
        renumbered = np.append(np.cumsum(live[:-1]) - 1, -1).astype(np.int32)
        self._words, self._previous = words[live[:-1]], renumbered[previous[live[:-1]]]
        self._paths = tuple(_Paths(p.scores, jnp.asarray(renumbered[p.records])) for p in paths)
