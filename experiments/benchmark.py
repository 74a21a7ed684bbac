"""Measures sdcjax beside its peers, and prints each figure against its target.

  python -m experiments.benchmark                      what needs no data
  python -m experiments.benchmark --corpus=an4 --librispeech=librispeech      everything
  python -m experiments.benchmark --only=scoring,mldc --json

A peer that is not installed is skipped by name. Models come from the studies' store, and are
trained first if it lacks them; --prepare does only that. Measure on a quiet machine.
"""

import contextlib
import datetime
import importlib.metadata
import json
import logging
import os
import platform
import re
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
from absl import flags

from sdcjax import InputError, TrainingOptions, load_corpus
from sdcjax.cli import process
from sdcjax.cli.common import writable_folder
from sdcjax.native import usable_cores
from sdcjax.outputs import without_home, write_text

from . import common
from .benchmarks import (
    accelerator,
    adaptation,
    backends,
    classes,
    clustering,
    decoding,
    kaldi,
    plain_em,
    scale,
    scoring,
    training,
)
from .benchmarks.rows import Row, markdown, skipped
from .benchmarks.subject import Subject
from .benchmarks.timing import compiling_afresh

logger = logging.getLogger("sdcjax.experiments")

_WITHOUT_CORPUS = "accelerator", "backends", "scoring", "plain_em", "classes", "mldc", "adaptation"
_ON_CORPUS = "baum_welch", "decoding", "more_data", "long_utterance", "run"
_LARGE = "librispeech_baum_welch", "librispeech", "librispeech_jax", "librispeech_commands"
SECTIONS = (*_WITHOUT_CORPUS, *_ON_CORPUS, *_LARGE, "kaldi")
_BY_DEFAULT = (*_WITHOUT_CORPUS, "baum_welch", "decoding")
_PACKAGES = "sdcjax", "jax", "pocketsphinx", "hmmlearn", "dynamax", "kaldi-hmm-gmm"


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the benchmark with the arguments `argv`, and returns an exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    return process.guard("experiments.benchmark", lambda: _run(arguments))


def _define() -> flags.FlagValues:
    add = common.Flags(flags.FlagValues())
    add.text("kaldi_model", None, "A Kaldi GMM folder for --librispeech, with its graph/.")
    add.grid("only", None, "The sections to run.", SECTIONS)
    add.corpus(default="synthetic")
    add.text("model", None, "A model file for --corpus, in place of the store's.")
    add.text("librispeech", None, "The corpus of the large task, which is skipped without it.")
    add.text("librispeech_model", None, "A model file for it, in place of the store's.")
    add.text("fsdd", None, "The Free Spoken Digit Dataset, for the section on classes.")
    add.number("minutes", None, "How much of its test speech to decode. 16, or 0.5 if quick.")
    add.switch("recipe", "Also time SphinxTrain's whole recipe, which takes minutes.")
    add.switch("quick", "Small sizes, to see that it runs. No target is judged.")
    add.switch("prepare", "Only put the models in the store.")
    add.switch("json", "Print JSON in place of the table.")
    add.text("out", None, "A folder for benchmark.json and benchmark.md, kept after each section.")
    return add.values


def _run(arguments: list[str]) -> None:
    values = _define()
    if {"--help", "-h"} & set(arguments):
        return print(
            f"{__doc__}\nFlags:{values.get_help(include_special_flags=False).partition(':')[2]}"
        )
    try:
        if rest := values(["", *arguments])[1:]:
            raise InputError(f"it takes only flags, not {rest[0]!r} (see --help)")
    except flags.Error as error:
        raise InputError(f"{error} (see --help)") from None
    out = writable_folder(values.out, ["benchmark.json", "benchmark.md"]) if values.out else None
    process.set_up()
    # Its notice about ready-made features is for someone who keeps the exported model.
    logging.getLogger("sdcjax.formats.sphinx").setLevel(logging.ERROR)
    given = values["corpus"].present or values.librispeech
    names = list(dict.fromkeys(values.only or (SECTIONS if given else _BY_DEFAULT)))
    sections = _sections(values, names)
    if values.prepare:
        return

    report: dict[str, Any] = {
        "command": shlex.join(["python", "-m", "experiments.benchmark", *without_home(arguments)]),
        "machine": _machine(),
        "section_seconds": {},
        "rows": [],
    }
    failed = []
    for name in names:
        began = time.perf_counter()
        try:
            with tempfile.TemporaryDirectory() as folder, compiling_afresh():
                rows = sections[name](Path(folder))
        except Exception as error:  # One broken peer must not cost the other sections' figures.
            logger.warning("%s failed: %r", name, error)
            rows = [skipped(name, "") | {"note": without_home(f"failed: {error}")}]
            failed.append(name)
        report["section_seconds"][name] = round(time.perf_counter() - began, 1)
        unfair = ("target", "met") if values.quick else ()
        for row in rows:
            report["rows"].append({"section": name} | {k: row[k] for k in row if k not in unfair})
        logger.info("Measured %s in %.0f s", name, report["section_seconds"][name])
        if out:
            write_text(out / "benchmark.json", _json(report))
            write_text(out / "benchmark.md", _page(report))
    print((_json if values.json else _page)(report), end="")
    if failed:
        raise InputError(f"these sections failed: {', '.join(failed)}")


def _sections(values: flags.FlagValues, names: list[str]) -> dict[str, Callable[[Path], list[Row]]]:
    """Each section as a function of a scratch folder. The models for `names` are fetched now."""
    quick, mixtures = values.quick, 4 if values.quick else 16
    if set(names) & set(_ON_CORPUS):
        small = Subject(values.corpus, TrainingOptions(mixtures=mixtures), values.model)
        if set(names) & set(_ON_CORPUS) - {"run"}:
            small.prepare()
    if "adaptation" in names:
        common.trained_parent(load_corpus("synthetic"), TrainingOptions(mixtures=mixtures))
    large = None
    if values.librispeech and set(names) & set(_LARGE):
        large = Subject(values.librispeech, TrainingOptions("triphone"), values.librispeech_model)
        large.prepare()

    test_minutes = values.minutes or (0.5 if quick else 16)

    def on_large(section: Callable[[Subject, Path], list[Row]]) -> Callable[[Path], list[Row]]:
        if large is None:
            return lambda _: [skipped("LibriSpeech", "", "--librispeech names the corpus")]
        return partial(section, large)

    return {
        "accelerator": lambda _: accelerator.run(quick),
        "classes": lambda _: classes.run(values.fsdd, quick),
        "scoring": lambda _: scoring.run(quick),
        "plain_em": lambda _: plain_em.run(quick),
        "backends": lambda _: backends.run(quick),
        "kaldi": partial(kaldi.run, values.kaldi_model, values.librispeech, test_minutes),
        "mldc": lambda _: clustering.run(quick),
        "adaptation": lambda _: adaptation.run(quick),
        "baum_welch": lambda folder: training.baum_welch(small, folder, quick),
        "decoding": lambda folder: decoding.small_task(small, folder, quick),
        "more_data": lambda folder: scale.more_data(small, folder, quick),
        "long_utterance": lambda folder: scale.long_utterance(small, folder, quick),
        "run": lambda folder: training.whole_run(small, folder, quick, values.recipe),
        "librispeech_baum_welch": on_large(partial(training.baum_welch, quick=quick)),
        "librispeech": on_large(partial(decoding.large_task, wanted_minutes=test_minutes)),
        "librispeech_jax": on_large(
            lambda subject, folder: backends.on_speech(
                subject, values.kaldi_model, test_minutes, folder
            )
        ),
        "librispeech_commands": on_large(training.large_commands),
    }


def _machine() -> dict[str, Any]:
    about = path.read_text() if (path := Path("/proc/cpuinfo")).exists() else ""
    versions = {"Python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return {
        "processor": [*re.findall(r"model name\s*: (.*)", about), platform.machine()][0],
        "vectors": [name for name in ("avx2", "avx512f", "asimd") if name in about],
        "cores": usable_cores(),
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9),
        "system": platform.system(),
        "device": jax.default_backend(),
        "load_at_start": round(os.getloadavg()[0], 1),
        "date": datetime.date.today().isoformat(),
        "versions": versions,
    }


def _json(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=2, default=float) + "\n"


def _page(report: dict[str, Any]) -> str:
    machine = report["machine"]
    versions = ", ".join(" ".join(pair) for pair in machine["versions"].items())
    hardware = (
        "{cores} cores of {processor} ({0}), {memory_gb} GB, {system}, JAX on {device}; "
        "load {load_at_start} at the start; {date}. {1}."
    ).format(", ".join(machine["vectors"]), versions, **machine)
    legend = (
        "Times are median wall times in the steady state, and rivals take turns. "
        "CPU time sums all threads. "
        "Compile time is what a first call takes longer, with no compilation cache."
    )
    return f"    {report['command']}\n\n{hardware}\n\n{legend}\n\n{markdown(report['rows'])}\n"


if __name__ == "__main__":
    sys.exit(main())
