"""Trains a feature network so that one unit Gaussian for each state tells the states apart.

Unit Gaussians make a softmax layer, so this is the cross-entropy training of a neural acoustic
model. But its result is a CDHMM, which can be tied, trained by MMI and adapted like any other.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from sdcjax import kernels
from sdcjax.emissions.model import Mixtures
from sdcjax.estimation import Dataset, run_steps
from sdcjax.estimation.data.chunks import Chunks, Source, at_random
from sdcjax.estimation.gradients.perturbation import perturb, perturbations, standard_units
from sdcjax.estimation.passes.parallel import in_advance
from sdcjax.features.network import (
    SPACING,
    LiveNetwork,
    Network,
    packed_bytes,
    random_network,
    rounded,
)
from sdcjax.names import named
from sdcjax.training.journal import Journal

_BATCH, _LIVE_BATCH = (32, 48), (16, 96)
_TILES = 256, 2**13
"""Frames whose scores are held at once: in a CPU's cache, and on an accelerator."""
_WARM_UP_STEPS = 30
_RATE = 0.005


@named("NetworkOptions")
@dataclasses.dataclass(frozen=True)
class NetworkOptions:
    """The shape of a feature network, and how it is trained."""

    width: int = 128
    blocks: int = 6
    outputs: int = 40
    bits: int = 5
    """Of most weights. They are rounded throughout training."""
    frames: int = 4_000_000
    """How many it is trained on, counting repeats."""
    shift: float = 0.25
    scale: float = 0.1
    speed: float = 0.1
    speakers: float = 1.0
    """These four perturb the speech, as in `MMIOptions`."""
    likelihood_weight: float = 0.02
    """Draws the outputs towards their state's mean, so that they are about Gaussian."""
    live: bool = False
    """Whether it is a `LiveNetwork`."""

    @property
    def steps(self) -> int:
        return math.ceil(self.frames / math.prod(_BATCH))

    def packed_bytes(self, inputs: int) -> int:
        return packed_bytes(inputs, self.width, self.blocks, self.outputs, self.bits)


_Learner = tuple[Network, Float[Array, "states outputs"]]


def train_network(
    data: Dataset,
    options: NetworkOptions,
    seed: int = 0,
    journal: Journal | None = None,
    start: tuple[Network, Mixtures] | None = None,
    speakers: np.ndarray | None = None,
    source: Source | None = None,
) -> tuple[Network, Mixtures]:
    """The network, still to be `rounded` to `options.bits`, and the Gaussians of its outputs.

    `data` has labels. `start` is an earlier result to go on from, and `speakers` are the directions
    of `speaker_differences`, if they are to perturb the speech. A `source` gives the chunks in
    place of `data`.
    """
    states, shape = data.num_states, (options.width, options.blocks, options.outputs)
    network = random_network(jax.random.key(seed), *standard_units(data), *shape)
    network = LiveNetwork(*network) if options.live else network
    means = np.random.default_rng(seed).normal(0, 0.1, (states, options.outputs))
    learner = (start[0], start[1].means[:, 0]) if start else (network, means.astype(np.float32))
    voices = None if speakers is None else options.speakers * speakers
    directions = perturbations(data, options.shift, options.scale, voices)
    fixed, learner = jax.device_put(((data.log_priors, directions), learner))
    rates = _rates(options.steps)

    def draw(n: int) -> Chunks:
        if source:
            return source(n, _LIVE_BATCH, seed, SPACING)
        return at_random(data.joined, n, _BATCH, seed, options.speed, SPACING)

    drawn = in_advance(draw, options.steps)

    def step(n: int, state: tuple) -> tuple[tuple, None]:
        chunks = drawn(n)
        settings = rates[n], options.likelihood_weight, options.bits
        key = np.array([seed, n], np.uint32)
        return _step(*jax.block_until_ready(state), chunks, key, *fixed, *settings), None

    state = learner, _start(learner)
    schedule = [functools.partial(step, n) for n in range(options.steps)]
    loop = journal and journal.descent((options, seed, data, start, speakers, source), state)
    ((network, means), _), _ = run_steps(state, schedule, journal=loop, label="Learning features")
    means = np.asarray(means)[:, None]
    return network, Mixtures(*jax.device_put((0 * means[..., 0], means, np.ones_like(means))))


def network_optimisers(rate: float | Array) -> dict[str, optax.GradientTransformation]:
    """For `optax.partition` by `network_labels`. On matrices, Muon gets much further than Adam."""
    matrices = optax.contrib.MuonDimensionNumbers(-2, -1)
    muon = optax.chain(
        optax.contrib.scale_by_muon(
            ns_steps=3,
            beta=0.9,
            weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: matrices, tree),
        ),
        optax.add_decayed_weights(1 / 60),
        optax.scale(-3 * rate),
    )
    return {"fixed": optax.set_to_zero(), "matrix": muon, "other": optax.adam(2 * rate, b2=0.98)}


def network_labels(network: Network) -> Network:
    """Which of `network_optimisers` trains each field."""
    return type(network)._make(["fixed", "fixed", "matrix", "other", "matrix", "other", "matrix"])


def _optimiser(rate: float) -> optax.GradientTransformation:
    kinds = network_optimisers(rate) | {"state_means": optax.adam(4 * rate, b2=0.99)}
    return optax.partition(kinds, lambda learner: (network_labels(learner[0]), "state_means"))


def _rates(steps: int) -> np.ndarray:
    """The learning rate of each step. It warms up, holds, and falls to a fiftieth."""
    rising = optax.linear_schedule(0, _RATE, _WARM_UP_STEPS)
    falling = optax.linear_schedule(1.42 * _RATE, 0.02 * _RATE, steps)
    return np.minimum(rising(np.arange(steps) + 1), falling(np.arange(steps)))


_start = jax.jit(lambda learner: _optimiser(0).init(learner))


@jax.jit(static_argnames="bits")
def _step(
    learner: _Learner,
    state: optax.OptState,
    chunks: Chunks,
    key: Array,
    log_priors: Array,
    directions: Array,
    rate: float,
    likelihood_weight: float,
    bits: int,
) -> tuple[_Learner, optax.OptState]:
    features = perturb(jax.random.wrap_key_data(key), chunks.features, directions)
    states = chunks.states.ravel()
    shares = (states >= 0) / jnp.maximum(jnp.sum(states >= 0), 1)

    def loss(learner: _Learner) -> Array:
        network, means = learner
        outputs = rounded(network, bits)(features, spacing=1).reshape(len(states), -1)
        # log(prior × density) is linear in the outputs, but for a term that all states share.
        weights = jnp.column_stack([means, log_priors - 0.5 * jnp.sum(means**2, axis=1)])
        inputs = jnp.pad(outputs, ((0, 0), (0, 1)), constant_values=1)
        misfit = 0.5 * jnp.sum((outputs - means[states]) ** 2, axis=1)
        own = jnp.sum(inputs * weights[states], axis=1) - likelihood_weight * misfit
        return log_normalisers(inputs, weights, shares) - shares @ own

    updates, state = _optimiser(rate).update(jax.grad(loss)(learner), state, learner)
    return optax.apply_updates(learner, updates), state


@jax.custom_vjp
def log_normalisers(
    inputs: Float[Array, "frames terms"],
    weights: Float[Array, "states terms"],
    shares: Float[Array, " frames"],
) -> Float[Array, ""]:
    """`shares @ logsumexp(inputs @ weights.T, axis=1)`. `shares` get no gradient.

    The value and the gradient come from one pass over tiles, at half the cost of `jax.grad`.
    """
    return _with_gradient(inputs, weights, shares)[0]


def _with_gradient(inputs: Array, weights: Array, shares: Array) -> tuple[Array, tuple]:
    # With a column of ones, the product that averages the weights also gives the totals.
    padded = jnp.pad(weights, ((0, 0), (0, 1)), constant_values=1)

    def tile(gradient: Array, part: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        rows, share = part
        logits = weights @ rows.T
        peak = logits.max(axis=0, keepdims=True)
        odds = jnp.exp(logits - peak)
        sums = (padded.T @ odds).T
        factor = (share / sums[:, -1])[:, None]
        value = share @ (jnp.log(sums[:, -1]) + peak[0])
        return gradient + odds @ (rows * factor), (value, sums[:, :-1] * factor)

    def in_tiles(most: int) -> tuple[Array, tuple]:
        size = math.gcd(len(inputs), most) if len(inputs) > most else len(inputs)
        tiles = inputs.reshape(-1, size, inputs.shape[1]), shares.reshape(-1, size)
        scanned: tuple[Array, tuple] = jax.lax.scan(tile, jnp.zeros_like(weights), tiles)
        of_weights, (values, of_inputs) = scanned
        return values.sum(), (of_inputs.reshape(inputs.shape), of_weights)

    return kernels.by_platform(in_tiles, *_TILES)


log_normalisers.defvjp(_with_gradient, lambda saved, up: (up * saved[0], up * saved[1], None))
