"""Codebook sizes that lose least likelihood within a budget of bytes."""

import numpy as np

from sdcjax.emissions.model import HMM, keeping_graph
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.grids import Bits
from sdcjax.tying.maximum_likelihood import mldc_path
from sdcjax.tying.moments import gaussian_emissions
from sdcjax.tying.size import Layout, check_counts, count_gaussians
from sdcjax.tying.streams import Streams, check_streams


@keeping_graph
def allocate_prototypes(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    budget: float,
    *,
    bits: Bits | None = None,
    max_prototypes: int = 256,
) -> tuple[int, ...]:
    """For each stream, the power of two that loses least likelihood within `budget` bytes.

    One MLDC run gives every stream's loss at every size, and the best combination is then exact.
    Pass the result to `mldc` as `num_prototypes`.

    The budget is the `acoustic_bytes` of the model when it is packed in `bits`. Without them it is
    that of the model as `mldc` gives it. Its codebooks then have whole rows and its links whole
    bytes, so every stream gets the most that fit.
    """
    log_weights, means = gaussian_emissions(cdhmm)[:2]
    streams = check_streams(streams, means.shape[-1])
    gaussians = count_gaussians(cdhmm)
    largest = int(check_counts(cdhmm, len(streams), min(max_prototypes, gaussians))[0])
    widths = np.array(list(map(len, streams)))
    layout = Layout(*log_weights.shape, gaussians, widths.tolist(), [1] * len(streams), bits)  # type: ignore[call-arg,arg-type]
    least = layout.bytes() + 3 * bool(bits)  # Means, variances and links each end on a whole byte.
    if not budget >= least:
        raise InputError(
            f"a budget of {budget:g} bytes is too small: the weights of {gaussians} Gaussians "
            f"and one prototype a stream take {least:g}"
        )
    link_bits = np.arange(largest.bit_length())
    sizes = (1 << link_bits).tolist()
    if not bits:
        fitting = (
            n for n in sizes if layout._replace(prototypes=[n] * len(streams)).bytes() <= budget
        )
        return (max(fitting),) * len(streams)
    path = mldc_path(cdhmm, stats, streams, sizes)
    losses = np.array([path[size][1].stream_loss for size in sizes]).T
    costs = gaussians * link_bits / 8 + (bits.means + bits.variances) / 8 * np.outer(
        widths, np.subtract(sizes, 1)
    )
    return tuple(sizes[choice] for choice in _knapsack(costs, losses, budget - least))


def _knapsack(costs: np.ndarray, losses: np.ndarray, budget: float) -> list[int]:
    """One option from each row, for the least loss within `budget`, by Pareto fronts."""
    spent, lost, choices = np.zeros(1), np.zeros(1), np.zeros((1, 0), int)
    for cost, loss in zip(costs, losses, strict=True):
        spent, lost = np.add.outer(spent, cost).ravel(), np.add.outer(lost, loss).ravel()
        order = np.lexsort((lost, spent))
        front = order[np.diff(np.minimum.accumulate(lost[order]), prepend=np.inf) < 0]
        previous, option = np.divmod(front, len(cost))
        spent, lost, choices = spent[front], lost[front], np.c_[choices[previous], option]
    return choices[np.count_nonzero(spent[1:] <= budget)].tolist()
