"""Random affine changes to chunks of speech, so that training does not learn its speakers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from sdcjax.estimation.data.dataset import Dataset


def standard_units(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and deviation. A constant feature gets a deviation of one."""
    mean, deviation = data.moments[0], np.sqrt(data.moments[1])
    deviation = np.where(deviation > 1e-6 * abs(mean), deviation, 1)
    return mean.astype(np.float32), deviation.astype(np.float32)


def perturbations(
    data: Dataset, shift: float, scale: float, others: np.ndarray | None = None
) -> Float[np.ndarray, "directions features features+1"]:
    """For `perturb`: each feature moves by `shift` deviations and stretches by `scale`.

    `others` are further directions, such as those in which speakers differ.
    """
    mean, deviation = standard_units(data)
    each = np.arange(len(mean))
    table = np.zeros((2, len(mean), len(mean), len(mean) + 1), np.float32)
    table[0, each, each, -1] = shift * deviation
    table[1, each, each, each], table[1, each, each, -1] = scale, -scale * mean
    return np.concatenate([*table, *([] if others is None else [others])])


def perturb(
    key: PRNGKeyArray,
    features: Float[ArrayLike, "chunks frames features"],
    directions: Float[Array, "directions features features+1"],
) -> Float[Array, "chunks frames features"]:
    """Each chunk as a new speaker might say it: `x + Σⱼ cⱼ directionsⱼ (x, 1)`, cⱼ ~ N(0, 1)."""
    features = jnp.asarray(features)
    amounts = jax.random.normal(key, (len(features), len(directions)), features.dtype)
    change = jnp.tensordot(amounts, directions, 1)
    return features + features @ change[..., :-1].mT + change[:, None, :, -1]
