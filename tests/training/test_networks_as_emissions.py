"""Equinox and Flax modules score states: they train by likelihood and by MMI, and they decode."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import pytest

import sdcjax
from sdcjax.estimation.gradients.descent import descended, descent_step, start_descent
from sdcjax.training.discriminative import MMIOptions, mmi_epochs

pytestmark = pytest.mark.slow


def in_equinox(states, mean, scale):
    eqx = pytest.importorskip("equinox")

    class Network(eqx.Module):
        layers: eqx.nn.MLP
        dropout: eqx.nn.Dropout

        def state_log_likelihoods(self, features):
            inputs = self.dropout((features - mean) / scale)
            return jax.nn.log_softmax(jax.vmap(self.layers)(inputs))

    layers = eqx.nn.MLP(39, states, 64, 1, key=jax.random.key(0))
    return Network(layers, eqx.nn.Dropout(inference=True))


def in_flax(states, mean, scale):
    nn = pytest.importorskip("flax.linen")

    class Network(NamedTuple):
        module: Any
        parameters: Any

        def state_log_likelihoods(self, features):
            return jax.nn.log_softmax(self.module.apply(self.parameters, (features - mean) / scale))

    module = nn.Sequential((nn.Dense(64), nn.relu, nn.Dense(states)))
    return Network(module, module.init(jax.random.key(0), mean))


@pytest.mark.parametrize("make", [in_equinox, in_flax])
def test_a_network_learns_and_decodes(synthetic, make):
    parent = synthetic.model
    data = sdcjax.TrainingSet(parent, synthetic.train)
    labels, frames = data.align(parent.model), np.concatenate(list(data.arrays))
    start = make(len(parent.model.self_loop), frames.mean(axis=0), frames.std(axis=0))
    model = parent.model._replace(emissions=start)
    *_, model = mmi_epochs(model, data, labels, MMIOptions(1.0, learning_rate=0.02, epochs=12))

    def loss(emissions):
        return -sdcjax.log_likelihood(model._replace(emissions=emissions), data.batches[0])

    step, losses = jax.jit(lambda state: descent_step(state, loss, optax.adam(1e-3))), []
    state = start_descent(model.emissions, optax.adam(1e-3))
    for _ in range(3):
        state, before = step(state)
        losses.append(before)
    assert losses[2] < losses[1] < losses[0] < loss(start)

    own = dataclasses.replace(parent, model=model._replace(emissions=descended(state)))
    assert type(own.model.emissions) is type(start)
    own = sdcjax.tune(own, synthetic.train[:20])
    assert sdcjax.evaluate(own, synthetic.test).wer < 50
    search, example = sdcjax.make_search(own), synthetic.test[0]
    words, _ = sdcjax.beam_search(search, own.model, own.hear(example.features)[0])
    assert tuple(search.spell(words)) == sdcjax.decode(own, [example.features])[0]
