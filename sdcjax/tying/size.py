"""How large a model is, by the accounting of Mak, Bocchieri and Barnard (1997), Table 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.errors import InputError
from sdcjax.tying._tracing import is_traced
from sdcjax.tying.moments import gaussian_emissions
from sdcjax.tying.streams import stream_widths

Counts = int | Sequence[int] | np.ndarray
"""How many prototypes: one number for all streams, or one for each."""


class ModelSize(NamedTuple):
    """Sizes, and savings over a CDHMM with as many Gaussians. Transitions are not counted."""

    gaussians: int
    """Masked components are left out."""
    streams: int
    prototypes: int
    """The rows of the codebooks. Each Gaussian of a CDHMM is its own prototype."""
    parameters: int
    """Means, variances and mixture weights."""
    parameter_reduction: float
    parameter_reduction_with_links: float
    memory_saving: float
    """At 4 bytes a parameter and 1 a link, or 2 a link beyond 256 prototypes."""


def count_gaussians(model: HMM) -> int:
    """How many components are not masked."""
    return int(np.sum(~np.isneginf(np.asarray(model.emissions.log_weights))))


def model_size(model: HMM) -> ModelSize:
    """The papers' figures for `model`: PR without and with the links, and MS."""
    emissions, gaussians = model.emissions, count_gaussians(model)
    dimension = emissions.means.shape[-1]
    untied = gaussians * (2 * dimension + 1)
    if isinstance(emissions, Mixtures):
        return ModelSize(gaussians, 1, gaussians, untied, 1.0, 1.0, 1.0)
    prototypes, streams = emissions.means.shape[0], emissions.links.shape[-1]
    parameters, links = 2 * dimension * prototypes + gaussians, gaussians * streams
    link_bytes = np.min_scalar_type(prototypes - 1).itemsize
    return ModelSize(
        gaussians,
        streams,
        prototypes,
        parameters,
        parameter_reduction=untied / parameters,
        parameter_reduction_with_links=untied / (parameters + links),
        memory_saving=4 * untied / (4 * parameters + link_bytes * links),
    )


def check_sizes(
    num_streams: int, num_prototypes: Counts, *, dimension: int = 39, gaussians: int | None = None
) -> Int[np.ndarray, " streams"]:
    """The number of prototypes for each stream, or an `InputError` if no such SDCHMM can be made.

    It needs no model, so a command can call it before any training, with `gaussians` if known.
    """
    stream_widths(num_streams, dimension)
    if is_traced(num_prototypes):
        raise InputError("num_prototypes sets the shapes, so it cannot be traced: make it static")
    counts = np.asarray(num_prototypes)
    if counts.shape not in ((), (num_streams,)):
        raise InputError(
            f"give one number of prototypes, or one for each of the {num_streams} streams, "
            f"not {counts.tolist()}"
        )
    if counts.dtype.kind not in "iu" or counts.min() < 1:
        raise InputError(
            f"the number of prototypes must be a whole number from 1 up, not {counts.tolist()}"
        )
    if gaussians is not None and counts.max() > gaussians:
        raise InputError(
            f"cannot make {counts.max()} prototypes from {gaussians} Gaussians: "
            f"ask for at most {gaussians}, or use a larger model"
        )
    return np.full(num_streams, counts, np.int32)


def check_counts(model: HMM, num_streams: int, num_prototypes: Counts) -> np.ndarray:
    """`check_sizes` for converting `model`. Traced components all count, masked or not."""
    log_weights, means = gaussian_emissions(model)[:2]
    dimension = means.shape[-1]
    gaussians = log_weights.size if is_traced(log_weights) else count_gaussians(model)
    return check_sizes(num_streams, num_prototypes, dimension=dimension, gaussians=gaussians)
