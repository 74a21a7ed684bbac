"""How much a pass can take at once, which depends on whether it will be pruned."""

import math

import jax
import numpy as np
from jax.sharding import Mesh

from sdcjax.emissions.model import HMM
from sdcjax.estimation.data.checks import float_type
from sdcjax.estimation.data.dataset import Batches, Dataset
from sdcjax.estimation.em import DEFAULT_BEAM, can_prune

_UNPRUNED_CELLS = 2**26
"""About 90 seconds of speech."""


def most_cells(
    model: HMM, features: np.ndarray, mesh: Mesh | None = None, beam: float | None = DEFAULT_BEAM
) -> float:
    """The most frames × graph nodes of one utterance in a pass, with features of this type.

    An unpruned pass stores them all. A pruned one has no limit.
    """
    device = mesh.local_devices[0] if mesh else jax.device_put(0).device
    pruned = device.platform == "cpu" and can_prune(model, np.zeros(1, float_type(features)), beam)
    return math.inf if pruned else _UNPRUNED_CELLS


def batches_for(
    model: HMM, data: Dataset, mesh: Mesh | None = None, beam: float | None = DEFAULT_BEAM
) -> Batches:
    """`data` in the batches that suit such a pass."""
    return data.batched(len(data) > 0 and most_cells(model, data.arrays[0], mesh, beam) == math.inf)
