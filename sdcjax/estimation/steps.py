"""The steps of which every EM recipe is a schedule. Each maps a `Training` to the next, with info.

schedule = [realign, *growth(mixtures=8, passes=5), baum_welch]
(model, data), infos = run_steps(Training(single_gaussians(data), data), schedule)
"""

import logging
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sdcjax.compiling import jit_quickly
from sdcjax.emissions.growth import flat_start, split_mixtures
from sdcjax.emissions.model import HMM, as_mixtures
from sdcjax.emissions.stats import Stats
from sdcjax.emissions.update import UpdateInfo, UpdateOptions, update
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.estimation.loop import Step, run_steps
from sdcjax.estimation.passes.aligning import aligned_states
from sdcjax.estimation.passes.totals import accumulate, accumulate_labelled
from sdcjax.names import named

logger = logging.getLogger(__name__)

UPDATE = UpdateOptions(weight_prior=1.0, variance_prior=10.0)
"""The priors with which the recipes train a CDHMM."""
_FRAMES_PER_GAUSSIAN = 15
"""A state grows no more components than it can give this many frames each."""
_POWER = 0.25

_update = jit_quickly(update)
_split_mixtures = jit_quickly(split_mixtures, static_argnames="capacity")
_flat_start = jit_quickly(flat_start, static_argnames="num_states")


@named("Training")
class Training(NamedTuple):
    """What EM steps pass along."""

    model: HMM
    data: Any
    """A `Dataset`, with the latest alignment as its labels."""


def flat_model(mean: np.ndarray, variance: np.ndarray, num_states: int) -> HMM:
    """`flat_start`, compiled as a recipe's steps are."""
    return _flat_start(mean, variance, num_states)


def single_gaussians(data: Dataset, options: UpdateOptions = UPDATE) -> HMM:
    """One Gaussian for each labelled state. A state without frames gets that of all frames."""
    return reestimate(Training(flat_model(*data.moments, data.num_states), data), options)[0].model


def maximise(
    state: Training, stats: Stats, options: UpdateOptions = UPDATE
) -> tuple[Training, UpdateInfo]:
    """The M-step."""
    model, info = _update(state.model, stats, options)
    logger.debug("%.3f nats a frame, %d starved", info.log_likelihood, info.starved)
    return Training(model, state.data), info


@named("steps:reestimate")
def reestimate(
    state: Training, options: UpdateOptions = UPDATE, hard: bool = False
) -> tuple[Training, UpdateInfo]:
    """A pass of EM within the labelled states; if `hard`, a pass of segmental k-means."""
    return maximise(state, accumulate_labelled(*state, hard), options)


def relabelled(state: Training, only: Sequence[int] | None = None) -> Training:
    """With the model's own alignment as the labels, of all utterances or `only` of some."""
    labels = aligned_states(*state, only)
    return Training(state.model, state.data.labelled(labels, len(state.model.self_loop)))


@named("steps:realign")
def realign(
    state: Training, options: UpdateOptions = UPDATE, only: Sequence[int] | None = None
) -> tuple[Training, UpdateInfo]:
    """A pass of Viterbi training: new labels, and EM on them."""
    return reestimate(relabelled(state, only), options)


def baum_welch(state: Training, options: UpdateOptions = UPDATE) -> tuple[Training, UpdateInfo]:
    """A pass of EM over all paths. The labels play no part."""
    return maximise(state, accumulate(*state), options)


def shares(counts: np.ndarray, total: float, most: int) -> np.ndarray:
    """Each state's components, of `total` in all, by the fourth root of its frames."""
    room = np.clip(counts // _FRAMES_PER_GAUSSIAN, 1, most)
    if total >= room.sum():
        return room
    # A state's claim to one more falls as it gets them, as in the highest-averages method.
    ranks = np.arange(1, most)[None]
    claims = np.where(ranks < room[:, None], counts[:, None] ** _POWER / (ranks + 0.5), 0)
    won = np.argsort(-claims, axis=None, kind="stable")[: max(int(total) - len(counts), 0)]
    return 1 + np.bincount(won // ranks.size, minlength=len(counts))


def grown(
    model: HMM, data: Dataset, size: int, capacity: int, seed: int = 0, total: float = math.inf
) -> HMM:
    """With mixtures at most doubled, towards `size` components a state and `total` in all."""
    key, targets = jax.random.key(seed * 1009 + size), shares(data.counts, total, size)
    emissions = as_mixtures(model.emissions)
    live = np.isfinite(emissions.log_weights).sum(axis=1)
    # A state never shrinks, so others make up for what it has beyond its share.
    while np.maximum(targets, live).sum() > max(total, live.sum()):
        targets[np.argmax(np.where(targets > live, targets, 0))] -= 1
    return model._replace(emissions=_split_mixtures(key, emissions, targets, capacity))


def split(
    state: Training,
    size: int,
    capacity: int,
    options: UpdateOptions = UPDATE,
    seed: int = 0,
    total: float = math.inf,
) -> tuple[Training, UpdateInfo]:
    """Grows the mixtures, and settles the new components by a pass of segmental k-means."""
    model = grown(*state, size, capacity, seed, total)
    return reestimate(Training(model, state.data), options, hard=True)


def doublings(mixtures: int) -> list[int]:
    """2, 4, 8, ... up to exactly `mixtures`."""
    return [min(2 ** (n + 1), mixtures) for n in range((mixtures - 1).bit_length())]


def doubling(
    size: int,
    capacity: int,
    passes: int,
    options: UpdateOptions = UPDATE,
    seed: int = 0,
    total: float = math.inf,
) -> list[Step[Training]]:
    """The schedule that grows mixtures to `size`, in `passes` passes of which the first splits."""
    first = partial(split, size=size, capacity=capacity, options=options, seed=seed, total=total)
    return [first, *[partial(reestimate, options=options)] * (passes - 1)]


def growth(
    mixtures: int,
    passes: int,
    options: UpdateOptions = UPDATE,
    seed: int = 0,
    states: int = 1,
    total: float = math.inf,
) -> list[Step[Training]]:
    """The schedule from single Gaussians to `mixtures`, with `passes` for each doubling.

    Given the number of `states` and a `total`, they share out that many Gaussians by their frames.
    """
    totals = {size: total_at(size, mixtures, states, total) for size in doublings(mixtures)}
    return [s for n, most in totals.items() for s in doubling(n, n, passes, options, seed, most)]


def total_at(size: int, mixtures: int, states: int, total: float) -> float:
    """The Gaussians in all when mixtures have doubled to `size`. It rises by equal factors."""
    return states * (total / states) ** math.log(size, max(mixtures, 2))


@named("steps:fit_mixtures")
def fit_mixtures(
    data: Dataset, mixtures: int, passes: int = 10, seed: int = 0, total: float = math.inf
) -> HMM:
    """A new CDHMM on the labels of `data`, of at most `total` Gaussians, as `growth` makes it."""
    start = Training(single_gaussians(data), data)
    return run_steps(start, growth(mixtures, passes, UPDATE, seed, data.num_states, total))[0].model
