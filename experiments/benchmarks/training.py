"""Training on a corpus, beside SphinxTrain: one Baum-Welch pass, and the whole job."""

import json
import os
from pathlib import Path

import sdcjax
from sdcjax.corpus import minutes

from . import sphinxtrain
from .processes import SDCJAX, run_process
from .rows import Row, figure, skipped, speed_up, timed
from .subject import Subject
from .timing import measure


def baum_welch(subject: Subject, folder: Path, quick: bool) -> list[Row]:
    recognizer = subject.cdhmm
    # `bw` has no model for an unknown word.
    examples = subject.parent.task.material.everything[:: 10 if quick else 1]
    examples = [e for e in examples if all(word in recognizer.lexicon for word in e.words)]
    data, model = sdcjax.TrainingSet(recognizer, examples), recognizer.model
    work = f"One Baum-Welch pass, {subject.name}, {minutes(examples):.0f} min, {subject.size}"
    ours = measure(lambda: sdcjax.update(model, data.accumulate(model)), repeats=3)
    frames = sum(example.num_frames for example in data.examples)
    note = f"{frames:,} frames; unpruned, with optional silences and every pronunciation"
    rows = [timed(work, "sdcjax", ours, note=note)]
    if not sphinxtrain.find("bw"):
        return [*rows, skipped(work, "SphinxTrain")]
    theirs, frames = sphinxtrain.baum_welch(folder, recognizer, data.examples)
    note = f"{frames:,} frames; the same model and features, its recipe's beams, one process"
    per_core = theirs.cpu_seconds / ours.cpu_seconds
    return [
        *rows,
        timed(work, "SphinxTrain bw", theirs, note=note),
        figure(work, "sdcjax against bw", theirs.seconds / ours.seconds, "× as fast", "≥ 8"),
        figure(work, "the same, for each core", per_core, "× as fast", "≥ 4"),
    ]


def whole_run(subject: Subject, folder: Path, quick: bool, recipe: bool) -> list[Row]:
    work = f"`sdcjax run`, {subject.name}, from an empty cache"
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [*SDCJAX, "run", f"--corpus={subject.source}", f"--out={folder / 'out'}"]
    command += ["--mixtures=2", "--prototypes=16"] * quick
    _, ours = run_process(command, environment | {"SDCJAX_CACHE": str(folder / "cache")})
    wer = json.loads((folder / "out" / "results.json").read_text())["systems"]["cdhmm"]["wer"]
    note = "features, C++ and XLA compiling, four models and their decoding; the CDHMM's WER"
    rows = [timed(work, "sdcjax", ours, "≤ 40", wer=wer, note=note)]
    if not sphinxtrain.find("bw"):
        return [*rows, skipped(work, "SphinxTrain")]
    if not recipe:
        return [*rows, skipped(work, "SphinxTrain's recipe", "--recipe runs it")]
    theirs = sphinxtrain.recipe(folder, sdcjax.load_model(folder / "out/cdhmm.npz"), subject.corpus)
    note = "its default triphones; training only, without features or decoding"
    return [
        *rows,
        timed(work, "SphinxTrain's recipe", theirs, note=note),
        speed_up(work, "sdcjax against the recipe", ours, theirs),
    ]
