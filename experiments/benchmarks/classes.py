"""A set of classes beside a loop over hmmlearn's models, and as the classes grow in number."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import sdcjax

from ..systems.digits import COMPONENTS, STATES, Takes, accuracy, cdhmms, read_digits
from .processes import call_apart
from .rows import Row, figure, installed, skipped, speed_up, timed
from .timing import Timing, measure, take_turns

_PASSES, _EXAMPLES = 10, 10


def run(fsdd: str | None, quick: bool) -> list[Row]:
    rows, counts = [], (5, 20) if quick else (50, 200)
    work = f"Fitting and scoring classes of {_EXAMPLES} random sequences"
    for count in counts:
        times, peak = call_apart(_many, count)
        rows.append(timed(work, f"{count} classes", Timing(*times), note=f"peak {peak:,.0f} MB"))
    growth = rows[1]["value"] / rows[0]["value"]
    rows.append(figure(work, "growth in time", growth, "×", note="4 times the classes"))
    if fsdd is None:
        return [*rows, skipped("Spoken digits", "", "--fsdd names the corpus")]
    return rows + _digits(*read_digits(fsdd, 2 if quick else 20))


def _digits(train: Takes, test: Takes) -> list[Row]:
    work = f"Fitting {len(train.labels)} spoken digits by {_PASSES} passes, and classifying 300"
    heard: dict[str, Sequence] = {}

    def turn(name: str, classify: Callable[[Takes, Takes], Sequence]) -> None:
        heard[name] = classify(train, test)

    ways = {"sdcjax": _ours} | ({"hmmlearn": _hmmlearn} if installed("hmmlearn") else {})
    times = take_turns({name: partial(turn, name, way) for name, way in ways.items()}, 3)
    notes = {name: f"{accuracy(labels, test):.1f}% right" for name, labels in heard.items()}
    rows = [timed(work, name, timing, note=notes[name]) for name, timing in times.items()]
    if "hmmlearn" not in times:
        return [*rows, skipped(work, "hmmlearn")]
    return [*rows, speed_up(work, "Against hmmlearn", times["sdcjax"], times["hmmlearn"], "≥ 10")]


def _ours(train: Takes, test: Takes) -> Sequence:
    return sdcjax.classify(cdhmms(train, steps=_PASSES, tolerance=0), test.sequences)


def _hmmlearn(train: Takes, test: Takes) -> Sequence:
    """Chains of the same size. The priors keep a starved component from ending in NaN."""
    from hmmlearn.hmm import GMMHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    names, scores = sorted(set(train.labels)), []
    chain = np.eye(STATES) + np.eye(STATES, k=1)
    for name in names:
        own = [x for x, label in zip(*train, strict=True) if label == name]
        priors = {"weights_prior": 2, "means_weight": 0.01, "covars_prior": 0, "covars_weight": 0.1}
        model = GMMHMM(STATES, COMPONENTS, n_iter=_PASSES, tol=0, random_state=0, **priors)
        model.init_params, model.startprob_ = "mcw", np.eye(STATES)[0]
        model.transmat_ = chain / chain.sum(axis=1, keepdims=True)
        model.fit(np.concatenate(own), [len(x) for x in own])
        scores.append([model.score(x) for x in test.sequences])
    return [names[best] for best in np.nanargmax(scores, axis=0)]


def _many(count: int) -> Timing:
    """The same 100 sequences are scored, however many classes there are."""
    rng, labels = np.random.default_rng(0), np.arange(count).repeat(_EXAMPLES)
    paths = rng.normal(size=(count, STATES, 39)).repeat(10, axis=1)
    takes = Takes(list(rng.normal(paths[labels]).astype(np.float32)), labels.tolist())
    return measure(partial(_ours, takes, Takes(takes.sequences[:100], [])), 3)
