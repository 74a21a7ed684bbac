"""The main job: train a CDHMM, convert it, train directly on a minute, and compare.

  sdcjax run                          synthetic speech; needs no data and no network
  sdcjax run --corpus=an4 --out=out   any corpus with a train and a test split

Writes cdhmm.npz, converted.npz, direct.npz, results.png and results.json. --recipe=best
adds best.npz, the most accurate small model, and best_adapted.npz for `score --adapt_speakers`.
"""

import dataclasses
import json
import logging
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from absl import flags

from sdcjax import training, tying
from sdcjax.cli import common, recipe, summary
from sdcjax.corpus import Example, load_examples, minutes, take_minutes
from sdcjax.errors import InputError
from sdcjax.formats.model_file import save_model
from sdcjax.outputs import without_home, write_text
from sdcjax.recognition import Recognizer, evaluate
from sdcjax.recognition.size import acoustic_bytes
from sdcjax.training.cdhmm import CONTEXTS
from sdcjax.training.material import enough
from sdcjax.training.speaker_adaptive import evaluate_adapted
from sdcjax.training.transcripts import screened

logger = logging.getLogger(__name__)

_REAL_SPEECH = """
These figures are for synthetic speech. For real speech, fetch AN4 (42 minutes, free):
  git clone https://github.com/cmusphinx/an4
  sdcjax run --corpus=an4"""


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.corpus(default="synthetic")
    add.text("out", "sdcjax-run", "The folder for the models and results.")
    add.choice("context", "mono", CONTEXTS, "Monophones, or triphones tied by a tree.")
    add.integer("mixtures", 16, "Gaussians in a state of the CDHMM.")
    add.integer("streams", 20, "Streams of the SDCHMMs.")
    add.integer("prototypes", 64, "Prototypes in each stream.")
    add.number(
        "minutes", None, "Speech for direct training. Default: 1, or a 20th if that is less."
    )
    add.integer("seed", 0, "Chooses that speech and the directions of splits.", least=0)
    recipe.define(add)
    add.language()


def run(values: flags.FlagValues) -> None:
    began = time.perf_counter()
    recipe.check(values)
    models = ["cdhmm", "converted", "direct", *["best", "best_adapted"] * (values.recipe == "best")]
    names = *(f"{name}.npz" for name in models), "results.json", "results.png"
    out, corpus = common.writable_folder(values.out, names), common.open_corpus(values)
    if not {"train", "test"} <= set(corpus.splits):
        raise InputError(
            f"{values.corpus}: needs a train and a test split (in a manifest, a `split` column)"
        )
    dimension, lexicon = corpus.front_end.dimension, corpus.lexicon
    streams = values.streams if values["streams"].present else min(values.streams, dimension)
    most = 3 * (len(lexicon.phones) + 2) * values.mixtures if values.context == "mono" else None
    tying.check_sizes(streams, values.prototypes, dimension=dimension, gaussians=most)
    material = training.training_material(corpus)
    context, ngram = recipe.context(values, material), corpus.language_model_from(material.train)
    test = load_examples(corpus.split("test"), corpus.front_end)
    amount = values.minutes or min(1.0, minutes(material.everything) / 20)
    take_minutes(material.train, amount)  # Refuses too much before any training.
    systems: dict[str, dict[str, Any]] = {}

    def record(name: str, recognizer: Recognizer, speech: Sequence[Example]) -> None:
        if name in models:
            save_model(out / f"{name}.npz", recognizer.having_learnt(speech))
        result = (evaluate_adapted if name == "best_adapted" else evaluate)(recognizer, test)
        systems[name] = {
            **{key: getattr(result, key) for key in ("wer", "errors", "words")},
            "wer_interval": summary.wer_interval(result, test),
            "train_minutes": round(minutes(speech), 3),
            "acoustic_bytes": acoustic_bytes(recognizer),
            "gaussians": tying.model_size(recognizer.model).gaussians,
        }

    logger.info("Training a CDHMM on %.1f minutes", minutes(material.everything))
    cdhmm = training.train_cdhmm(
        training.untrained(material.everything, corpus.front_end, lexicon, ngram),
        material.train,
        material.held_out,
        training.TrainingOptions(context, values.mixtures, seed=values.seed),
        absorb_held_out=material.borrowed,
    )
    material = screened(cdhmm, material, quietly=True)
    little = take_minutes(material.train, min(amount, minutes(material.train)), values.seed)
    speech = training.TrainingSet(cdhmm, material.train + material.held_out)
    data = speech.subset(material.everything)
    small, held_out = speech.subset(little), speech.subset(enough(material.held_out))
    labels = small.align(cdhmm.model)
    record("cdhmm", cdhmm, data.examples)

    logger.info("Converting it to %d streams × %d prototypes", streams, values.prototypes)
    logger.info("Training an SDCHMM and a CDHMM on %.1f minutes", minutes(little))
    # Tying mostly waits for the compiler, which leaves a core for the rival.
    with ThreadPoolExecutor(1) as pool:
        rival = pool.submit(
            training.best_cdhmm, small, labels, held_out.examples, values.mixtures, values.seed
        )
        partition = tying.correlated_streams(data.correlation(), streams)
        stats = data.accumulate(cdhmm.model)
        tied, _ = tying.mldc(cdhmm.model, stats, partition, values.prototypes)
        record("converted", dataclasses.replace(cdhmm, model=tied), data.examples)
        direct = training.train_direct(tied, small, labels, held_out)
        record("direct", dataclasses.replace(cdhmm, model=direct), small.examples)
    systems["direct"]["link_bytes"] = summary.link_bytes(direct)
    record("cdhmm_same_data", rival.result(), small.examples)

    if values.recipe == "best":
        best = recipe.best(values, cdhmm, material)
        record("best", best.one_pass, data.examples)
        record("best_adapted", best.adaptive, data.examples)

    results = {
        "corpus": corpus.name,
        "synthetic": corpus.synthetic,
        "systems": systems,
        "flags": {name: without_home(values[name].value) for name in values} | {"context": context},
        "seconds": round(time.perf_counter() - began, 1),
    }
    write_text(out / "results.json", json.dumps(results, indent=2) + "\n")
    title = f"{'Synthetic speech' if corpus.synthetic else corpus.name}, test split"
    summary.draw(out / "results.png", title, systems)
    print(title, summary.table(systems), summary.notes(systems, test), sep="\n")
    print(f"Models, results.json and results.png are in {out}")
    if corpus.synthetic:
        print(_REAL_SPEECH)
