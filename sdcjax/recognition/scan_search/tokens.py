"""One frame of the search. A token is a unit that is alive, with a path in each of its states.

Paths leave their units and meet at junctions, where a finished word is recorded. They jump to fans,
follow arcs into other units, and the best tokens stay. Where every unit has a token, token `i` is
unit `i`, and the same steps run on whole tables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sdcjax.recognition.networks import USUAL_PENALTY, USUAL_WEIGHT
from sdcjax.recognition.packed_network import NO_WORD, PAUSE
from sdcjax.recognition.paths import Strictness
from sdcjax.recognition.scan_search import paths
from sdcjax.recognition.scan_search.paths import Paths, better, joined, rows, taken
from sdcjax.recognition.scan_search.tables import SearchTables, Steps, Units

_WORD_ENDS, _INNER, _FANS, _JUMPS, _ARCS = 1 / 8, 1 / 2, 1 / 2, 2, 2
"""The room for each in a frame, as a share of the tokens. They were chosen on LibriSpeech's dev."""
_LEAST_ROOM = 128


class Tokens(NamedTuple):
    units: Int[Array, " tokens"]
    inside: Paths
    """`[lanes, tokens]`"""
    frames: Int[Array, ""]
    """How many have been searched."""


class Records(NamedTuple):
    """Words and pauses that paths have finished."""

    words: Int[Array, "*records"]
    previous: Int[Array, "*records"]
    ends: Int[Array, "*records"]
    fits: Float[Array, "*records"] | None


class Phones(NamedTuple):
    """The units of some tokens, under a model's transitions. Lanes come first."""

    units: Units
    stay: Float[Array, "lanes tokens"]
    leave: Float[Array, "lanes tokens"]


def no_tokens(search: SearchTables, fits: bool) -> Tokens:
    """The state before the first frame."""
    inside = paths.nowhere((search.units.states.shape[1], search.tokens), fits)
    return Tokens(jnp.arange(search.tokens, dtype=jnp.int32), inside, jnp.int32(0))


def records_a_frame(search: SearchTables) -> int:
    return min(search.runs[0], _room(search, _WORD_ENDS))


def phones_of(search: SearchTables, self_loop: Array, tokens: Int[Array, " tokens"]) -> Phones:
    units = rows(search.units, tokens)
    # No sentence passes through a state that cannot be left, so it must not hold the beam.
    stay, leave = _log(jnp.where(self_loop < 1, self_loop, 0)), _log(1 - self_loop)
    return Phones(units._replace(states=units.states.T), *rows((stay, leave), units.states.T))


def advance(
    search: SearchTables,
    phones: Phones,
    tokens: Tokens,
    emitted: Float[Array, " states"],
    judged: tuple[Float[Array, " states"], Strictness] | None,
    first_record: Int[Array, ""],
) -> tuple[Tokens, Records, Float[Array, ""]]:
    """The tokens a frame on, the records from `first_record` on, and what their scores lost.

    `judged` has each state's fit, if those are to be summed, and what is made of them.
    """
    fits, strict = judged or (None, Strictness())

    def entering(some: Paths, states: Array) -> Paths:
        if fits is None:
            return some
        return some._replace(fits=some.fits + strict.onset * rows(fits, states))

    moving = tokens.inside._replace(scores=tokens.inside.scores + phones.leave)
    staying = tokens.inside._replace(scores=tokens.inside.scores + phones.stay)
    empty = paths.nowhere((1, search.tokens), fits is not None)
    inside = better(
        staying,
        entering(joined(empty, jax.tree.map(lambda x: x[:-1], moving)), phones.units.states),
    )
    inside = inside._replace(scores=inside.scores + rows(emitted, phones.units.states))

    beam = jnp.float32(jnp.inf) if search.exact else scaled_beam(search)
    leaving = jax.tree.map(lambda x: x[-1], moving)
    if leaving.fits is not None:
        gaps = (phones.units.words == PAUSE) & (leaving.records >= 0)
        tolls = jnp.minimum(-strict.gap_weight * leaving.fits, strict.gap_most)
        leaving = leaving._replace(scores=leaving.scores - jnp.where(gaps, tolls, 0))
    junctions, between, records = _meet(search, phones.units, leaving, tokens.frames, -beam)
    count = len(records.words)
    numbers = first_record + jnp.arange(count, dtype=jnp.int32)
    between = between._replace(
        records=between.records.at[:count].set(numbers),
        fits=None if fits is None else between.fits.at[:count].set(0),  # type: ignore[union-attr]
    )

    floor = lax.stop_gradient(jnp.max(inside.scores)) - beam
    junctions, between = _cross_fans(search, junctions, between, emitted, floor)
    targets, arriving, gain = _follow(search, search.arcs, junctions, between, emitted, _ARCS)
    arriving = arriving._replace(scores=arriving.scores + gain)
    arriving = entering(arriving, rows(search.units.states, jnp.maximum(targets, 0))[:, 0])
    units, inside = _enter(search, tokens.units, phones.units, inside, targets, arriving, floor)

    best = lax.stop_gradient(jnp.max(inside.scores))
    shift = jnp.where(best > -jnp.inf, best, 0)
    inside = inside._replace(scores=inside.scores - shift)
    if fits is not None:
        states = phones.units.states if search.exact else rows(search.units.states, units).T
        inside = inside._replace(fits=inside.fits + rows(fits, states))
    return Tokens(units, inside, tokens.frames + 1), records, shift


def best_path(
    search: SearchTables, self_loop: Array, tokens: Tokens, complete: bool
) -> tuple[Float[Array, ""], Records]:
    """The score of the best path that ends a sentence, or of any; and a record of where it is."""
    phones, inside = phones_of(search, self_loop, tokens.units), tokens.inside
    words, scores = phones.units.words, inside.scores
    if complete:
        final = rows(search.final, phones.units.exits)
        ending = jnp.where(final > -jnp.inf, search.language_weight * jnp.nan_to_num(final), final)
        scores = jnp.full_like(scores, -jnp.inf).at[-1].set(scores[-1] + phones.leave[-1] + ending)
    else:
        words = jnp.minimum(words, NO_WORD)
    lane, token = jnp.divmod(jnp.argmax(scores), search.tokens)
    last = jax.tree.map(lambda x: x[lane, token], inside)
    return scores[lane, token], Records(words[token], last.records, tokens.frames, last.fits)


def _meet(
    search: SearchTables, units: Units, leaving: Paths, frames: Array, floor: Array
) -> tuple[Int[Array, " places"], Paths, Records]:
    """The best path at each junction. Those that have finished a word come first, with records."""
    starting = (frames == 0) & (jnp.arange(search.tokens) == 0)
    exits = jnp.where(starting, search.start, units.exits)
    leaving = leaving._replace(scores=jnp.where(starting, 0, leaving.scores))
    after_words, inside_words, _ = search.runs
    ends = paths.best_of_each(exits, leaving.scores, after_words, records_a_frame(search), floor)
    inner = exits - after_words, leaving.scores, inside_words, _room(search, _INNER), floor
    chosen = joined(ends, paths.best_of_each(*inner))
    between, source = taken(leaving, chosen), jnp.maximum(chosen, 0)
    ended = jax.tree.map(lambda x: x[: len(ends)], between)
    words = rows(units.words, source[: len(ends)])
    records = Records(words, ended.records, jnp.full_like(words, frames), ended.fits)
    return rows(exits, source), between, records


def _cross_fans(
    search: SearchTables, junctions: Array, between: Paths, emitted: Array, floor: Array
) -> tuple[Int[Array, " places"], Paths]:
    """The paths at junctions, and after them the best jump to each fan."""
    if not (fans := search.runs[2]):
        return junctions, between
    targets, jumped, gain = _follow(search, search.jumps, junctions, between, emitted, _JUMPS)
    keys = targets - (len(search.final) - fans)
    chosen = paths.best_of_each(keys, jumped.scores + gain, fans, _room(search, _FANS), floor)
    return joined(
        (junctions, between), (rows(targets, jnp.maximum(chosen, 0)), taken(jumped, chosen))
    )


def _follow(
    search: SearchTables, steps: Steps, junctions: Array, at: Paths, emitted: Array, share: float
) -> tuple[Int[Array, " steps"], Paths, Float[Array, " steps"]]:
    """Where the paths' steps lead, the paths there, and what the state that each enters emits."""
    steps, bounds = steps._replace(bounds=None), steps.bounds  # type: ignore[arg-type]
    if search.exact:
        moved = rows(at, steps.sources)
    else:
        first, last = rows(bounds, junctions), rows(bounds, junctions + 1)
        room, most = _room(search, share), len(steps.scores) - 1
        promise = at.scores + search.language_weight * rows(steps.scores, jnp.minimum(first, most))
        kept = paths.within(promise, -jnp.inf, room, last - first)
        owners, ranks = paths.spread(jnp.where(kept, last - first, 0), room)
        index = jnp.where(owners >= 0, rows(first, jnp.maximum(owners, 0)) + ranks, 0)
        steps, moved = rows(steps._replace(sources=None), index), taken(at, owners)  # type: ignore[arg-type]
    costs = search.language_weight * steps.scores - search.word_penalty * (steps.entered & 1)
    return (
        steps.targets,
        moved._replace(scores=moved.scores + costs),
        rows(emitted, steps.entered >> 1),
    )


def _enter(
    search: SearchTables,
    units: Int[Array, " tokens"],
    about: Units,
    inside: Paths,
    targets: Int[Array, " arcs"],
    arriving: Paths,
    floor: Array,
) -> tuple[Int[Array, " tokens"], Paths]:
    """Offers each arrival to its unit's token, or gives it a new one. The best tokens stay."""
    lanes = jnp.arange(len(inside.scores))[:, None]

    def in_lane(entry: Array, arrivals: Paths) -> Paths:
        spread = jax.tree.map(lambda x: jnp.broadcast_to(x, inside.scores.shape), arrivals)
        return spread._replace(scores=jnp.where(lanes == entry[None], spread.scores, -jnp.inf))

    if search.exact:
        offers = paths.winners(targets, arriving.scores, search.tokens)
        return units, better(inside, in_lane(about.entry, taken(arriving, offers)))
    count = paths.buckets(len(search.units.exits), search.tokens)
    best = paths.winners(
        targets % count, jnp.where(arriving.scores > floor, arriving.scores, -jnp.inf), count
    )
    offers = rows(best, units % count)
    alive = jnp.max(inside.scores, axis=0) > -jnp.inf
    offers = jnp.where(alive & (rows(targets, jnp.maximum(offers, 0)) == units), offers, -1)
    inside = better(inside, in_lane(about.entry, taken(arriving, offers)))

    fresh = rows(best, targets % count) == jnp.arange(len(targets))
    fresh = fresh.at[jnp.where(offers >= 0, offers, len(targets))].set(False, mode="drop")
    peaks = joined(jnp.max(inside.scores, axis=0), jnp.where(fresh, arriving.scores, -jnp.inf))
    kept, admitted = jnp.split(paths.within(peaks, floor, search.tokens), [search.tokens])
    # Tokens that stay keep their places, and the new ones fill the gaps.
    new = rows(paths.places_of(admitted, search.tokens), jnp.maximum(jnp.cumsum(~kept) - 1, 0))
    units = jnp.where(kept, units, rows(targets, jnp.maximum(new, 0)))
    entered = in_lane(rows(search.units.entry, units), taken(arriving, new))
    return units, jax.tree.map(
        lambda old, other: jnp.where(kept[None], old, other), inside, entered
    )


def scaled_beam(search: SearchTables) -> Array:
    """As in the C search, it widens to cover what beginning a word costs."""
    excess = jnp.maximum(jnp.abs(search.word_penalty) - USUAL_PENALTY, 0)
    return lax.stop_gradient(
        search.beam * jnp.maximum(search.language_weight / USUAL_WEIGHT, 1) + excess
    )


def _room(search: SearchTables, share: float) -> int:
    return len(search.final) if search.exact else max(int(share * search.tokens), _LEAST_ROOM)


def _log(p: Array) -> Array:
    """With a gradient of zero at zero."""
    return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), -jnp.inf).astype(jnp.float32)
