"""The later stages of the budget recipe, on prepared features: tie, MMI, pack."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sdcjax import tying
from sdcjax.compact.features import Prepared
from sdcjax.compact.plans import UNPERTURBED, Recipe
from sdcjax.emissions.model import HMM, Emissions, Scorer, SubspaceMixtures, as_mixtures
from sdcjax.emissions.stats import Stats
from sdcjax.estimation import Dataset, accumulate_labelled
from sdcjax.estimation.gradients import mmi
from sdcjax.estimation.steps import fit_mixtures
from sdcjax.features.network import on_grid
from sdcjax.names import named
from sdcjax.recognition import Recognizer
from sdcjax.training.discriminative import MMIOptions, Trainee, Trainer, as_stored
from sdcjax.training.held_out import phone_fit
from sdcjax.training.journal import Journal
from sdcjax.training.speaker_adaptive import speaker_differences

logger = logging.getLogger(__name__)

BITS = tying.Bits(means=6, variances=4, log_weights=4)
"""What `tie` leaves room for."""
_MOST_SHARE = 1.4
"""No state gets more than so many times the Gaussians of the average one."""
_GRID_BITS = 3, 1
"""Of a mean and of a variance."""
_FLATTER = 3
"""Trained on few frames and with unit variances, a network's scores are so many times flatter."""


def untied(prepared: Prepared, mixtures: float, recipe: Recipe, journal: Journal) -> HMM:
    """A CDHMM: the Gaussians that the network learnt, or else `mixtures` an average state by EM."""
    data = prepared.train
    gaussians: Emissions | None = prepared.gaussians
    if gaussians is None:
        total = math.floor(mixtures * data.num_states)
        most = min(math.ceil(_MOST_SHARE * mixtures), max(recipe.mixtures, math.ceil(mixtures)))
        logger.info("Fitting %d Gaussians to %d states", total, data.num_states)
        settings = most if mixtures > 1 else 1, recipe.passes, recipe.seed, total
        gaussians = journal.call(fit_mixtures, data, *settings).emissions
    return HMM(gaussians, _self_loop(data))


@named("gaussians:tie")
def tie(prepared: Prepared, cdhmm: HMM, streams: int, refit: bool = True) -> HMM:
    """`cdhmm` tied by MLDC in correlated streams, with the codebooks that use the room best."""
    stats = None if prepared.network else accumulate_labelled(cdhmm, prepared.train)
    partition = tying.correlated_streams(tying.model_correlation(cdhmm, stats), streams)
    return tie_within(cdhmm, stats, partition, prepared.room, refit and stats is not None, BITS)


def tie_on_grid(cdhmm: HMM) -> HMM:
    """A few-bit CDHMM as the SDCHMM that it is: each feature is a stream, with a prototype for each
    pair of a mean and a variance on their clipped grids."""
    mixtures = jax.device_get(as_mixtures(cdhmm.emissions))
    live, width = np.isfinite(mixtures.log_weights), mixtures.means.shape[-1]
    levels = []
    for field, bits in zip((mixtures.means, np.log(mixtures.variances)), _GRID_BITS, strict=True):
        rounded = np.asarray(on_grid(field[live], bits))
        levels.append(np.linspace(rounded.min(axis=0), rounded.max(axis=0), 2**bits))
    means, logs = (x.reshape(-1, width) for x in np.broadcast_arrays(levels[0][:, None], levels[1]))
    links = np.full((*live.shape, width), len(means) - 1, np.int32)
    tied = SubspaceMixtures._make(
        [mixtures.log_weights, means, np.exp(logs), links, np.arange(width)]
    )
    return cdhmm._replace(emissions=tied._replace(links=tying.nearest_links(mixtures, tied)))


def tie_within(
    cdhmm: HMM,
    stats: Stats | None,
    streams: tying.Streams,
    budget: int,
    refit: bool = True,
    bits: tuple[int, int, int] = (8, 6, 4),
) -> HMM:
    """MLDC, with the codebook sizes that lose least among those that pack into `budget` bytes.

    The bytes are those of `quantise(model, *bits)`, and `refit` is that of `mldc`.
    """
    counts = tying.allocate_prototypes(cdhmm, stats, streams, budget, bits=tying.Bits(*bits))
    return tying.mldc(cdhmm, stats, streams, counts, refit=refit)[0]


def sharpen(
    prepared: Prepared,
    emissions: Any,
    recipe: Recipe,
    journal: Journal,
    epochs: int | None = None,
    rounding: Callable[[Any], Any] | None = None,
) -> tuple[Recognizer, int]:
    """The recogniser after MMI, and its epochs: `epochs`, or the best on held-out speech.

    `emissions` are any that `Trainee` takes, and a network is trained with them.
    """
    data, options = prepared.train, recipe.mmi or MMIOptions(epochs=0)
    if network := prepared.plan.network:
        scale, half = _FLATTER * options.acoustic_scale, -(-options.epochs // 2)
        options = dataclasses.replace(
            options, acoustic_scale=scale, epochs=half, scale=network.scale
        )
        options = dataclasses.replace(options, **UNPERTURBED) if network.live else options  # type: ignore[arg-type]
    # Speech that fMLLR has freed of its speakers is not to be given new ones.
    speakers = None if data.transforms else journal.call(speaker_differences, data)
    training = Trainer(
        data.without_garbage(),
        options,
        speakers,
        recipe.seed,
        rounding,
        prepared.bits,
        prepared.source,
    )
    start = Trainee(emissions, prepared.network)
    if epochs is None and prepared.held_out:
        trained, epochs = training.best(start, prepared.held_out, journal)
    else:
        epochs = options.epochs if epochs is None else epochs
        trained = training.after(start, epochs, journal)
    model = HMM(trained.emissions, _self_loop(data))
    return dataclasses.replace(data.recognizer, model=model, network=trained.network), epochs


@named("gaussians:held_out_fit")
def held_out_merit(prepared: Prepared, emissions: Scorer) -> float:
    """`phone_fit` on the held-out speakers, or 0 if there are none."""
    if not prepared.held_out:
        return 0.0
    emissions, network = as_stored(Trainee(emissions, prepared.network), bits=prepared.bits)
    bigram = mmi.denominator_of(prepared.train.without_garbage(), MMIOptions.bigram_power)
    return phone_fit(emissions, prepared.held_out, bigram, network)


def _self_loop(data: Dataset) -> jax.Array:
    return jax.device_put(np.float32((data.stays + 1) / (data.counts + 2)))
