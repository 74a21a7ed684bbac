"""Training on a corpus, beside SphinxTrain: one Baum-Welch pass, and the whole job."""

import json
import math
from collections.abc import Callable
from pathlib import Path

import sdcjax
from sdcjax.corpus import minutes

from . import sphinxtrain, stages
from .rows import Row, figure, skipped, speed_up, timed
from .subject import Subject
from .timing import Timing, take_turns

_MINUTES = 80
"""A pass takes at most about this much speech, so that `bw` can have several turns."""


def baum_welch(subject: Subject, folder: Path, quick: bool) -> list[Row]:
    recognizer = subject.cdhmm
    # `bw` has no model for an unknown word.
    examples = subject.parent.task.material.everything[:: 10 if quick else 1]
    examples = [e for e in examples if all(word in recognizer.lexicon for word in e.words)]
    examples = examples[:: math.ceil(minutes(examples) / _MINUTES)]
    data, model = sdcjax.TrainingSet(recognizer, examples), recognizer.model
    work = f"One Baum-Welch pass, {subject.name}, {minutes(examples):.0f} min, {subject.size}"
    calls: dict[str, Callable[[], object]] = {}
    calls["sdcjax"] = lambda: sdcjax.update(model, data.accumulate(model))
    frames = {"sdcjax": sum(example.num_frames for example in data.examples)}
    if sphinxtrain.find("bw"):
        run_bw = sphinxtrain.baum_welch(folder, recognizer, data.examples)

        def bw() -> Timing:
            timing, frames["SphinxTrain bw"] = run_bw()
            return timing

        calls["SphinxTrain bw"] = bw
    calls["sdcjax"]()
    times = take_turns(calls, 1 if quick else 3, warm_up=False)
    rows = [timed(work, name, times[name], note=f"{frames[name]:,} frames") for name in times]

    some = data.subset(data.examples[:: math.ceil(minutes(examples) / 5)])
    pruned, exact = some.accumulate(model), some.accumulate(model, beam=None)
    error = float(abs(pruned.occupancy - exact.occupancy).sum() / exact.frames)
    note = f"of the total, on {minutes(some.examples):.0f} min"
    rows.append(figure(work, "occupancy moved by pruning", error, "", "≤ 0.001", note=note))
    if len(times) == 1:
        return [*rows, skipped(work, "SphinxTrain")]
    ours, theirs = times.values()
    return [
        *rows,
        speed_up(work, "sdcjax against bw", ours, theirs),
        speed_up(work, "the same, for each core", ours, theirs, "≥ 4", for_each_core=True),
    ]


def large_commands(subject: Subject, folder: Path) -> list[Row]:
    """Training and converting, and the scoring that completes a cell of a sweep."""
    corpus, cdhmm, sdchmm = f"--corpus={subject.source}", folder / "a.npz", folder / "b.npz"
    commands = {
        "train --context=triphone": [corpus, f"--out={cdhmm}"],
        "convert": [corpus, f"--model={cdhmm}", f"--out={sdchmm}"],
        "score": [corpus, f"--model={sdchmm}"],
    }
    return [
        stages.command(f"`sdcjax {name}`, {subject.name}, features cached", name.split() + flags)
        for name, flags in commands.items()
    ]


def whole_run(subject: Subject, folder: Path, quick: bool, recipe: bool) -> list[Row]:
    work = f"`sdcjax run`, {subject.name}, from an empty cache"
    arguments = ["run", f"--corpus={subject.source}", f"--out={folder / 'out'}"]
    arguments += ["--mixtures=2", "--prototypes=16"] * quick
    row = stages.command(work, arguments, cache=folder / "cache")
    wer = json.loads((folder / "out" / "results.json").read_text())["systems"]["cdhmm"]["wer"]
    rows, ours = [row | {"wer": wer}], Timing(row["value"], row["cpu_seconds"])
    plain = stages.command(work, [*arguments, "--backend=jax"], cache=folder / "plain")
    ratio = figure(work, "JAX against native", plain["value"] / row["value"], "× the time", "≤ 2.5")
    rows += [plain | {"system": "--backend=jax"}, ratio]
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
