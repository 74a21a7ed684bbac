"""The data value, EM steps, the one loop, direct training and MMI, all on plain arrays."""

from sdcjax.estimation import steps
from sdcjax.estimation.data.batches import Batch, make_batch
from sdcjax.estimation.data.chunks import Chunks
from sdcjax.estimation.data.dataset import Dataset, make_batches, make_dataset
from sdcjax.estimation.direct.borrowing import Borrowing
from sdcjax.estimation.direct.pure import DIRECT, DirectInfo, fit_direct
from sdcjax.estimation.direct.training import end_to_end, train_direct
from sdcjax.estimation.em import (
    best_paths,
    e_step,
    em_step,
    expectations,
    log_likelihood,
    log_likelihoods,
)
from sdcjax.estimation.gradients.descent import descended, descent_step, start_descent
from sdcjax.estimation.gradients.mmi import mmi_objective, state_bigram
from sdcjax.estimation.loop import best_of, iterate, run_steps
from sdcjax.estimation.passes.aligning import aligned_states, best_nodes
from sdcjax.estimation.passes.totals import accumulate, accumulate_labelled, mean_log_likelihood
from sdcjax.estimation.sequences.batching import shared_batch
from sdcjax.estimation.sequences.fitting import History, best_fit, fit, fit_step, statistics
from sdcjax.estimation.sequences.model import Classes, SequenceModel
from sdcjax.estimation.sequences.sampling import sample, sample_padded
from sdcjax.estimation.sequences.scores import (
    best_states,
    class_log_likelihoods,
    classify,
    posteriors,
    score,
)
from sdcjax.estimation.sequences.starts import kmeans_start, labelled_start
from sdcjax.estimation.transitions import update_graph

__all__ = [
    "DIRECT",
    "Batch",
    "Borrowing",
    "Chunks",
    "Classes",
    "Dataset",
    "DirectInfo",
    "History",
    "SequenceModel",
    "accumulate",
    "accumulate_labelled",
    "aligned_states",
    "best_fit",
    "best_nodes",
    "best_of",
    "best_paths",
    "best_states",
    "class_log_likelihoods",
    "classify",
    "descended",
    "descent_step",
    "e_step",
    "em_step",
    "end_to_end",
    "expectations",
    "fit",
    "fit_direct",
    "fit_step",
    "iterate",
    "kmeans_start",
    "labelled_start",
    "log_likelihood",
    "log_likelihoods",
    "make_batch",
    "make_batches",
    "make_dataset",
    "mean_log_likelihood",
    "mmi_objective",
    "posteriors",
    "run_steps",
    "sample",
    "sample_padded",
    "score",
    "shared_batch",
    "start_descent",
    "state_bigram",
    "statistics",
    "steps",
    "train_direct",
    "update_graph",
]
