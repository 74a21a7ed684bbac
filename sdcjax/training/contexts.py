"""From aligned monophones to a tree of tied triphone states."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.language.context import ContextTree
from sdcjax.language.trees import grow_tree
from sdcjax.names import named
from sdcjax.training.data import TrainingSet

Contexts = Sequence[Int[np.ndarray, "frames 5"]]
"""What `TrainingSet.align_contexts` gives."""


def tie_triphones(
    model: HMM, data: TrainingSet, num_states: int, cross_word: bool = True
) -> tuple[ContextTree, list[np.ndarray]]:
    """A tree grown on `model`'s alignment of `data`, and that alignment in the tree's states."""
    contexts = data.align_contexts(model)
    tree = triphone_tree(data, contexts, num_states, cross_word)
    return tree, states_of(tree, contexts)


@named("contexts:triphone_tree")
def triphone_tree(
    data: TrainingSet, contexts: Contexts, num_states: int, cross_word: bool = True
) -> ContextTree:
    """The tree of at most `num_states` that best ties the contexts of the frames of `data`."""
    old = data.recognizer.tree
    sizes = *[len(old.phones)] * 3, 4, old.roots.shape[1]
    keys = [np.ravel_multi_index(tuple(each.T), sizes) for each in contexts]
    seen = np.unique(np.concatenate([np.unique(key) for key in keys]))

    sums = np.zeros((len(seen), 1 + 2 * data.features(0).shape[1]))
    for index, key in enumerate(keys):
        if len(key):
            x, runs = data.features(index).astype(np.float64), _runs(key)
            powers = np.column_stack([np.ones(len(x)), x, x * x])
            np.add.at(sums, np.searchsorted(seen, key[runs]), np.add.reduceat(powers, runs))
    count, first, second = sums[:, :1], *np.split(sums[:, None, 1:], 2, axis=-1)
    stats = Stats(count, first, second, np.zeros(len(seen)), np.zeros(()), count.sum())  # type: ignore[arg-type]
    found = np.column_stack(np.unravel_index(seen, sizes))
    return grow_tree(old, found, stats, num_states, cross_word=cross_word)


def states_of(tree: ContextTree, contexts: Contexts) -> list[np.ndarray]:
    """Labels in the states of `tree`. A run of frames in one context is looked up once."""
    joined = np.concatenate(contexts)
    runs = _runs(joined)
    states = np.repeat(tree.lookup(*joined[runs].T), np.diff(runs, append=len(joined)))
    return np.split(states, np.cumsum([len(each) for each in contexts])[:-1])


def _runs(rows: np.ndarray) -> np.ndarray:
    """Where each run of equal rows starts."""
    changes = np.diff(rows, axis=0, prepend=rows[:1] - 1) != 0
    return np.flatnonzero(changes if rows.ndim == 1 else changes.any(axis=1))
