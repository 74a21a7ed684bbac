"""Maximum mutual information (MMI) on speech: perturbed epochs, measured on held-out speakers.

The objective and the steps are in `sdcjax.estimation.gradients` and `sdcjax.tying.learnt_links`.
"""

import dataclasses
import functools
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from sdcjax.compiling import arrays_only, jit_any
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Emissions, SubspaceMixtures, as_mixtures
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.estimation import Dataset, best_of, iterate, run_steps
from sdcjax.estimation.data.chunks import Chunks, Labels, Source, at_random, steps_a_pass
from sdcjax.estimation.gradients import mmi, perturbation
from sdcjax.estimation.gradients.descent import Descent, descended, descent_step, start_descent
from sdcjax.estimation.gradients.mmi import StateBigram
from sdcjax.estimation.passes.parallel import in_advance
from sdcjax.features.network import SPACING, Network, as_table, bits_of, rounded
from sdcjax.names import named
from sdcjax.recognition import Recognizer, tune
from sdcjax.training.data import TrainingSet
from sdcjax.training.held_out import phone_fit
from sdcjax.training.journal import Journal
from sdcjax.training.learnt_features import network_labels, network_optimisers
from sdcjax.training.speaker_adaptive import speaker_differences
from sdcjax.tying import grids
from sdcjax.tying.learnt_links import Linked, follow_latents, straight_through

logger = logging.getLogger(__name__)


_BATCH, _NETWORK_BATCH = (16, 96), (16, 64)
_WARM_UP_STEPS = 20
_NETWORK_RATE = 0.25
_STEPS_BETWEEN_LINKS = 20
_PROTOTYPE_RATE, _LATENT_RATE = 0.3, 1.6
"""Their steps, as shares of `learning_rate`. A prototype serves many Gaussians: it moves less."""
_PATIENCE = 2
"""Training stops after this many epochs in a row that are no better on held-out speech."""


@named("MMIOptions")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MMIOptions:
    """The objective, the perturbation and the optimiser."""

    acoustic_scale: float = 0.1
    """Multiplies log-likelihoods. A low one keeps competitors alive on the training speech."""
    boost: float = 0.1
    """Nats that a competing path gains for each frame of a wrong state (Povey et al., 2008)."""
    smoothing: float = 0.0
    """Frames' worth of pull on each Gaussian towards where it started."""
    learning_rate: float = 0.005
    """Adam's first step: in standard deviations for a mean, in nats for a log variance or weight.

    It falls in a straight line to a twentieth.
    """
    epochs: int = 4
    """At most this many."""
    epoch_frames: int | None = None
    """If given, an epoch stops after about this many frames, and the next goes on from there."""
    likelihood_weight: float = 0.05
    """This share of the alignment's log-likelihood is added to the objective."""
    shift: float = 0.15
    """Each chunk is moved by a random vector, of this share of each feature's deviation."""
    scale: float = 0.0
    """Each feature of a chunk is stretched by a random factor that deviates this much from 1."""
    speed: float = 0.1
    """Each chunk is made faster or slower by up to this share."""
    speakers: float = 0.7
    """Each chunk gets a random fMLLR transform, this many times as far out as a speaker's is."""
    bigram_power: float = 0.6
    """The denominator's counts are raised to this, so that it knows less of the training text."""
    tolerance: int = dataclasses.field(default=3, metadata={"static": True})
    """Frames by which a change of state may miss the alignment's. A network's count as three."""
    frame_weight: float = dataclasses.field(default=0.0, metadata={"static": True, "in_keys": bool})
    """So much of `frame_objective` is added. It keeps the scores of single frames meaningful, which
    confidences rely on and MMI alone does not."""


@named("Trainee")
class Trainee(NamedTuple):
    emissions: Any
    """Any `Scorer`. Given as `Linked`, an SDCHMM learns its links too."""
    network: Network | None = None
    """If given, it makes their features and is trained with them, on every third frame."""


@named("Trainer")
class Trainer(NamedTuple):
    """MMI on labelled data. What it gives is as it will be stored: rounded, and without latents."""

    data: Dataset
    options: MMIOptions
    speakers: np.ndarray | None = None
    """The directions of `speaker_differences`, if they are to perturb the speech."""
    seed: int = 0
    rounding: Callable[[Any], Any] | None = None
    """Rounds the emissions, with a gradient that passes straight through."""
    bits: int = 8
    """Of a network's weights."""
    source: Source | None = None
    """If given, the chunks come from this."""

    def epochs(self, start: Trainee, journal: Journal | None = None) -> Iterator[Trainee]:
        """`start`, and then the model after each epoch."""
        data, options = self.data, _checked(self.options)
        yield self.stored(start)
        shape, stride = (_BATCH, 1) if start.network is None else (_NETWORK_BATCH, SPACING)
        frames = len(data.joined.states)
        steps = steps_a_pass(min(options.epoch_frames or frames, frames), shape, stride)
        bigram = mmi.denominator_of(data, options.bigram_power, stride)
        voices = None if self.speakers is None else options.speakers * self.speakers
        directions = perturbation.perturbations(data, options.shift, options.scale, voices)
        fixed = jax.device_put((bigram, directions, options, data.log_priors, np.float32(frames)))
        static, linked = (options.smoothing > 0, self.rounding, self.bits), start.emissions
        rates = _rates(options.learning_rate, steps * options.epochs)
        drawn = in_advance(lambda n: self.draw(n, shape, stride), len(rates))

        def step(n: int, state: Descent) -> tuple[Descent, Array]:
            key = np.array([self.seed + 1, n], np.uint32)
            chunks = drawn(n)
            state, loss = _step(
                jax.block_until_ready(state), chunks, key, rates[n], *fixed, *static
            )
            if isinstance(linked, Linked) and (n + 1) % _STEPS_BETWEEN_LINKS == 0:
                state = _follow(state, tuple(grids.link_counts(_live_links(linked)).tolist()))
            return state, loss

        def epoch(number: int, state: Descent) -> tuple[Descent, list[Array]]:
            schedule = [functools.partial(step, number * steps + n) for n in range(steps)]
            loop = journal and journal.descent((self, start, number), state)
            label = f"MMI epoch {number + 1} of {options.epochs}"
            return run_steps(state, schedule, journal=loop, label=label)

        epochs = (functools.partial(epoch, number) for number in range(options.epochs))
        for state, _ in iterate(_start(arrays_only(start)), epochs):
            yield self.stored(_descended(state))

    def draw(self, step: int, shape: tuple[int, int], stride: int) -> Chunks:
        """What one step trains on."""
        if self.source:
            return self.source(step, shape, self.seed + 1000, stride)
        return at_random(self.data.joined, step, shape, self.seed + 1, self.options.speed, stride)

    def after(self, start: Trainee, epochs: int, journal: Journal | None = None) -> Trainee:
        """The model after so many of the epochs."""
        *_, last = itertools.islice(self.epochs(start, journal), epochs + 1)
        return last

    def best(
        self, start: Trainee, held_out: TrainingSet, journal: Journal | None = None
    ) -> tuple[Trainee, int]:
        """The model with the best `phone_fit` on the labelled `held_out`, and its epochs."""
        bigram = mmi.denominator_of(self.data, _checked(self.options).bigram_power)

        def measure(model: Trainee) -> float:
            merit = phone_fit(model.emissions, held_out, bigram, model.network)
            logger.info("MMI: held-out phone fit %.4f", merit)
            return merit

        # The first epochs take the largest steps, and may lose what the last ones win back.
        half = self.options.epochs // 2 + 1
        return best_of(self.epochs(start, journal), measure, 0, _PATIENCE, at_least=half)[:2]

    def stored(self, trainee: Trainee) -> Trainee:
        """`trainee` as a model file would hold it."""
        return as_stored(trainee, self.rounding, self.bits)


def as_stored(
    trainee: Trainee, rounding: Callable[[Any], Any] | None = None, bits: int = 8
) -> Trainee:
    """`trainee` without latents, and with its network exactly on the grids that a file packs."""
    emissions, network = _stored(trainee, rounding=rounding, bits=bits)
    if network is None:
        return Trainee(emissions)
    network, fields = jax.device_get(network), {}
    for name, size in bits_of(bits).items():
        table = as_table(field := getattr(network, name))
        ends = grids.ends_of(table)
        values = grids.from_codes(name, grids.to_codes(name, table, ends, size), ends, size)
        fields[name] = np.ascontiguousarray(values.T).reshape(field.shape)
    return Trainee(emissions, network._replace(**fields))


def train_mmi(
    recognizer: Recognizer,
    data: TrainingSet,
    labels: Labels,
    held_out: Sequence[Example],
    options: MMIOptions | None = None,
    seed: int = 0,
) -> tuple[Recognizer, int]:
    """`recognizer` after the number of epochs that suits `held_out` best, and that number.

    MMI changes the scale of the scores, so the language weight and word penalty are tuned again.
    """
    if not held_out:
        raise InputError("MMI needs held-out utterances to stop on")
    unseen = TrainingSet(recognizer, held_out)
    unseen = unseen.labelled(unseen.align(recognizer.model))
    start = Trainee(recognizer.model.emissions)
    (emissions, _), epochs = _trainer(data, labels, options, seed).best(start, unseen)
    if not epochs:
        return recognizer, 0
    model = recognizer.model._replace(emissions=emissions)
    return tune(dataclasses.replace(recognizer, model=model), held_out), epochs


def mmi_epochs(
    model: HMM, data: TrainingSet, labels: Labels, options: MMIOptions | None = None, seed: int = 0
) -> Iterator[HMM]:
    """A CDHMM or an SDCHMM after each epoch. Links and transitions stay as they are."""
    epochs = _trainer(data, labels, options, seed).epochs(Trainee(model.emissions))
    for emissions, _ in itertools.islice(epochs, 1, None):
        yield model._replace(emissions=emissions)


def _trainer(data: TrainingSet, labels: Labels, options: MMIOptions | None, seed: int) -> Trainer:
    data = data.labelled(labels)
    return Trainer(data.without_garbage(), options or MMIOptions(), speaker_differences(data), seed)


def _optimiser(start: Trainee, rate: float) -> optax.GradientTransformation:
    sized = optax.stateless(lambda moves, _: (_sized(moves[0], start.emissions), moves[1]))
    kinds = {"emissions": optax.chain(optax.adam(rate, b2=0.99), sized)}
    if start.network is not None:
        kinds |= network_optimisers(_NETWORK_RATE * rate)
    return optax.partition(kinds, ("emissions", start.network and network_labels(start.network)))


def _rates(first: float, steps: int) -> np.ndarray:
    """The learning rate of each step. It warms up, and falls in a straight line to a twentieth."""
    rising = optax.linear_schedule(0, 1, min(_WARM_UP_STEPS, steps / 10))  # type: ignore[arg-type]
    falling = optax.linear_schedule(first, first / 20, steps)
    return np.asarray(rising(np.arange(steps) + 1) * falling(np.arange(steps)))


_start = jax.jit(lambda start: start_descent(tuple(start), _optimiser(start, 0)))
_descended = jit_any(lambda state: Trainee(*descended(state)))
_follow = jax.jit(follow_latents, static_argnums=1)


def _live_links(linked: Linked) -> np.ndarray:
    return np.asarray(linked.tied.links)[np.isfinite(np.asarray(linked.tied.log_weights))]


@functools.partial(jit_any, static_argnames=("rounding", "bits"))
def _stored(trainee: Trainee, *, rounding: Callable[[Any], Any] | None, bits: int) -> Trainee:
    emissions, network = trainee
    emissions = emissions.tied if isinstance(emissions, Linked) else emissions
    return Trainee(
        rounding(emissions) if rounding else emissions, network and rounded(network, bits)
    )


@jax.jit(static_argnames=("smooth", "rounding", "bits"))
def _step(
    state: Descent,
    chunks: Chunks,
    key: Array,
    rate: float,
    bigram: StateBigram,
    directions: Array,
    options: MMIOptions,
    log_priors: Array,
    frames: Array,
    smooth: bool,
    rounding: Callable[[Any], Any] | None,
    bits: int,
) -> tuple[Descent, Array]:
    inputs = perturbation.perturb(jax.random.wrap_key_data(key), chunks.features, directions)
    start, scale = Trainee(*state.start), options.acoustic_scale

    def loss(parts: tuple) -> Array:
        emissions, network = _stored(Trainee(*parts), rounding=rounding, bits=bits)
        features = inputs if network is None else network(inputs, spacing=1)
        if isinstance(emissions, Emissions):
            both = straight_through(parts[0]) if isinstance(parts[0], Linked) else None
            # Pruning moves gradients to other frames, and a network would exploit the gaps.
            prune = mmi.PRUNE if network is None else 0
            scores = mmi.pruned_log_likelihoods(emissions, features, prune, both)
        else:
            scores = state_log_likelihoods(emissions, features)
        weights = scale, options.boost, options.likelihood_weight
        tolerance = options.tolerance if network is None else round(options.tolerance / SPACING)
        gain = mmi.mmi_objective(scores, chunks.states, bigram, *weights, tolerance)
        if options.frame_weight:
            gain += options.frame_weight * mmi.frame_objective(scores, chunks.states, log_priors)
        if network is not None:
            # Without this Jacobian, a network would gain likelihood by shrinking its outputs.
            gain += scale * options.likelihood_weight * _log_volume(features, chunks.states >= 0)
        if smooth:
            gain -= scale * options.smoothing * _divergence(start.emissions, emissions) / frames
        return -gain

    return descent_step(state, loss, _optimiser(start, rate))


def _log_volume(features: Array, known: Array | np.ndarray) -> Float[Array, ""]:
    """Half the log determinant of the covariance of the `known` frames.

    Any others could grow at no cost. So could one direction, if only variances were counted.
    """
    rows, shares = features.reshape(known.size, -1), known.ravel() / jnp.maximum(known.sum(), 1)
    centred = rows - (shares @ rows)[None]
    covariance = (shares[:, None] * centred).T @ centred + 1e-3 * jnp.eye(rows.shape[1])
    return jnp.linalg.slogdet(covariance)[1] / 2


def _sized(moves: Any, start: Any) -> Any:
    if isinstance(start, Linked):
        return Linked(_sized(moves.tied, start.tied), optax.tree.scale(_LATENT_RATE, moves.latent))
    if isinstance(start, SubspaceMixtures):
        slower = optax.tree.scale(_PROTOTYPE_RATE, moves)
        return slower._replace(log_weights=moves.log_weights)
    return moves


def _divergence(start: Emissions | Linked, moved: Emissions | Linked) -> Float[Array, ""]:
    """The Kullback-Leibler divergence of each Gaussian from where it started, summed."""
    old, new = (as_mixtures(x.tied if isinstance(x, Linked) else x) for x in (start, moved))
    live, ratio = jnp.isfinite(old.log_weights), old.variances / new.variances
    terms = (old.means - new.means) ** 2 / new.variances + ratio - jnp.log(ratio) - 1
    weights = jnp.where(live, old.log_weights, 0) - jnp.where(live, new.log_weights, 0)
    return 0.5 * (jnp.sum(terms, where=live[..., None]) + jnp.sum(weights**2))


def _checked(options: MMIOptions) -> MMIOptions:
    for name, value in vars(options).items():
        positive = name in ("acoustic_scale", "learning_rate", "epoch_frames")
        if value is not None and not (0 < value < math.inf or (value == 0 and not positive)):
            raise InputError(
                f"{name} must be finite and {'positive' if positive else 'not negative'}"
            )
    if options.speed >= 1:
        raise InputError("speed must be below 1")
    return options
