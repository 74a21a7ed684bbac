"""Direct training on a `Dataset` or on lists of sequences, with stopping and realignment."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from sdcjax.compiling import jit_quickly
from sdcjax.emissions.growth import tying_only
from sdcjax.emissions.model import HMM, hmm_of
from sdcjax.emissions.stats import Stats
from sdcjax.emissions.update import UpdateOptions
from sdcjax.errors import InputError
from sdcjax.estimation import steps
from sdcjax.estimation.data.chunks import Chunks
from sdcjax.estimation.data.dataset import Dataset
from sdcjax.estimation.data.padding import pad_frames, round_up
from sdcjax.estimation.direct import pure
from sdcjax.estimation.direct.borrowing import Borrowing, neighbours
from sdcjax.estimation.direct.pure import DIRECT, PASSES
from sdcjax.estimation.loop import best_of, iterate
from sdcjax.estimation.passes.totals import accumulate, accumulate_labelled, mean_log_likelihood
from sdcjax.estimation.sequences.batching import checked_data
from sdcjax.estimation.sequences.model import checked_model
from sdcjax.estimation.steps import Training

MOST_PASSES = 8
_MIN_GAIN = 0.01
_FRAMES_AT_ONCE = 2**13, 2**20
"""The fewest that `fit_direct` is compiled for, and the most that it is given (three hours)."""


def train_direct(
    tying: Any,
    data: Dataset | Sequence[Any],
    labels: Sequence[Any] | None = None,
    held_out: Dataset | None = None,
    fixed: Sequence[str] = (),
    passes: int | None = None,
    realign: bool = False,
    options: UpdateOptions = DIRECT,
    borrowing: Borrowing | None = None,
) -> Any:
    """`fit_direct` on a `Dataset` with the states `labels`: a new SDCHMM on the links of `tying`.

    Nothing else of `tying` is read, except the parameters named in `fixed` ("weights",
    "variances", "transitions"). There are `passes` of EM, by default 3. With `held_out` the default
    is 8, but after the third they stop as soon as its likelihood no longer gains. They keep to
    `labels`, or with `realign` alternate between a new Viterbi alignment and Baum-Welch, which
    suits poor labels.

    Given what `fit` returns, `data` may be a list of sequences, and `labels` are then their
    classes. Each is at first shared equally among the states of its graph, and 8 passes realign it.
    """
    if not isinstance(data, Dataset):
        data, _ = checked_data(checked_model(tying), data, labels)
        pairs = zip(data.graphs, data.lengths, strict=True)
        labels = [g.states[np.arange(n) * len(g.states) // max(n, 1)] for g, n in pairs]
        realign, passes = True, MOST_PASSES if passes is None else passes
    elif labels is None:
        raise InputError("direct training on a Dataset needs labels: each frame's state")
    hmm, options = hmm_of(tying), dataclasses.replace(options, fixed=(*options.fixed, *fixed))
    data = data.labelled(labels, len(hmm.self_loop))
    passes = (MOST_PASSES if held_out else PASSES) if passes is None else passes
    models: Iterable[HMM]
    if realign or data.mesh or data.frames > _FRAMES_AT_ONCE[1]:
        models = _pass_by_pass(hmm, data, options, borrowing or Borrowing(), realign)
    else:
        (features,), (states,) = end_to_end([data])
        last, info = pure.fit_direct(hmm, features, states, options, borrowing, passes)
        models = map(partial(jax.device_get(info).after, like=last), range(passes + 1))
    model = stopped(itertools.islice(models, passes + 1), held_out)
    return model if tying is hmm else tying._replace(hmm=model)


def stopped(models: Iterable[HMM], held_out: Dataset | None) -> HMM:
    """Of the models after the bootstrap and each pass, the one at which `held_out` stops training.

    The bootstrap's broad prototypes fit new speakers well and tell states apart badly, so the first
    passes always count.
    """
    *_, model = itertools.islice(models := iter(models), PASSES + 1 if held_out else None)
    if held_out:
        measure = partial(mean_log_likelihood, data=held_out)
        model = best_of(itertools.chain([model], models), measure, _MIN_GAIN)[0]
    return jax.device_put(model)


def end_to_end(sets: Sequence[Dataset]) -> Chunks:
    """The labelled frames of each set as `fit_direct` takes them, stacked for `vmap`."""
    joined = []
    for data in sets:
        used = data.labelled_utterances()
        features = np.concatenate([pad_frames(data.arrays[i], data.lengths[i] + 1) for i in used])
        joined.append((features, np.concatenate([np.append(data.labels[i], [-1]) for i in used])))
    size = max(round_up(max(len(states) for _, states in joined), rungs=1), _FRAMES_AT_ONCE[0])
    padded = [
        (pad_frames(x, size), pad_frames(states.astype("i4"), size, -1)) for x, states in joined
    ]
    return Chunks(*map(np.stack, zip(*padded, strict=True)))


def _pass_by_pass(
    tying: HMM, data: Dataset, options: UpdateOptions, borrowing: Borrowing, realign: bool
) -> Iterator[HMM]:
    """What `fit_direct` does, with statistics from passes over data that may change or be large."""
    blank = _tying_only(tying, *data.moments)
    near = _neighbours(blank.emissions, borrowing)

    def step(
        state: Training, first: bool = False, all_paths: bool = False
    ) -> tuple[Training, Stats]:
        stats = accumulate(*state) if all_paths else accumulate_labelled(*state)
        model = pure.with_fixed(state.model, tying, options)
        return Training(
            _update(model, stats, near, options, borrowing, first)[0], state.data
        ), stats

    later = [partial(step, all_paths=True), lambda state: step(steps.relabelled(state))]
    schedule = itertools.chain(
        [partial(step, first=True), step], itertools.cycle(later if realign else [step])
    )
    return (state.model for state, _ in iterate(Training(blank, data), schedule))  # type: ignore[arg-type]


_tying_only = jit_quickly(tying_only)
_neighbours = jit_quickly(neighbours)
_update = jit_quickly(pure.direct_update)
