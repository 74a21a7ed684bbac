"""Convert a CDHMM to an SDCHMM by tying its Gaussians stream by stream.

  sdcjax convert --model=cdhmm.npz --corpus=an4 --out=converted.npz --streams=20 --prototypes=64
  sdcjax convert --model=cdhmm.npz --corpus=an4 --out=small.npz --budget=64000

--retrain then trains the prototypes, weights and links by MMI, which wins back what tying lost.

--budget trains the best packed SDCHMM that it can find within so many acoustic bytes, with new
features and states, MMI and learnt links. That takes minutes; if killed, the same command goes on
from the folder OUT.progress.

Otherwise the corpus gives each Gaussian's occupancy and the features' correlations. Without
--corpus the mixture weights stand in for the first, and the spread of the means for the second.

--stream_definition=module:function takes a function(correlation, num_streams) of your own, and
--clustering=module:function a function(cdhmm, stats, streams, num_prototypes). The module is sought
in the working folder first.
"""

import dataclasses
import functools
import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

from sdcjax import plugins, tying
from sdcjax.cli import common
from sdcjax.cli.recipe import save_within
from sdcjax.compact.plans import FEATURES, Recipe, check_budget, least_budget
from sdcjax.compact.retraining import retrain
from sdcjax.emissions.model import expand
from sdcjax.errors import InputError
from sdcjax.formats.model_file import save_model
from sdcjax.recognition import Recognizer
from sdcjax.recognition.size import acoustic_bytes, pack
from sdcjax.training import TrainingSet, training_material
from sdcjax.training.task import for_task
from sdcjax.training.transcripts import screened
from sdcjax.tying.correlation import streams_for

logger = logging.getLogger(__name__)

_OWN = "or module:function"
_BUDGET_ONLY = "features", "effort", "refit"
_CHOSEN_BY_BUDGET = "stream_definition", "prototypes", "clustering", "split", "retrain"


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.corpus(required=False)
    add.text("out", None, "The model file to write.", required=True)
    add.text("streams", "20", "How many streams, or your own as JSON: [[0,13,26],[1,14,27],...].")
    definitions, clusterings = map(", ".join, (tying.STREAM_DEFINITIONS, tying.CLUSTERINGS))
    add.text("stream_definition", "correlated", f"How features are grouped: {definitions} {_OWN}.")
    add.integer("prototypes", 64, "Prototypes in each stream.")
    add.text("clustering", "mldc", f"How Gaussians are tied: {clusterings} {_OWN}.")
    add.text("split", "train", "The part of the corpus to gather statistics on.")
    add.integer("seed", 0, "For random streams and for k-means.", least=0)
    add.switch("pack", "Round the codebooks and weights to a few bits, and store links in theirs.")
    add.switch("retrain", "Train the SDCHMM by MMI on the corpus. It keeps its shape and size.")
    add.integer("budget", None, "Acoustic bytes. Trains the best SDCHMM within them.", -(2**31))
    add.choice("features", "auto", FEATURES, "With --budget: LDA, a small network, or the better.")
    add.number("effort", 1.0, "With --budget: multiplies the length of a network's training.")
    add.switch("refit", "With --budget: MLDC takes the Gaussians' moments from the speech.", True)
    add.language()


def run(values: flags.FlagValues) -> None:
    out, parent = common.writable(values.out), common.open_model(values)
    if values.budget is not None:
        return _within_budget(values, parent, out)
    if given := [name for name in _BUDGET_ONLY if values[name].present]:
        raise InputError(f"--{given[0]} needs --budget")
    if values.retrain and (not values.corpus or values.split != "train"):
        raise InputError("--retrain needs --corpus, and trains on its train split")
    cdhmm = expand(parent.model)
    dimension, gaussians = cdhmm.emissions.means.shape[-1], tying.model_size(cdhmm).gaussians
    definition = _method(values["stream_definition"], tying.STREAM_DEFINITIONS, arguments=2)
    clustering, key = _method(values["clustering"], tying.CLUSTERINGS), jax.random.key(values.seed)
    wanted = _parse_streams(values.streams, definition, dimension, key)
    count = wanted if isinstance(wanted, int) else len(wanted)
    tying.check_sizes(count, values.prototypes, dimension=dimension, gaussians=gaussians)

    data = TrainingSet(parent, common.split_examples(values, parent)) if values.corpus else None
    if data is None:
        logger.info("No corpus: the model's weights and means stand in for its statistics")
    stats = data.accumulate(cdhmm) if data else None
    if isinstance(wanted, int):
        correlation = data.correlation() if data else tying.model_correlation(cdhmm)
        wanted = streams_for(cdhmm, stats, wanted, definition, correlation)
    model, _ = tying.convert(cdhmm, stats, wanted, values.prototypes, clustering, key)
    result = dataclasses.replace(parent, model=model, bits=None)
    if values.retrain:
        material = screened(parent, training_material(common.open_corpus(values), parent.front_end))
        result = retrain(parent, result, material, seed=values.seed)
        result = result.having_learnt(material.everything)
    save_model(out, result := pack(result) if values.pack else result)
    _report(out, parent, result)


def _report(out: Path, parent: Recognizer, result: Recognizer) -> None:
    before, after = acoustic_bytes(parent), acoustic_bytes(result)
    logger.info("Wrote %s: %s acoustic bytes, from %s", out, f"{after:,}", f"{before:,}")


def _within_budget(values: flags.FlagValues, parent: Recognizer, out: Path) -> None:
    check_budget(values.budget, least_budget(parent))
    if not values.corpus:
        raise InputError("--budget needs --corpus, to train on")
    if given := [name for name in _CHOSEN_BY_BUDGET if values[name].present]:
        raise InputError(f"--{given[0]} cannot go with --budget, which chooses that itself")
    if not values.streams.isdecimal():
        raise InputError(f"with --budget, --streams must be a number, not {values.streams}")
    streams = int(values.streams) if values["streams"].present else None
    settings = {name: getattr(values, name) for name in ("seed", *_BUDGET_ONLY)}
    recipe = Recipe(values.budget, streams=streams, **settings)
    common.writable_folder(f"{out}.progress")
    corpus = common.open_corpus(values)
    material = training_material(corpus, parent.front_end)
    task = for_task(parent, corpus, material.train)
    _report(out, parent, save_within(out, task, screened(task, material), recipe))


def _parse_streams(
    text: str, definition: str | tying.StreamDefinition, dimension: int, key: jax.Array
) -> int | tying.Streams:
    """The streams or, where they depend on the corpus, their number."""
    try:
        streams = json.loads(text)
    except ValueError:
        raise InputError(f"--streams={text} is neither a number nor JSON") from None
    if not isinstance(streams, int):
        if callable(definition):
            raise InputError("--stream_definition needs a number in --streams, not the streams")
        return tying.check_streams(streams, dimension)
    if definition in ("conventional", "random"):
        return tying.define_streams(definition, np.eye(dimension), streams, key)
    return streams


def _method(
    flag: flags.Flag, names: Sequence[str], arguments: int | None = None
) -> str | Callable[..., Any]:
    """One of `names`, or the user's function, whose failure is reported as their mistake."""
    name = str(flag.value)
    if name in names:
        return name
    if ":" not in name:
        raise InputError(f"--{flag.name}={name}: choose from {', '.join(names)} {_OWN}")
    function = plugins.load_function(name, arguments)
    folder, _ = plugins.locate(name.rpartition(":")[0])

    @functools.wraps(function)
    def guarded(*given: Any, **options: Any) -> Any:
        try:
            with plugins.searching(folder):
                return function(*given, **options)
        except Exception as error:
            raise InputError(f"--{flag.name}={name} failed: {plugins.describe(error)}") from error

    return guarded
