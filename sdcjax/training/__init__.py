"""Recipes on speech. The steps that they are made of are in `sdcjax.estimation`."""

import sys

from sdcjax.estimation import batches, em, labelled, parallel, passes
from sdcjax.estimation.batches import Batch, Batches, make_batch, make_batches
from sdcjax.estimation.em import best_paths, e_step, em_step, log_likelihood
from sdcjax.estimation.passes import accumulate
from sdcjax.training.cdhmm import Checkpoint, TrainingOptions, train_cdhmm
from sdcjax.training.data import TrainingSet
from sdcjax.training.direct import best_cdhmm, cdhmms_from_labels, flat_start_labels, train_direct
from sdcjax.training.material import Material, training_material
from sdcjax.training.steps import untrained

# These modules of `estimation` are public under this package's name too.
for _module in batches, em, labelled, parallel, passes:
    sys.modules[_module.__name__.replace("estimation", "training")] = _module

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
