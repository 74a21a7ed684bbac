"""Time and peak memory with more data and with a long utterance, each in a process of its own."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np

import sdcjax
from sdcjax import Example, Recognizer
from sdcjax.cli.process import set_up
from sdcjax.corpus import minutes

from .processes import call_apart
from .rows import Row, figure, timed
from .subject import Subject, saved
from .timing import Timing, compiling_afresh, measure, measure_once

_GROWTH = 10


def more_data(subject: Subject, folder: Path, quick: bool) -> list[Row]:
    work, model = f"A training pass as {subject.name} is repeated", saved(folder, subject.cdhmm)
    rows, peaks = [], []
    for copies in (1, _GROWTH):
        (times, amount), peak = call_apart(_train, model, subject.source, copies, quick)
        note = f"{amount:.0f} min; peak memory {peak:,.0f} MB, compiling included"
        rows.append(timed(work, f"{copies}× the data", Timing(*times), note=note))
        peaks.append(peak)
    return [
        *rows,
        figure(work, "growth in time", rows[1]["value"] / rows[0]["value"], "×", note="about 10"),
        figure(work, "growth in peak memory", peaks[1] / peaks[0], "×", "≤ 1.2"),
    ]


def long_utterance(subject: Subject, folder: Path, quick: bool) -> list[Row]:
    work, rows = f"One utterance, joined from the test speech of {subject.name}", []
    model = saved(folder, subject.cdhmm)
    for job, length in ("train", 10), ("align", 6), ("align", 60), ("decode", 10):
        length //= 6 if quick else 1
        (times, more), peak = call_apart(_recognise, model, subject.source, length, job)
        more["note"] = f"a first call; peak memory {peak:,.0f} MB"
        rows.append(timed(work, f"{job}, {length} min", Timing(*times), **more))
    return rows


def _open(model: str, source: str, split: str) -> tuple[Recognizer, list[Example]]:
    set_up(quiet=True)
    recognizer = sdcjax.load_model(model)
    utterances = sdcjax.load_corpus(source).split(split)
    return recognizer, sdcjax.load_examples(utterances, recognizer.front_end)


def _train(model: str, source: str, copies: int, quick: bool) -> tuple[Timing, float]:
    recognizer, once = _open(model, source, "train")
    once = once[:: 20 if quick else 1]
    examples = [dataclasses.replace(e, id=f"{e.id}-{n}") for n in range(copies) for e in once]
    data, hmm = sdcjax.TrainingSet(recognizer, examples), recognizer.model
    # A program read from the cache would spare one of the two sizes the compiler's memory.
    with compiling_afresh():
        timing = measure(lambda: sdcjax.update(hmm, data.accumulate(hmm)), repeats=1)
    return timing, minutes(examples)


def _recognise(model: str, source: str, length: float, job: str) -> tuple[Timing, dict]:
    recognizer, examples = _open(model, source, "test")
    parts: list[Example] = []
    for example in itertools.cycle(examples):
        if minutes(parts) >= length:
            break
        parts.append(example)
    words = [word for part in parts for word in part.words]
    long = Example.from_array("long", "", words, np.concatenate([p.features for p in parts]))
    if job == "decode":
        found, timing = measure_once(lambda: sdcjax.decode(recognizer, [long.features]))
        return timing, {"wer": sdcjax.word_errors([words], found).wer}
    if job == "align":
        return measure_once(lambda: sdcjax.align(recognizer, long))[1], {}
    hmm = recognizer.model
    return measure_once(lambda: sdcjax.TrainingSet(recognizer, [long]).accumulate(hmm))[1], {}
