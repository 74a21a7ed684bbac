"""Convert a CDHMM to an SDCHMM by tying its Gaussians stream by stream.

  sdcjax convert --model=cdhmm.npz --corpus=an4 --out=converted.npz --streams=20 --prototypes=64

The corpus gives each Gaussian's occupancy and the features' correlations. Without --corpus the
mixture weights stand in for the first, and the spread of the model's means for the second.
"""

import dataclasses
import json
import logging

import jax
from absl import flags

from sdcjax import tying
from sdcjax.cli import common
from sdcjax.emissions.model import expand
from sdcjax.errors import InputError
from sdcjax.formats.acoustic import acoustic_bytes
from sdcjax.formats.model_file import save_model
from sdcjax.training import TrainingSet

logger = logging.getLogger(__name__)

_DEFINITIONS = ("correlated", "conventional", "random")


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.corpus(required=False)
    add.text("out", None, "The model file to write.", required=True)
    add.text("streams", "20", "How many streams, or your own as JSON: [[0,13,26],[1,14,27],...].")
    add.choice("stream_definition", "correlated", _DEFINITIONS, "How features are grouped.")
    add.integer("prototypes", 64, "Prototypes in each stream.")
    add.choice("clustering", "mldc", tying.CLUSTERINGS, "How Gaussians are tied.")
    add.text("split", "train", "The part of the corpus to gather statistics on.")
    add.integer("seed", 0, "For random streams and for k-means.", least=0)
    add.language()


def run(values: flags.FlagValues) -> None:
    out, parent = common.writable(values.out), common.open_model(values)
    cdhmm = expand(parent.model)
    dimension, gaussians = cdhmm.emissions.means.shape[-1], tying.model_size(cdhmm).gaussians
    wanted = _parse_streams(values, dimension)
    count = wanted if isinstance(wanted, int) else len(wanted)
    tying.check_sizes(count, values.prototypes, dimension=dimension, gaussians=gaussians)

    data = TrainingSet(parent, common.split_examples(values, parent)) if values.corpus else None
    if data is None:
        logger.info("No corpus: the model's weights and means stand in for its statistics")
    stats = data.accumulate(cdhmm) if data else None
    if isinstance(wanted, int):
        correlation = data.correlation() if data else tying.model_correlation(cdhmm)
        wanted = tying.correlated_streams(correlation, wanted)
    key = jax.random.key(values.seed)
    model, _ = tying.convert(cdhmm, stats, wanted, values.prototypes, values.clustering, key)
    save_model(out, dataclasses.replace(parent, model=model))
    before, after = acoustic_bytes(cdhmm), acoustic_bytes(model)
    logger.info("Wrote %s: %s acoustic bytes, from %s", out, f"{after:,}", f"{before:,}")


def _parse_streams(values: flags.FlagValues, dimension: int) -> int | tying.Streams:
    try:
        streams = json.loads(values.streams)
    except ValueError:
        raise InputError(f"--streams={values.streams} is neither a number nor JSON") from None
    if not isinstance(streams, int):
        return tying.check_streams(streams, dimension)
    if values.stream_definition == "conventional":
        return tying.conventional_streams(streams, dimension)
    if values.stream_definition == "random":
        return tying.random_streams(jax.random.key(values.seed), dimension, streams)
    return streams
