"""Write a model for PocketSphinx, or as plain arrays. An SDCHMM leaves with its Gaussians expanded.

  sdcjax export_model --format=sphinx --model=converted.npz --out=exported
  pocketsphinx -hmm exported -dict exported/model.dict -lm exported/model.arpa single one.wav

Other files in the folder stay as they are.
"""

import logging

from absl import flags

from sdcjax.cli import common
from sdcjax.errors import InputError
from sdcjax.formats.arrays import write_arrays
from sdcjax.formats.sphinx import write_sphinx

logger = logging.getLogger(__name__)


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.choice("format", "sphinx", ("sphinx", "arrays"), "What to write.")
    add.model()
    add.text("out", None, "The folder to write, or for arrays the .npz.", required=True)
    add.switch("ready_made", "PocketSphinx will be given sdcjax's features, and not audio.")
    add.language()


def run(values: flags.FlagValues) -> None:
    sphinx = values.format == "sphinx"
    if values.ready_made and not sphinx:
        raise InputError("--ready_made is only for --format=sphinx")
    out, recognizer = common.writable(values.out, folder=sphinx), common.open_model(values)
    if sphinx:
        write_sphinx(out, recognizer, values.ready_made)
    else:
        write_arrays(out, recognizer)
    logger.info("Wrote %s", out)
