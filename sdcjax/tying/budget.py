"""Codebook sizes that lose least likelihood within a budget of bytes."""

import numpy as np

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.grids import Bits
from sdcjax.tying.maximum_likelihood import mldc_path
from sdcjax.tying.moments import gaussian_emissions
from sdcjax.tying.size import Layout, check_counts, count_gaussians
from sdcjax.tying.streams import Streams, check_streams


def allocate_prototypes(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    budget: float,
    *,
    bits: Bits | None = None,
    parameter_bytes: float = 4,
    max_prototypes: int = 256,
) -> tuple[int, ...]:
    """For each stream, the power of two that loses least likelihood within `budget` bytes.

    One MLDC run gives every stream's loss at every size, and the best combination is then exact.
    Pass the result to `mldc` as `num_prototypes`.

    With `bits`, the budget is the `acoustic_bytes` of the model when it is packed so. Otherwise it
    covers just `parameter_bytes` for each weight, mean and variance, and ⌈log₂ N⌉ bits a link.
    """
    log_weights, means = gaussian_emissions(cdhmm)[:2]
    streams = check_streams(streams, means.shape[-1])
    gaussians = count_gaussians(cdhmm)
    largest = int(check_counts(cdhmm, len(streams), min(max_prototypes, gaussians))[0])
    widths = np.array(list(map(len, streams)))
    least = (gaussians + 2 * widths.sum()) * parameter_bytes
    if bits:
        parameter_bytes = (bits.means + bits.variances) / 16
        states, mixtures = log_weights.shape
        smallest = Layout(states, mixtures, gaussians, widths.tolist(), [1] * len(streams), bits)
        least = smallest.bytes() + 3  # Means, variances and links each end on a whole byte.
    if not budget >= least:
        raise InputError(
            f"a budget of {budget:g} bytes is too small: the weights of {gaussians} Gaussians "
            f"and one prototype a stream take {least:g}"
        )
    link_bits = np.arange(largest.bit_length())
    sizes = (1 << link_bits).tolist()
    path = mldc_path(cdhmm, stats, streams, sizes)
    losses = np.array([path[size][1].stream_loss for size in sizes]).T
    costs = gaussians * link_bits / 8 + 2 * parameter_bytes * np.outer(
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
