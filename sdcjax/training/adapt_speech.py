"""Adaptation speech: its transcripts, its first few words, and padding to a few fixed sizes."""

import dataclasses
import logging
import math
import operator
from collections.abc import Iterable, Iterator

import jax

from sdcjax.adaptation import Speech
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.errors import InputError
from sdcjax.estimation.data.batches import Batch, Sizes, filled, stacked
from sdcjax.estimation.data.layout import PRUNED, rows_for
from sdcjax.estimation.data.padding import round_up
from sdcjax.estimation.passes.limits import most_cells
from sdcjax.recognition import Recognizer, align, decode
from sdcjax.training.data import TrainingSet

logger = logging.getLogger(__name__)


def self_transcribed(recognizer: Recognizer, examples: Iterable[Example]) -> Iterator[Example]:
    """Each example, when it is asked for, with the recogniser's words in place of its own."""
    for example in examples:
        example = example.heard_by(recognizer.front_end)
        yield dataclasses.replace(example, words=decode(recognizer, [example.features])[0])


def first_words(recognizer: Recognizer, examples: Iterable[Example], words: int) -> list[Example]:
    """The speech of the first `words` words, or all of it if there are fewer.

    The last utterance is cut where forced alignment starts the next word. Utterances that cannot be
    adapted on count for nothing.
    """
    if words < 1:
        raise InputError(f"words must be at least 1, not {words}")
    taken: list[Example] = []
    for example in examples:
        try:
            adaptation_set(recognizer, [example])
            if len(example.words) > words:
                start = align(recognizer, example, warn=False).words[words].start
                frames = round((start - recognizer.front_end.lag) * example.frames_per_second)
                cut = example.with_features(example.features[:frames])
                example = dataclasses.replace(cut, words=example.words[:words], phones=None)
        except InputError as error:
            logger.debug("%s", error)
            continue
        taken.append(example)
        if not (words := words - len(example.words)):
            break
    return taken


def adaptation_set(recognizer: Recognizer, examples: Iterable[Example]) -> TrainingSet:
    """The examples that can be adapted on. It is an `InputError` if there are none.

    An utterance needs a word that the lexicon has: without one, all its speech would be taken for
    silence or garbage.
    """
    lexicon, spoken = recognizer.lexicon, []
    for example in examples:
        if any(map(lexicon.pronounce, example.words)):
            spoken.append(example)
        else:
            logger.warning("Skipping %s: it has no word that the lexicon knows", example.id)
    if not spoken:
        raise InputError("no usable adaptation speech: no utterance has a word of the lexicon")
    try:
        return TrainingSet(recognizer, spoken)
    except InputError as error:
        raise InputError(f"no usable adaptation speech: {error}") from error


def in_fixed_shapes(model: HMM, data: TrainingSet, least: int) -> Iterator[Batch]:
    """Batches whose shapes do not depend on the corpus, so that every speaker shares them.

    A row has a power of two of frames, at least `least`, and that number sets every other size.
    """
    pruned = most_cells(model, data.arrays[0]) == math.inf
    sizes = [_sizes(data, index, least) for index in range(len(data))]
    for size in sorted(set(sizes)):
        members = [index for index, each in enumerate(sizes) if each == size]
        rows = rows_for(size, PRUNED) if pruned else 1
        for start in range(0, len(members), rows):
            some = members[start : start + rows]
            graphs = stacked([data.graphs[index] for index in some], size, rows)
            yield filled([data.arrays[index] for index in some], graphs, size.frames)


def padded_speech(data: TrainingSet, least: int = 128) -> Iterator[Speech]:
    """Each utterance on its own, in such a shape."""
    for index, (features, graph) in enumerate(zip(data.arrays, data.graphs, strict=True)):
        size = _sizes(data, index, least)
        batch = filled([features], stacked([graph], size, 1), size.frames)
        yield Speech(*jax.tree.map(operator.itemgetter(0), tuple(batch)))


def _sizes(data: TrainingSet, index: int, least: int) -> Sizes:
    frames, selected, nodes, jumps = Sizes.of(data.lengths[index], data.graphs[index])
    size = round_up(max(least, frames, 2 * nodes, 4 * jumps, 4 * selected), rungs=1)
    return Sizes(size, min(data.recognizer.tree.num_states, size // 4), size // 2, size // 4)
