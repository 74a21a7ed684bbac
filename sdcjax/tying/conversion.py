"""From a CDHMM to an SDCHMM, by a clustering chosen by name."""

from collections.abc import Iterable

from jaxtyping import PRNGKeyArray

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.bottom_up import agglomerative, agglomerative_path
from sdcjax.tying.distances import bhattacharyya, euclidean
from sdcjax.tying.k_means import kmeans
from sdcjax.tying.maximum_likelihood import mldc, mldc_path
from sdcjax.tying.projection import TyingInfo
from sdcjax.tying.size import Counts, check_counts
from sdcjax.tying.streams import Streams, check_streams

CLUSTERINGS = ("mldc", "bhattacharyya", "euclidean", "agglomerative")

_DISTANCES = {"bhattacharyya": bhattacharyya, "euclidean": euclidean}


def convert(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    num_prototypes: Counts = 64,
    clustering: str = "mldc",
    key: PRNGKeyArray | None = None,
) -> tuple[HMM, TyingInfo]:
    """Ties the Gaussians of `cdhmm` to `num_prototypes` prototypes in each of `streams`.

    Weights and transitions are kept. `stats=None` converts a model without its data, by
    `stand_in_stats`. Only the two kinds of k-means use `key`.
    """
    _check_name(clustering)
    if clustering in _DISTANCES:
        distance = _DISTANCES[clustering]
        return kmeans(cdhmm, stats, streams, num_prototypes, distance=distance, key=key)
    return (mldc if clustering == "mldc" else agglomerative)(cdhmm, stats, streams, num_prototypes)


def convert_path(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    sizes: Iterable[int],
    clustering: str = "mldc",
    key: PRNGKeyArray | None = None,
) -> dict[int, tuple[HMM, TyingInfo]]:
    """What `convert` gives for each of `sizes`. MLDC and agglomeration need only one run."""
    _check_name(clustering)
    streams, sizes = check_streams(streams, cdhmm.emissions.means.shape[-1]), sorted(set(sizes))
    for size in sizes:
        check_counts(cdhmm, len(streams), size)
    if clustering in _DISTANCES:
        return {size: convert(cdhmm, stats, streams, size, clustering, key) for size in sizes}
    return (mldc_path if clustering == "mldc" else agglomerative_path)(cdhmm, stats, streams, sizes)


def _check_name(clustering: str) -> None:
    if clustering not in CLUSTERINGS:
        raise InputError(f"unknown clustering {clustering!r}: choose from {', '.join(CLUSTERINGS)}")
