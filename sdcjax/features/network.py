"""Learnt features: a small residual network over time, whose outputs the Gaussians model.

Each block filters every channel over three frames on its own and then mixes the channels, as a
depthwise-separable convolution does (Chollet, 2017). So context costs almost no weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from sdcjax.names import named

SPACING = 3
"""Frames between a filter's taps. Training can therefore look at every third frame alone."""
AHEAD = 4
"""The blocks of a `LiveNetwork` that look ahead."""


@named("Network")
class Network(NamedTuple):
    """A pytree of weights. Call it on `[..., frames, inputs]`, of NumPy or of JAX."""

    centre: Float[Array, " inputs"]
    spread: Float[Array, " inputs"]
    first: Float[Array, "inputs width"]
    filters: Float[Array, "blocks 3 width"]
    mixers: Float[Array, "blocks width width"]
    biases: Float[Array, "blocks width"]
    last: Float[Array, "width outputs"]

    @property
    def outputs(self) -> int:
        return self.last.shape[1]

    def reach(self, block: int) -> tuple[int, int]:
        """How many of a block's three taps lie before the present frame, and how many after."""
        return 1, 1

    @jax.default_matmul_precision("highest")
    def __call__(self, features: Any, spacing: int = SPACING) -> Any:
        """The outputs at every frame. `spacing=1` suits features of every third frame."""
        xp = jnp if isinstance(features, jax.Array) or isinstance(self.first, jax.Array) else np
        *batch, frames, inputs = features.shape
        # As one matrix, the frames of a whole batch make one product.
        rows = (features.reshape(-1, inputs) - self.centre[None]) / self.spread[None]
        hidden = rows @ self.first
        blocks = zip(self.filters, self.mixers, self.biases, strict=True)
        for block, (taps, mixer, bias) in enumerate(blocks):
            before, after = self.reach(block)
            sequences = hidden.reshape(int(np.prod(batch)), frames, len(bias))
            padded = xp.pad(sequences, ((0, 0), (before * spacing, after * spacing), (0, 0)))
            filtered = sum(
                tap[None, None] * padded[:, n * spacing : n * spacing + frames]
                for n, tap in enumerate(taps)
            )
            mixed = xp.reshape(filtered, hidden.shape) @ mixer + bias[None]
            hidden = hidden + xp.where(mixed < 0, 0, mixed)
        return (hidden @ self.last).reshape(*batch, frames, self.outputs)


@named("LiveNetwork")
class LiveNetwork(Network):
    """A network for live speech and small devices.

    It runs on every third frame, and each output serves that frame and the next two. Only its
    first `AHEAD` blocks look ahead, so it waits for 12 frames however deep it is.
    """

    __slots__ = ()

    def reach(self, block: int) -> tuple[int, int]:
        return (1, 1) if block < AHEAD else (2, 0)

    def __call__(self, features: Any, spacing: int = SPACING) -> Any:
        outputs = super().__call__(features[..., ::spacing, :], 1)
        return outputs.repeat(spacing, axis=-2)[..., : features.shape[-2], :]


def random_network(
    key: PRNGKeyArray, centre: np.ndarray, spread: np.ndarray, width: int, blocks: int, outputs: int
) -> Network:
    """Where training starts, for features of this mean and deviation."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def normal(scale: float, *shape: int) -> np.ndarray:
        return rng.normal(0, scale / np.sqrt(shape[-2]), shape)

    fields = (
        *(centre, spread, normal(1, len(centre), width), normal(1, blocks, 3, width)),
        *(
            normal(0.7, blocks, width, width),
            np.zeros((blocks, width)),
            normal(0.3, width, outputs),
        ),
    )
    return Network._make(np.asarray(field, np.float32) for field in fields)


def bits_of(bits: int) -> dict[str, int]:
    """The bits of each field that is rounded. Only the mixers are large enough to skimp on."""
    return {"first": bits + 1, "filters": 7, "mixers": bits, "biases": 7, "last": bits + 1}


def packed_bytes(inputs: int, width: int, blocks: int, outputs: int, bits: int) -> int:
    """The most that a `rounded` network of this shape takes in a model file."""
    rows = {"first": inputs, "filters": 3 * blocks, "mixers": blocks * width}
    rows |= {"biases": blocks, "last": outputs}
    fields = sum(-(-rows[name] * width * size // 8) + 1 for name, size in bits_of(bits).items())
    grids = 3 + 2 * blocks
    return fields + 8 * grids + 8 * inputs + 16


def as_table(field: Any) -> Any:
    """A field with one column for each grid: a block's matrix has its own."""
    return field.reshape(len(field), -1).T if field.ndim == 3 else field.reshape(-1, 1)


def rounded(network: Network, bits: int) -> Network:
    """The weights on grids of a few bits. The gradient passes straight through the rounding."""
    fields = {}
    for name, size in bits_of(bits).items():
        field = getattr(network, name)
        fields[name] = on_grid(as_table(field), size).T.reshape(field.shape)
    return network._replace(**fields)


def on_grid(table: Float[Array, "rows columns"], bits: int) -> Float[Array, "rows columns"]:
    """Each column in equal steps, with its outliers clipped. The gradient is the identity's."""
    fixed = jax.lax.stop_gradient(table)
    # About the range at which a uniform quantiser loses least of a normal variable (Max, 1960).
    mean, reach = fixed.mean(0, keepdims=True), (0.5 + bits / 2) * fixed.std(0, keepdims=True)
    clipped = fixed if bits > 6 else jnp.clip(fixed, mean - reach, mean + reach)
    low, high = clipped.min(axis=0, keepdims=True), clipped.max(axis=0, keepdims=True)
    step = jnp.where(high > low, high - low, 1) / (2**bits - 1)
    return low + step * jnp.round((clipped - low) / step) + (table - fixed)
