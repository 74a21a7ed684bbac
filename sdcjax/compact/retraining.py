"""Wins back what tying lost, without changing the SDCHMM's shape: `convert --retrain`."""

import dataclasses

from sdcjax.compact.recipe import tuned
from sdcjax.emissions.model import as_mixtures
from sdcjax.errors import InputError
from sdcjax.recognition import Recognizer
from sdcjax.training.data import TrainingSet
from sdcjax.training.discriminative import MMIOptions, Trainee, Trainer
from sdcjax.training.journal import Journal
from sdcjax.training.material import Material
from sdcjax.training.speaker_adaptive import speaker_differences
from sdcjax.tying.learnt_links import Linked


def retrain(
    parent: Recognizer,
    converted: Recognizer,
    material: Material,
    options: MMIOptions | None = None,
    seed: int = 0,
    journal: Journal | None = None,
) -> Recognizer:
    """`converted` with its prototypes, weights and links trained by MMI.

    Each link follows a free Gaussian that starts as the parent's. The states, Gaussians, streams
    and codebook sizes stay. Held-out speakers choose the epochs, language weight and word penalty.
    """
    if not material.held_out:
        raise InputError("retraining needs held-out speech: a dev split, or several speakers")
    data, unseen = (TrainingSet(parent, part) for part in (material.train, material.held_out))
    data, unseen = (part.labelled(part.align(parent.model)) for part in (data, unseen))
    options, speakers = options or MMIOptions(), speaker_differences(data)
    start = Linked._make([converted.model.emissions, as_mixtures(parent.model.emissions)])
    trainer = Trainer(data.without_garbage(), options, speakers, seed)
    model = converted.model._replace(emissions=trainer.best(Trainee(start), unseen, journal)[0][0])
    return tuned(dataclasses.replace(converted, model=model, bits=None), material.held_out)
