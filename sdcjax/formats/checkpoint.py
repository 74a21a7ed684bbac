"""The file from which a killed training goes on."""

import logging
from pathlib import Path

import numpy as np

from sdcjax.files import PathLike
from sdcjax.formats import model_file
from sdcjax.formats.archive import read_archive, write_archive
from sdcjax.training import Checkpoint

logger = logging.getLogger(__name__)

_VERSION = 1


def save_checkpoint(path: PathLike, checkpoint: Checkpoint, identity: str) -> None:
    """Writes `checkpoint` atomically. `identity` stands for the data and settings behind it."""
    header, arrays = model_file.encode(checkpoint.recognizer)
    header |= {"identity": identity, "passes": checkpoint.passes, "fit": checkpoint.held_out_fit}
    arrays["labels"] = np.concatenate(checkpoint.labels, dtype=np.int32)
    arrays["lengths"] = np.array([len(states) for states in checkpoint.labels])
    write_archive(path, "checkpoint", _VERSION, header, arrays, compress=False)


def load_checkpoint(path: PathLike, identity: str) -> Checkpoint | None:
    """The checkpoint at `path`, or None if there is none or it comes from another training."""
    if not Path(path).exists():
        return None
    with read_archive(path, "checkpoint", _VERSION) as (header, arrays):
        if header["identity"] != identity:
            logger.warning("%s is of other data or settings; training starts afresh", path)
            return None
        labels = np.split(arrays["labels"], np.cumsum(arrays["lengths"]))[:-1]
        return Checkpoint(
            header["passes"], model_file.decode(header, arrays), labels, header["fit"]
        )
