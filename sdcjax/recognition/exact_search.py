"""Viterbi search without pruning, in plain JAX: the definition of what the decoder looks for."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax.estimation.data.padding import in_blocks
from sdcjax.language.search_network import SearchNetwork
from sdcjax.recognition.packed_network import pauses
from sdcjax.recognition.paths import Path, Search, Span

_STEPS = 64
"""Frames in one compiled call. Records that no path leads back to are dropped after each."""

_RECORD = np.dtype([("word", "i4"), ("end", "i4"), ("previous", "i4"), ("fit", "f4")])
"""A word, or with -1 a pause, that a path has finished."""


class _Paths(NamedTuple):
    """The best path into each place: its score, its last record (or -1), and its fit since."""

    scores: Float[Array, "*places"]
    records: Int[Array, "*places"]
    fits: Float[Array, "*places"]


class _Trellis(NamedTuple):
    """A network with the weights applied. Arcs are `(sources, targets, log weights)`."""

    states: Int[Array, "units longest"]
    stay: Float[Array, "units longest"]
    leave: Float[Array, "units longest"]
    exits: Int[Array, " units"]
    recorded: Int[Array, " ends"]
    """The units that end a word or a pause."""
    arcs: tuple[Array, Array, Array]
    jumps: tuple[Array, Array, Array]


def _better(first: _Paths, second: _Paths) -> _Paths:
    wins = second.scores > first.scores
    return _Paths(*(jnp.where(wins, new, old) for old, new in zip(first, second, strict=True)))


def _merge(paths: _Paths, targets: Int[Array, " paths"], size: int) -> _Paths:
    """The best of the paths that reach each target."""
    best = jnp.full(size, -jnp.inf, paths.scores.dtype).at[targets].max(paths.scores)
    wins = (paths.scores == best[targets]) & (paths.scores > -jnp.inf)
    numbers = jnp.where(wins, jnp.arange(len(targets), dtype=jnp.int32), -1)
    winners = jnp.full(size, -1, jnp.int32).at[targets].max(numbers)
    records = jnp.append(paths.records, jnp.int32(-1))
    return _Paths(best, records[winners], jnp.append(paths.fits, jnp.float32(0))[winners])


def _follow(paths: _Paths, arcs: tuple[Array, Array, Array], size: int) -> _Paths:
    sources, targets, weights = arcs
    taken = _Paths(paths.scores[sources] + weights, paths.records[sources], paths.fits[sources])
    return _merge(taken, targets, size)


@jax.jit
def _advance(
    trellis: _Trellis,
    paths: tuple[_Paths, _Paths],
    log_likelihoods: Float[Array, "steps states"],
    fits: Float[Array, "steps states"],
    length: int,
    first_record: int,
) -> tuple[tuple[_Paths, _Paths], tuple[Array, Array, Float[Array, " steps"]]]:
    """The paths in units and at junctions `length` frames on.

    Also gives each frame's records, as the record before each and its fit, and its rescaling.
    """
    units, junctions, ends = len(trellis.states), len(paths[1].scores), trellis.recorded
    lasts = jnp.arange(units), jnp.sum(trellis.states >= 0, axis=1) - 1

    def step(paths: tuple[_Paths, _Paths], t: Array) -> tuple[tuple[_Paths, _Paths], tuple]:
        inside, between = paths
        between = _better(between, _follow(between, trellis.jumps, junctions))
        entering = _follow(between, trellis.arcs, units)
        moving = inside._replace(scores=inside.scores + trellis.leave)
        arriving = jax.tree.map(lambda a, b: jnp.column_stack([a, b[:, :-1]]), entering, moving)
        scores, records, fit = _better(
            inside._replace(scores=inside.scores + trellis.stay), arriving
        )
        scores += jnp.where(trellis.states >= 0, log_likelihoods[t][trellis.states], -jnp.inf)
        shift = jnp.nan_to_num(jnp.max(scores), neginf=0.0)
        inside = _Paths(scores - shift, records, fit + fits[t][trellis.states])

        out = _Paths(*(each[lasts] for each in inside))
        new_records = first_record + t * len(ends) + jnp.arange(len(ends), dtype=jnp.int32)
        leaving = _Paths(
            out.scores + trellis.leave[lasts],
            out.records.at[ends].set(new_records),
            out.fits.at[ends].set(0),
        )
        paths = inside, _merge(leaving, trellis.exits, junctions)
        return paths, (out.records[ends], out.fits[ends], shift)

    def skip(paths: tuple[_Paths, _Paths], t: Array) -> tuple[tuple[_Paths, _Paths], tuple]:
        nothing = jnp.full(len(ends), -1, jnp.int32), jnp.zeros(len(ends), jnp.float32)
        return paths, (*nothing, jnp.float32(0))

    frames = jnp.arange(len(log_likelihoods), dtype=jnp.int32)
    return jax.lax.scan(lambda p, t: jax.lax.cond(t < length, step, skip, p, t), paths, frames)


class ExactSearch(Search):
    """A `Search` that keeps every path."""

    def __init__(
        self,
        network: SearchNetwork,
        self_loop: Float[np.ndarray, " states"],
        weights: Sequence[tuple[float, float]],
    ) -> None:
        self.size = len(weights)
        self._searches = [_Search(network, self_loop, *pair) for pair in weights]

    def advance(self, log_likelihoods: np.ndarray, fits: np.ndarray | None = None) -> None:
        tables = log_likelihoods, np.zeros_like(log_likelihoods) if fits is None else fits
        for block, length in in_blocks([np.asarray(x, np.float32) for x in tables], _STEPS):
            for search in self._searches:
                search.advance(block, length)

    def best(self, index: int = 0, complete: bool = False) -> Path:
        return self._searches[index].best(complete)

    def reset(self) -> None:
        for search in self._searches:
            search.reset()


class _Search:
    def __init__(
        self,
        network: SearchNetwork,
        self_loop: Float[np.ndarray, " states"],
        language_weight: float,
        word_penalty: float,
    ) -> None:
        weight, penalty = np.float32(language_weight), np.float32(word_penalty)
        arcs, jumps = network.arcs, network.jumps
        costs = penalty * network.begins[arcs.targets]
        staying = jnp.asarray(self_loop, jnp.float32)[network.states]
        self.network, self.pauses = network, pauses(network)
        self.recorded = np.flatnonzero((network.ends >= 0) | self.pauses)
        self.trellis = _Trellis(
            states=jnp.asarray(network.states),
            stay=jnp.log(staying),
            leave=jnp.log1p(-staying),
            exits=jnp.asarray(network.exits),
            recorded=jnp.asarray(self.recorded),
            arcs=jax.device_put((*arcs[:2], weight * arcs.scores - costs)),
            jumps=jax.device_put((*jumps[:2], weight * jumps.scores)),
        )
        self.final = network.final.copy()
        self.final[np.isfinite(network.final)] *= weight
        self.reset()

    def reset(self) -> None:
        self.paths: tuple = tuple(
            _Paths(*(np.full(shape, x) for x in (np.float32("-inf"), np.int32(-1), np.float32(0))))  # type: ignore[arg-type]
            for shape in (self.network.states.shape, self.network.final.shape)
        )
        self.paths[1].scores[self.network.start] = 0.0
        self.records, self.offset, self.frames = np.zeros(0, _RECORD), 0.0, 0

    def advance(self, tables: list[np.ndarray], length: int) -> None:
        given = self.trellis, self.paths, *tables, length, len(self.records)
        paths, (previous, fits, shifts) = jax.device_get(_advance(*given))
        new = np.zeros(previous.shape, _RECORD)
        new["word"], new["previous"], new["fit"] = self.network.ends[self.recorded], previous, fits
        new["end"] = self.frames + 1 + np.arange(_STEPS)[:, None]
        self.offset += float(np.sum(shifts, dtype=np.float64))
        self.frames += length
        self.keep(paths, np.append(self.records, new))

    def keep(self, paths: tuple[_Paths, ...], records: np.ndarray) -> None:
        """Drops the records that `paths` do not lead back to."""
        # The extra last entry is what record -1 indexes.
        live = np.arange(len(records) + 1) == len(records)
        frontier = np.concatenate([np.ravel(path.records) for path in paths])
        while (frontier := np.unique(frontier[~live[frontier]])).size:
            live[frontier] = True
            frontier = records["previous"][frontier]
        renumbered = np.append(np.cumsum(live[:-1]) - 1, [-1]).astype(np.int32)
        self.records = records[live[:-1]]
        self.records["previous"] = renumbered[self.records["previous"]]
        self.paths = tuple(path._replace(records=renumbered[path.records]) for path in paths)  # type: ignore[arg-type]

    def best(self, complete: bool) -> Path:
        scores, records, fits = self.paths[complete]
        scores = scores + self.final if complete else scores
        place = np.unravel_index(np.argmax(scores), scores.shape)
        if not (self.frames and scores[place] > -np.inf):
            return Path([], -np.inf, 0, 0.0)
        words: list[Span] = []
        at, total = int(records[place]), float(fits[place])
        pausing = self.records["word"][at] < 0 if complete else self.pauses[place[0]]
        while at >= 0:
            word, end, at, fit = self.records[at].tolist()
            start, total = int(self.records["end"][at]) if at >= 0 else 0, total + fit
            words += [Span(word, start, end, fit)] * (word >= 0)
        pause = self.frames - (words[0].end if words else 0) if pausing else 0
        return Path(words[::-1], float(scores[place]) + self.offset, pause, total)
