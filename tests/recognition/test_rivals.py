import dataclasses
import itertools

import numpy as np
import pytest

import sdcjax
from sdcjax.language.english import common_words, english_lexicon
from sdcjax.recognition.evaluation import count_edits
from sdcjax.recognition.paths import Path, Span
from sdcjax.recognition.rivals import Rivals, best_paths, edit_distances


@pytest.fixture(scope="module")
def english():
    return sdcjax.load_model("en")


def hearing(model, rules):
    return sdcjax.with_grammar(model, sdcjax.parse_grammar(rules))


def triable(recognizer):
    return {recognizer.language_model.words[n] for n in Rivals(recognizer).words()}


@pytest.mark.parametrize("seed", range(10))
def test_best_paths_are_the_best_of_all_ways_to_cut_the_frames(seed):
    rng = np.random.default_rng(seed)
    frames = rng.integers(2, 8)
    scores, silence = rng.normal(size=(frames, 5)), rng.normal(size=frames)
    chains = [tuple(rng.integers(5, size=length)) for length in (1, 3, 2, 8, 4)]

    def total(chain, cuts):
        said = sum(scores[a:b, s].sum() for s, a, b in zip(chain, cuts, cuts[1:], strict=False))
        return silence[: cuts[0]].sum() + said + silence[cuts[-1] :].sum()

    expected = [
        max(
            (total(chain, x) for x in itertools.combinations(range(frames + 1), len(chain) + 1)),
            default=-np.inf,
        )
        for chain in chains
    ]
    np.testing.assert_allclose(best_paths(chains, scores, silence), expected)


@pytest.mark.parametrize("seed", range(5))
def test_edit_distances_count_as_word_errors_are_counted(seed):
    rng = np.random.default_rng(seed)
    word, *others = (tuple(rng.integers(3, size=rng.integers(1, 8)).tolist()) for _ in range(40))
    expected = [sum(count_edits(word, other)) for other in others]
    assert edit_distances(word, others).tolist() == expected
    assert edit_distances(word, []).tolist() == []


def test_the_common_words_are_the_bundled_models_likeliest(english):
    model = english.language_model
    ranked = (model.words[n] for n in np.argsort(-model.unigram, stable=True))
    likeliest = [word.lower() for word in ranked if word.isalpha()][:900]
    said = english_lexicon(likeliest).pronounce
    assert {phones for word in likeliest for phones in said(word)} <= set(common_words())


def test_only_the_words_of_short_commands_are_tried(english):
    rules = "public <a> = go | turn [the big] light on | please open the garage door"
    assert triable(hearing(english, f"{rules};")) == {"go", "turn", "light", "on"}
    assert triable(hearing(english, f"{rules} | set (0..999) or (0..999) or (0..999);")) == {"go"}
    phrases = sdcjax.with_phrases(english, ["go home", "go to the old mill"])
    assert triable(phrases) == {"GO", "HOME"}
    assert triable(english) == set()


def test_a_model_of_another_language_has_no_rivals(english):
    recognizer = hearing(english, "public <a> = go;")
    phones = tuple(phone.replace("ER", "@r") for phone in recognizer.tree.phones)
    foreign = dataclasses.replace(recognizer.tree, phones=phones)
    assert triable(dataclasses.replace(recognizer, tree=foreign)) == set()


def test_a_word_is_beaten_by_the_word_that_was_said_and_not_by_itself(english):
    recognizer = hearing(english, "public <a> = start | stop;")
    rivals, words = Rivals(recognizer), recognizer.language_model.words
    (said, *_), _ = rivals.chains("stop")
    states = np.array([0] * 5 + [*np.repeat(said, 3)] + [0] * 5)
    scores = np.where(states[:, None] == np.arange(english.tree.num_states), 0.0, -20.0)

    def beaten(word):
        path = Path([Span(words.index(word), 5, len(scores) - 5, 0.0)], 0.0, 5, 0.0)
        return rivals.tried(path, scores, lambda some: [some]).words[0].beaten

    assert beaten("stop") == 0
    assert beaten("start") > 10
