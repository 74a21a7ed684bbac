import dataclasses

import jax
import numpy as np
import pytest

from sdcjax import Example, InputError, align, decode, evaluate, model_size
from sdcjax.adaptation import online_init
from sdcjax.emissions.model import as_mixtures
from sdcjax.language.context import ContextTree
from sdcjax.training import TrainingSet
from sdcjax.training.adapt import METHODS, adapt, adaptation_stats
from sdcjax.training.adapt_online import adapt_online, expand_diphones
from sdcjax.training.adapt_speech import first_words

SHIFT = 0.8


def moved(adapted, original):
    """How far the means have gone, on average."""
    new, old = (as_mixtures(each.model.emissions).means for each in (adapted, original))
    return np.mean(new - old)


def without_words(examples):
    return [dataclasses.replace(example, words=()) for example in examples]


def last(recognizer, steps):
    return dataclasses.replace(recognizer, model=list(steps)[-1][0].model)


@pytest.mark.parametrize("unsupervised", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_a_shift(tied, say, method, unsupervised):
    speech = without_words(say(30, SHIFT)) if unsupervised else say(30, SHIFT)
    adapted = adapt(tied, speech, method, unsupervised=unsupervised)
    assert 0.25 * SHIFT < moved(adapted, tied) < 1.2 * SHIFT


def test_eleven_words_repair_a_changed_environment(tied, say):
    test = say(30, 1.5, seed=1)
    adapted = adapt(tied, first_words(tied, say(5, 1.5), 11), "link")
    assert evaluate(adapted, test).errors < 0.8 * evaluate(tied, test).errors


@pytest.mark.parametrize("unsupervised", [False, True])
def test_online_adaptation_follows_a_shift(recognizer, say, unsupervised):
    speech = without_words(say(30, SHIFT)) if unsupervised else say(30, SHIFT)
    state = online_init(recognizer.model, 2)
    steps = adapt_online(recognizer, state, speech, unsupervised=unsupervised)
    assert 0.5 * SHIFT < moved(last(recognizer, steps), recognizer) < 1.2 * SHIFT


def test_online_adaptation_passes_over_what_it_cannot_use(recognizer, say, caplog):
    [good], state = say(1), online_init(recognizer.model, 2)
    short = dataclasses.replace(good.with_features(good.features[:3]), id="short")
    (same, skipped), (_, used) = adapt_online(recognizer, state, [short, good])
    assert same is state and (skipped.frames, used.frames) == (0, good.num_frames)
    assert "Skipping short" in caplog.text


def test_the_recognisers_transform_is_applied(recognizer, say):
    undoing = dataclasses.replace(recognizer, transform=np.column_stack([np.eye(6), [-5] * 6]))
    speech = say(10, 5.0)
    steps = adapt_online(undoing, online_init(undoing.model, 2), speech)
    for adapted in (adapt(undoing, speech, "full"), last(undoing, steps)):
        assert abs(moved(adapted, undoing)) < 0.1
        assert adapted.transform is undoing.transform


def test_padded_statistics_are_those_of_a_training_pass(recognizer, say):
    data = TrainingSet(recognizer, say(4))
    ours, theirs = adaptation_stats(recognizer.model, data), data.accumulate(recognizer.model)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3)


def test_other_speakers_and_amounts_compile_nothing(tied, say):
    adapt(tied, say(2), "link")
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for count in (1, 3, 7):
            adapt(tied, say(count, seed=count), "link")
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def test_first_words_cuts_where_the_next_word_starts(recognizer, say):
    speech = say(3)
    unusable = Example.from_array("other", "ann", "NONSENSE", speech[0].features)
    whole, cut = first_words(recognizer, [unusable, *speech], 4)
    assert whole is speech[0] and cut.words == speech[1].words[:1]
    phones = len(recognizer.lexicon.pronunciations[cut.words[0]][0])
    assert abs(cut.num_frames - 9 * (1 + phones)) <= 1
    assert first_words(recognizer, speech, 100) == speech


def test_diphones_score_as_their_monophones_and_then_adapt_apart(recognizer, say):
    diphones, speech = expand_diphones(recognizer), say(5)
    tree = ContextTree.from_arrays(diphones.tree.to_arrays())
    # Edge, a, b and c as neighbours: a has 3 + 3 of them, b 2 + 3, and c 3 + 2.
    assert tree.num_states == 12 + 16
    assert model_size(diphones.model).gaussians == 2 * tree.num_states
    features = [example.features for example in speech]
    assert decode(diphones, features) == decode(recognizer, features)
    scores = [align(each, speech[0]).log_likelihood for each in (diphones, recognizer)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-5)
    after_b, after_c, unseen = (tree.triphone(left, 1, 2, 1) for left in (2, 3, 1))
    assert after_b[0] != after_c[0] and after_b[1:] == after_c[1:]
    assert unseen[0] == recognizer.tree.triphone(0, 1, 0, 1)[0]
    with pytest.raises(InputError, match="only monophones"):
        expand_diphones(diphones)
    with pytest.raises(InputError, match="state has 12 states"):
        next(adapt_online(diphones, online_init(recognizer.model), speech))


def test_no_usable_speech_is_an_error(recognizer, say):
    [good] = say(1)
    silent = good.with_features(np.zeros_like(good.features))
    for speech in ([], without_words([good]), [silent], [good.with_features(good.features[:3])]):
        with pytest.raises(InputError, match="no usable adaptation speech"):
            adapt(recognizer, speech, "map")
