"""Searches a block of frames, and then drops the records that no path leads back to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sdcjax.recognition.paths import Strictness
from sdcjax.recognition.scan_search import tokens
from sdcjax.recognition.scan_search.paths import places_of, rows
from sdcjax.recognition.scan_search.tables import SearchTables
from sdcjax.recognition.scan_search.tokens import Records, Tokens
from sdcjax.sharding import varying_as

BLOCK = 32
"""Frames."""


class State(NamedTuple):
    tokens: Tokens
    history: Records
    """In the order in which they ended."""
    used: Int[Array, ""]
    """Of `history`."""


def window(search: SearchTables) -> int:
    """The latest records, of which unreachable ones are dropped. Older ones are nearly all live."""
    return 2 * BLOCK * tokens.records_a_frame(search)


def start(search: SearchTables, room: int, fits: bool) -> State:
    """The state before the first frame, with `room` for records beyond the `window`."""
    none = jnp.full(room + window(search), -1, jnp.int32)
    history = Records(none, none, none, jnp.zeros(len(none), jnp.float32) if fits else None)
    return State(tokens.no_tokens(search, fits), history, jnp.int32(0))


def search_block(
    search: SearchTables,
    self_loop: Float[Array, " states"],
    state: State,
    scores: Float[Array, "block states"],
    fits: Float[Array, "block states"] | None,
    length: Int[Array, ""],
    strictness: Strictness | None = None,
) -> tuple[State, Float[Array, ""]]:
    """The state after the first `length` frames of a block, and what was taken off its scores."""
    each, size = tokens.records_a_frame(search), window(search)
    fixed = tokens.phones_of(search, self_loop, state.tokens.units) if search.exact else None

    def step(alive: Tokens, frame: tuple) -> tuple[Tokens, tuple[Records, Array]]:
        time, emitted, fit = frame

        def advance() -> tuple[Tokens, Records, Array]:
            phones = fixed or tokens.phones_of(search, self_loop, alive.units)
            first = state.used + time * each
            judged = None if fit is None or strictness is None else (fit, strictness)
            return tokens.advance(search, phones, alive, emitted, judged, first)

        def wait() -> tuple[Tokens, Records, Array]:
            return alive, *nothing

        after, records, shift = lax.cond(time < length, advance, wait)
        return after, (records, shift)

    unused = jax.tree.map(lambda x: x[:each], start(search, 0, fits is not None).history)
    nothing = varying_as((unused, jnp.float32(0)), length)
    frames = varying_as((jnp.arange(BLOCK, dtype=jnp.int32), scores, fits))
    found: tuple[Tokens, tuple[Records, Array]] = lax.scan(step, state.tokens, frames)
    alive, (new, shifts) = found

    first = jnp.maximum(state.used - size // 2, 0)

    def recent(old: Array, new: Array) -> Array:
        part = lax.dynamic_slice_in_dim(old, first, size)
        return lax.dynamic_update_slice_in_dim(part, new.ravel(), state.used - first, 0)

    records = jax.tree.map(recent, state.history, new)
    tips = jnp.where(alive.inside.scores > -jnp.inf, alive.inside.records, -1)
    live = reached(records.previous - first, tips.ravel() - first)
    numbers = first + jnp.cumsum(live, dtype=jnp.int32) - 1

    def renumbered(record: Array) -> Array:
        return jnp.where(record >= first, rows(numbers, jnp.maximum(record - first, 0)), record)

    records = rows(records, jnp.maximum(places_of(live, size), 0))
    records = records._replace(previous=renumbered(records.previous))
    history = jax.tree.map(
        lambda old, part: lax.dynamic_update_slice_in_dim(old, part, first, 0),
        state.history,
        records,
    )
    alive = alive._replace(inside=alive.inside._replace(records=renumbered(tips)))
    return State(alive, history, numbers[-1] + 1), shifts.sum()


def has_room(search: SearchTables, state: State) -> Bool[Array, ""]:
    """Whether the history can take another block."""
    return state.used + window(search) // 2 <= state.history.words.shape[-1]


def reached(previous: Int[Array, " records"], tips: Int[Array, " tips"]) -> Bool[Array, " records"]:
    """The records that `tips` lead back to. Each round doubles the distance that it covers."""
    size = len(previous)

    def marked(live: Array, places: Array) -> Array:
        return live.at[jnp.where(places >= 0, places, size)].set(True, mode="drop")

    def further(state: tuple[Array, Array]) -> tuple[Array, Array]:
        live, back = state
        twice = jnp.where(back >= 0, rows(back, jnp.clip(back, 0, size - 1)), -1)
        return marked(live, jnp.where(live, back, -1)), twice

    state = marked(jnp.zeros(size, bool), tips), previous
    return lax.while_loop(lambda state: jnp.any(state[0] & (state[1] >= 0)), further, state)[0]
