"""Draws sequences from a model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from sdcjax.emissions.model import as_mixtures
from sdcjax.errors import InputError
from sdcjax.estimation.data.checks import as_key
from sdcjax.estimation.sequences.model import Classes, SequenceModel, checked_model
from sdcjax.hmm import STOP, Graph
from sdcjax.hmm._trellis import arc_weights, check_values


def sample(
    key: PRNGKeyArray | int, model: SequenceModel, frames: int
) -> tuple[Float[np.ndarray, "frames features"], Int[np.ndarray, " frames"]]:
    """One sequence and its states: `frames` of them, or fewer if it reaches a chain's end."""
    if isinstance(given := checked_model(model), Classes):
        raise InputError("sample draws from one class: give it classes.of(label)")
    hmm, graph = model = given
    if frames < 0:
        raise InputError(f"frames must not be negative, but is {frames}")
    check_values(graph.states, hmm.self_loop, None, frames)
    features, states = map(np.asarray, sample_padded(as_key(key), model, frames))
    return features[states >= 0], states[states >= 0]


@jax.jit(static_argnames="frames")
def sample_padded(
    key: PRNGKeyArray, model: SequenceModel, frames: int
) -> tuple[Float[Array, "frames features"], Int[Array, " frames"]]:
    """`sample` for `jit` and `vmap`. After the sequence's end, features are 0 and states -1."""
    hmm, graph = model
    path_key, component_key, noise_key = jax.random.split(key, 3)
    nodes = _walk(path_key, graph, hmm.self_loop, frames)
    states = graph.states[nodes]
    log_weights, means, variances = as_mixtures(hmm.emissions)
    chosen = states, jax.random.categorical(component_key, log_weights[states])
    noise = jax.random.normal(noise_key, (frames, means.shape[-1]), means.dtype)
    features = means[chosen] + jnp.sqrt(variances[chosen]) * noise
    return jnp.where(nodes[:, None] < 0, 0, features), jnp.where(nodes < 0, -1, states)


def _walk(key: PRNGKeyArray, graph: Graph, self_loop: Array, frames: int) -> Int[Array, " frames"]:
    weights = arc_weights(graph, self_loop, jnp.result_type(self_loop, jnp.float32))
    leave = jnp.where(graph.final == STOP, -jnp.inf, weights.final)
    onward = jnp.append(weights.advance[1:], -jnp.inf)

    def step(node: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        targets = jnp.append(jnp.array([-1, node, node + 1]), graph.jump_to).astype(node.dtype)
        near = jnp.array([leave[node], weights.stay[node], onward[node]])
        jumps = jnp.where(graph.jump_from == node, weights.jump, -jnp.inf)
        choice = jax.random.categorical(key, jnp.append(near, jumps))
        return jnp.where(node < 0, node, targets[choice]), node

    keys = jax.random.split(key, frames + 1)
    return jax.lax.scan(step, jax.random.categorical(keys[0], weights.initial), keys[1:])[1]
