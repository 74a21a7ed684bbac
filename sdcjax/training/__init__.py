"""Recipes on speech. The steps that they are made of are in `sdcjax.estimation`."""

from sdcjax.estimation import train_direct
from sdcjax.training.cdhmm import TrainingOptions, cdhmm_schedule, train_cdhmm
from sdcjax.training.data import TrainingSet
from sdcjax.training.journal import Journal
from sdcjax.training.material import Material, training_material
from sdcjax.training.rival import best_cdhmm, cdhmms_from_labels, flat_start_labels
from sdcjax.training.start import untrained

__all__ = [
    "Journal",
    "Material",
    "TrainingOptions",
    "TrainingSet",
    "best_cdhmm",
    "cdhmm_schedule",
    "cdhmms_from_labels",
    "flat_start_labels",
    "train_cdhmm",
    "train_direct",
    "training_material",
    "untrained",
]
