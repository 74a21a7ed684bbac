"""From a model to the subspace Gaussians that get clustered, and from clusters back to a model."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from sdcjax.emissions.model import HMM, SubspaceMixtures
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying._tracing import AnyArray, bincount, is_traced, namespace, require
from sdcjax.tying.correlation import streams_for
from sdcjax.tying.distances import Gaussian
from sdcjax.tying.moments import (
    PRIOR_FRAMES,
    Scale,
    average,
    gaussian_emissions,
    locate,
    weighted_gaussians,
)
from sdcjax.tying.steps import Clusters, Members
from sdcjax.tying.streams import feature_table, feature_table_of

VARIANCE_FLOOR = 0.01
"""The least variance of a prototype, as a part of the global variance."""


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


class Projection:
    """One model, its statistics and its streams: what every clustering starts and ends with.

    `members()` is the input of `split_step` and `move_step`, and `tie` makes an SDCHMM of their
    result. The arguments are those of `mldc` and `kmeans`. In place of `streams`, the emissions of
    an SDCHMM give their own, also when they are traced.
    """

    def __init__(
        self,
        model: HMM,
        stats: Stats | None,
        streams: int | Iterable[Iterable[int]] | SubspaceMixtures,
        variance_floor: float = VARIANCE_FLOOR,
        prior_frames: float = PRIOR_FRAMES,
        refit: bool = False,
        weighted: bool = True,
    ) -> None:
        require(
            (variance_floor > 0) & (variance_floor <= 1),
            f"variance_floor must be above 0 and at most 1, not {variance_floor}",
        )
        means = gaussian_emissions(model).means
        self.model, self.variance_floor = model, variance_floor
        self.dtype = jnp.result_type(np.float32, means)
        if isinstance(streams, SubspaceMixtures):
            self.table = feature_table_of(streams)
        else:
            self.table = feature_table(streams_for(model, stats, streams))
        self.share, self.gaussians = weighted_gaussians(model, stats, refit, prior_frames)
        live = self.share > 0
        self._pull = self.share if weighted else live / live.sum()
        self.scale = Scale.of(self._pull, self.gaussians)

    def members(self) -> Members:
        """The Gaussians, scaled and cut into streams, with their shares of the occupancy."""
        share, floor = (
            jax.device_put(namespace(x).asarray(x, self.dtype))
            for x in (self._pull, self.variance_floor)
        )
        return Members(self.project(self.gaussians), share, floor)

    def project(self, gaussians: Gaussian) -> Gaussian:
        """Any `[rows, features]` Gaussians as `[streams, rows, width]`, scaled like the members."""
        return self.scale.project(gaussians, self.table, self.dtype)

    def tie(
        self,
        clusters: Clusters,
        rows: int | None = None,
        history: Sequence[ArrayLike] | Float[ArrayLike, " rounds"] = (),
    ) -> tuple[HMM, TyingInfo]:
        """The SDCHMM whose codebooks are the prototypes of `clusters`, or their first `rows`."""
        if clusters.links.shape != (shape := (len(self.table), len(self.share))):
            raise InputError(
                f"clusters has links of shape {clusters.links.shape} but the projection has "
                f"{shape} streams and Gaussians"
            )
        xp = namespace(clusters, self.gaussians, self.scale, self.table, self.variance_floor)
        restored = self.scale.restore(clusters.prototypes, self.table)
        codebooks = Gaussian(*(xp.asarray(x[:rows]) for x in restored))
        rows, dimension = codebooks.mean.shape
        links = xp.asarray(clusters.links, np.int32).T
        require(links.max() < rows, f"clusters links to more than its first {rows} prototypes")
        stream_of = locate(self.table, dimension)[0].astype(np.int32)

        index = links[:, stream_of], np.arange(dimension)[None]
        untied, lost = self._objective_and_loss(Gaussian(*(x[index] for x in codebooks)))
        number: Callable = jnp.asarray if is_traced(lost) else float
        info = TyingInfo(
            objective=number((untied - lost).sum()),
            loss=number(lost.sum()),
            stream_loss=bincount(stream_of, lost, len(self.table)),
            used=used_rows(clusters, self.share),
            history=namespace(history).asarray(history, float),
        )
        log_weights = self.model.emissions.log_weights
        fields = *(x.astype(self.dtype) for x in codebooks), links.reshape(*log_weights.shape, -1)
        emissions = SubspaceMixtures(*jax.device_put((log_weights, *fields, stream_of)))
        return self.model._replace(emissions=emissions), info

    def _objective_and_loss(self, tied: Gaussian) -> tuple[AnyArray, AnyArray]:
        """For each feature: Q with no tying, and how much lower it is under `tied`."""
        xp, (mean, variance) = namespace(tied, self.variance_floor), self.gaussians
        floored = xp.maximum(variance, self.variance_floor * self.scale.variance)
        fit, misfit = variance / floored, (variance + (mean - tied.mean) ** 2) / tied.variance
        untied = -average(self.share, xp.log(2 * np.pi * floored) + fit) / 2
        lost = average(self.share, xp.log(tied.variance / floored) + misfit - fit) / 2
        return untied[0], lost[0]


def used_rows(
    clusters: Clusters, share: Float[AnyArray, " gaussians"]
) -> Int[AnyArray, " streams"]:
    """How many prototypes of each stream have a member with a share."""
    xp = namespace(clusters, share)
    streams, capacity, _ = clusters.prototypes.mean.shape
    bins = xp.asarray(clusters.links) + capacity * np.arange(streams)[:, None]
    shares = bincount(bins.ravel(), xp.tile(xp.asarray(share), streams), streams * capacity)
    return (shares.reshape(streams, capacity) > 0).sum(axis=1)


def shared_capacity(rows: int) -> int:
    """Room for `rows` prototypes, rounded up so that similar sizes share their compiled steps."""
    return max(64, 1 << (int(rows) - 1).bit_length())
