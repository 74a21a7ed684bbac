"""How much a pass can take at once, which depends on whether it will be pruned."""

import math

import numpy as np
from jax.sharding import Mesh

from sdcjax.emissions.model import HMM
from sdcjax.estimation import banded
from sdcjax.estimation.data.checks import float_type
from sdcjax.estimation.data.dataset import Batches, Dataset
from sdcjax.estimation.data.layout import ACCELERATED, PRUNED, UNPRUNED
from sdcjax.estimation.em import DEFAULT_BEAM, can_prune
from sdcjax.estimation.passes.parallel import runs_on_cpu

_UNPRUNED_CELLS = 2**26
"""About 90 seconds of speech."""


def most_cells(
    model: HMM, features: np.ndarray, mesh: Mesh | None = None, beam: float | None = DEFAULT_BEAM
) -> float:
    """The most frames × graph nodes of one utterance in a pass, with features of this type.

    Plain JAX must have room for them all. The CPU's kernel has no limit.
    """
    native = runs_on_cpu(mesh) and can_prune(model, np.zeros(1, float_type(features)), beam)
    return math.inf if native else _UNPRUNED_CELLS


def batches_for(
    model: HMM, data: Dataset, mesh: Mesh | None = None, beam: float | None = DEFAULT_BEAM
) -> Batches:
    """`data` in the batches that suit such a pass."""
    if not runs_on_cpu(mesh):
        return data.batched(ACCELERATED)
    if not len(data.graphs) or beam is None:
        return data.batches
    typical = data.graphs[int(np.argsort(data.lengths)[len(data) // 2])]
    in_bands = beam < math.inf and banded.suits(typical)
    pruned = in_bands or most_cells(model, data.arrays[0], mesh, beam) == math.inf
    return data.batched(PRUNED if pruned else UNPRUNED)
