"""The M-step of a graph's own weights: where paths start, and where they go on leaving a node."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.emissions.update import UNSEEN, UpdateOptions
from sdcjax.hmm import STOP, Graph, Weights


@jax.jit
def update_graph(graph: Graph, counts: Weights, options: UpdateOptions | None = None) -> Graph:
    """Re-estimates `graph` from the `counts` of `expectations`, summed over sequences.

    What is forbidden stays so, and what is allowed too. `update` learns the self-loops.
    """
    options = options or UpdateOptions()
    if "transitions" in options.fixed:
        return graph
    size = len(graph.states)
    nodes, stops = jnp.arange(size), graph.final == STOP
    # Each weight is one choice at a node, or at an extra node from which all paths start.
    at = jnp.concatenate([jnp.full(size, size), nodes, jnp.maximum(nodes - 1, 0), graph.jump_from])
    final = jnp.where(stops, -jnp.inf, graph.final)
    old = jnp.concatenate([graph.initial, final, graph.advance, graph.jump])
    taken = jnp.concatenate([counts.initial, counts.final, counts.advance, counts.jump])
    new = _share_out(old, taken.astype(old.dtype), at, size + 1, options)
    initial, final, advance, jump = jnp.split(new, [size, 2 * size, 3 * size])
    final = jnp.where(stops, STOP, final)
    return graph._replace(initial=initial, final=final, advance=advance, jump=jump)  # type: ignore[arg-type]


def _share_out(
    old: Float[Array, " choices"],
    counts: Float[Array, " choices"],
    at: Int[Array, " choices"],
    places: int,
    options: UpdateOptions,
) -> Float[Array, " choices"]:
    """Divides each place's total weight among its choices, so it need not have summed to one."""

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, at, places)[at]

    allowed = old > -jnp.inf
    counts = jnp.where(allowed, counts, 0)
    learnt = allowed & ~(total(counts) < options.min_occupancy)
    counts += options.weight_prior * allowed
    shares = jnp.maximum(counts / jnp.where(learnt, total(counts), 1), UNSEEN)
    mass = jnp.where(learnt, total(jnp.exp(old)), 1)
    return jnp.where(learnt, jnp.log(shares) + jnp.log(mass), old)
