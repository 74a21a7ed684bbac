"""Streams, subspace Gaussian clustering, conversion to an SDCHMM, and model size."""

from sdcjax.tying.bottom_up import agglomerative
from sdcjax.tying.budget import allocate_prototypes, tied_bytes
from sdcjax.tying.conversion import CLUSTERINGS, convert, convert_path
from sdcjax.tying.correlation import feature_correlation, model_correlation
from sdcjax.tying.distances import Distance, Gaussian, bhattacharyya, cross_entropy, euclidean
from sdcjax.tying.k_means import kmeans
from sdcjax.tying.links import nearest_links, relink, shuffle_links
from sdcjax.tying.maximum_likelihood import mldc, mldc_path
from sdcjax.tying.projection import TyingInfo, stand_in_stats
from sdcjax.tying.size import ModelSize, check_sizes, model_size
from sdcjax.tying.steps import Clusters, Members, move_step, split_step
from sdcjax.tying.streams import (
    Streams,
    check_streams,
    conventional_streams,
    correlated_streams,
    random_streams,
    streams_of,
)

__all__ = [
    "CLUSTERINGS",
    "Clusters",
    "Distance",
    "Gaussian",
    "Members",
    "ModelSize",
    "Streams",
    "TyingInfo",
    "agglomerative",
    "allocate_prototypes",
    "bhattacharyya",
    "check_sizes",
    "check_streams",
    "conventional_streams",
    "convert",
    "convert_path",
    "correlated_streams",
    "cross_entropy",
    "euclidean",
    "feature_correlation",
    "kmeans",
    "mldc",
    "mldc_path",
    "model_correlation",
    "model_size",
    "move_step",
    "nearest_links",
    "random_streams",
    "relink",
    "shuffle_links",
    "split_step",
    "stand_in_stats",
    "streams_of",
    "tied_bytes",
]
