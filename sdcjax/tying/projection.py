"""From a model to the subspace Gaussians that get clustered, and from clusters back to a model.

This part runs once a conversion, on the host and in float64, where `q/n − mean²` is safe.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sdcjax.emissions.model import HMM, SubspaceMixtures, as_mixtures
from sdcjax.emissions.stats import TINY, Stats
from sdcjax.errors import InputError
from sdcjax.tying.distances import Gaussian
from sdcjax.tying.steps import Clusters, Members
from sdcjax.tying.streams import Streams, check_streams

VARIANCE_FLOOR = 0.01
"""The least variance of a prototype, as a part of the global variance."""

PRIOR_FRAMES = 1.0
"""Frames drawn from each Gaussian itself and added to its statistics.

A Gaussian that saw a frame or none is then linked by its parameters, not by noise.
"""

_STAND_IN_FRAMES = 1000.0


class Moments(NamedTuple):
    """Full Gaussians on the host, one a row."""

    means: Float[np.ndarray, "rows features"]
    variances: Float[np.ndarray, "rows features"]


class TyingInfo(NamedTuple):
    """What a clustering achieved. Likelihoods are in nats a frame, whatever the method."""

    objective: float
    """MLDC's Q: the log-likelihood of each frame under the Gaussian that it belongs to."""
    loss: float
    """How much lower Q is than with no tying."""
    stream_loss: Float[np.ndarray, " streams"]
    used: Int[np.ndarray, " streams"]
    """How many prototypes have an unmasked Gaussian linked to them."""
    history: Float[np.ndarray, " rounds"]
    """The method's own distortion after each round. For MLDC that is `loss`, and never rises."""


def stand_in_stats(model: HMM) -> Stats:
    """Statistics for a model without its data: as if every state had emitted 1,000 frames."""
    log_weights, means, variances = (
        np.asarray(x, np.float64) for x in as_mixtures(model.emissions)
    )
    occupancy = _STAND_IN_FRAMES * np.exp(log_weights)
    first, second = (occupancy[..., None] * x for x in (means, variances + means**2))
    stays = occupancy.sum(axis=1) * np.asarray(model.self_loop)
    return Stats._make((occupancy, first, second, stays, np.zeros(()), occupancy.sum()))


def weighted_gaussians(
    model: HMM, stats: Stats | None, refit: bool = False, prior_frames: float = PRIOR_FRAMES
) -> tuple[Float[np.ndarray, " gaussians"], Moments]:
    """Occupancies, and the Gaussians as the model has them or, with `refit`, as `stats` do."""
    log_weights, means, variances = (
        np.asarray(x, np.float64) for x in as_mixtures(model.emissions)
    )
    live = ~np.isneginf(log_weights)
    stats = stand_in_stats(model) if stats is None else stats
    count, first, second = (np.asarray(x, np.float64) for x in stats[:3])
    if count.shape != live.shape or first.shape != means.shape:
        raise InputError(
            f"stats are for Gaussians of shape {first.shape} but the model has {means.shape}: "
            "accumulate them with this model"
        )
    if not live.any():
        raise InputError("every Gaussian of the model is masked")
    if not (np.isfinite([means[live], variances[live]]).all() and (variances[live] > 0).all()):
        raise InputError("the model holds NaN, infinity or a variance that is not positive")
    if not all(np.isfinite(sums[live]).all() for sums in (count, first, second)):
        raise InputError("stats hold NaN or infinity")
    if not prior_frames >= 0:
        raise InputError(f"prior_frames must not be negative, not {prior_frames}")

    prior = max(prior_frames, TINY)
    occupancy = np.where(live, count + prior, 0)
    if refit:
        total = (count + prior)[..., None]
        second = (second + prior * (variances + means**2)) / total
        means = (first + prior * means) / total
        variances = np.maximum(second - means**2, 0)
    means, variances = np.where(live[..., None], means, 0), np.where(live[..., None], variances, 1)
    return occupancy.ravel(), Moments(*(x.reshape(live.size, -1) for x in (means, variances)))


class Scale(NamedTuple):
    """The global mean and variance, which clustering maps to 0 and 1."""

    mean: Float[np.ndarray, " features"]
    variance: Float[np.ndarray, " features"]

    @classmethod
    def of(cls, occupancy: np.ndarray, gaussians: Moments) -> "Scale":
        share = occupancy / occupancy.sum()
        mean = share @ gaussians.means
        variance = share @ (gaussians.variances + (gaussians.means - mean) ** 2)
        return cls(mean, np.where(variance > 0, variance, 1))

    def project(self, gaussians: Moments, streams: Streams, width: int = 0) -> Gaussian:
        """Scaled and laid out as [streams, rows, width]. Padding is the same for every row."""
        features = np.full((len(streams), max(width, *map(len, streams))), -1)
        for row, stream in zip(features, streams, strict=True):
            row[: len(stream)] = stream

        def lay_out(values: np.ndarray, padding: float) -> jax.Array:
            padded = np.pad(values.astype(np.float32), ((0, 0), (0, 1)), constant_values=padding)
            return jax.device_put(padded[:, features].swapaxes(0, 1))

        return Gaussian(
            lay_out((gaussians.means - self.mean) / np.sqrt(self.variance), 0),
            lay_out(gaussians.variances / self.variance, 1),
        )

    def restore(self, projected: Gaussian, streams: Streams) -> Moments:
        """The inverse of `project`."""
        order = np.argsort(np.concatenate(streams))
        means, variances = (
            np.hstack([x[:, : len(stream)] for x, stream in zip(field, streams, strict=True)])
            for field in map(np.asarray, projected)
        )
        return Moments(
            means[:, order] * np.sqrt(self.variance) + self.mean,
            variances[:, order] * self.variance,
        )


class Projection:
    """One model, its statistics and its streams: what every clustering starts and ends with."""

    def __init__(
        self,
        model: HMM,
        stats: Stats | None,
        streams: Iterable[Iterable[int]],
        variance_floor: float = VARIANCE_FLOOR,
        prior_frames: float = PRIOR_FRAMES,
        refit: bool = False,
    ) -> None:
        if not 0 < variance_floor <= 1:
            raise InputError(f"variance_floor must be above 0 and at most 1, not {variance_floor}")
        self.model, self.variance_floor = model, variance_floor
        self.streams = check_streams(streams, model.emissions.means.shape[-1])
        self.occupancy, self.gaussians = weighted_gaussians(model, stats, refit, prior_frames)
        self.share = self.occupancy / self.occupancy.sum()
        self.scale = Scale.of(self.occupancy, self.gaussians)

    def members(self) -> Members:
        """The Gaussians on the device, weighted by their occupancies."""
        share, floor = jax.device_put((np.float32(self.share), np.float32(self.variance_floor)))
        return Members(self.scale.project(self.gaussians, self.streams), share, floor)

    def tie(self, clusters: Clusters, rows: int, history: Sequence[float]) -> tuple[HMM, TyingInfo]:
        """The SDCHMM whose codebooks are the first `rows` prototypes of `clusters`."""
        codebooks = Moments(
            *(x[:rows] for x in self.scale.restore(clusters.prototypes, self.streams))
        )
        links = np.asarray(clusters.links, np.int32).T
        stream_of = np.empty(len(self.scale.mean), np.int32)
        for number, stream in enumerate(self.streams):
            stream_of[list(stream)] = number

        index = links[:, stream_of], np.arange(len(stream_of))
        tied = self._objective(Moments(*(x[index] for x in codebooks)))
        floored = np.maximum(self.gaussians.variances, self.variance_floor * self.scale.variance)
        lost = self._objective(self.gaussians._replace(variances=floored)) - tied
        info = TyingInfo(
            objective=float(tied.sum()),
            loss=float(lost.sum()),
            stream_loss=np.bincount(stream_of, lost),
            used=np.array([np.count_nonzero(np.bincount(k, self.share)) for k in links.T]),
            history=np.array(history, np.float64),
        )
        log_weights = jnp.asarray(self.model.emissions.log_weights)
        means, variances = (x.astype(log_weights.dtype) for x in codebooks)
        structure = links.reshape(*log_weights.shape, -1), stream_of
        emissions = SubspaceMixtures(log_weights, *jax.device_put((means, variances, *structure)))
        return self.model._replace(emissions=emissions), info

    def _objective(self, gaussians: Moments) -> Float[np.ndarray, " features"]:
        spread = self.gaussians.variances + (self.gaussians.means - gaussians.means) ** 2
        costs = np.log(2 * np.pi * gaussians.variances) + spread / gaussians.variances
        return -self.share @ costs / 2


def one_cluster(members: Members, rows: int) -> Clusters:
    """Every member in row 0, and room for `rows` prototypes that all start as the global Gaussian.

    The room is rounded up, so that codebooks of similar sizes share their compiled steps.
    """
    streams, gaussians, width = members.gaussians.mean.shape
    shape = streams, max(64, 1 << (int(rows) - 1).bit_length()), width
    prototypes = np.zeros(shape, np.float32), np.ones(shape, np.float32)
    links, count = np.zeros((streams, gaussians), np.int32), np.ones(streams, np.int32)
    return Clusters(Gaussian(*jax.device_put(prototypes)), *jax.device_put((links, count)))
