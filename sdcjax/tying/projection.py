"""From a model to the subspace Gaussians that get clustered, and from clusters back to a model."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax.emissions.model import HMM, Emissions, SubspaceMixtures, hmm_of
from sdcjax.emissions.stats import Moments, Stats, central_moments
from sdcjax.errors import InputError
from sdcjax.tying.checks import check_parent, is_traced, require
from sdcjax.tying.correlation import streams_for
from sdcjax.tying.distances import Gaussian
from sdcjax.tying.moments import (
    PRIOR_FRAMES,
    Scale,
    average,
    float_type,
    gaussian_emissions,
    locate,
    weighted_gaussians,
)
from sdcjax.tying.steps import Clusters, Members, used_rows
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
        require(prior_frames >= 0, f"prior_frames must not be negative, not {prior_frames}")
        check_parent(emissions := gaussian_emissions(model), stats)
        self.model, self._given, self.dtype = hmm_of(model), model, float_type(emissions)
        if isinstance(streams, SubspaceMixtures):
            self.table = feature_table_of(streams)
        else:
            self.table = feature_table(streams_for(model, stats, streams))
        # Totals from the host lose no digits if they are centred there, before JAX rounds them.
        seen = central_moments(stats) if refit and stats is not None else None
        occupancy, settings = stats and stats.occupancy, (variance_floor, prior_frames, weighted)
        self.share, self.gaussians, self.scale, self._members = _project(
            emissions, occupancy, seen, self.table, *settings
        )

    def members(self) -> Members:
        """The Gaussians, scaled and cut into streams, with their shares of the occupancy."""
        return self._members

    def project(self, gaussians: Gaussian) -> Gaussian:
        """Any `[rows, features]` Gaussians as `[streams, rows, width]`, scaled like the members."""
        return _project_others(self.scale, gaussians, self.table, self.dtype)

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
        if rows is not None and not is_traced(clusters.links):
            highest = np.max(np.asarray(clusters.links))
            require(highest < rows, f"clusters links to more than its first {rows} prototypes")
        parts = self.share, self.gaussians, self.scale, self.table, self._members.floor
        tied, info = _tie(self.model.emissions.log_weights, clusters, *parts)
        info = info._replace(history=history)
        if is_traced(tied, info):
            info = info._replace(history=jnp.asarray(history, self.dtype))
        else:  # Numbers on the host print and go into JSON as they are.
            objective, loss, *arrays = map(np.asarray, jax.device_get(info))
            info = TyingInfo(float(objective), float(loss), *arrays)
        tied = tied._replace(means=tied.means[:rows], variances=tied.variances[:rows])
        hmm, given = self.model._replace(emissions=tied), self._given
        return (hmm if given is self.model else given._replace(hmm=hmm)), info  # type: ignore[call-arg]


@jax.jit
def _project(
    emissions: Emissions,
    occupancy: Array | None,
    seen: Moments | None,
    table: Array,
    floor: float,
    prior_frames: float,
    weighted: bool,
) -> tuple[Array, Gaussian, Scale, Members]:
    share, gaussians = weighted_gaussians(emissions, occupancy, seen, prior_frames)
    live = (share > 0).astype(share.dtype)
    pull = jnp.where(weighted, share, live / live.sum())
    scale = Scale.of(pull, gaussians)
    members = Members(
        scale.project(gaussians, table, share.dtype), pull, jnp.asarray(floor, share.dtype)
    )
    return share, gaussians, scale, members


_project_others = jax.jit(Scale.project, static_argnums=3)


@jax.jit
def _tie(
    log_weights: Array,
    clusters: Clusters,
    share: Array,
    gaussians: Gaussian,
    scale: Scale,
    table: Array,
    floor: Array,
) -> tuple[SubspaceMixtures, TyingInfo]:
    codebooks, links = scale.restore(clusters.prototypes, table), clusters.links.T.astype(jnp.int32)
    dimension = codebooks.mean.shape[1]
    stream_of = locate(table, dimension)[0].astype(jnp.int32)
    tied = Gaussian(*(x[links[:, stream_of], jnp.arange(dimension)[None]] for x in codebooks))

    # For each feature: Q with no tying, and how much lower it is now.
    mean, variance = gaussians
    floored = jnp.maximum(variance, floor * scale.variance)
    own, misfit = variance / floored, (variance + (mean - tied.mean) ** 2) / tied.variance
    untied = -average(share, jnp.log(2 * np.pi * floored) + own)[0] / 2
    lost = average(share, jnp.log(tied.variance / floored) + misfit - own)[0] / 2
    by_stream = jax.ops.segment_sum(lost, stream_of, len(table))
    info = TyingInfo._make(
        [jnp.sum(untied - lost), lost.sum(), by_stream, used_rows(clusters, share), None]
    )
    links = links.reshape(*log_weights.shape, -1)
    return SubspaceMixtures(log_weights, codebooks.mean, codebooks.variance, links, stream_of), info


def shared_capacity(rows: int) -> int:
    """Room for `rows` prototypes, rounded up so that similar sizes share their compiled steps."""
    return max(64, 1 << (int(rows) - 1).bit_length())
