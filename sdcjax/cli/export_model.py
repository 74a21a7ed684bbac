"""Write a model as a C project for a microcontroller, for PocketSphinx, or as plain arrays.

  sdcjax export_model --format=c --model=en --grammar=orders.jsgf --out=firmware
  sdcjax export_model --format=sphinx --model=converted.npz --out=exported
  pocketsphinx -hmm exported -dict exported/model.dict -lm exported/model.arpa single one.wav

Only the C project keeps an SDCHMM tied; the others get its Gaussians expanded. Other files in the
folder stay as they are.
"""

import logging

from absl import flags

from sdcjax.cli import common
from sdcjax.errors import InputError
from sdcjax.formats.arrays import write_arrays
from sdcjax.formats.device.project import write_c
from sdcjax.formats.sphinx import write_sphinx

logger = logging.getLogger(__name__)

_C_ONLY = (
    "grammar",
    "phrases",
    "language_weight",
    "word_penalty",
    "beam",
    "max_active",
    "min_confidence",
    "pause",
    "rules",
)


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.choice("format", "sphinx", ("sphinx", "arrays", "c"), "What to write.")
    add.model()
    add.text("out", None, "The folder to write, or for arrays the .npz.", required=True)
    add.switch("ready_made", "PocketSphinx will be given sdcjax's features, and not audio.")
    add.language()
    add.search(max_active=None)
    add.rejection()
    add.pause()


def run(values: flags.FlagValues) -> None:
    only = {"ready_made": "sphinx"} | dict.fromkeys(_C_ONLY, "c")
    for name, wanted in only.items():
        if values[name].value != values[name].default and values.format != wanted:
            raise InputError(f"--{name} is only for --format={wanted}")
    out = (common.writable if values.format == "arrays" else common.writable_folder)(values.out)
    recognizer = common.open_model(values)
    if values.format == "c":
        limits = values.min_confidence, values.beam, values.max_active
        write_c(out, recognizer, *limits, values.pause, values.rules)
    elif values.format == "sphinx":
        write_sphinx(out, recognizer, values.ready_made)
    else:
        write_arrays(out, recognizer)
    logger.info("Wrote %s", out)
