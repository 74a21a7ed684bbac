"""Batching, EM passes and recipes."""

from sdcjax.training.batches import Batch, Batches, make_batch, make_batches
from sdcjax.training.cdhmm import Checkpoint, TrainingOptions, train_cdhmm
from sdcjax.training.data import TrainingSet
from sdcjax.training.direct import best_cdhmm, cdhmms_from_labels, flat_start_labels, train_direct
from sdcjax.training.em import best_paths, e_step, em_step, log_likelihood
from sdcjax.training.material import Material, training_material
from sdcjax.training.passes import accumulate
from sdcjax.training.steps import untrained

__all__ = [
    "Batch",
    "Batches",
    "Checkpoint",
    "Material",
    "TrainingOptions",
    "TrainingSet",
    "accumulate",
    "best_cdhmm",
    "best_paths",
    "cdhmms_from_labels",
    "e_step",
    "em_step",
    "flat_start_labels",
    "log_likelihood",
    "make_batch",
    "make_batches",
    "train_cdhmm",
    "train_direct",
    "training_material",
    "untrained",
]
