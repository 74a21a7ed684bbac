"""From aligned monophones to a tree of tied triphone states."""

import numpy as np

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.language.context import ContextTree
from sdcjax.language.trees import grow_tree
from sdcjax.training.data import TrainingSet


def tie_triphones(
    model: HMM, data: TrainingSet, num_states: int, cross_word: bool = True
) -> tuple[ContextTree, list[np.ndarray]]:
    """A tree grown on `model`'s alignment of `data`, and that alignment in the tree's states."""
    phones = data.recognizer.tree.phones
    sizes = len(phones), len(phones), len(phones), 4, 3
    keys = [np.ravel_multi_index(tuple(c.T), sizes) for c in data.align_contexts(model)]
    seen = np.unique(np.concatenate([np.unique(key) for key in keys]))
    rows = [np.searchsorted(seen, key) for key in keys]

    width = model.emissions.means.shape[-1]
    sums = np.zeros((len(seen), 1 + 2 * width))
    for index, row in enumerate(rows):
        if len(row):
            x = data.features(index).astype(np.float64)
            runs = np.flatnonzero(np.diff(row, prepend=-1))
            powers = np.column_stack([np.ones(len(x)), x, x * x])
            np.add.at(sums, row[runs], np.add.reduceat(powers, runs))
    count, first, second = sums[:, :1], *np.split(sums[:, None, 1:], 2, axis=-1)
    stats = Stats(count, first, second, np.zeros(len(seen)), np.zeros(()), count.sum())  # type: ignore[arg-type]

    contexts = np.column_stack(np.unravel_index(seen, sizes))
    tree = grow_tree(phones, contexts, stats, num_states, cross_word=cross_word)
    states = tree.lookup(*contexts.T)
    return tree, [states[row] for row in rows]
