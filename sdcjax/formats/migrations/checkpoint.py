"""The file OUT.checkpoint of version 1, which counted the passes of a slightly older schedule."""

import hashlib
import logging
import tempfile
from pathlib import Path

import numpy as np

from sdcjax.corpus import Corpus
from sdcjax.estimation.steps import Training
from sdcjax.features import FrontEnd
from sdcjax.formats import model_file
from sdcjax.formats.archive import read_archive
from sdcjax.formats.journal import JournalFolder
from sdcjax.recognition import Recognizer
from sdcjax.training import Material, TrainingOptions, TrainingSet, cdhmm
from sdcjax.training.material import training_material
from sdcjax.training.start import untrained

logger = logging.getLogger(__name__)

_OPTIONS = "context", "mixtures", "states", "cross_word", "baum_welch_passes", "seed", "update"
_FIRST_PASSES = 11
"""Monophones keep to the short utterances for so many."""


def upgrade_checkpoint(
    path: Path,
    corpus: Corpus,
    minutes: float | None,
    start: Recognizer,
    material: Material,
    options: TrainingOptions,
) -> None:
    """Replaces the file `path` by the journal from which `train_cdhmm` goes on with its work.

    One that another command left is dropped, as that version would have written over it.
    """
    with read_archive(path, "checkpoint", 1) as (header, arrays):
        labels = np.split(arrays["labels"], np.cumsum(arrays["lengths"]))[:-1]
        recognizer, identity = model_file.decode(header, arrays), header["identity"]
        passes, finished_baum_welch = int(header["passes"]), header["fit"] == np.inf
    same_kind = options == TrainingOptions(**{name: getattr(options, name) for name in _OPTIONS})
    if not same_kind or identity != _identity(recognizer.front_end, corpus, minutes, options):
        logger.warning("%s is of other data or settings; training starts afresh", path)
        return path.unlink()

    train, held_out, absorb = material
    first, schedule = cdhmm.flat_start_job(start, train, held_out, options, absorb)
    stages = [getattr(step, "func", step) for step in schedule]
    screen, baum_welch = stages.index(cdhmm.screen), stages.index(cdhmm.baum_welch)
    # The screening is new, and the passes of Baum-Welch are one step now.
    done = passes + (passes > screen)
    if done > baum_welch:
        later = done - baum_welch - options.baum_welch_passes
        done = baum_welch + (1 + max(later, 0) if later >= 0 or finished_baum_welch else 0)
    if passes <= (_FIRST_PASSES if options.context == "mono" else screen):
        train = cdhmm.short_utterances(train, options.seed)
    elif done > baum_welch + 1 + (cdhmm.tune_weights in stages):
        train = train + held_out
    data = TrainingSet(recognizer, material.train + held_out)
    state = Training(recognizer.model, data.labelled_like(data.subset(train).labelled(labels)))

    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as scratch:
        journal = JournalFolder(Path(scratch) / "journal")
        key = journal.loop((first, schedule)).key(len(schedule))
        journal.write(key, (done, cdhmm.stored(state), [None] * done))
        path.unlink()
        journal.folder.rename(path)


def _identity(
    front_end: FrontEnd, corpus: Corpus, minutes: float | None, options: TrainingOptions
) -> str:
    """What that version hashed of a command's speech and settings."""
    material = training_material(corpus, front_end, minutes, options.seed)
    start = untrained(material.everything, front_end, corpus.lexicon, corpus.language_model)
    header, arrays = model_file.encode(start)
    keys = [[example.key for example in part] for part in material[:2]]
    settings = ", ".join(f"{name}={getattr(options, name)!a}" for name in _OPTIONS)
    contents = material.borrowed, keys, header, [array.tobytes() for array in arrays.values()]
    return hashlib.sha256(
        f"(TrainingOptions({settings}), {ascii(contents)[1:]}".encode()
    ).hexdigest()
