"""New links for an existing SDCHMM."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from sdcjax.emissions.model import HMM, Emissions, Mixtures, SubspaceMixtures
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.distances import Distance, Gaussian, cross_entropy
from sdcjax.tying.projection import (
    PRIOR_FRAMES,
    VARIANCE_FLOOR,
    Moments,
    Projection,
    Scale,
    TyingInfo,
)
from sdcjax.tying.size import Counts, check_sizes
from sdcjax.tying.steps import Clusters, move_step, nearest
from sdcjax.tying.streams import streams_of


def relink(
    sdchmm: HMM,
    stats: Stats,
    steps: int = 3,
    *,
    num_prototypes: Counts | None = None,
    variance_floor: float = VARIANCE_FLOOR,
    prior_frames: float = PRIOR_FRAMES,
) -> tuple[HMM, TyingInfo]:
    """`steps` MLDC moves on the model's own fresh statistics: new links, then new prototypes.

    This is an M-step for the links and codebooks: alternating it with EM at the same variance floor
    raises the likelihood. A stream's links keep their width in bits, unless `num_prototypes` names
    the rows to use. The other options are those of `mldc`.
    """
    emissions = _tied(sdchmm.emissions)
    if steps < 1:
        raise InputError(f"steps must be at least 1, not {steps}")
    streams = streams_of(emissions)
    projection = Projection(sdchmm, stats, streams, variance_floor, prior_frames, refit=True)
    members = projection.members()
    links = np.asarray(emissions.links, np.int32).reshape(-1, len(projection.streams)).T
    clusters = Clusters(
        projection.scale.project(_rows(emissions), projection.streams),
        *jax.device_put((links, _usable_rows(emissions, num_prototypes))),
    )
    history = []
    for _ in range(steps):
        clusters, loss = move_step(members, clusters, 1, 0.0, distance=cross_entropy)
        history.append(float(np.sum(np.asarray(loss))))
    return projection.tie(clusters, len(emissions.means), history)


def nearest_links(
    mixtures: Mixtures,
    subspace: SubspaceMixtures,
    distance: Distance = cross_entropy,
    *,
    num_prototypes: Counts | None = None,
) -> Int[Array, "states components streams"]:
    """Links from each Gaussian of `mixtures` to the nearest prototypes that `subspace` has.

    By default the nearest is the one under which the Gaussian's frames are likeliest. The rows
    to choose from are those of `relink`.
    """
    subspace, gaussians = _tied(subspace), _rows(mixtures)
    if mixtures.means.shape[-1] != subspace.means.shape[-1]:
        raise InputError(
            f"mixtures have {mixtures.means.shape[-1]} features "
            f"but the prototypes have {subspace.means.shape[-1]}"
        )
    prototypes, streams = _rows(subspace), streams_of(subspace)
    scale = Scale.of(np.ones(len(prototypes.means)), prototypes)
    links = _nearest_in_each_stream(
        scale.project(gaussians, streams),
        scale.project(prototypes, streams),
        _usable_rows(subspace, num_prototypes),
        distance,
    )
    return links.reshape(*mixtures.log_weights.shape, -1)


@jax.jit
def shuffle_links(key: PRNGKeyArray, sdchmm: HMM) -> HMM:
    """A control: in each stream, the unmasked Gaussians swap their links at random.

    Every prototype keeps its number of Gaussians, but the structure no longer says which are alike.
    """
    emissions = _tied(sdchmm.emissions)
    links = emissions.links.reshape(-1, emissions.links.shape[-1])
    masked = jnp.isneginf(emissions.log_weights).ravel()
    # Both sorts are stable and put the masked Gaussians last, so those stay where they are.
    source = jnp.argsort(jnp.where(masked[:, None], 1, jax.random.uniform(key, links.shape)), 0)
    links = links.at[jnp.argsort(masked)].set(jnp.take_along_axis(links, source, axis=0))
    return sdchmm._replace(emissions=emissions._replace(links=links.reshape(emissions.links.shape)))


@functools.partial(jax.jit, static_argnames="distance")
def _nearest_in_each_stream(
    gaussians: Gaussian, prototypes: Gaussian, counts: Array, distance: Distance
) -> Int[Array, "gaussians streams"]:
    search = functools.partial(nearest, distance=distance)
    return lax.map(lambda stream: search(*stream), (gaussians, prototypes, counts)).T


def _tied(emissions: Emissions) -> SubspaceMixtures:
    if not isinstance(emissions, SubspaceMixtures):
        raise InputError("a CDHMM has no links: convert it to an SDCHMM first")
    return emissions


def _rows(emissions: Emissions) -> Moments:
    fields = emissions.means, emissions.variances
    return Moments(*(np.asarray(x, np.float64).reshape(-1, x.shape[-1]) for x in fields))


def _usable_rows(emissions: SubspaceMixtures, num_prototypes: Counts | None) -> np.ndarray:
    rows, dimension = emissions.means.shape
    if num_prototypes is None:
        highest = np.asarray(emissions.links).max(axis=(0, 1)).tolist()
        num_prototypes = [min(rows, 1 << link.bit_length()) for link in highest]
    counts = check_sizes(emissions.links.shape[-1], num_prototypes, dimension=dimension)
    if counts.max() > rows:
        raise InputError(f"cannot link to {counts.max()} prototypes: the codebooks have {rows}")
    return counts
