"""Make a model file from a Kaldi GMM model, a continuous CMU Sphinx model, or plain arrays.

  sdcjax import_model --format=kaldi --source=exp/tri2b --lm=bigram.arpa --out=cdhmm.npz
  sdcjax import_model --format=kaldi --source=mfa_model.zip --lexicon=words.dict --out=cdhmm.npz
  sdcjax import_model --format=sphinx --source=an4.cd_cont_200 --out=cdhmm.npz

Decoding needs a lexicon and a language model: those of --lexicon and --lm, or those in the source
folder. Without any, give the two flags later, to `decode` or `score`.
"""

import logging

from absl import flags

from sdcjax.cli import common
from sdcjax.formats.arrays import read_arrays
from sdcjax.formats.kaldi import read_kaldi
from sdcjax.formats.model_file import save_model
from sdcjax.formats.sphinx import read_sphinx

logger = logging.getLogger(__name__)

_READERS = {"kaldi": read_kaldi, "sphinx": read_sphinx, "arrays": read_arrays}


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.choice("format", "sphinx", _READERS, "What the source is.")
    add.text(
        "source",
        None,
        "The folder that holds final.mdl or the mdef, or the .zip or .npz.",
        required=True,
    )
    add.text("out", None, "The model file to write.", required=True)
    add.language()


def run(values: flags.FlagValues) -> None:
    out = common.writable(values.out)
    recognizer = _READERS[values.format](values.source, values.lexicon, values.lm)
    save_model(out, recognizer)
    states, words = recognizer.tree.num_states, len(recognizer.lexicon)
    logger.info("Wrote %s: %d tied states and %d words", out, states, words)
