"""Streams chosen by the likelihood that they lose: the frontier study's rival to correlation.

It is not in the library, because it recognises no better than `correlated_streams`.
"""

import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.progress import progress
from sdcjax.tying.correlation import model_correlation
from sdcjax.tying.distances import Gaussian
from sdcjax.tying.projection import Projection
from sdcjax.tying.size import check_counts
from sdcjax.tying.steps import Members, move_step, one_cluster, split_step
from sdcjax.tying.streams import Streams, check_streams, correlated_streams, feature_table

_Stream = tuple[int, ...]

_BATCH = 64
"""Candidate streams clustered at once. A fixed number, so that the steps compile once."""

_MAX_GAUSSIANS = 4096
"""Candidates are costed on a sample of about this many Gaussians."""


def costed_streams(
    cdhmm: HMM,
    stats: Stats | None,
    num_streams: int,
    num_prototypes: int = 64,
    *,
    start: Streams | None = None,
    trials: int = 1024,
    key: PRNGKeyArray | None = None,
) -> Streams:
    """The partition that loses least likelihood at `num_prototypes`, as found by local search.

    From `start` (by default the streams most correlated in the model), two streams exchange
    features whenever that lowers their loss. A stream's loss comes from a quick MLDC run, made
    for about `trials` candidates, in an order drawn with `key`. No stream grows wider than the
    widest of `start`. Of 39 features there are 741 pairs, so the default can try them all.
    """
    rows = int(check_counts(cdhmm, num_streams, num_prototypes).max())
    if start is None:
        start = correlated_streams(model_correlation(cdhmm, stats), num_streams)
    projection = Projection(cdhmm, stats, start)
    streams = list(check_streams(start, cdhmm.emissions.means.shape[-1]))
    width = max(map(len, streams))
    if len(streams) != num_streams:
        raise InputError(f"start has {len(streams)} streams but num_streams is {num_streams}")
    seed = jax.random.bits(jax.random.key(0) if key is None else key, dtype=np.uint32)
    rng = np.random.default_rng(int(seed))
    share, sample = _sample(rng, projection, max(_MAX_GAUSSIANS, 8 * rows))
    floor = np.float32(projection.variance_floor)

    losses: dict[_Stream, float] = {}
    for _ in progress(range(-(-(trials + num_streams) // _BATCH)), "Costing streams"):
        exchanges = [new for _, new in _exchanges(streams, width)]
        rng.shuffle(exchanges)
        # Only a stream that exchanges with nothing needs no loss, and then there is no choice.
        wanted = dict.fromkeys(itertools.chain(streams, *exchanges)) if exchanges else {}
        batch = tuple(stream for stream in wanted if stream not in losses)[:_BATCH]
        if not batch:
            break
        padded = batch + batch[:1] * (_BATCH - len(batch))
        gaussians = projection.scale.project(sample, feature_table(padded, width))
        members = Members(gaussians, *jax.device_put((share, floor)))
        losses.update(zip(batch, _quick_losses(members, rows), strict=False))
        _descend(streams, width, losses)
    return tuple(sorted(streams))


def _sample(
    rng: np.random.Generator, projection: Projection, size: int
) -> tuple[np.ndarray, Gaussian]:
    """At most `size` Gaussians whose shares stand for all of them."""
    share, rows = projection.share, np.arange(len(projection.share))
    if len(rows) > size:
        rows, draws = np.unique(rng.choice(rows, size, p=share), return_counts=True)
        share = draws / size
    return share.astype(np.float32), Gaussian(*(x[rows] for x in projection.gaussians))


def _quick_losses(members: Members, rows: int) -> list[float]:
    """MLDC that doubles the codebooks each round: a rough loss, but alike for every stream."""
    clusters = one_cluster(members, rows)
    for bits in range(1, max(1, (rows - 1).bit_length()) + 1):
        clusters = split_step(members, clusters, np.full(_BATCH, min(rows, 1 << bits), np.int32))
        clusters, losses = move_step(members, clusters, 6, 1e-2)
    return np.asarray(losses).tolist()


def _exchanges(
    streams: Sequence[_Stream], width: int
) -> Iterator[tuple[tuple[int, int], tuple[_Stream, _Stream]]]:
    """Each pair of streams, and what they become by swapping a feature or handing one over."""
    for (i, one), (j, other) in itertools.combinations(enumerate(streams), 2):
        for give, take in itertools.product([(), *zip(one)], [(), *zip(other)]):
            new = {*one, *take} - {*give}, {*other, *give} - {*take}
            if all(0 < len(stream) <= width for stream in new) and {*one} not in new:
                yield (i, j), (tuple(sorted(new[0])), tuple(sorted(new[1])))


def _descend(streams: list[_Stream], width: int, losses: dict[_Stream, float]) -> None:
    """Makes the best exchange among streams of known loss, in place, until none gains."""
    while True:
        gains = [
            (losses[streams[i]] + losses[streams[j]] - losses[new[0]] - losses[new[1]], i, j, new)
            for (i, j), new in _exchanges(streams, width)
            if all(stream in losses for stream in (streams[i], streams[j], *new))
        ]
        if not gains or max(gains)[0] <= 0:
            return
        _, i, j, new = max(gains)
        streams[i], streams[j] = new
