"""Decoding from features: the SDCHMM against its CDHMM, and both against PocketSphinx.

PocketSphinx is given the same CDHMM, features, lexicon and language model, and its own defaults.
"""

import collections
import functools
import json
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import sdcjax
from sdcjax import Example, Recognizer
from sdcjax.corpus import minutes
from sdcjax.formats.sphinx import write_sphinx
from sdcjax.language.search_network import build_network
from sdcjax.recognition.blocks import BLOCK_FRAMES, score_blocks

from .processes import SDCJAX, run_process
from .rows import Row, figure, installed, skipped, speed_up, timed
from .subject import Subject, saved
from .timing import Timing, measure_once, take_turns

_PEER = "PocketSphinx"
_ENOUGH_WORDS = 2500
"""Fewer cannot rank two systems' errors, so no target applies."""
_PARTS = 5
"""PocketSphinx is too slow to repeat a large task, so each round takes another part of it."""


def small_task(subject: Subject, folder: Path, quick: bool) -> list[Row]:
    examples = subject.parent.task.test[:: 10 if quick else 1]
    work = f"Decoding {subject.name}, {minutes(examples):.1f} min, {subject.size}"
    rivals, rounds = _Rivals(subject, folder), 1 if quick else 3
    paths = [folder / f"{index}.npy" for index in range(len(examples))]
    for path, example in zip(paths, examples, strict=True):
        np.save(path, example.features)
    command = [*SDCJAX, "decode", f"--model={saved(folder, subject.sdchmm)}", *paths]
    output, _ = run_process(command)  # Fills the cache of compiled programs.
    wer = _wer(examples, [line.partition("\t")[2].split() for line in output.splitlines()])

    turns = [(*rivals.turn(examples), run_process(command)[1]) for _ in range(rounds)]
    *_, ours = timings = [_median(column) for column in zip(*turns, strict=True)]
    rows = rivals.rows(work, timings, total=False)
    rows.append(timed(work, "SDCHMM, whole process", ours, wer=wer, note="compiled before"))
    if rivals.has_peer:
        theirs = _median(rivals.peer_processes)
        rows.append(timed(work, f"{_PEER}, whole process", theirs))
        rows.append(speed_up(work, f"Against {_PEER}, as whole processes", ours, theirs, "≥ 4"))
    return rows


def large_task(subject: Subject, folder: Path, wanted_minutes: float) -> list[Row]:
    test = subject.parent.task.test
    examples = sdcjax.take_minutes(test, min(wanted_minutes, minutes(test)))
    rivals, enough = _Rivals(subject, folder), _count_words(examples) >= _ENOUGH_WORDS
    parts = filter(None, (examples[start::_PARTS] for start in range(_PARTS)))
    timings = [_median(column) for column in zip(*map(rivals.turn, parts), strict=True)]
    work = _describe(subject, examples)
    rows = rivals.rows(work, timings, total=True, target="≥ 12" * enough)
    rows += _profile(work, rivals.ours, examples, timings)
    return rows + (_whole_test_set(subject, folder) if enough else [])


class _Rivals:
    """The systems, which take turns, and all that they have recognised."""

    def __init__(self, subject: Subject, folder: Path) -> None:
        self.ours = {"CDHMM": subject.cdhmm, "SDCHMM": subject.sdchmm}
        self.folder, self.has_peer = folder, installed("pocketsphinx")
        self.heard: dict[str, dict[Example, Sequence[str]]] = collections.defaultdict(dict)
        self.peer_processes: list[Timing] = []
        first = subject.parent.task.test[0].features
        for recognizer in self.ours.values():  # Builds the network, and compiles for both blocks.
            sdcjax.decode(recognizer, [np.resize(first, (5 * BLOCK_FRAMES, first.shape[1]))])
        if self.has_peer:
            write_sphinx(folder / "sphinx", subject.cdhmm, ready_made=True)

    def turn(self, examples: Sequence[Example]) -> list[Timing]:
        features = [example.features for example in examples]

        def decode(name: str) -> None:
            found = sdcjax.decode(self.ours[name], features)
            self.heard[name].update(zip(examples, found, strict=True))

        calls = {name: functools.partial(decode, name) for name in self.ours}
        timings = list(take_turns(calls, rounds=1, warm_up=False).values())
        return [*timings, self._pocketsphinx(examples)] if self.has_peer else timings

    def rows(self, work: str, timings: list[Timing], total: bool, target: str = "") -> list[Row]:
        """With `total`, the rounds were parts of the speech, and their times add up."""
        times = dict(zip(self.heard, timings, strict=False))
        wers = {name: _wer(heard, list(heard.values())) for name, heard in self.heard.items()}
        rows = [timed(work, n, _total(t) if total else t, wer=wers[n]) for n, t in times.items()]
        rows.append(_time_ratio(work, times))
        if not self.has_peer:
            return [*rows, skipped(work, _PEER)]
        for name, goal in (("CDHMM", target), ("SDCHMM", "")):
            rows.append(speed_up(work, f"{name} against {_PEER}", times[name], times[_PEER], goal))
        gap = wers["CDHMM"] - wers[_PEER]
        return [*rows, figure(work, "The CDHMM's WER less theirs", gap, "points", target and "≤ 0")]

    def _pocketsphinx(self, examples: Sequence[Example]) -> Timing:
        """Its decoding alone, without loading the model."""
        paths = [self.folder / f"{index}.raw" for index in range(len(examples))]
        for path, example in zip(paths, examples, strict=True):
            path.write_bytes(self.ours["CDHMM"].observe(example.features).tobytes())
        script = Path(__file__).with_name("pocketsphinx_process.py")
        output, whole = run_process([sys.executable, "-P", script, self.folder / "sphinx", *paths])
        hypotheses, seconds, cpu_seconds = json.loads(output)
        self.heard[_PEER].update(zip(examples, hypotheses, strict=True))
        self.peer_processes.append(whole)
        return Timing(seconds, cpu_seconds)


def _whole_test_set(subject: Subject, folder: Path) -> list[Row]:
    wers = {}

    def score(name: str, recognizer: Recognizer) -> Timing:
        flags = f"--model={saved(folder, recognizer)}", f"--corpus={subject.source}", "--json"
        output, timing = run_process([*SDCJAX, "score", *flags])
        wers[name] = json.loads(output)["wer"]
        return timing

    models = {"CDHMM": subject.cdhmm, "SDCHMM": subject.sdchmm}
    calls = {name: functools.partial(score, name, model) for name, model in models.items()}
    times = take_turns(calls, rounds=3, warm_up=False)
    work = f"{_describe(subject, subject.parent.task.test)}, as whole processes"
    rows = [timed(work, name, timing, wer=wers[name]) for name, timing in times.items()]
    return [*rows, _time_ratio(work, times, "≤ 0.45")]


def _profile(
    work: str, ours: dict[str, Recognizer], examples: Sequence[Example], timings: list[Timing]
) -> list[Row]:
    """How much of each decoding is scoring, and what the network costs before the first."""
    rows = []
    for (name, recognizer), timing in zip(ours.items(), timings, strict=False):
        frames = np.concatenate([recognizer.observe(example.features) for example in examples])
        blocks = score_blocks(recognizer.model.emissions, frames)
        _, scoring = measure_once(functools.partial(collections.deque, blocks, 0))
        share = 100 * scoring.cpu_seconds / _total(timing).cpu_seconds
        rows.append(figure(work, f"Scoring alone, of the {name}'s CPU time", share, "%"))
    language = recognizer.lexicon, recognizer.language_model, recognizer.tree
    _, building = measure_once(lambda: build_network(*language))
    return [*rows, timed(work, "Building the network, once in a process", building)]


def _time_ratio(work: str, times: dict[str, Timing], target: str = "") -> Row:
    pair = times["CDHMM"], times["SDCHMM"]
    return speed_up(work, "SDCHMM against CDHMM", *pair, target, unit="of the time")


def _median(timings: Sequence[Timing]) -> Timing:
    turns = tuple((each.seconds, each.cpu_seconds) for each in timings)
    seconds, cpu_seconds = np.median(turns, axis=0).tolist()
    return Timing(seconds, cpu_seconds, turns=turns)


def _total(timing: Timing) -> Timing:
    seconds, cpu_seconds = map(math.fsum, zip(*timing.turns, strict=True))
    return Timing(seconds, cpu_seconds)


def _describe(subject: Subject, examples: Sequence[Example]) -> str:
    speech = f"{minutes(examples):.1f} min ({_count_words(examples):,} words)"
    vocabulary = len(subject.cdhmm.language_model.words) - 2
    return f"Decoding {subject.name}, {speech}, {subject.size}, vocabulary {vocabulary:,}"


def _count_words(examples: Sequence[Example]) -> int:
    return sum(len(example.words) for example in examples)


def _wer(examples: Iterable[Example], hypotheses: Sequence[Sequence[str]]) -> float:
    return sdcjax.word_errors([example.words for example in examples], hypotheses).wer
