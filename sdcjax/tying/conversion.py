"""From a CDHMM to an SDCHMM, by a clustering chosen by name or written by the user."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from sdcjax.emissions.model import HMM, Emissions, SubspaceMixtures, keeping_graph
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.bottom_up import agglomerative, agglomerative_path
from sdcjax.tying.checks import is_traced, require
from sdcjax.tying.correlation import streams_for
from sdcjax.tying.distances import euclidean
from sdcjax.tying.k_means import kmeans
from sdcjax.tying.maximum_likelihood import mldc, mldc_path
from sdcjax.tying.projection import Projection, TyingInfo, shared_capacity
from sdcjax.tying.size import Counts, check_counts
from sdcjax.tying.steps import linked_clusters
from sdcjax.tying.streams import StreamDefinition, Streams, streams_of

Clustering = Callable[..., tuple[HMM, TyingInfo] | Int[ArrayLike, "states components streams"]]
"""`clustering(cdhmm, stats, streams, num_prototypes)`, with `key=` if it has that parameter.

It returns what `mldc` does, or only the links, whose prototypes `convert` then pools. It may also
return emissions of your own, whose loss is then not known.
"""

_NAMED: dict[str, Clustering] = {
    "mldc": mldc,
    "bhattacharyya": kmeans,
    "euclidean": functools.partial(kmeans, distance=euclidean),
    "agglomerative": agglomerative,
    "unweighted": functools.partial(kmeans, weighted=False),
}
_PATHS: dict[str, Callable] = {"mldc": mldc_path, "agglomerative": agglomerative_path}

CLUSTERINGS = tuple(_NAMED)
_NOT_KNOWN = TyingInfo._make([np.nan] * len(TyingInfo._fields))


@keeping_graph
def convert(
    cdhmm: HMM,
    stats: Stats | None,
    streams: int | Streams,
    num_prototypes: Counts = 64,
    clustering: str | Clustering = "mldc",
    key: PRNGKeyArray | None = None,
    *,
    stream_definition: str | StreamDefinition = "correlated",
    correlation: Float[ArrayLike, "features features"] | None = None,
) -> tuple[HMM, TyingInfo]:
    """Ties the Gaussians of `cdhmm` to `num_prototypes` prototypes in each of `streams`.

    Weights and transitions are kept.

    Args:
      cdhmm: the parent. An SDCHMM is clustered afresh from its expansion. Given what `fit`
        returns, the result has its graph too.
      stats: its statistics on the training data, or None for `stand_in_stats`.
      streams: a partition of the features, or how many streams `stream_definition` is to make.
      num_prototypes: for all streams, or for each.
      clustering: one of `CLUSTERINGS`, or a `Clustering` of your own.
      key: for the kinds of k-means and for random streams. None is seed 0.
      stream_definition: one of `STREAM_DEFINITIONS`, or a `function(correlation, num_streams)`.
      correlation: what the definition sees: `feature_correlation`, or by default
        `model_correlation`.
    """
    function = _function(clustering)
    streams = streams_for(cdhmm, stats, streams, stream_definition, correlation, key)
    counts = check_counts(cdhmm, len(streams), num_prototypes)
    result = _call(function, (cdhmm, stats, streams, num_prototypes), key)
    name = f"clustering {getattr(function, '__name__', clustering)}"
    match result:
        case (HMM(emissions=SubspaceMixtures() as emissions), TyingInfo()):
            _check_links(name, emissions.links, cdhmm, counts)
            if not is_traced(emissions.stream_of) and streams_of(emissions) != streams:
                raise InputError(f"{name} returned a model with other streams than it was given")
            return result
        case _ if not isinstance(own := _own_emissions(result), Emissions | None):
            return cdhmm._replace(emissions=own), _NOT_KNOWN
        case _ if hasattr(result, "shape"):
            links = _check_links(name, result, cdhmm, counts)
            projection = Projection(cdhmm, stats, streams)
            clusters = linked_clusters(projection.members(), links, shared_capacity(counts.max()))
            return projection.tie(clusters, counts.max())
    raise InputError(
        f"{name} must return an SDCHMM and its TyingInfo, as mldc does, an array of links, or "
        f"emissions of your own, not a {type(result).__name__}"
    )


def _own_emissions(result: Any) -> Any:
    emissions = result.emissions if isinstance(result, HMM) else result
    return emissions if hasattr(emissions, "state_log_likelihoods") else None


@keeping_graph
def convert_path(
    cdhmm: HMM,
    stats: Stats | None,
    streams: int | Streams,
    sizes: Iterable[int],
    clustering: str | Clustering = "mldc",
    key: PRNGKeyArray | None = None,
    *,
    stream_definition: str | StreamDefinition = "correlated",
    correlation: Float[ArrayLike, "features features"] | None = None,
) -> dict[int, tuple[HMM, TyingInfo]]:
    """What `convert` gives for each of `sizes`. MLDC and agglomeration need only one run."""
    function, sizes = _function(clustering), sorted(set(sizes))
    streams = streams_for(cdhmm, stats, streams, stream_definition, correlation, key)
    for size in sizes:
        check_counts(cdhmm, len(streams), size)
    if isinstance(clustering, str) and clustering in _PATHS:
        return _PATHS[clustering](cdhmm, stats, streams, sizes)
    return {size: convert(cdhmm, stats, streams, size, function, key) for size in sizes}


def _function(clustering: str | Clustering) -> Clustering:
    if callable(clustering):
        return clustering
    if clustering not in CLUSTERINGS:
        raise InputError(
            f"unknown clustering {clustering!r}: choose from {', '.join(CLUSTERINGS)}, "
            "or pass a function"
        )
    return _NAMED[clustering]


def _call(function: Clustering, arguments: tuple, key: PRNGKeyArray | None) -> Any:
    """Without a `key`, the function's own default stands, or else seed 0."""
    signature = inspect.signature(function)
    options = {}
    if wanted := signature.parameters.get("key"):
        if key is None and (wanted.default is None or wanted.default is wanted.empty):
            key = jax.random.key(0)
        options = {} if key is None else {"key": key}
    try:
        signature.bind(*arguments, **options)
    except TypeError:
        raise InputError(
            f"a clustering must take (cdhmm, stats, streams, num_prototypes), not {signature}"
        ) from None
    return function(*arguments, **options)


def _check_links(name: str, links: Any, cdhmm: HMM, counts: np.ndarray) -> Any:
    links = links if is_traced(links) else np.asarray(links)
    shape = *cdhmm.emissions.log_weights.shape, len(counts)
    if links.shape != shape or links.dtype.kind not in "iu":
        raise InputError(
            f"{name} must give integer links of shape {shape} (states, components, streams), "
            f"not {links.dtype} of shape {links.shape}"
        )
    require(
        ((links >= 0) & (links < counts[None, None])).all(),
        f"{name} gave links that are negative, or not below num_prototypes",
    )
    return links
