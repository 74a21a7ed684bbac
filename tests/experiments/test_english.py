"""The labels that the bundled model's second stage learns from."""

import numpy as np

from experiments import english
from sdcjax import Lexicon, untrained
from sdcjax.training import TrainingSet


def test_a_phone_that_was_not_said_loses_its_label_and_a_pause_never_does():
    phones, states = np.array([0, 1, 1, 2]), np.array([0, 0, 1, 2, 2, 3, 3, 1, 2])
    behind = np.array([9, 9, 9, 1, 1, 5, 4, 3, 9])
    scores = np.zeros((len(states), len(phones)))
    scores[np.arange(len(states)), states] = -behind
    assert english.as_said(states, scores, phones).tolist() == [0, 0, 1, 2, 2, -1, -1, -1, -1]


def test_speech_that_is_clipped_hard_is_labelled_as_garbage(synthetic):
    corpus, train = synthetic.corpus, synthetic.train
    lacking = Lexicon(dict(list(corpus.lexicon.pronunciations.items())[1:]))
    blank = untrained(train, corpus.front_end, lacking, corpus.language_model)
    data, phones, rng = TrainingSet(blank, train), blank.tree.state_phones, np.random.default_rng(0)
    data = data.labelled([rng.integers(len(phones), size=length) for length in data.lengths])
    source = english.with_clipping(data)
    overloads = np.append(np.ones(len(data)), source.overloads)
    assert np.any(overloads >= 20) and np.any((overloads > 1) & (overloads < 20))
    places = data.places(source.data.examples)
    for states, place, overload in zip(source.data.labels, places, overloads, strict=True):
        said = phones[data.labels[place]]
        expected = np.where((said > 0) & (overload >= 20), blank.tree.garbage, said)
        np.testing.assert_array_equal(phones[states], expected)
