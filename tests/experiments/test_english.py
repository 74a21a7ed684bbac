"""The labels that the bundled model's second stage learns from."""

import numpy as np

from experiments import english


def test_a_phone_that_was_not_said_loses_its_label_and_a_pause_never_does():
    phones, states = np.array([0, 1, 1, 2]), np.array([0, 0, 1, 2, 2, 3, 3, 1, 2])
    behind = np.array([9, 9, 9, 1, 1, 5, 4, 3, 9])
    scores = np.zeros((len(states), len(phones)))
    scores[np.arange(len(states)), states] = -behind
    assert english.as_said(states, scores, phones).tolist() == [0, 0, 1, 2, 2, -1, -1, -1, -1]
