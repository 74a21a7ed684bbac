"""To and from hmmlearn's HMMs with diagonal Gaussians. Only `to_hmmlearn` needs hmmlearn."""

from typing import Any

import numpy as np

from sdcjax.emissions.model import HMM
from sdcjax.errors import InputError
from sdcjax.estimation.sequences.model import SequenceModel
from sdcjax.formats.arrays import from_arrays, to_arrays
from sdcjax.hmm import Graph, ergodic_graph


def from_hmmlearn(peer: Any) -> SequenceModel:
    """The model and graph that give the likelihoods of a fitted `GMMHMM` or `GaussianHMM`."""
    needed = "startprob_", "transmat_", "means_", "covars_"
    if missing := [name for name in needed if not hasattr(peer, name)]:
        raise InputError(f"expected a fitted GMMHMM or GaussianHMM; this has no {missing[0]}")
    if peer.covariance_type not in ("diag", "spherical"):
        raise InputError(
            f"covariance_type is {peer.covariance_type!r}; only 'diag' and 'spherical' can be read"
        )
    means = np.asarray(peer.means_)
    if hasattr(peer, "weights_"):
        weights, variances = peer.weights_, np.atleast_3d(peer.covars_)
    else:  # A GaussianHMM shows its variances as matrices; a spherical one repeats them.
        matrices = np.asarray(peer.covars_)
        variances = matrices.diagonal(axis1=1, axis2=2)[:: len(matrices) // len(means), None]
        weights, means = np.ones((len(means), 1)), means[:, None]
    graph, self_loop = ergodic_graph(peer.startprob_, peer.transmat_)
    hmm = from_arrays(weights, means, np.broadcast_to(variances, means.shape), self_loop)
    return SequenceModel(hmm, graph)


def to_hmmlearn(model: HMM, graph: Graph) -> Any:
    """A `GMMHMM` with a state for each node of `graph`. An SDCHMM is expanded.

    hmmlearn lets a sequence end anywhere and needs probabilities that sum to one, so `graph.final`
    is dropped and the ways out of each node are normalised. An `ergodic_graph` loses nothing.
    """
    try:
        from hmmlearn.hmm import GMMHMM
    except ImportError as error:
        raise InputError("to_hmmlearn needs hmmlearn: pip install hmmlearn") from error
    graph = Graph(*map(np.asarray, graph))
    arrays = {name: a[graph.states].astype(np.float64) for name, a in to_arrays(model).items()}
    arcs = np.diag(np.exp(graph.advance[1:].astype(np.float64)), 1)
    np.add.at(arcs, (graph.jump_from, graph.jump_to), np.exp(graph.jump.astype(np.float64)))
    ways_out = arcs.sum(axis=1, keepdims=True)
    stay = np.where(ways_out > 0, arrays["self_loop"][:, None], 1)
    start = np.exp(graph.initial.astype(np.float64) - graph.initial.max())

    nodes, components, width = arrays["means"].shape
    peer = GMMHMM(nodes, components, covariance_type="diag", init_params="")
    peer.n_features, peer.startprob_ = width, start / start.sum()
    peer.transmat_ = stay * np.eye(nodes) + (1 - stay) * arcs / np.where(ways_out > 0, ways_out, 1)
    peer.weights_ = arrays["weights"] / arrays["weights"].sum(axis=1, keepdims=True)
    peer.means_, peer.covars_ = arrays["means"], arrays["variances"]
    return peer
