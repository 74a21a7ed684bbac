"""Batches, EM steps and passes, fitting and sampling. Everything here works on plain arrays."""

from sdcjax.estimation.batches import Batch, Batches, make_batch, make_batches
from sdcjax.estimation.descent import descended, descent_step, start_descent
from sdcjax.estimation.em import (
    best_paths,
    e_step,
    em_step,
    expectations,
    log_likelihood,
    log_likelihoods,
)
from sdcjax.estimation.fitting import History, fit, fit_step, statistics
from sdcjax.estimation.mmi import mmi_objective, state_bigram
from sdcjax.estimation.passes import accumulate
from sdcjax.estimation.sampling import sample, sample_padded
from sdcjax.estimation.sequences import SequenceModel, best_states, posteriors, score, shared_batch
from sdcjax.estimation.starts import kmeans_start
from sdcjax.estimation.transitions import update_graph

__all__ = [
    "Batch",
    "Batches",
    "History",
    "SequenceModel",
    "accumulate",
    "best_paths",
    "best_states",
    "descended",
    "descent_step",
    "e_step",
    "em_step",
    "expectations",
    "fit",
    "fit_step",
    "kmeans_start",
    "log_likelihood",
    "log_likelihoods",
    "make_batch",
    "make_batches",
    "mmi_objective",
    "posteriors",
    "sample",
    "sample_padded",
    "score",
    "shared_batch",
    "start_descent",
    "state_bigram",
    "statistics",
    "update_graph",
]
