"""Feature-space MLLR: one affine transform of a speaker's features. The model stays as it is.

After Gales, "Maximum likelihood linear transformations for HMM-based speech recognition" (1998).
It needs full second moments, so it has statistics of its own. With ξ = (x, 1) and rows wᵢ, it
maximises `frames · log |det A| + Σᵢ (wᵢ · linearᵢ − ½ wᵢ quadraticᵢ wᵢ)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sdcjax.emissions.model import Emissions, Mixtures, as_mixtures
from sdcjax.errors import InputError
from sdcjax.estimation.data.padding import in_blocks

_BLOCK_FRAMES = 512

_Transform = Float[np.ndarray, "features features+1"]


class FmllrStats(NamedTuple):
    """Sums over frames and Gaussians, weighted by the posterior γ. `a + b` pools two sets."""

    frames: Float[np.ndarray, ""]
    linear: Float[np.ndarray, "features features+1"]
    """Σ γ μᵢ/σᵢ² ξ"""
    quadratic: Float[np.ndarray, "features features+1 features+1"]
    """Σ γ/σᵢ² ξ ξᵀ"""

    def __add__(self, other: "FmllrStats") -> "FmllrStats":  # type: ignore[override]
        return jax.tree.map(np.add, self, other)


def fmllr_stats(
    emissions: Emissions,
    features: Float[np.ndarray, "frames features"],
    states: Int[np.ndarray, " frames"],
    weights: Float[np.ndarray, " frames"] | None = None,
    transform: _Transform | None = None,
) -> FmllrStats:
    """The statistics of frames whose states are known, each counted `weights` times.

    A state's components share the frames as they look after `transform`, the estimate so far.
    """
    num_states, width = len(emissions.log_weights), emissions.means.shape[-1]
    weights = np.ones(len(states)) if weights is None else weights
    if not features.shape == (len(states), width) == (len(weights), width):
        raise InputError(
            f"features {features.shape} must be [frames, {width}], with one of states "
            f"{states.shape} and of weights {weights.shape} for each frame"
        )
    if not np.all((states >= 0) & (states < num_states)):
        raise InputError(f"states must be from 0 to {num_states - 1}")
    transform = np.eye(width, width + 1) if transform is None else transform
    mixtures = _expand(emissions)
    total = FmllrStats(*map(np.zeros, [(), (width, width + 1), (width, width + 1, width + 1)]))
    for block, _ in in_blocks((features, states, weights), _BLOCK_FRAMES):
        total += jax.device_get(_block_stats(mixtures, transform, *block))
    return total


def fmllr_prior(emissions: Emissions, frames: float) -> FmllrStats:
    """The statistics expected of `frames` frames drawn from the model, every state alike.

    They are likeliest under the identity. Added to a speaker's, they make the estimate well posed
    on any amount of speech, and draw it towards no change when there is little.
    """
    log_weights, means, variances = (np.asarray(x, np.float64) for x in _expand(emissions))
    width = means.shape[-1]
    shares = np.exp(log_weights).reshape(-1, 1)
    means, variances = means.reshape(-1, width), variances.reshape(-1, width)
    precisions = frames * shares / shares.sum() / variances
    extended = np.column_stack([means, np.ones(len(means))])
    quadratic = np.array([(extended.T * column) @ extended for column in precisions.T])
    quadratic[:, range(width), range(width)] += precisions.T @ variances
    return FmllrStats(np.asarray(frames, float), (precisions * means).T @ extended, quadratic)


def fmllr(stats: FmllrStats, start: _Transform | None = None, sweeps: int = 10) -> _Transform:
    """The likeliest transform, by `sweeps` over its rows from `start`. Its offset comes last.

    Each row has a closed form given the others, so no sweep lowers the likelihood.
    """
    width = len(stats.linear)
    gram = stats.quadratic.sum(axis=0)
    sizes = np.sqrt(np.diag(gram))
    if not (sizes.min() > 0 and np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] > 1e-6):
        raise InputError("too few distinct frames for fMLLR: add `fmllr_prior` to the statistics")
    transform = np.eye(width, width + 1) if start is None else np.array(start, np.float64)
    inverses = np.linalg.inv(stats.quadratic)
    for _ in range(sweeps):
        for row, (inverse, linear) in enumerate(zip(inverses, stats.linear, strict=True)):
            cofactors = np.append(np.linalg.solve(transform[:, :-1], np.eye(width)[row]), [0])
            a, b = cofactors @ inverse @ cofactors, cofactors @ inverse @ linear
            # The other root of a·s² + b·s = frames would mirror the features.
            step = (np.sqrt(b * b + 4 * a * stats.frames) - b) / (2 * a)
            transform[row] = (step * cofactors + linear) @ inverse
    return transform


_expand = jax.jit(as_mixtures)


@jax.jit
def _block_stats(
    mixtures: Mixtures, transform: Array, features: Array, states: Array, weights: Array
) -> FmllrStats:
    log_weights, means, variances = (field[states] for field in mixtures)
    extended = jnp.pad(features, ((0, 0), (0, 1)), constant_values=1)
    with jax.default_matmul_precision("highest"):
        seen = (extended @ transform.T)[:, None]
        scores = log_weights - 0.5 * jnp.sum(
            (seen - means) ** 2 / variances + jnp.log(variances), -1
        )
        precisions = (weights[:, None] * jax.nn.softmax(scores))[..., None] / variances
        linear = jnp.sum(precisions * means, axis=1).T @ extended
        outer = extended[:, :, None] * extended[:, None]
        quadratic = jnp.tensordot(jnp.sum(precisions, axis=1).T, outer, 1)
    return FmllrStats(jnp.sum(weights), linear, quadratic)  # type: ignore[arg-type]
