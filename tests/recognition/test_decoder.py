import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sdcjax.corpus import Example
from sdcjax.errors import InputError
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import estimate_bigram
from sdcjax.recognition import decode, evaluate, tune
from sdcjax.recognition.blocks import score_blocks
from sdcjax.recognition.networks import search_network


def sentences(recognizer, count):
    rng = np.random.default_rng(1)
    words = list(recognizer.lexicon.pronunciations)
    return [tuple(rng.choice(words, rng.integers(1, 8)).tolist()) for _ in range(count)]


@pytest.mark.parametrize("native", ["1", "0"])
def test_utterances_packed_into_blocks_come_back_in_order(toy, say, native, monkeypatch):
    monkeypatch.setenv("SDCJAX_NATIVE", native)
    recognizer = toy()
    spoken = sentences(recognizer, 90)
    features = [say(recognizer, words).features for words in spoken]
    together = decode(recognizer, iter(features))
    assert together == [decode(recognizer, [each], beam=math.inf)[0] for each in features]
    assert np.mean([a == b for a, b in zip(together, spoken, strict=True)]) > 0.9


@pytest.mark.parametrize("frames", [0, 1, 768, 769, 1024, 2400])
def test_a_large_model_scores_every_frame_in_blocks_of_two_sizes(frames):
    class Echo(NamedTuple):
        bulk: np.ndarray

        def state_log_likelihoods(self, features):
            sizes.add(len(features))
            return features

    sizes, features = set(), np.arange(2.0 * frames).reshape(frames, 2)
    blocks = score_blocks(Echo(np.zeros(1 << 20, np.int8)), features)
    np.testing.assert_array_equal(np.concatenate([features[:0], *blocks]), features)
    assert sizes <= {256, 1024} and (1024 in sizes) == (frames > 768)


def test_utterances_without_speech_have_no_words(toy, say, caplog):
    recognizer = toy()
    speech = say(recognizer, ["abc"]).features
    quiet = say(recognizer, []).features
    features = [speech[:0], speech[8:10], np.zeros((50, 6)), quiet, speech * np.nan, speech]
    assert decode(recognizer, features) == [()] * 5 + [("abc",)]
    assert "Utterance 5" in caplog.text
    assert decode(recognizer, []) == []


def test_bad_arguments_are_refused(toy):
    recognizer, frames = toy(), np.ones((9, 6))
    with pytest.raises(InputError, match="takes 6 features a frame, not 5"):
        decode(recognizer, [frames[:, :5]])
    with pytest.raises(InputError, match=r"\[frames, features\]"):
        decode(recognizer, frames)
    with pytest.raises(InputError, match="beam"):
        decode(recognizer, [frames], beam=0)
    for change, message in [
        ({"language_weight": -1}, "language_weight"),
        ({"tree": toy("monophone").tree}, "context tree 12"),
        ({"lexicon": Lexicon({"other": [["a"]]})}, "none of them is in the lexicon"),
        ({"lexicon": Lexicon({"a": [["z"]]})}, "phone 'z'"),
    ]:
        with pytest.raises(InputError, match=message):
            decode(dataclasses.replace(recognizer, **change), [frames])


def test_language_model_words_are_matched_to_the_lexicon(toy, say):
    recognizer = toy()
    model = estimate_bigram([["ABC", "missing", "A"]])
    changed = dataclasses.replace(recognizer, language_model=model)
    result = evaluate(changed, [say(recognizer, ["Abc,", "A"])])
    assert result.hypotheses == result.references == [("abc", "a")]


def test_the_network_is_shared_by_equal_languages(toy):
    assert search_network(toy()) is search_network(toy())
    assert search_network(toy()) is not search_network(toy(seed=1))


def test_the_network_grows_with_the_vocabulary_not_its_square(toy):
    rng, sizes = np.random.default_rng(0), []
    for count in (200, 800):
        words = {f"w{i}": [rng.choice(list("abc"), 8).tolist()] for i in range(count)}
        model = estimate_bigram([rng.choice(list(words), 3 * count).tolist()], words)
        recognizer = dataclasses.replace(toy(), lexicon=Lexicon(words), language_model=model)
        sizes.append(len(search_network(recognizer).arcs.targets))
    assert sizes[1] < 4.5 * sizes[0]


def test_a_transform_splices_static_features(toy):
    transform = np.random.default_rng(0).normal(size=(6, 3 * 2 + 1))
    recognizer = dataclasses.replace(toy(), transform=transform, splice=1)
    frames = np.arange(24.0).reshape(4, 6)
    first = transform @ [*frames[0, :2], *frames[0, :2], *frames[1, :2], 1]
    np.testing.assert_allclose(recognizer.observe(frames)[0], first, atol=1e-5)
    assert recognizer.observe(frames[:0]).shape == (0, 6)


def test_decoding_applies_the_transform(toy, say):
    recognizer = dataclasses.replace(toy(), transform=np.column_stack([-np.eye(6), np.ones(6)]))
    assert decode(recognizer, [1 - say(recognizer, ["abc", "b"]).features]) == [("abc", "b")]


def test_tuning_walks_away_from_bad_weights(toy, say):
    recognizer = toy()
    spoken = enumerate(sentences(recognizer, 30))
    examples = [say(recognizer, words, noise=2, seed=seed) for seed, words in spoken]
    bad = dataclasses.replace(recognizer, word_penalty=110.0)
    assert evaluate(tune(bad, examples), examples).errors < evaluate(bad, examples).errors / 2
    with pytest.raises(InputError, match="held-out"):
        tune(recognizer, [Example.from_array("x", "y", [], np.ones((9, 6)))])


def test_tuning_leaves_the_weight_of_a_uniform_language_model(toy, say):
    uniform = estimate_bigram([], toy().lexicon.pronunciations)
    bad = dataclasses.replace(toy(), language_model=uniform, word_penalty=110.0)
    spoken = enumerate(sentences(bad, 30))
    examples = [say(bad, words, noise=2, seed=seed) for seed, words in spoken]
    tuned = tune(bad, examples)
    assert tuned.language_weight == bad.language_weight
    assert evaluate(tuned, examples).errors < evaluate(bad, examples).errors / 2


@pytest.mark.parametrize("native", ["1", "0"])
def test_the_earlier_of_equally_likely_homophones_wins(toy, say, native, monkeypatch):
    monkeypatch.setenv("SDCJAX_NATIVE", native)
    lexicon = Lexicon({word: [("a", "b")] for word in ("to", "too", "two")})
    model = estimate_bigram([], lexicon.pronunciations)
    recognizer = dataclasses.replace(toy(), lexicon=lexicon, language_model=model)
    assert decode(recognizer, [say(recognizer, ["two", "too"]).features]) == [("to", "to")]


class Laplace(NamedTuple):
    centres: jax.Array

    def state_log_likelihoods(self, features):
        return -3 * jnp.abs(features[:, None] - self.centres[None]).sum(-1)


def with_model(recognizer, **changes):
    return dataclasses.replace(recognizer, model=recognizer.model._replace(**changes))


@pytest.fixture
def strict():
    """Set for the whole process, since the context managers do not reach the decoder's threads."""
    settings = {"jax_enable_x64": True, "jax_numpy_rank_promotion": "raise"}
    before = {name: jax.config.values[name] for name in settings}
    list(map(jax.config.update, settings, settings.values()))
    yield
    list(map(jax.config.update, before, before.values()))


@pytest.mark.parametrize("native", ["1", "0"])
def test_own_emissions_in_float64_are_decoded_and_tuned(toy, say, native, monkeypatch, strict):
    monkeypatch.setenv("SDCJAX_NATIVE", native)
    gaussian = toy()
    own = with_model(gaussian, emissions=Laplace(np.float64(gaussian.model.emissions.means[:, 0])))
    examples = [say(gaussian, words) for words in [("abc", "ab"), ("abca",)]]
    for recognizer in (gaussian, own, tune(own, examples)):
        assert evaluate(recognizer, examples).errors == 0


def test_float64_may_be_enabled_for_the_calling_thread_alone(toy, say):
    class Offset(Laplace):
        def state_log_likelihoods(self, features):
            return super().state_log_likelihoods(features.astype(float) + 1e9)

    examples = [say(toy(), ["abc", "ab"])]
    with jax.enable_x64():
        # In float32, the offset would round all centres to one.
        emissions = Offset(jnp.float64(toy().model.emissions.means[:, 0]) + 1e9)
        assert evaluate(with_model(toy(), emissions=emissions), examples).errors == 0


def test_faulty_emissions_are_named(toy, say, caplog):
    features, centres = [say(toy(), ["abc"]).features], toy().model.emissions.means[:, 0]
    with pytest.raises(InputError, match="score 59 states, but self_loop has 60"):
        decode(with_model(toy(), emissions=Laplace(centres[1:])), features)
    with pytest.raises(InputError, match="from 0 to 1"):
        decode(with_model(toy(), self_loop=np.full(60, 1.5)), features)
    with pytest.raises(InputError, match="must be a pytree, which object is not"):
        decode(with_model(toy(), emissions=object()), features)
    centres[7] = np.nan
    assert decode(with_model(toy(), emissions=Laplace(centres)), features) == [()]
    assert "NaN" in caplog.text


def test_a_state_that_cannot_be_left_does_not_take_the_beam(toy, say):
    recognizer = toy("monophone")
    loops = np.where(np.arange(12) == 9, 1, recognizer.model.self_loop)  # The first state of "c".
    stuck = np.tile(recognizer.model.emissions.means[9], (60, 1))
    features = [np.concatenate([stuck, say(recognizer, ["ab", "a"]).features])]
    recognizer = with_model(recognizer, self_loop=loops)
    assert decode(recognizer, features) == decode(recognizer, features, beam=math.inf) != [()]


def test_the_beam_grows_with_the_weights(toy, say):
    recognizer = dataclasses.replace(toy(), language_weight=150.0, word_penalty=100.0)
    emissions = recognizer.model.emissions
    recognizer = with_model(
        recognizer, emissions=emissions._replace(variances=emissions.variances / 15)
    )
    features = [say(recognizer, words, noise=2).features for words in sentences(recognizer, 10)]
    assert decode(recognizer, features) == decode(recognizer, features, beam=math.inf)
