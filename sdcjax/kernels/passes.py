"""Calls passes.cc: the E-step, alignment, and the statistics of frames whose states are known."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax.kernels.library import Library, floats, single_precision

library = Library("passes.cc")


def suits(emissions: tuple, *others: Any) -> bool:
    """Whether the kernels can take these Gaussians with those arrays."""
    whole = all(map(jnp.size, emissions))
    return whole and single_precision(*emissions[:3], *others) and library.available()


def baum_welch(model: tuple, batch: tuple, beam: ArrayLike) -> tuple[list[Array], list[Array]]:
    """The leaves of a `Stats`, and those of each utterance's `Weights`."""
    graphs = batch[-1]
    counts = [*4 * [floats(*graphs.states.shape)], floats(*graphs.jump.shape)]
    return library.call("BaumWelch", (_stats(model[0]), counts), *_search(model, batch, beam))


def viterbi(
    model: tuple, batch: tuple, beam: ArrayLike
) -> tuple[Float[Array, " utterances"], Int[Array, "utterances frames"]]:
    """Each utterance's best score, and its node at each frame."""
    rows, frames, _ = batch[0].shape
    results = floats(rows), jax.ShapeDtypeStruct((rows, frames), jnp.int32)
    return library.call("Viterbi", results, *_search(model, batch, beam))


def labelled(emissions: tuple, features: Array, states: Array, hard: ArrayLike) -> list[Array]:
    """The leaves of a `Stats`."""
    frames = features.astype(jnp.float32).reshape(states.size, emissions[1].shape[-1])
    arguments = frames, states.astype(jnp.int32), jnp.asarray(hard, bool)
    return library.call("Labelled", _stats(emissions), *_gaussians(emissions), *arguments)


def _stats(emissions: tuple) -> list[jax.ShapeDtypeStruct]:
    states, components = emissions[0].shape
    moments, by_state = floats(states, components, emissions[1].shape[-1]), floats(states)
    totals = by_state, floats(), floats(), by_state, floats()
    return [floats(states, components), moments, moments, *totals, moments]


# The reshapes below fail where C++ would read out of bounds.


def _gaussians(emissions: tuple) -> list[Array]:
    log_weights, means, variances, *tying = emissions
    shape, width = log_weights.shape, means.shape[-1]
    rows = (len(means), width) if tying else (*shape, width)
    links, stream_of = tying or (jnp.zeros((*shape, 0), int), jnp.zeros(width, int))
    return [
        log_weights.astype(jnp.float32),
        *(x.astype(jnp.float32).reshape(rows) for x in (means, variances)),
        links.astype(jnp.int32).reshape(*shape, links.shape[-1]),
        stream_of.astype(jnp.int32).reshape(width),
    ]


def _search(model: tuple, batch: tuple, beam: ArrayLike) -> list[Array]:
    (emissions, self_loop), (features, lengths, states, graphs) = model, batch
    rows, frames, _ = features.shape
    nodes, jumps = (rows, graphs.states.shape[1]), (rows, graphs.jump.shape[1])
    real, whole = jnp.float32, jnp.int32
    layout = [
        (self_loop, real, len(emissions[0])),
        (beam, real, ()),
        (features, real, (rows, frames, emissions[1].shape[-1])),
        (lengths, whole, rows),
        (states, whole, (rows, -1)),
        (graphs.states, whole, nodes),
        *((weights, real, nodes) for weights in (graphs.initial, graphs.final, graphs.advance)),
        *((ends, whole, jumps) for ends in (graphs.jump_from, graphs.jump_to)),
        (graphs.jump, real, jumps),
    ]
    return _gaussians(emissions) + [jnp.asarray(x, kind).reshape(s) for x, kind, s in layout]
