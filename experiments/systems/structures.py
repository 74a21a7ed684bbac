"""The tying structures of the 2001 paper's studies: a parent's mixtures with their prototypes."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from sdcjax import HMM, Dataset, InputError, UpdateOptions, fit_direct
from sdcjax.estimation.direct.training import DIRECT, MOST_PASSES, end_to_end, stopped

from ..common.reporting.figures import label
from ..common.reporting.tables import escaped
from ..common.running.flags import Flags
from ..common.study import Study
from ..common.tasks import K_MEANS

NAMES = "M16-n128 means a parent of 16 Gaussians a state, tied to 128 prototypes a stream."


def define(add: Flags) -> None:
    add.grid("mixtures", "16,32", "Gaussians in a state, for each tying structure's parent.")
    add.grid("prototypes", "128,64", "Prototypes in a stream: one for all structures, or for each.")
    add.integer("streams", 20, "Streams of correlated features.")
    add.clusterings(K_MEANS)


def chosen(study: Study) -> list[dict[str, Any]]:
    """The `mixtures`, `prototypes` and `clustering` of each structure."""
    mixtures, prototypes = study.flags.mixtures, study.flags.prototypes
    count = max(len(mixtures), len(prototypes))
    if {len(mixtures), len(prototypes)} - {1, count}:
        raise InputError(
            f"--mixtures has {len(mixtures)} values and --prototypes {len(prototypes)}; "
            "they go in pairs, unless one has a single value"
        )
    pairs = dict.fromkeys(zip((mixtures * count)[:count], prototypes * count, strict=False))
    return [
        {"mixtures": size, "prototypes": codebook, "clustering": clustering}
        for clustering in dict.fromkeys(study.flags.clustering)
        for size, codebook in pairs
    ]


def checked(study: Study) -> list[dict[str, Any]]:
    """`chosen`, once it is clear that the corpus allows them."""
    for structure in (found := chosen(study)):
        study.check_sizes(study.flags.streams, structure["prototypes"], structure["mixtures"])
    return found


def train_each(
    tyings: Sequence[HMM], sets: Sequence[Dataset], held_out: Dataset, priors: bool = True
) -> list[HMM]:
    """An SDCHMM for each tying structure and labelled set, all in one `vmap`.

    Each is the model of the pass at which `held_out` stops it. The paper has no `priors`.
    """
    train = partial(fit_direct, options=DIRECT if priors else UpdateOptions(), passes=MOST_PASSES)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *tyings)
    infos = jax.device_get(jax.vmap(train)(stacked, *end_to_end(sets))[1])
    each = (jax.tree.map(operator.itemgetter(n), infos) for n in range(len(sets)))
    return [
        stopped((info.after(passes, tying) for passes in range(MOST_PASSES + 1)), held_out)
        for info, tying in zip(each, tyings, strict=True)
    ]


def name(structure: dict[str, Any]) -> str:
    """As in the paper, M16-n128, and with any clustering but the paper's."""
    return "M{mixtures}-n{prototypes}".format(**structure) + by(structure["clustering"])


def by(clustering: str) -> str:
    return "" if clustering == K_MEANS else f" by {label(clustering)}"


def provenance(study: Study) -> str:
    """What a directly trained model owes to speech other than its own training set."""
    facts, methods = study.facts, " or ".join(map(label, study.flags.clustering))
    return (
        f"Each tying structure comes by {escaped(methods)} from a CDHMM trained on "
        f"{facts['train_minutes']:.1f} "
        "minutes of this corpus, which include every training set here and no test speech. The "
        "state labels are model-labelled: they are that CDHMM's alignments. "
        f"{facts['held_out_minutes']:.1f} minutes of held-out speech stop training and set "
        "the language weight and word penalty. They are in no training set here"
        f"{', though the CDHMM trained on them last' if facts['borrowed'] else ''}. So the amounts "
        "of speech are those of a new model, given a recogniser for the same task."
    )
