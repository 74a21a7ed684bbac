import dataclasses
from typing import NamedTuple

import numpy as np
import pytest

from sdcjax.errors import InputError
from sdcjax.language.context import GARBAGE
from sdcjax.recognition import align


@pytest.mark.parametrize("kind", ["monophone", "cross_word"])
def test_known_times_are_recovered(toy, say, kind):
    recognizer = toy(kind)
    result = align(recognizer, say(recognizer, ["AB,", "a", "a"]))
    assert result.words == (("AB,", 0.06, 0.18), ("a", 0.18, 0.24), ("a", 0.24, 0.3))
    assert [phone.label for phone in result.phones] == ["SIL", "a", "b", "a", "a", "SIL"]
    assert [round(100 * phone.end) for phone in result.phones] == [6, 12, 18, 24, 30, 36]
    assert (result.duration, len(result.states)) == (0.36, 36)


def test_an_unknown_word_is_repeated_garbage(toy, say):
    recognizer = toy(garbage=True)
    example = dataclasses.replace(say(recognizer, ["ab", "x", "x", "b"]), words=("ab", "x", "b"))
    result = align(recognizer, example)
    assert result.words[1] == ("x", 0.18, 0.3)
    assert [phone.label for phone in result.phones].count(GARBAGE) == 2


def test_no_words_is_silence(toy, say):
    result = align(toy(), say(toy(), []))
    assert (result.words, result.phones) == ((), (("SIL", 0, 0.06),))


def test_what_cannot_be_aligned_is_named(toy, say):
    recognizer = toy()
    example = say(recognizer, ["abca"])
    for bad, message in [
        (example.with_features(example.features[:11]), "at least 12 frames but it has 11"),
        (example.with_features(example.features[:0]), "0 frames"),
        (dataclasses.replace(example, words=("x",)), "lexicon lacks 'x'"),
    ]:
        with pytest.raises(InputError, match=f"utterance-0: .*{message}"):
            align(recognizer, bad)


class Nearest(NamedTuple):
    centres: np.ndarray

    def state_log_likelihoods(self, features):
        return -abs(features[:, None] - self.centres[None]).sum(axis=-1)


def test_own_emissions_are_aligned(toy, say):
    recognizer = toy()
    example, model = say(recognizer, ["abca", "b"]), recognizer.model
    own = dataclasses.replace(
        recognizer, model=model._replace(emissions=Nearest(model.emissions.means[:, 0]))
    )
    assert align(own, example).phones == align(recognizer, example).phones


def test_a_quarter_of_an_hour_is_aligned(toy, say):
    recognizer = toy()
    example = say(recognizer, ["abca", "ab"] * 2600)
    ends = [round(100 * word.end) for word in align(recognizer, example).words]
    assert ends == (6 + np.cumsum([24, 12] * 2600)).tolist()


def test_a_noise_that_the_model_has_no_garbage_for_is_passed_over(toy, say):
    example = say(toy(), ["ab", "b"])
    noisy = dataclasses.replace(example, words=("ab", "[door_slams]", "b"))
    assert align(toy(), noisy).words == align(toy(), example).words
