"""Learns the priors of direct training by gradient descent through `fit_direct`, and prints them.

  sdcjax train --corpus=librispeech --out=parent.npz
  python -m experiments.priors --model=parent.npz --corpus=librispeech

Each step trains SDCHMMs on a few new seconds of the train split, and moves the priors so that those
models tell states apart better on the dev split. That objective learns its own acoustic scale, and
so says little of how wide variances should be beside a given language weight. The word errors on
the dev split then choose `narrowing`. The test split is not read.
"""

import dataclasses
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import flags
from jaxtyping import Array, Float

import sdcjax
from sdcjax.cli import common, process
from sdcjax.estimation import Borrowing, Chunks, mmi_objective
from sdcjax.estimation.data.chunks import at_random
from sdcjax.estimation.gradients.mmi import denominator_of

Priors = tuple[sdcjax.UpdateOptions, Borrowing]

START = 10.0, 10.0, 0.5, 1.0, 1.0, 1.0
"""Round numbers that owe nothing to any corpus."""
SECONDS = 9, 30, 90
"""Every step trains on each of these amounts, in pieces of three seconds."""
NARROWINGS = 0.5, 0.7, 1.0, 1.4
_PIECE, _JUDGED = 300, (48, 96)


def priors_of(free: Float[Array, " 6"]) -> Priors:
    """The priors that unbounded parameters stand for. Zeros give `START`."""
    weights, variances, odds, *rest = jnp.exp(free) * jnp.array([*START[:2], 1, *START[3:]])
    options = sdcjax.UpdateOptions(weight_prior=weights, variance_prior=variances)
    return options, Borrowing(odds / (1 + odds), *rest)


def trained(tying: sdcjax.HMM, pieces: Chunks, priors: Priors) -> sdcjax.HMM:
    """Direct training, with a gap after each piece of speech."""
    states = jnp.asarray(pieces.states).at[:, -1].set(-1)
    return sdcjax.fit_direct(tying, jnp.vstack(pieces.features), states.ravel(), *priors)[0]


def learn(
    tying: sdcjax.HMM, train: sdcjax.Dataset, dev: sdcjax.Dataset, steps: int
) -> Iterator[tuple[Priors, float]]:
    """The priors after each step, and the MMI objective on `dev` before it."""
    bigram, optimiser = denominator_of(train), optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def loss(free: Array, log_scale: Array, few: Chunks, unseen: Chunks) -> Array:
        model = trained(tying, few, priors_of(free))
        scores = sdcjax.state_log_likelihoods(model.emissions, unseen.features)
        return -mmi_objective(scores * jnp.exp(log_scale), unseen.states, bigram, tolerance=3)

    def mean_loss(learnt: tuple[Array, Array], sets: list[Chunks], unseen: Chunks) -> Array:
        # Each amount learns its own acoustic scale, or the variances would learn to make up for it.
        each = zip(learnt[1], sets, strict=True)
        return jnp.mean(jnp.array([loss(learnt[0], scale, few, unseen) for scale, few in each]))

    @jax.jit
    def descend(learnt: tuple, state: optax.OptState, *speech: Any) -> tuple:
        value, gradient = jax.value_and_grad(mean_loss)(learnt, *speech)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(learnt, change), state, value

    state = optimiser.init(learnt := (jnp.zeros(len(START)), jnp.zeros(len(SECONDS))))
    for step in range(steps):
        sets = [at_random(train.joined, step, (n // 3, _PIECE), seed=n) for n in SECONDS]
        learnt, state, value = descend(learnt, state, sets, at_random(dev.joined, step, _JUDGED, 0))
        yield priors_of(learnt[0]), -float(value)


def word_errors(
    parent: sdcjax.Recognizer, tying: sdcjax.HMM, train: sdcjax.Dataset, dev: list, priors: Priors
) -> float:
    """The mean WER on `dev` of models that train on 30 seconds."""
    sets = [at_random(train.joined, step, (10, _PIECE), seed=0) for step in range(8)]
    models = (dataclasses.replace(parent, model=trained(tying, few, priors)) for few in sets)
    return float(np.mean([sdcjax.evaluate(model, dev).wer for model in models]))


def run(values: flags.FlagValues) -> None:
    corpus = sdcjax.load_corpus(values.corpus)
    parent = sdcjax.load_model(values.model)
    speech = [sdcjax.load_examples(corpus.split(x), parent.front_end) for x in ("train", "dev")]
    sets = [sdcjax.TrainingSet(parent, examples) for examples in speech]
    train, dev = (data.labelled(data.align(parent.model)).without_garbage() for data in sets)
    stats = train.accumulate(parent.model)
    tying, _ = sdcjax.convert(parent.model, stats, 20, values.prototypes)
    steps = learn(tying, train, dev, values.steps)
    while some := list(itertools.islice(steps, 25)):
        (options, borrowing), objective = some[-1][0], np.mean([value for _, value in some])
        found = {name: vars(options)[name] for name in ("weight_prior", "variance_prior")}
        listed = (f"{name}={value:.3g}" for name, value in (found | vars(borrowing)).items())
        print(f"objective {objective:.4f}:", *listed, flush=True)
    for narrowing in NARROWINGS:
        priors = options, dataclasses.replace(borrowing, narrowing=narrowing)
        wer = word_errors(parent, tying, train, speech[1], priors)
        print(f"narrowing={narrowing}: {wer:.2f}% WER")


def main(arguments: Sequence[str]) -> None:
    add = common.Flags(values := flags.FlagValues())
    add.text("corpus", None, "A corpus with a dev split.", required=True)
    add.model()
    add.integer("prototypes", 64, "Prototypes in each of 20 streams.")
    add.integer("steps", 200, "Steps of Adam.")
    add.parse(arguments)
    run(values)


if __name__ == "__main__":
    sys.exit(process.guard("priors", lambda: main(sys.argv[1:])))
