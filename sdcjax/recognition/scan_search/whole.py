"""Recognition of one utterance as a pure function."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax.compiling import jit_any
from sdcjax.emissions.model import HMM
from sdcjax.emissions.scoring import count_states, state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.hmm._trellis import check_values
from sdcjax.recognition.scan_search import blocks, tokens
from sdcjax.recognition.scan_search.blocks import BLOCK, State
from sdcjax.recognition.scan_search.paths import places_of
from sdcjax.recognition.scan_search.tables import SearchTables
from sdcjax.sharding import varying_as

_BLOCKS_SCORED_TOGETHER = 8
_RECORDS_A_FRAME, _RECORDS_A_TOKEN = 2, 16
"""Room in the history. One path needs under a third of a record a frame."""


def beam_search(
    search: SearchTables,
    model: HMM,
    features: Float[ArrayLike, "frames features"],
    length: Int[ArrayLike, ""] | int | None = None,
) -> tuple[Int[Array, " frames"], Float[Array, ""]]:
    """The words of the best sentence in the first `length` frames, padded with -1, and its score.

    `search` is from `make_search`, and `search.spell` gives the words' strings. The features are
    as the model hears them: see `Recognizer.hear`. The score is the path's acoustic log-likelihood
    with the weighted language model and word penalty, and has that path's gradient.

    If no sentence ends there, the score is -inf. A bigram then gives the finished words of the best
    path, and a grammar none. If a frame scores NaN, so does the search, and it gives no words.
    """
    features = features if isinstance(features, jax.Array) else jnp.asarray(features)
    if features.ndim != 2:
        raise InputError(f"features {features.shape} must be [frames, features]; use jax.vmap")
    sizes = count_states(model.emissions, features), *jnp.shape(model.self_loop)
    if sizes != (search.states,) * 2:
        raise InputError(
            f"the search is for {search.states} states, but the model's emissions and self_loop "
            f"have {' and '.join(map(str, sizes))}"
        )
    check_values(None, model.self_loop, length, len(features))
    length = jnp.asarray(len(features) if length is None else length, jnp.int32)
    return _search(search, model, features, length)


@jit_any
def _search(
    search: SearchTables, model: HMM, features: Array, length: Array
) -> tuple[Array, Array]:
    search, model, features, length = varying_as((search, model, features, length))
    frames, stretch = len(features), BLOCK * _BLOCKS_SCORED_TOGETHER
    stretches = -(-frames // stretch)
    starts = BLOCK * jnp.arange(stretches * _BLOCKS_SCORED_TOGETHER, dtype=jnp.int32)

    def search_block(state: State, block: tuple[Array, Array]) -> tuple[State, Array]:
        first, scores = block
        room = blocks.has_room(search, state)
        state, shift = blocks.search_block(
            search, model.self_loop, state, scores, None, length - first
        )
        return state, jnp.where(room, shift, -jnp.inf)

    @jax.checkpoint
    def search_stretch(state: State, starts: Array) -> tuple[State, Array]:
        def work() -> tuple[State, Array]:
            # Padding gives way to a real frame, or its NaN would reach a gradient.
            times = jnp.minimum(starts[0] + jnp.arange(stretch), jnp.maximum(length - 1, 0))
            scores = state_log_likelihoods(model.emissions, padded[times]).astype(jnp.float32)
            after, shifts = lax.scan(
                search_block, state, (starts, scores.reshape(len(starts), BLOCK, -1))
            )
            return after, jnp.where(jnp.isnan(scores).any(), jnp.nan, shifts.sum())

        return lax.cond(starts[0] < length, work, lambda: (state, zero))

    zero = varying_as(jnp.float32(0), length)
    padded = features if frames else jnp.zeros((1, features.shape[1]), features.dtype)
    room = _RECORDS_A_FRAME * frames + _RECORDS_A_TOKEN * search.tokens
    state, shifts = lax.scan(
        search_stretch,
        varying_as(blocks.start(search, room, fits=False), length),
        varying_as(starts.reshape(stretches, _BLOCKS_SCORED_TOGETHER), length),
    )

    (score, last), (_, partial) = (
        tokens.best_path(search, model.self_loop, state.tokens, complete)
        for complete in (True, False)
    )
    whole, total = score > -jnp.inf, shifts.sum()
    last = jax.tree.map(lambda a, b: jnp.where(whole, a, b), last, partial)
    words = jnp.append(state.history.words, last.words)
    on_path = jnp.append(blocks.reached(state.history.previous, last.previous[None]), True)
    places = places_of(on_path & (words >= 0), frames)
    given = (whole | (not search.closed)) & (total > -jnp.inf)
    return jnp.where(given & (places >= 0), words[places], -1), score + total
