"""Priors for prototypes with few frames, which borrow from their neighbours in the stream.

The links alone say which those are: the components of one state sound alike, so prototypes that
often serve the same state lie close together. The leading eigenvectors of that relation give each
prototype a place, as in correspondence analysis, and means are expected to vary smoothly with it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sdcjax.emissions.model import SubspaceMixtures

Table = Float[np.ndarray, "prototypes features"]

_DIRECTIONS, _POWER = 8, 3
"""So many eigenvectors are kept, each weighted by this power of its eigenvalue."""
_EXPLAINED = 0.8
"""The share of the variance of a stream's means that their places are expected to explain."""
_FRAMES_AN_OBSERVATION = 4
"""Successive frames are alike, so a mean is as uncertain as if it had so many times fewer."""
_TINY = 1e-30


class Neighbours(NamedTuple):
    """For each feature, what the links say of its stream's prototypes."""

    together: Float[np.ndarray, "features prototypes prototypes"]
    """How often two prototypes serve the same state. Each row sums to one, or to zero."""
    places: Float[np.ndarray, "features prototypes directions"]


def neighbours(emissions: SubspaceMixtures) -> Neighbours:
    """Reads only the streams, the links, and which components are masked."""
    live, rows = np.isfinite(np.asarray(emissions.log_weights)), len(emissions.means)
    states, others = np.nonzero(live)[0], np.maximum(live.sum(axis=1, keepdims=True) - 1, 1)
    together, places = [], []
    for links in np.asarray(emissions.links)[live].T:
        uses = np.zeros((len(live), rows))
        np.add.at(uses, (states, links), 1)
        pairs = uses.T @ (uses / others) - np.diag((uses / others).sum(axis=0))
        totals = pairs.sum(axis=1) + 1e-9
        shares = totals / totals.sum()
        centred = (pairs - np.outer(pairs.sum(axis=1), shares)) / np.sqrt(np.outer(totals, totals))
        values, vectors = (x[..., -_DIRECTIONS:] for x in np.linalg.eigh(centred))
        weights = np.maximum(values, 0) ** _POWER
        together.append(pairs / totals[:, None])
        places.append(vectors * np.sqrt(weights / (weights.sum() + 1e-6) / shares[:, None]))
    stream_of = np.asarray(emissions.stream_of)
    return Neighbours(np.array(together)[stream_of], np.array(places)[stream_of])


def usual_variances(near: Neighbours, counts: Table, variances: Table) -> Table:
    """The variance within each prototype's neighbours, or within all if those have no frames."""
    overall = np.average(variances, 0, counts + _TINY)
    scatter, frames = (
        np.einsum("dpq,qd->pd", near.together, x) for x in (counts * variances, counts)
    )
    return (scatter + 1e-3 * overall) / (frames + 1e-3)


def smoothed_means(
    near: Neighbours, counts: Table, means: Table, variances: Table
) -> tuple[Table, Table]:
    """The posterior of the means of `counts` frames, and how uncertain each still is (a variance).

    It is Bayesian linear regression on the places, with a part of its own for each prototype. That
    draws the means together, so they are spread out again by as much as they are uncertain (Louis,
    "Estimating a population of parameter values using Bayes and empirical Bayes methods", 1984).
    """
    centre = np.average(means, 0, counts + _TINY)
    between = np.average((means - centre) ** 2, 0, counts + _TINY)[:, None]
    offsets, places = (means - centre).T, np.sqrt(_EXPLAINED * between)[..., None] * near.places
    explained = np.square(near.places).any(axis=2) * _EXPLAINED
    own = (1 - explained) * between
    precisions = counts.T / (counts.T * own + variances.T)
    weighted = places * precisions[..., None]
    posterior = np.linalg.inv(np.eye(places.shape[-1]) + weighted.mT @ places)
    guesses = (places @ posterior @ (weighted.mT @ offsets[..., None]))[..., 0]
    trust, doubt = own * precisions, np.sum(places @ posterior * places, axis=-1)
    uncertain = _FRAMES_AN_OBSERVATION * (own * (1 - trust) + (1 - trust) ** 2 * doubt).T
    spread = np.sqrt(1 + np.average(uncertain, 0, counts + _TINY) / (between[:, 0] + _TINY))
    return centre + spread * (guesses + trust * (offsets - guesses)).T, uncertain
