"""New links for an existing SDCHMM."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from sdcjax.emissions.model import HMM, Emissions, Mixtures, SubspaceMixtures, keeping_graph
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.distances import Distance, Gaussian, cross_entropy
from sdcjax.tying.moments import PRIOR_FRAMES, Scale, gaussian_emissions
from sdcjax.tying.projection import VARIANCE_FLOOR, Projection, TyingInfo
from sdcjax.tying.size import Counts, check_sizes
from sdcjax.tying.steps import Clusters, Members, as_pooled, move_step, nearest
from sdcjax.tying.streams import feature_table_of


@keeping_graph
def relink(
    sdchmm: HMM,
    stats: Stats | None,
    steps: int = 3,
    *,
    num_prototypes: Counts | None = None,
    variance_floor: float = VARIANCE_FLOOR,
    prior_frames: float = PRIOR_FRAMES,
    refit: bool = True,
    parent: HMM | None = None,
) -> tuple[HMM, TyingInfo]:
    """`steps` MLDC moves on the model's own fresh statistics: new links, then new prototypes.

    This is an M-step for the links and codebooks: alternating it with EM at the same variance floor
    raises the likelihood. A stream's links keep their width in bits, unless `num_prototypes` names
    the rows to use. With `parent`, its Gaussians take the place of the SDCHMM's own, which are
    already on their prototypes and do not move without `refit`. The other options are `mldc`'s.
    """
    emissions = _tied(sdchmm.emissions)
    if steps < 1:
        raise InputError(f"steps must be at least 1, not {steps}")
    source = sdchmm if parent is None else _with_gaussians_of(sdchmm, parent)
    projection = Projection(source, stats, emissions, variance_floor, prior_frames, refit)
    prototypes = projection.project(Gaussian(emissions.means, emissions.variances))
    rows = _usable_rows(emissions, num_prototypes)
    clusters, history = _move(projection.members(), prototypes, emissions.links, rows, steps)
    return projection.tie(clusters, history=history)


@jax.jit(static_argnames="steps")
def _move(
    members: Members, prototypes: Gaussian, links: Array, rows: Array, steps: int
) -> tuple[Clusters, Float[Array, " steps"]]:
    fixed, prototypes = lax.stop_gradient((members, prototypes))

    def move(clusters: Clusters, _: None) -> tuple[Clusters, Array]:
        clusters, losses = move_step(fixed, clusters, 1, 0.0, distance=cross_entropy)
        return clusters, losses.sum()

    start = Clusters(prototypes, links.reshape(-1, len(rows)).T.astype(jnp.int32), rows)
    clusters, history = lax.scan(move, start, length=steps)
    return as_pooled(members, clusters), history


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
    subspace = _tied(subspace)
    if mixtures.means.shape[-1] != subspace.means.shape[-1]:
        raise InputError(
            f"mixtures have {mixtures.means.shape[-1]} features "
            f"but the prototypes have {subspace.means.shape[-1]}"
        )
    return _nearest_links(
        Gaussian(mixtures.means, mixtures.variances),
        Gaussian(subspace.means, subspace.variances),
        feature_table_of(subspace),
        _usable_rows(subspace, num_prototypes),
        distance,
    )


@keeping_graph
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
def _nearest_links(
    gaussians: Gaussian, prototypes: Gaussian, table: Array, counts: Array, distance: Distance
) -> Int[Array, "states components streams"]:
    # Links have no gradient, and the search's loop would refuse to pass one.
    gaussians, prototypes = lax.stop_gradient((gaussians, prototypes))
    *shape, dimension = gaussians.mean.shape
    size, dtype = len(prototypes.mean), jnp.result_type(np.float32, *gaussians, *prototypes)
    scale = Scale.of(jnp.full(size, 1 / size, dtype), prototypes)
    rows = Gaussian(*(x.reshape(-1, dimension) for x in gaussians))
    streams = scale.project(rows, table, dtype), scale.project(prototypes, table, dtype), counts
    search = functools.partial(nearest, distance=distance)
    return lax.map(lambda stream: search(*stream), streams).T.reshape(*shape, -1)


def _tied(emissions: Emissions) -> SubspaceMixtures:
    if not isinstance(emissions, SubspaceMixtures):
        raise InputError("a CDHMM has no links: convert it to an SDCHMM first")
    return emissions


def _with_gaussians_of(sdchmm: HMM, parent: HMM) -> HMM:
    own, other = sdchmm.emissions, gaussian_emissions(parent)
    wanted, given = ((*x.log_weights.shape, x.means.shape[-1]) for x in (own, other))
    if given != wanted:
        raise InputError(f"parent has Gaussians of shape {given} but the SDCHMM has {wanted}")
    return sdchmm._replace(emissions=other._replace(log_weights=own.log_weights))


def _usable_rows(
    emissions: SubspaceMixtures, num_prototypes: Counts | None
) -> Int[Array | np.ndarray, " streams"]:
    rows, dimension = emissions.means.shape
    if num_prototypes is None:
        return _rows_in_reach(emissions.links, rows)
    counts = check_sizes(emissions.links.shape[-1], num_prototypes, dimension=dimension)
    if counts.max() > rows:
        raise InputError(f"cannot link to {counts.max()} prototypes: the codebooks have {rows}")
    return counts


@jax.jit(static_argnames="rows")
def _rows_in_reach(links: Array, rows: int) -> Int[Array, " streams"]:
    """Those that each stream's links can name with the bits that they now take."""
    bits = jnp.sum(links.max(axis=(0, 1))[:, None] >= 2 ** np.arange(rows.bit_length())[None], 1)
    return jnp.minimum(1 << bits, rows).astype(jnp.int32)
