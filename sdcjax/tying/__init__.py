"""Streams, subspace Gaussian clustering, conversion to an SDCHMM, and model size."""

from sdcjax.tying.bottom_up import agglomerative
from sdcjax.tying.budget import allocate_prototypes
from sdcjax.tying.conversion import CLUSTERINGS, Clustering, convert, convert_path
from sdcjax.tying.correlation import feature_correlation, model_correlation
from sdcjax.tying.distances import Distance, Gaussian, bhattacharyya, cross_entropy, euclidean
from sdcjax.tying.grids import Bits, quantise
from sdcjax.tying.k_means import kmeans
from sdcjax.tying.learnt_links import (
    Linked,
    follow_latents,
    link_step,
    start_links,
    straight_through,
)
from sdcjax.tying.links import nearest_links, relink, shuffle_links
from sdcjax.tying.maximum_likelihood import mldc, mldc_path
from sdcjax.tying.moments import stand_in_stats
from sdcjax.tying.projection import Projection, TyingInfo
from sdcjax.tying.size import Layout, ModelSize, check_sizes, model_size
from sdcjax.tying.steps import (
    Clusters,
    Members,
    linked_clusters,
    move_step,
    one_cluster,
    split_step,
)
from sdcjax.tying.streams import (
    STREAM_DEFINITIONS,
    StreamDefinition,
    Streams,
    check_streams,
    conventional_streams,
    correlated_streams,
    define_streams,
    random_streams,
    streams_of,
)

__all__ = [
    "CLUSTERINGS",
    "STREAM_DEFINITIONS",
    "Bits",
    "Clustering",
    "Clusters",
    "Distance",
    "Gaussian",
    "Layout",
    "Linked",
    "Members",
    "ModelSize",
    "Projection",
    "StreamDefinition",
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
    "define_streams",
    "euclidean",
    "feature_correlation",
    "follow_latents",
    "kmeans",
    "link_step",
    "linked_clusters",
    "mldc",
    "mldc_path",
    "model_correlation",
    "model_size",
    "move_step",
    "nearest_links",
    "one_cluster",
    "quantise",
    "random_streams",
    "relink",
    "shuffle_links",
    "split_step",
    "stand_in_stats",
    "start_links",
    "straight_through",
    "streams_of",
]
