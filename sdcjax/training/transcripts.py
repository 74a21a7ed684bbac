"""Leaves out of training the utterances whose transcripts do not fit their speech."""

import itertools
import logging
from collections.abc import Mapping, Sequence

import numpy as np

from sdcjax.corpus import Example
from sdcjax.errors import InputError
from sdcjax.estimation import best_nodes
from sdcjax.estimation.passes.parallel import in_threads
from sdcjax.recognition import Alignment, Recognizer, align
from sdcjax.recognition.misfits import LEAST_FIT, Yardstick, mean_fit, misfit
from sdcjax.training.data import TrainingSet
from sdcjax.training.material import Material

logger = logging.getLogger(__name__)

_MARGIN = 0.1
"""Seconds that stay on either side of what a transcript covers."""
_FAR_WORSE = 0.2
_STEADY_FRAMES, _LEAST_MEDIAN = 150, 0.68
"""The fit of fewer frames is noisier. A speaker's wrong transcripts have a lower median fit."""
_MOST_NAMED = 20
_AT_ONCE = 32
_GLANCE, _CLEARLY = 4, 0.05
"""An utterance passes at once if every so-many-th frame fits with this much to spare."""


def doubtful(
    recognizer: Recognizer, data: TrainingSet, rough: bool = False, unfamiliar: bool = False
) -> dict[str, Alignment]:
    """By id, the alignments whose transcripts do not fit, or cover only a part of their speech.

    A `rough` model, early in its training, fits some right transcripts badly too. It doubts only
    those that fit far worse than most. The same goes for an `unfamiliar` speaker, such as one with
    an accent, unless most of the transcripts fit as badly as wrong ones do.
    """
    fits_of, paths = Yardstick(recognizer), best_nodes(recognizer.model, data)[1]

    def measure(first: int) -> list[tuple[float, tuple[int, int] | None, int]]:
        some = range(first, min(first + _AT_ONCE, len(data)))
        states = [data.graphs[index].states[paths[index]] for index in some]
        frames = [data.features(index)[: len(own)] for index, own in zip(some, states, strict=True)]
        glanced = [np.concatenate([x[::_GLANCE] for x in part]) for part in (frames, states)]
        rest, found = fits_of(*glanced) if len(glanced[0]) else np.zeros(0), []
        for heard, own in zip(frames, states, strict=True):
            glance, rest = np.split(rest, [len(own[::_GLANCE])])
            if misfit((fits := np.repeat(glance, _GLANCE)) - _CLEARLY):
                fits = fits_of(heard, own)
            found.append((mean_fit(fits), misfit(fits), int(np.sum(~np.isnan(fits)))))
        return found

    measured = itertools.chain.from_iterable(in_threads(measure, range(0, len(data), _AT_ONCE)))
    means, stretches, counted = zip(*measured, strict=True)
    if rough and np.median(means) < LEAST_FIT:
        logger.warning(
            "Most transcripts fit their speech badly (fit %.2f). Are they shifted by a row?",
            np.median(means),
        )
    limits = np.full(len(means), np.median(means) - _FAR_WORSE if rough else np.inf)
    if unfamiliar and np.median(means) >= _LEAST_MEDIAN:
        noise = np.sqrt(_STEADY_FRAMES / np.clip(counted, 1, _STEADY_FRAMES))
        whole = np.array(means) < LEAST_FIT  # A bad stretch in a good utterance stays suspect.
        limits = np.where(whole, np.median(means) - _FAR_WORSE * noise, np.inf)
    each = zip(data.examples, np.array(means) < limits, stretches, strict=True)
    chosen = (example for example, low, stretch in each if stretch and low)
    found = (align(recognizer, example.whole(), warn=False) for example in chosen)
    return {alignment.id: alignment for alignment in found if alignment.remark}


def without_doubtful(
    examples: Sequence[Example], doubts: Mapping[str, Alignment], quietly: bool = False
) -> list[Example]:
    """Leaves out the misfits, and cuts the others down to what their transcripts cover."""
    kept, remarks = [], []
    for example in examples:
        if (found := doubts.get(example.id)) and found.misfit:
            remarks.append(f"Skipping {example.id}: {found.remark}")
        elif found and found.covered:
            remarks.append(f"{example.id}: {found.remark}, so only that part is used")
            (start, end), whole = found.covered, example.whole()
            times = np.arange(whole.num_frames) / whole.frames_per_second
            kept.append(whole.only((times >= start - _MARGIN) & (times < end + _MARGIN)))
        else:
            kept.append(example)
    for remark in () if quietly else remarks[:_MOST_NAMED]:
        logger.warning("%s", remark)
    if not quietly and (more := len(remarks) - _MOST_NAMED) > 0:
        logger.warning("%d more transcripts do not fit; `sdcjax check --model` lists them", more)
    return kept


def well_transcribed(
    recognizer: Recognizer,
    examples: Sequence[Example],
    quietly: bool = False,
    unfamiliar: bool = False,
) -> list[Example]:
    """`examples` without those whose transcripts do not fit, which warnings name.

    One whose transcript covers a part of it is cut down to that part. Any that cannot be aligned
    at all stay, for training to refuse by name.
    """
    try:
        data = TrainingSet(recognizer, examples, quietly=True)
    except InputError:
        return list(examples)
    kept = without_doubtful(examples, doubtful(recognizer, data, unfamiliar=unfamiliar), quietly)
    if 2 * len(kept) < len(examples):
        raise InputError(
            f"the transcripts of {len(examples) - len(kept)} of {len(examples)} utterances do not "
            "fit their speech. Are they shifted by a row, or is the model of another language?"
        )
    return kept


def screened(recognizer: Recognizer, material: Material, quietly: bool = False) -> Material:
    """`well_transcribed` of the training and the held-out speech."""
    everything = well_transcribed(recognizer, material.train + material.held_out, quietly)
    held_out = {example.id for example in material.held_out}
    return material._replace(
        train=[example for example in everything if example.id not in held_out],
        held_out=[example for example in everything if example.id in held_out],
    )
