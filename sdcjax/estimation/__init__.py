"""Batches, EM steps and passes, fitting and sampling. Everything here works on plain arrays."""

from sdcjax.estimation.batches import Batch, Batches, make_batch, make_batches
from sdcjax.estimation.em import best_paths, e_step, em_step, log_likelihood
from sdcjax.estimation.passes import accumulate

__all__ = [
    "Batch",
    "Batches",
    "accumulate",
    "best_paths",
    "e_step",
    "em_step",
    "log_likelihood",
    "make_batch",
    "make_batches",
]
