"""The native back end beside plain JAX, and inference with a model that `fit` has made sparse."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import sdcjax
from sdcjax import native
from sdcjax.corpus import minutes
from sdcjax.formats.kaldi import read_kaldi

from .processes import call_apart
from .rows import Row, figure, speed_up, timed
from .subject import Subject, saved
from .timing import Timing, measure, measure_once, take_turns


def run(quick: bool) -> list[Row]:
    subject = Subject("synthetic", sdcjax.TrainingOptions(mixtures=4 if quick else 16))
    tied, examples = subject.sdchmm, subject.parent.task.test[:: 10 if quick else 1]
    rounds, rows = 1 if quick else 3, []
    data = sdcjax.TrainingSet(tied, examples)
    jobs: dict[str, Callable[[], object]] = {
        "One Baum-Welch pass": partial(data.accumulate, tied.model),
        "Decoding": partial(sdcjax.decode, tied, [example.features for example in examples]),
    }
    for name, job in jobs.items():
        rows += _both(f"{name}, synthetic speech, SDCHMM", job, rounds)[0]

    frames = np.random.default_rng(0).normal(size=(3000, 2)).cumsum(axis=0)
    for states in (20,) if quick else (100, 300):
        start = sdcjax.kmeans_start(0, [frames], states)
        for name, model in ("Before fit", start), ("After fit", sdcjax.fit(start, [frames], 10)[0]):
            timing = measure(partial(sdcjax.posteriors, model, [frames[:400]]), rounds)
            rows.append(timed(f"Posteriors of 400 frames, {states} states", name, timing))
    return rows


def on_speech(subject: Subject, kaldi: str | None, wanted: float, folder: Path) -> list[Row]:
    """Plain JAX on a large task: Baum-Welch with our model, and decoding with Kaldi's if given."""
    parent, corpus = subject.cdhmm, subject.corpus
    speech = sdcjax.take_minutes(subject.parent.task.material.train, wanted)
    job = partial(sdcjax.TrainingSet(parent, speech).accumulate, parent.model)
    work = f"One Baum-Welch pass, {wanted:.0f} min of {subject.name}, {subject.size}"
    rows = _both(work, job, 3, "≤ 5")[0]

    if kaldi:
        parent = sdcjax.with_language(read_kaldi(kaldi), language_model=corpus.language_model)
    test = sdcjax.load_examples(corpus.split("test"), parent.front_end)
    test, wers = sdcjax.take_minutes(test, min(wanted, minutes(test))), []
    work = f"Decoding {minutes(test):.0f} min of {subject.name}" + " with Kaldi's model" * bool(
        kaldi
    )
    more, plain = _both(work, lambda: wers.append(sdcjax.evaluate(parent, test).wer), 1)
    more[0]["wer"], more[1]["wer"] = wers[0], wers[-1]
    share = plain.cpu_seconds / 60 / minutes(test)
    more.append(figure(work, "Plain JAX, for each core", share, "× real time", "≤ 0.25"))
    more.append(figure(work, "Its WER less the C search's", wers[-1] - wers[0], "points", "≤ 0.5"))

    work, model = "`beam_search` of one recording", saved(folder, parent)
    for length in wanted / 10, 6 * wanted:
        times, peak = call_apart(_search, model, subject.source, length)
        note = f"a first call; peak memory {peak:,.0f} MB"
        more.append(timed(work, f"{length:g} min", Timing(*times), note=note))
    return rows + more


def _search(model: str, source: str, length: float) -> Timing:
    recognizer = sdcjax.load_model(model)
    test = sdcjax.load_examples(sdcjax.load_corpus(source).split("test")[:20], recognizer.front_end)
    frames = np.concatenate([recognizer.observe(example.features) for example in test])
    frames = np.resize(frames, (int(60 * length * recognizer.front_end.frame_rate), len(frames.T)))
    with native.backend("jax"):
        search = sdcjax.make_search(recognizer)
        return measure_once(partial(sdcjax.beam_search, search, recognizer.model, frames))[1]


def _both(
    work: str, job: Callable[[], object], rounds: int, target: str = ""
) -> tuple[list[Row], Timing]:
    """Rows for `job` on each back end and for their ratio, and its time in plain JAX."""
    times = take_turns({each: partial(_on, each, job) for each in ("native", "jax")}, rounds)
    rows = [timed(work, f"--backend={each}", timing) for each, timing in times.items()]
    pair, unit = (times["native"], times["jax"]), "× the time"
    ratio = speed_up(work, "JAX against native", *pair, target, for_each_core=True, unit=unit)
    return [*rows, ratio], times["jax"]


def _on(backend: str, job: Callable[[], object]) -> object:
    with native.backend(backend):
        return job()
