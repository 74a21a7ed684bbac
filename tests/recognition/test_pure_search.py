"""`beam_search` under JAX's transformations, against the recogniser's own decoding."""

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax import InputError, beam_search, make_search

SENTENCES = ("abc", "a"), ("b", "abca", "ab"), ("ab",)


@pytest.fixture(scope="module")
def speech(toy, say):
    recognizer = toy()
    frames = [say(recognizer, words).features.astype("f4") for words in SENTENCES]
    padded = [np.pad(x, ((0, 64 - len(x)), (0, 0)), constant_values=np.nan) for x in frames]
    return recognizer, np.stack(padded), np.array([len(x) for x in frames])


@pytest.mark.parametrize("tokens", [24, 10**6])
def test_utterances_by_vmap_give_what_was_said(speech, tokens):
    recognizer, features, lengths = speech
    search = make_search(recognizer, tokens)
    words, scores = jax.jit(jax.vmap(beam_search, (None, None, 0, 0)))(
        search, recognizer.model, features, lengths
    )
    assert tuple(tuple(search.spell(row)) for row in words) == SENTENCES
    alone = beam_search(make_search(recognizer), recognizer.model, features[0], lengths[0])[1]
    assert scores[0] == pytest.approx(float(alone), rel=1e-5)


@pytest.mark.slow
def test_models_by_vmap_equal_a_loop_and_the_score_has_its_paths_gradient(speech):
    recognizer, features, lengths = speech
    search, model = make_search(recognizer), recognizer.model

    def shifted(shift):
        moved = model.emissions._replace(means=model.emissions.means + shift)
        return beam_search(search, model._replace(emissions=moved), features[1], lengths[1])[1]

    shifts = np.float32([0.29, 0.3, 0.31])
    scores = jax.vmap(shifted)(shifts)
    np.testing.assert_allclose(scores, [shifted(shift) for shift in shifts], rtol=1e-5)
    assert jax.grad(shifted)(0.3) == pytest.approx(float(scores[2] - scores[0]) / 0.02, rel=0.01)


def test_a_nan_gives_nan_and_no_frames_give_no_words(speech):
    recognizer, features, lengths = speech
    for length, check in (lengths[0] + 1, np.isnan), (0, np.isneginf):
        words, score = beam_search(make_search(recognizer), recognizer.model, features[0], length)
        assert check(score) and (words == -1).all()


def test_a_grammar_allows_only_its_sentences(speech):
    recognizer, features, lengths = speech
    search = make_search(sdcjax.with_phrases(recognizer, ["ab", "abc b"]))
    heard = [
        beam_search(search, recognizer.model, *x)[0] for x in zip(features, lengths, strict=True)
    ]
    assert [" ".join(search.spell(words)) for words in heard[::2]] == ["abc b", "ab"]


@pytest.mark.slow
def test_each_device_of_a_shard_map_searches_its_own(speech):
    recognizer, features, lengths = speech
    search, mesh = make_search(recognizer, 24), jax.sharding.Mesh(np.array(jax.devices()[:1]), "d")
    each = jax.vmap(lambda x, length: beam_search(search, recognizer.model, x, length)[0])
    mapped = jax.shard_map(each, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    assert (
        tuple(tuple(search.spell(row)) for row in jax.jit(mapped)(features, lengths)) == SENTENCES
    )


def test_what_does_not_suit_the_search_is_refused(speech, toy):
    recognizer, features, _ = speech
    search = make_search(recognizer)
    with pytest.raises(InputError, match="vmap"):
        beam_search(search, recognizer.model, features)
    with pytest.raises(InputError, match="the search is for"):
        beam_search(search, toy("monophone").model, features[0])
    with pytest.raises(InputError, match="positive"):
        make_search(recognizer, tokens=0)
