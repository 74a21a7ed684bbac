"""Adaptation speech: its transcripts, its first few words, and padding to a few fixed sizes."""

import dataclasses
import logging
from collections.abc import Iterable, Iterator

import numpy as np

from sdcjax.adaptation import Speech
from sdcjax.corpus import Example
from sdcjax.errors import InputError
from sdcjax.hmm import pad_graph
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


def padded_speech(data: TrainingSet, least: int = 128) -> Iterator[Speech]:
    """Each utterance, padded to a power of two of at least `least` frames.

    That number sets every other size, so a whole corpus compiles only a few shapes.
    """
    num_states = data.recognizer.tree.num_states
    for index, transcript in enumerate(data.transcripts):
        features, graph = data.features(index), transcript.graph
        used, local = np.unique(graph.states, return_inverse=True)
        needed = max(least, len(features), 2 * len(local), 4 * len(graph.jump), 4 * len(used))
        size = 1 << (needed - 1).bit_length()
        yield Speech(
            np.pad(features, ((0, size - len(features)), (0, 0))),
            np.int32(len(features)),
            np.resize(used, min(num_states, size // 4)),
            pad_graph(graph._replace(states=local.astype(np.int32)), size // 2, size // 4),
        )
