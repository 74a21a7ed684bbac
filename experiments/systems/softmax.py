"""The frontier study's neural acoustic model, which has no Gaussians, streams or links.

Its body is the recogniser's `network`: a residual stack of separable convolutions, which
`train_network` fits by cross-entropy. Its softmax layer is the `Scorer` below. Both are then
trained together by MMI, with their weights rounded, on the same perturbed speech as an SDCHMM.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sdcjax import Recognizer, compact
from sdcjax.compact import Prepared, Recipe
from sdcjax.features.network import on_grid
from sdcjax.training import Journal

_BIAS_BITS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Softmax:
    """Logits less log priors. But for a term that all states share, those are log-likelihoods."""

    weights: Float[Array, "states inputs"]
    biases: Float[Array, " states"]
    """Beyond −½‖weights‖², which costs no bytes and makes up for the rounding of the weights."""
    bits: int = dataclasses.field(default=8, metadata={"static": True})

    def state_log_likelihoods(
        self, features: Float[Array, "frames inputs"]
    ) -> Float[Array, "frames states"]:
        biases = self.biases - 0.5 * jnp.sum(self.weights**2, axis=1)
        shared = 0.5 * jnp.sum(features**2, axis=1, keepdims=True)
        return features @ self.weights.T + biases[None] - shared

    def rounded(self) -> "Softmax":
        """On grids, one for each input. The gradient passes straight through."""
        biases = on_grid(self.biases[:, None], _BIAS_BITS)[:, 0]
        return Softmax(on_grid(self.weights, self.bits), biases, self.bits)

    def acoustic_bytes(self) -> int:
        """The codes, and the two float32 ends of each grid."""
        states, inputs = self.weights.shape
        return math.ceil(states * (inputs * self.bits + _BIAS_BITS) / 8) + 8 * (inputs + 1)


def train(prepared: Prepared, recipe: Recipe, journal: Journal) -> Recognizer:
    """The network of `prepared` under the finest softmax layer that fits."""
    means = compact.untied(prepared, 1, recipe, journal).emissions.means[:, 0]
    layers = (Softmax(means, jnp.zeros(len(means), means.dtype), n) for n in range(8, 0, -1))
    layer = next(each for each in layers if each.acoustic_bytes() <= prepared.room)
    return compact.sharpen(prepared, layer, recipe, journal, rounding=Softmax.rounded)[0]
