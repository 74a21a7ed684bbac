"""How large Gaussians are: in a model file, and by the papers' accounting."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from sdcjax.emissions.model import HMM, Emissions, Mixtures
from sdcjax.errors import InputError
from sdcjax.tying import grids
from sdcjax.tying.checks import is_traced
from sdcjax.tying.moments import gaussian_emissions
from sdcjax.tying.streams import stream_widths

Counts = int | Sequence[int] | np.ndarray | jax.Array
"""How many prototypes: one number for all streams, or one for each."""


class Layout(NamedTuple):
    """All that the bytes of Gaussians depend on, so that they can be counted before they exist."""

    states: int
    components: int
    gaussians: int
    """Those that are not masked."""
    widths: Sequence[int]
    """The features in each stream. A CDHMM has one stream."""
    prototypes: Sequence[int] = ()
    """In each stream of an SDCHMM."""
    bits: grids.Bits | None = None
    """None stands for float32, and links of whole bytes."""
    rows: int = 0
    """Of the codebooks, if they have more than the links use."""

    @classmethod
    def of(cls, emissions: Emissions, bits: grids.Bits | None = None) -> "Layout":
        """How a model file stores `emissions`, which are known to have been rounded to `bits`."""
        live = ~np.isneginf(emissions.log_weights)
        full = cls(live.shape[0], live.shape[1], int(live.sum()), emissions.means.shape[-1:])
        if not isinstance(emissions, Mixtures):
            widths = np.bincount(np.asarray(emissions.stream_of)).tolist()
            counts = grids.link_counts(np.asarray(emissions.links)[live]).tolist()
            full = full._replace(widths=widths, prototypes=counts, rows=len(emissions.means))
        # In a tiny model the grids' ends take more room than packing saves.
        return min(full, full._replace(bits=grids.packing(emissions, bits)), key=cls.bytes)

    def parts(self) -> dict[str, int]:
        """The bytes of the `gaussians` or the codebooks, `weights`, `links` and `shapes`."""
        width, counts = sum(self.widths), [int(count) for count in self.prototypes]
        values = width * (max(self.rows, *counts) if counts else self.gaussians)
        shapes = 12 + math.ceil(self.states * self.components / 8)
        shapes += width * _whole_bytes(len(counts)) if counts else 0
        link = 8 * len(counts) * _whole_bytes(max(counts, default=1))
        if self.bits:
            values = int(np.dot(self.widths, counts)) if counts else values
            shapes += 3 + 8 + 16 * width + (4 * len(counts) + 4 if counts else 0)
            link = sum((count - 1).bit_length() for count in counts)
        mean, variance, weight = self.bits or (32, 32, 32)
        return {
            "gaussians": math.ceil(values * mean / 8) + math.ceil(values * variance / 8),
            "weights": math.ceil(self.gaussians * weight / 8),
            "links": math.ceil(self.gaussians * link / 8),
            "shapes": shapes,
        }

    def bytes(self) -> int:
        return sum(self.parts().values())


def _whole_bytes(count: int) -> int:
    return np.min_scalar_type(count - 1).itemsize


class ModelSize(NamedTuple):
    """Savings over a CDHMM with as many Gaussians, as in Mak, Bocchieri and Barnard (1997)."""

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
    return int(np.sum(~np.isneginf(np.asarray(gaussian_emissions(model).log_weights))))


def model_size(model: HMM) -> ModelSize:
    """The papers' figures for `model`: PR without and with the links, and MS."""
    emissions, gaussians = gaussian_emissions(model), count_gaussians(model)
    dimension = emissions.means.shape[-1]
    untied = gaussians * (2 * dimension + 1)
    if isinstance(emissions, Mixtures):
        return ModelSize(gaussians, 1, gaussians, untied, 1.0, 1.0, 1.0)
    prototypes, streams = emissions.means.shape[0], emissions.links.shape[-1]
    parameters, links = 2 * dimension * prototypes + gaussians, gaussians * streams
    link_bytes = _whole_bytes(prototypes)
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
        raise InputError("num_prototypes sets the shapes: make it static, or give a capacity")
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


def counts_within(
    model: HMM, num_streams: int, num_prototypes: Counts, capacity: int | None
) -> tuple[Any, int]:
    """Each stream's prototypes, and the codebooks' rows. With a `capacity` those may be traced.

    A traced number cannot be refused, and is clipped to the capacity.
    """
    if capacity is not None and (is_traced(capacity) or not capacity >= 1):
        raise InputError(f"capacity must be a static number from 1 up, not {capacity}")
    if capacity is not None and is_traced(num_prototypes):
        counts = jnp.clip(jnp.asarray(num_prototypes), 1, capacity).astype(jnp.int32)
        return jnp.broadcast_to(counts, num_streams), capacity
    checked = check_counts(model, num_streams, num_prototypes)
    if checked.max() > (rows := capacity or int(checked.max())):
        raise InputError(f"{checked.max()} prototypes do not fit a capacity of {capacity}")
    return checked, rows
