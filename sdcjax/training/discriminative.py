"""Maximum mutual information (MMI) on speech: perturbed epochs, judged on held-out speakers.

The objective and the steps are in `sdcjax.estimation.mmi` and `sdcjax.tying.learnt_links`.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from sdcjax import hmm
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Emissions, SubspaceMixtures, as_mixtures
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.errors import InputError
from sdcjax.estimation import mmi
from sdcjax.estimation.descent import Descent, descended, descent_step, start_descent
from sdcjax.estimation.labelled import Labels
from sdcjax.estimation.mmi import Chunks, StateBigram
from sdcjax.features.network import SPACING, Network, as_table, bits_of, rounded
from sdcjax.recognition import Recognizer, tune
from sdcjax.training import compact
from sdcjax.training.chunks import AlignedSpeech
from sdcjax.training.data import TrainingSet
from sdcjax.training.journal import Journal
from sdcjax.training.learnt_features import network_optimiser, side_by_side
from sdcjax.tying import grids
from sdcjax.tying.learnt_links import Linked, follow_latents, straight_through

logger = logging.getLogger(__name__)

_BATCH, _NETWORK_BATCH, _HELD_OUT_BATCH = (16, 96), (16, 64), (8, 192)
_WARM_UP_STEPS = 20
_NETWORK_RATE = 0.25
_SCALES, _BETWEEN = 0.06 * 2.0 ** np.arange(4), np.linspace(-1, 1, 41)
_STEPS_BETWEEN_LINKS = 20
_PROTOTYPE_RATE, _LATENT_RATE = 0.3, 1.6
"""Their steps, as shares of `learning_rate`. A prototype serves many Gaussians: it moves less."""
_PATIENCE = 2
"""Training stops after this many epochs in a row that are no better on held-out speech."""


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
    shift: float = 0.3
    """Each chunk is moved by a random vector, of this share of each feature's deviation."""
    scale: float = 0.0
    """Each feature of a chunk is stretched by a random factor that deviates this much from 1."""
    speed: float = 0.1
    """Each chunk is made faster or slower by up to this share."""
    speakers: float = 1.0
    """Each chunk gets a random fMLLR transform, this many times as far out as a speaker's is."""
    bigram_power: float = 0.25
    """The denominator's counts are raised to this, so that it knows less of the training text."""


class Trainee(NamedTuple):
    emissions: Any
    """Any `Scorer`. Given as `Linked`, an SDCHMM learns its links too."""
    network: Network | None = None
    """If given, it makes their features and is trained with them, on every third frame."""


class Trainer(NamedTuple):
    """MMI on some speech. What it yields is as it will be stored: rounded, and without latents."""

    speech: AlignedSpeech
    options: MMIOptions
    seed: int = 0
    rounding: Callable[[Any], Any] | None = None
    """Rounds the emissions, with a gradient that passes straight through."""
    bits: int = 8
    """Of a network's weights."""

    def epochs(
        self, start: Trainee, journal: Journal | None = None, name: str = ""
    ) -> Iterator[Trainee]:
        """The model after each epoch. `name` tells this training from others in `journal`."""
        speech, options, journal = self.speech, _checked(self.options), journal or Journal()
        shape, stride = (_BATCH, 1) if start.network is None else (_NETWORK_BATCH, SPACING)
        steps = math.ceil((options.epoch_frames or len(speech)) / stride / math.prod(shape))
        steps = min(steps, speech.steps(shape, stride))
        bigram = speech.bigram(options.bigram_power, stride)
        directions = speech.directions(options.shift, options.scale, options.speakers)
        fixed = jax.device_put((bigram, directions, options, np.float32(len(speech))))
        static, linked = (options.smoothing > 0, self.rounding, self.bits), start.emissions

        def step(state: Descent, n: int, first: int) -> Descent:
            n += first
            chunks = speech.batch(n, shape, self.seed + 1, options.speed, stride)
            rate = options.learning_rate * (1 - 0.95 * n / (steps * options.epochs))
            rate *= min((n + 1) / min(_WARM_UP_STEPS, steps * options.epochs / 10), 1)
            key = np.array([self.seed + 1, n], np.uint32)
            state = _step(state, chunks, key, rate, *fixed, *static)
            if isinstance(linked, Linked) and (n + 1) % _STEPS_BETWEEN_LINKS == 0:
                state = _follow(state, tuple(grids.link_counts(_live_links(linked)).tolist()))
            return jax.block_until_ready(state)

        state = _start(start)
        for epoch in range(options.epochs):
            entry = f"MMI {name} {options} {self.seed} {len(speech)} {epoch}"
            label = f"MMI epoch {epoch + 1} of {options.epochs}"
            run = functools.partial(step, first=epoch * steps)
            state = journal.loop(entry, label, state, run, steps)
            yield self.stored(_descended(state))

    def best(
        self,
        start: Trainee,
        held_out: AlignedSpeech,
        journal: Journal | None = None,
        name: str = "",
    ) -> tuple[Trainee, int]:
        """The model with the best `phone_fit` on `held_out`, and its number of epochs."""
        bigram, best = self.speech.bigram(_checked(self.options).bigram_power), self.stored(start)
        most, kept = phone_fit(best, held_out, bigram), 0
        for epoch, trained in enumerate(self.epochs(start, journal, name), 1):
            fit = phone_fit(trained, held_out, bigram)
            logger.info("MMI epoch %d: held-out phone fit %.4f, best before %.4f", epoch, fit, most)
            if fit > most:
                best, most, kept = trained, fit, epoch
            # The first epochs take the largest steps, and may lose what the last ones win back.
            elif epoch - kept >= _PATIENCE and 2 * epoch > self.options.epochs:
                break
        return best, kept

    def stored(self, trainee: Trainee) -> Trainee:
        """`trainee` as a model file would hold it."""
        return as_stored(trainee, self.rounding, self.bits)


def as_stored(
    trainee: Trainee, rounding: Callable[[Any], Any] | None = None, bits: int = 8
) -> Trainee:
    """`trainee` without latents, and with its network exactly on the grids that a file packs."""
    emissions, network = _stored(trainee, rounding, bits)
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
) -> tuple[Recognizer, int]:
    """`recognizer` after the number of epochs that suits `held_out` best, and that number.

    MMI changes the scale of the scores, so the language weight and word penalty are tuned again.
    """
    if not held_out:
        raise InputError("MMI needs held-out utterances to stop on")
    tree, others = data.recognizer.tree, TrainingSet(recognizer, held_out)
    judge = AlignedSpeech(others.features, others.align(recognizer.model), tree)
    trainer = Trainer(_speech(data, labels), options or MMIOptions())
    (emissions, _), epochs = trainer.best(Trainee(recognizer.model.emissions), judge)
    if not epochs:
        return recognizer, 0
    model = recognizer.model._replace(emissions=emissions)
    return tune(dataclasses.replace(recognizer, model=model), held_out), epochs


def mmi_epochs(
    model: HMM, data: TrainingSet, labels: Labels, options: MMIOptions | None = None, seed: int = 0
) -> Iterator[HMM]:
    """A CDHMM or an SDCHMM after each epoch. Links and transitions stay as they are."""
    trainer = Trainer(_speech(data, labels), options or MMIOptions(), seed)
    for emissions, _ in trainer.epochs(Trainee(model.emissions)):
        yield model._replace(emissions=emissions)


def phone_fit(model: Trainee, speech: AlignedSpeech, bigram: StateBigram) -> float:
    """The mean log posterior of each frame's aligned phone: a smooth stand-in for the errors.

    It is taken at the acoustic scale that suits the emissions best, so that merely sharper scores
    gain nothing. Models with different states or features can be compared by it.
    """
    phones = np.asarray(speech.tree.state_phones, np.int32)
    totals = np.zeros(len(_SCALES))
    for features, states in speech.in_order(_HELD_OUT_BATCH):
        observed = features if model.network is None else model.network(features)
        scores = state_log_likelihoods(model.emissions, observed)
        totals += np.asarray(_phone_fits(scores, states, bigram, phones))
    fits = totals / max(int(np.sum(speech.states >= 0)), 1)
    # The peak of the parabola through the best scale and its neighbours.
    middle = int(np.clip(np.argmax(fits), 1, len(fits) - 2))
    near = np.polyval(np.polyfit([-1, 0, 1], fits[middle - 1 : middle + 2], 2), _BETWEEN)
    return float(near.max()) if np.isfinite(fits).all() else -math.inf


@jax.jit
def _phone_fits(scores: Array, states: Array, bigram: StateBigram, phones: Array) -> Array:
    known, right = states >= 0, phones[states][..., None] == phones[None, None]
    scores = jnp.where(known[..., None], scores, 0)

    def fit(scale: Array) -> Array:
        posteriors = jax.grad(lambda x: mmi.log_totals(x, bigram).sum())(scale * scores)
        # The floor keeps a few wrongly aligned frames from deciding.
        return jnp.log(1e-3 + jnp.sum(posteriors * right, axis=-1)).sum(where=known)

    return jax.lax.map(fit, jnp.asarray(_SCALES, scores.dtype))


def mutual_information(
    emissions: Emissions, chunks: Chunks, denominator: StateBigram | hmm.Graph, options: MMIOptions
) -> Float[Array, ""]:
    """log P(alignment | speech) a frame, without the alignment's own constant graph weight."""
    scores = mmi.pruned_log_likelihoods(emissions, jnp.asarray(chunks.features), prune=0)
    return mmi.mmi_objective(
        scores, chunks.states, denominator, options.acoustic_scale, options.boost
    )


def denominator_graph(labels: Labels, num_states: int, max_arcs: int = 8192) -> hmm.Graph:
    """The `max_arcs` commonest arcs of `mmi.state_bigram`, as a `Graph` that never leaks."""
    sources, targets, counts, visits = mmi.count_changes(labels, num_states)
    kept = np.sort(np.argsort(-counts, kind="stable")[:max_arcs])
    weights = np.log(counts / np.bincount(sources, counts, num_states)[sources])
    with np.errstate(divide="ignore"):
        initial = np.log(visits / visits.sum())
    arcs = sources[kept], targets[kept], weights[kept]
    return hmm.make_graph(np.arange(num_states), *arcs, initial, np.zeros(num_states))


def _speech(data: TrainingSet, labels: Labels) -> AlignedSpeech:
    speakers = compact.speaker_differences(data, labels)
    return AlignedSpeech(data.features, labels, data.recognizer.tree, speakers)


def _optimiser(start: Trainee, rate: float) -> optax.GradientTransformation:
    sized = optax.stateless(lambda moves, _: _sized(moves, start.emissions))
    emissions = optax.chain(optax.adam(rate, b2=0.99), sized)
    network = network_optimiser(_NETWORK_RATE * rate)
    return side_by_side(emissions, optax.identity() if start.network is None else network)


_start = jax.jit(lambda start: start_descent(tuple(start), _optimiser(start, 0)))
_descended = jax.jit(lambda state: Trainee(*descended(state)))
_follow = jax.jit(follow_latents, static_argnums=1)


def _live_links(linked: Linked) -> np.ndarray:
    return np.asarray(linked.tied.links)[np.isfinite(np.asarray(linked.tied.log_weights))]


@jax.jit(static_argnums=(1, 2))
def _stored(trainee: Trainee, rounding: Callable[[Any], Any] | None, bits: int) -> Trainee:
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
    frames: Array,
    smooth: bool,
    rounding: Callable[[Any], Any] | None,
    bits: int,
) -> Descent:
    inputs = mmi.perturb(jax.random.wrap_key_data(key), chunks.features, directions)
    start, scale = Trainee(*state.start), options.acoustic_scale

    def loss(parts: tuple) -> Array:
        emissions, network = _stored(Trainee(*parts), rounding, bits)
        features = inputs if network is None else network(inputs, spacing=1)
        if isinstance(emissions, Emissions):
            both = straight_through(parts[0]) if isinstance(parts[0], Linked) else None
            scores = mmi.pruned_log_likelihoods(emissions, features, written_out=both)
        else:
            scores = state_log_likelihoods(emissions, features)
        weights = scale, options.boost, options.likelihood_weight
        gain = mmi.mmi_objective(scores, chunks.states, bigram, *weights)
        if network is not None:
            # Without this Jacobian, a network would gain likelihood by shrinking its outputs.
            spread = jnp.log(features.var(axis=(0, 1)) + 1e-6).sum() / 2
            gain += scale * options.likelihood_weight * spread
        if smooth:
            gain -= scale * options.smoothing * _divergence(start.emissions, emissions) / frames
        return -gain

    return descent_step(state, loss, _optimiser(start, rate))[0]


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
