"""Decoding from features: the SDCHMM against its CDHMM, and both against PocketSphinx.

PocketSphinx is given the same CDHMM, features, lexicon and language model.
"""

import dataclasses
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sdcjax
from sdcjax import Example, Recognizer
from sdcjax.corpus import minutes
from sdcjax.formats.sphinx import write_sphinx
from sdcjax.recognition.decoder import score_blocks, search_network

from .processes import SDCJAX, run_process
from .rows import Row, figure, installed, skipped, speed_up, timed
from .subject import Subject, saved
from .timing import Timing, measure

_SCORING_DOMINATES = 2 / 3
"""From this share of the CDHMM's CPU time on, the SDCHMM's target applies."""


class _Result(NamedTuple):
    timing: Timing
    wer: float


def small_task(subject: Subject, folder: Path, quick: bool) -> list[Row]:
    examples = subject.parent.task.test[:: 10 if quick else 1]
    work = f"Decoding {subject.name}, {minutes(examples):.1f} min, {subject.size}"
    ours, rows = _both_kinds(work, subject.cdhmm, subject.sdchmm, examples, repeats=3)

    paths = [folder / f"{index}.npy" for index in range(len(examples))]
    for path, example in zip(paths, examples, strict=True):
        np.save(path, example.features)
    command = [*SDCJAX, "decode", f"--model={saved(folder, subject.sdchmm)}", *paths]
    run_process(command)  # Fills the cache of compiled programs.
    output, process = run_process(command)
    wer = _wer(examples, [line.partition("\t")[2].split() for line in output.splitlines()])
    rows.append(timed(work, "SDCHMM, whole process", process, wer=wer, note="compiled before"))
    if not installed("pocketsphinx"):
        return [*rows, skipped(work, "PocketSphinx")]
    theirs, whole = _pocketsphinx(folder, subject.cdhmm, examples, {})
    return [
        *rows,
        timed(work, "PocketSphinx", theirs.timing, wer=theirs.wer, note=_described({})),
        timed(work, "PocketSphinx, whole process", whole, wer=theirs.wer),
        speed_up(work, "CDHMM against PocketSphinx", ours["CDHMM"].timing, theirs.timing, "≥ 20"),
        speed_up(work, "SDCHMM against PocketSphinx", ours["SDCHMM"].timing, theirs.timing, "≥ 20"),
        speed_up(work, "the same, as whole processes", process, whole, "≥ 2"),
    ]


def large_task(subject: Subject, folder: Path, wanted_minutes: float) -> list[Row]:
    test, cdhmm, sdchmm = subject.parent.task.test, subject.cdhmm, subject.sdchmm
    examples = sdcjax.take_minutes(test, min(wanted_minutes, minutes(test)))
    words = [word for example in examples for word in example.words]
    speech = f"Decoding {subject.name}, {minutes(examples):.1f} min ({len(words)} words)"
    work = f"{speech}, {subject.size}, vocabulary {len(cdhmm.language_model.words) - 2:,}"
    ours, rows = _both_kinds(work, cdhmm, sdchmm, examples, repeats=1)
    if installed("pocketsphinx"):
        # Our weight was tuned on held-out speech, so each of its passes gets that too.
        settings = dict.fromkeys(("lw", "fwdflatlw", "bestpathlw"), cdhmm.language_weight)
        for name, given in (("defaults", {}), ("our weight", settings)):
            peer = f"PocketSphinx, {name}"
            theirs, _ = _pocketsphinx(folder, cdhmm, examples, given)
            rows.append(timed(work, peer, theirs.timing, wer=theirs.wer, note=_described(given)))
            for kind, (timing, wer) in ours.items():
                rows.append(speed_up(work, f"{kind} against {peer}", timing, theirs.timing, "> 1"))
                rows.append(figure(work, "its WER less theirs", wer - theirs.wer, "points", "≤ 0"))
    else:
        rows.append(skipped(work, "PocketSphinx"))

    # With only the words that were said, the search is small beside the scoring.
    ngram = sdcjax.estimate_bigram([], words)
    cdhmm, sdchmm = (dataclasses.replace(r, language_model=ngram) for r in (cdhmm, sdchmm))
    work = f"{speech}, {subject.size}, a loop of its {len(set(words))} distinct words"
    return rows + _both_kinds(work, cdhmm, sdchmm, examples, repeats=1)[1]


def _both_kinds(
    work: str, cdhmm: Recognizer, sdchmm: Recognizer, examples: Sequence[Example], repeats: int
) -> tuple[dict[str, _Result], list[Row]]:
    features = [example.features for example in examples]
    search_network(cdhmm)  # Built once for both, and not to be taken for compiling.

    def result(recognizer: Recognizer) -> _Result:
        found = []
        timing = measure(lambda: found.append(sdcjax.decode(recognizer, features)), repeats)
        return _Result(timing, _wer(examples, found[0]))

    dense, tied = result(cdhmm), result(sdchmm)
    frames = np.concatenate([cdhmm.observe(utterance) for utterance in features])
    scoring = measure(lambda: sum(1 for _ in score_blocks(cdhmm.model.emissions, frames)), 1)
    share = min(scoring.cpu_seconds / dense.timing.cpu_seconds, 1)
    wall, cpu, _ = (
        a / b if b else 0 for a, b in zip(tied.timing[:3], dense.timing[:3], strict=True)
    )
    note = f"{cpu:.2f} in CPU time; scoring is about {share:.0%} of the CDHMM's"
    target = "≤ 0.4" if share >= _SCORING_DOMINATES else ""
    results = {"CDHMM": dense, "SDCHMM": tied}
    rows = [timed(work, kind, timing, wer=wer) for kind, (timing, wer) in results.items()]
    rows.append(figure(work, "SDCHMM against CDHMM", wall, "of the time", target, note=note))
    return results, rows


def _pocketsphinx(
    folder: Path, recognizer: Recognizer, examples: Sequence[Example], settings: dict
) -> tuple[_Result, Timing]:
    """Its decoding alone, and its whole process."""
    model, paths = folder / "sphinx", [folder / f"{index}.raw" for index in range(len(examples))]
    if not model.exists():
        write_sphinx(model, recognizer, ready_made=True)
        for path, example in zip(paths, examples, strict=True):
            path.write_bytes(recognizer.observe(example.features).tobytes())
    script = Path(__file__).with_name("pocketsphinx_process.py")
    output, whole = run_process([sys.executable, "-P", script, model, json.dumps(settings), *paths])
    hypotheses, seconds, cpu_seconds = json.loads(output)
    return _Result(Timing(seconds, cpu_seconds, 0), _wer(examples, hypotheses)), whole


def _described(settings: dict) -> str:
    return " ".join(["the same CDHMM, one process", *(f"-{k} {v:g}" for k, v in settings.items())])


def _wer(examples: Sequence[Example], hypotheses: Sequence[Sequence[str]]) -> float:
    return sdcjax.word_errors([example.words for example in examples], hypotheses).wer
