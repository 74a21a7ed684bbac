"""The frontier study's neural acoustic model, which has no Gaussians, streams or links.

Its body is the recogniser's `network`: a residual stack of separable convolutions, which
`train_network` fits by cross-entropy. Its softmax layer is the `Scorer` below. Both are then
trained together by MMI, with their weights rounded, on the same perturbed speech as an SDCHMM.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sdcjax import Recognizer
from sdcjax.features.network import on_grid
from sdcjax.training.stages import Stages

_BIAS_BITS = 4


class Softmax(NamedTuple):
    """Logits less log priors. But for a term that all states share, those are log-likelihoods."""

    weights: Float[Array, "states inputs"]
    biases: Float[Array, " states"]
    """Beyond −½‖weights‖², which costs no bytes and makes up for the rounding of the weights."""

    def state_log_likelihoods(
        self, features: Float[Array, "frames inputs"]
    ) -> Float[Array, "frames states"]:
        biases = self.biases - 0.5 * jnp.sum(self.weights**2, axis=1)
        shared = 0.5 * jnp.sum(features**2, axis=1, keepdims=True)
        return features @ self.weights.T + biases[None] - shared


@dataclasses.dataclass(frozen=True)
class Rounding:
    """Puts a `Softmax` on grids, one for each input. The gradient passes straight through."""

    bits: int

    def __call__(self, layer: Softmax) -> Softmax:
        biases = on_grid(layer.biases[:, None], _BIAS_BITS)[:, 0]
        return Softmax(on_grid(layer.weights, self.bits), biases)

    def bytes(self, states: int, inputs: int) -> int:
        """The codes, and the two float32 ends of each grid."""
        return math.ceil(states * (inputs * self.bits + _BIAS_BITS) / 8) + 8 * (inputs + 1)


def train(stages: Stages) -> tuple[Recognizer, int]:
    """The network of `stages` under the finest softmax layer that fits, and their bytes."""
    means = stages.untied(1).means[:, 0]
    roundings = map(Rounding, range(8, 0, -1))
    rounding = next(each for each in roundings if each.bytes(*means.shape) <= stages.room)
    layer = Softmax(means, jnp.asarray(np.zeros(len(means), np.float32)))
    recognizer, _ = stages.sharpened(layer, f"softmax {rounding}", rounding=rounding)
    return recognizer, stages.recipe.budget - stages.room + rounding.bytes(*means.shape)
