"""Priors for prototypes with few frames, which borrow from their neighbours in the stream.

The links alone say which those are: the components of one state sound alike, so prototypes that
often serve the same state lie close together. The leading eigenvectors of that relation give each
prototype a place, as in correspondence analysis, and means are expected to vary smoothly with it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sdcjax.emissions.model import SubspaceMixtures

Table = Float[Array, "prototypes features"]

_DIRECTIONS = 8
"""The eigenvectors that are kept."""
_TINY = 1e-20

_dot = functools.partial(jnp.einsum, precision="highest")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Borrowing:
    """How far prototypes trust their neighbours. Every field can be traced and learnt.

    `python -m experiments.priors` learns these, with the strengths in `DIRECT`, on LibriSpeech.
    """

    explained: float = 0.9
    """The share of the variance of a stream's means that their places are expected to explain."""
    power: float = 2.6
    """Each eigenvector is weighted by this power of its eigenvalue."""
    frames_an_observation: float = 1.0
    """A mean is as uncertain as if it had so many times fewer frames."""
    narrowing: float = 1.0
    """After the bootstrap, a variance's prior is its neighbours' variance times this."""


class Neighbours(NamedTuple):
    """For each feature, what the links say of its stream's prototypes."""

    together: Float[Array, "features prototypes prototypes"]
    """How often two prototypes serve the same state. Each row sums to one, or to zero."""
    places: Float[Array, "features prototypes directions"]


def neighbours(emissions: SubspaceMixtures, borrowing: Borrowing) -> Neighbours:
    """Reads only the streams, the links, and which components are masked."""
    rows, dtype = len(emissions.means), jnp.result_type(emissions.means, jnp.float32)
    live = jnp.isfinite(emissions.log_weights).astype(dtype)
    others = jnp.maximum(live.sum(axis=1, keepdims=True) - 1, 1)

    def of_stream(links: Array) -> tuple[Array, Array, Array]:
        uses = (
            jnp.zeros((len(live), rows), dtype).at[jnp.arange(len(live))[:, None], links].add(live)
        )
        pairs = _dot("sp,sq->pq", uses, uses / others)
        pairs = jnp.fill_diagonal(pairs, jnp.sum(uses * (uses - 1) / others, axis=0), inplace=False)
        totals = pairs.sum(axis=1)
        shares, scales = (
            totals / (totals.sum() + _TINY),
            (totals > 0) * jax.lax.rsqrt(totals + _TINY),
        )
        centred = (pairs - jnp.outer(totals, shares)) * jnp.outer(scales, scales)
        values, vectors = (x[..., -_DIRECTIONS:] for x in jnp.linalg.eigh(centred))
        vectors *= scales[:, None] * jnp.sqrt(totals.sum())
        return pairs * scales[:, None] ** 2, values, vectors

    together, values, vectors = jax.vmap(of_stream, -1)(jnp.asarray(emissions.links, jnp.int32))
    roots = jnp.where(values > 1e-4, jnp.maximum(values, 1e-4) ** (borrowing.power / 2), 0)
    weights = roots * jax.lax.rsqrt(jnp.sum(roots**2, axis=1, keepdims=True) + 1e-6)
    return Neighbours(
        together[emissions.stream_of], (vectors * weights[:, None])[emissions.stream_of]
    )


def usual_variances(near: Neighbours, counts: Table, variances: Table) -> Table:
    """The variance within each prototype's neighbours, or within all if those have no frames."""
    scatter, frames = (_dot("dpq,qd->pd", near.together, x) for x in (counts * variances, counts))
    return (scatter + 1e-3 * _average(variances, counts)) / (frames + 1e-3)


def smoothed_means(
    near: Neighbours, counts: Table, means: Table, variances: Table, borrowing: Borrowing
) -> tuple[Table, Table]:
    """The posterior of the means of `counts` frames, and how uncertain each still is (a variance).

    It is Bayesian linear regression on the places, with a part of its own for each prototype. That
    draws the means together, so they are spread out again by as much as they are uncertain (Louis,
    "Estimating a population of parameter values using Bayes and empirical Bayes methods", 1984).
    """
    # In units of a usual deviation, no feature's scale can overflow.
    unit = jax.lax.stop_gradient(jnp.sqrt(_average(variances, counts)))
    centre = means[:1] + _average(means - means[:1], counts)
    offsets, variances = (means - centre) / unit, variances / unit**2
    between = _average(offsets**2, counts) + 1e-12
    places = jnp.sqrt(borrowing.explained * between).T[..., None] * near.places
    own = (1 - borrowing.explained * jnp.any(near.places != 0, axis=2).T) * between
    precisions = counts / (counts * own + variances)
    normal = _dot("dpi,pd,dpj->dij", places, precisions, places)
    posterior = jnp.linalg.inv(normal + jnp.eye(places.shape[-1], dtype=normal.dtype)[None])
    pulled = _dot("dpi,dij->dpj", places, posterior)
    guesses = _dot("dpj,dj->pd", pulled, _dot("dpj,pd->dj", places, precisions * offsets))
    trust, doubt = own * precisions, jnp.sum(pulled * places, axis=-1).T
    uncertain = borrowing.frames_an_observation * (own * (1 - trust) + (1 - trust) ** 2 * doubt)
    spread = jnp.sqrt(1 + _average(uncertain, counts) / between)
    return centre + unit * spread * (guesses + trust * (offsets - guesses)), uncertain * unit**2


def _average(values: Table, counts: Table) -> Float[Array, "1 features"]:
    weights = counts + 1e-12
    return jnp.sum(weights / weights.sum(axis=0, keepdims=True) * values, axis=0, keepdims=True)
