"""Codebook sizes that lose least likelihood within a budget of bytes."""

import numpy as np

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.tying.maximum_likelihood import mldc_path
from sdcjax.tying.size import Counts, check_counts, count_gaussians
from sdcjax.tying.streams import Streams, check_streams


def tied_bytes(
    gaussians: int, streams: Streams, num_prototypes: Counts, parameter_bytes: float = 4
) -> float:
    """The bytes of the weights, the prototypes in use, and links of ⌈log₂ N⌉ bits."""
    counts = np.broadcast_to(num_prototypes, len(streams)).tolist()
    return gaussians * parameter_bytes + sum(
        _stream_bytes(gaussians, len(stream), count, parameter_bytes)
        for stream, count in zip(streams, counts, strict=True)
    )


def allocate_prototypes(
    cdhmm: HMM,
    stats: Stats | None,
    streams: Streams,
    budget: float,
    *,
    parameter_bytes: float = 4,
    max_prototypes: int = 256,
) -> tuple[int, ...]:
    """For each stream, the power of two that loses least likelihood with `tied_bytes ≤ budget`.

    One MLDC run gives every stream's loss at every size, and the best combination is then exact.
    Pass the result to `mldc` as `num_prototypes`.
    """
    streams = check_streams(streams, cdhmm.emissions.means.shape[-1])
    gaussians = count_gaussians(cdhmm)
    largest = int(check_counts(cdhmm, len(streams), min(max_prototypes, gaussians))[0])
    if not budget >= (least := tied_bytes(gaussians, streams, 1, parameter_bytes)):
        raise InputError(
            f"a budget of {budget:g} bytes is too small: the weights of {gaussians} Gaussians "
            f"and one prototype a stream take {least:g}"
        )
    sizes = [1 << bits for bits in range(largest.bit_length())]
    path = mldc_path(cdhmm, stats, streams, sizes)
    losses = np.array([path[size][1].stream_loss for size in sizes]).T
    costs = np.array(
        [[_stream_bytes(gaussians, len(s), n, parameter_bytes) for n in sizes] for s in streams]
    )
    choices = _knapsack(costs, losses, budget - gaussians * parameter_bytes)
    return tuple(sizes[choice] for choice in choices)


def _stream_bytes(gaussians: int, width: int, count: int, parameter_bytes: float) -> float:
    return gaussians * (count - 1).bit_length() / 8 + 2 * width * count * parameter_bytes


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
