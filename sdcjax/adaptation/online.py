"""Adaptation while in service, one utterance at a time (Bub and Höge, 1998)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from sdcjax.adaptation import splitting
from sdcjax.adaptation.evidence import Evidence, Modes, observe
from sdcjax.emissions.model import HMM, Mixtures, as_mixtures, keeping_graph, select_states
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.hmm import Graph, viterbi


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnlineOptions:
    """How means move, and when Gaussians split. All of it may change without compiling again."""

    alpha: float = 0.0
    """The constant share of a new frame in a mean, or the least that it decays to."""
    prior_frames: float = 10.0
    """σ²/σ₀² in the decaying share `1 / (l + σ²/σ₀²)`; `math.inf` leaves only `alpha`."""
    threshold: float = math.inf
    """C, or C′ if `simplified`, in bits. Nothing splits by default."""
    simplified: bool = True
    min_frames: float = 30.0
    """A Gaussian is tested for a split once it has this many frames."""
    max_gaussians: float = math.inf
    """Splitting stops at this number."""
    merge: bool = False
    """Whether two Gaussians merge for each one that splits, so that their number stays."""
    keep_mean: bool = False
    """Whether children lie at the old mean and the frames', as in the paper, not at the modes."""


class OnlineState(NamedTuple):
    """A CDHMM with spare components, and what it remembers of the speech so far."""

    model: HMM
    frames: Float[Array, "states components"]
    """The frames behind each mean: the l of the decaying share."""
    evidence: Evidence


class OnlineInfo(NamedTuple):
    log_likelihood: Float[Array, ""]
    """Of the best path, before the update. If it is -inf no path fits, and nothing was learnt."""
    frames: Int[Array, ""]
    splits: Int[Array, ""]
    gaussians: Int[Array, ""]


class Speech(NamedTuple):
    """One padded utterance with the graph of its words."""

    features: Float[ArrayLike, "frames features"]
    length: Int[ArrayLike, ""]
    states: Int[ArrayLike, " selected"]
    """The model states that the graph uses. Only these are scored."""
    graph: Graph
    """Its `states` index `states`."""


@keeping_graph
def online_init(model: HMM, capacity: int | None = None) -> OnlineState:
    """The state before any speech. An SDCHMM is expanded, since each mean now moves on its own.

    Splitting can fill a state up to `capacity` components, by default twice what it has room for.
    """
    log_weights, means, variances = as_mixtures(model.emissions)
    components = log_weights.shape[1]
    capacity = 2 * components if capacity is None else capacity
    if capacity < components:
        raise InputError(f"capacity is {capacity}, but the model has {components} components")
    spare = (0, 0), (0, capacity - components), (0, 0)
    mixtures = Mixtures(
        jnp.pad(log_weights, spare[:2], constant_values=-jnp.inf),
        jnp.pad(means, spare),
        jnp.pad(variances, spare, constant_values=1),
    )
    frames, mean, variance = map(jnp.zeros_like, mixtures)
    evidence = Evidence(frames, mean, variance, Modes(frames, mean))
    return OnlineState(HMM(mixtures, jnp.asarray(model.self_loop)), evidence.frames, evidence)


def online_step(
    state: OnlineState, utterance: Speech, options: OnlineOptions | None = None
) -> tuple[OnlineState, OnlineInfo]:
    """Aligns the utterance, moves the means frame by frame, and then tests for splits.

    It can be jitted or scanned whole. Called as it is, its stages are compiled apart, so that a new
    size of utterance does not compile the splitting again.
    """
    log_likelihood, states = _align(state.model, utterance)
    state = update_means(state, utterance.features, states, options)
    state, splits, gaussians = split_gaussians(state, options)
    return state, OnlineInfo(log_likelihood, jnp.sum(states >= 0), splits, gaussians)


@jax.jit
def update_means(
    state: OnlineState,
    features: Float[Array, "frames features"],
    states: Int[Array, " frames"],
    options: OnlineOptions | None = None,
) -> OnlineState:
    """`μ ← (1 - α) μ + α x` for each frame in turn, and the likeliest Gaussian of its state.

    Frames are given to Gaussians before any mean moves. A frame whose state is -1 is left out.
    """
    options, mixtures = options or OnlineOptions(), as_mixtures(state.model.emissions)
    features = jnp.where(states[:, None] >= 0, features, 0)
    constants = 2 * mixtures.log_weights - jnp.sum(jnp.log(mixtures.variances), axis=-1)
    distances = (features[:, None] - mixtures.means[states]) ** 2 / mixtures.variances[states]
    components = jnp.argmax(constants[states] - jnp.sum(distances, axis=-1), axis=1)
    gaussians = jnp.where(states >= 0, states * constants.shape[1] + components, -1)

    # With one row for each Gaussian, XLA updates the table in place.
    table, unpack = _pack((mixtures.means, state.frames, state.evidence))

    def step(table: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, None]:
        x, gaussian, variance = frame
        row = table[gaussian]
        mean, seen, evidence = unpack(row)
        alpha = jnp.maximum(options.alpha, 1 / (seen + 1 + options.prior_frames))
        learnt, _ = _pack((mean + alpha * (x - mean), seen + 1, observe(evidence, x, variance)))
        row = jnp.where(gaussian >= 0, learnt.astype(row.dtype), row)
        return lax.dynamic_update_index_in_dim(table, row, gaussian, axis=0), None

    frames = features, gaussians, mixtures.variances[states, components]
    learnt, _ = lax.scan(step, lax.collapse(table, 0, 2), frames)
    means, seen, evidence = unpack(learnt.reshape(table.shape))
    model = state.model._replace(emissions=mixtures._replace(means=means))
    return OnlineState(model, seen, evidence)


@jax.jit
def split_gaussians(
    state: OnlineState,
    options: OnlineOptions | None = None,
    gains: Float[Array, "states components"] | None = None,
) -> tuple[OnlineState, Int[Array, ""], Int[Array, ""]]:
    """Splits the Gaussians that pass the criterion. Returns how many did, and how many there are.

    A call splits at most one Gaussian of a state. Under a cap the greatest gains come first.
    `gains` replaces `entropy_gain`, for a criterion of your own or a random control.
    """
    options, mixtures = options or OnlineOptions(), as_mixtures(state.model.emissions)
    live = jnp.isfinite(mixtures.log_weights)
    if gains is None:
        gains = splitting.entropy_gain(mixtures, state.evidence, options.simplified)
    ready = live & (state.evidence.frames >= options.min_frames) & (gains > options.threshold)
    gains = jnp.where(ready & ~jnp.all(live, axis=1, keepdims=True), gains, -jnp.inf)
    wanted = jnp.sum(jnp.any(gains > -jnp.inf, axis=1))

    def slots(components: Array, priority: Array, count: Array) -> Bool[Array, "states components"]:
        """One component in each of the `count` states of highest priority."""
        chosen = jnp.argsort(jnp.argsort(-priority)) < count
        return chosen[:, None] & jax.nn.one_hot(components, live.shape[1], dtype=bool)

    def grow(state: OnlineState, count: Array) -> tuple[OnlineState, Array]:
        parent = slots(jnp.argmax(gains, axis=1), jnp.max(gains, axis=1), count)
        child = slots(jnp.argmin(live, axis=1), jnp.max(gains, axis=1), count)
        old = as_mixtures(state.model.emissions)
        half = jnp.sum(state.frames * parent, axis=1) / 2
        new = splitting.split(old, parent, child, state.evidence, options.keep_mean)
        return _restart(state, new, parent | child, half[:, None]), count

    def trade() -> tuple[OnlineState, Array]:
        parents = slots(jnp.argmax(gains, axis=1), jnp.max(gains, axis=1), wanted)
        loss, *pair = splitting.cheapest_pairs(mixtures, live & ~parents)
        # The loss is for a frame, so the states that the new task seldom visits give way first.
        loss *= 1 + jnp.sum(state.frames, axis=1)
        count = jnp.minimum(wanted, jnp.sum(jnp.isfinite(loss)))
        kept, dropped = (slots(side, -loss, count) for side in pair)
        both = jnp.sum(state.frames * (kept | dropped), axis=1, keepdims=True)
        merged = splitting.merge(mixtures, kept, dropped)
        return grow(_restart(state, merged, kept | dropped, both * kept), count)

    room = jnp.clip(options.max_gaussians - jnp.sum(live), 0, wanted).astype(wanted.dtype)
    branches = [lambda: (state, wanted), lambda: grow(state, room), trade]
    if live.shape[1] == 1:  # There is no spare component, and no pair to trace.
        branches = branches[:1]
    new, splits = lax.switch((wanted > 0) * (1 + options.merge), branches)
    return new, splits, jnp.sum(jnp.isfinite(new.model.emissions.log_weights))


def online_model(state: OnlineState) -> HMM:
    """The adapted CDHMM without the components that no state has come to use."""
    mixtures = as_mixtures(state.model.emissions)
    masked = jnp.isneginf(mixtures.log_weights)
    order = jnp.argsort(masked, axis=1)[:, : int(jnp.max(jnp.sum(~masked, axis=1)))]
    states = jnp.arange(len(order))[:, None]
    return state.model._replace(emissions=Mixtures(*(field[states, order] for field in mixtures)))


@jax.jit
def _align(model: HMM, utterance: Speech) -> tuple[Float[Array, ""], Int[Array, " frames"]]:
    features, length, states, graph = jax.tree.map(jnp.asarray, utterance)
    scores = state_log_likelihoods(select_states(model.emissions, states), features)
    log_likelihood, nodes = viterbi(scores, graph, model.self_loop[states], length)
    return log_likelihood, jnp.where(nodes >= 0, states[graph.states[nodes]], -1)


def _pack(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """Vectors and numbers side by side along a last axis, and the function that parts them."""
    leaves, structure = jax.tree.flatten(tree)
    rank = max(leaf.ndim for leaf in leaves)
    columns = [leaf if leaf.ndim == rank else leaf[..., None] for leaf in leaves]
    ends = np.cumsum([column.shape[-1] for column in columns])

    def unpack(rows: Array) -> Any:
        parts = zip(jnp.split(rows, ends[:-1], axis=-1), leaves, strict=True)
        return jax.tree.unflatten(structure, [x if a.ndim == rank else x[..., 0] for x, a in parts])

    return jnp.concatenate(columns, axis=-1), unpack


def _restart(
    state: OnlineState, mixtures: Mixtures, changed: Bool[Array, "states components"], frames: Array
) -> OnlineState:
    """The state with new Gaussians. Those that `changed` gather evidence afresh."""
    evidence = jax.tree.map(
        lambda x: x * ~jnp.expand_dims(changed, range(2, x.ndim)), state.evidence
    )
    model = state.model._replace(emissions=mixtures)
    return OnlineState(model, jnp.where(changed, frames, state.frames), evidence)
