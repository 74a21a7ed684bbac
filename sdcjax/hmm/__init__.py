"""Inference over sparse graphs. It sees log-likelihoods and knows nothing of Gaussians."""

from sdcjax.hmm._trellis import Weights
from sdcjax.hmm.forward import Posteriors, forward, forward_backward
from sdcjax.hmm.graph import (
    STOP,
    Graph,
    chain_graph,
    ergodic_graph,
    make_graph,
    min_frames,
    pad_graph,
)
from sdcjax.hmm.viterbi import viterbi

__all__ = [
    "STOP",
    "Graph",
    "Posteriors",
    "Weights",
    "chain_graph",
    "ergodic_graph",
    "forward",
    "forward_backward",
    "make_graph",
    "min_frames",
    "pad_graph",
    "viterbi",
]
