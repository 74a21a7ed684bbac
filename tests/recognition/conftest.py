"""A toy language and acoustic model, small enough to search by brute force."""

import numpy as np
import pytest

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Mixtures
from sdcjax.emissions.stats import Stats
from sdcjax.features.frontend import FrontEnd
from sdcjax.language.context import monophones
from sdcjax.language.graphs import flat_states
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import estimate_bigram
from sdcjax.language.trees import grow_tree
from sdcjax.recognition import Recognizer

# One-phone words, shared prefixes, a word inside another, and two pronunciations.
WORDS = {"a": ["a"], "ab": ["ab", "cb"], "abc": ["abc"], "abca": ["abca"], "b": ["b", "bc"]}
WIDTH = 6


def make_tree(kind, rng, garbage):
    tree = monophones("abc", garbage)
    if kind == "monophone":
        return tree
    contexts = np.array([c for c in np.ndindex(4, 4, 4, 4, 3) if c[1]])
    means = rng.normal(size=(len(contexts), 1, 2))
    stats = Stats(np.ones((len(contexts), 1)), means, means**2 + 1, None, None, None)
    return grow_tree(tree.phones, contexts, stats, 60, kind == "cross_word", min_occupancy=1)


@pytest.fixture(scope="session")
def toy():
    """Makes a recogniser with a `monophone`, `word_internal` or `cross_word` tree."""

    def make(kind="cross_word", seed=0, garbage=False):
        rng = np.random.default_rng(seed)
        tree = make_tree(kind, rng, garbage)
        means = 3 * rng.normal(size=(tree.num_states, 1, WIDTH)).astype(np.float32)
        emissions = Mixtures(np.zeros(means.shape[:2], np.float32), means, np.ones_like(means))
        model = HMM(emissions, rng.uniform(0.3, 0.7, tree.num_states).astype(np.float32))
        lexicon = Lexicon({word: list(map(tuple, said)) for word, said in WORDS.items()})
        # "b" is never a history, so it has no listed bigrams.
        text = [rng.choice(list(WORDS)[:-1], 3).tolist() for _ in range(4)]
        front_end = FrontEnd("precomputed", dimension=WIDTH)
        return Recognizer(model, front_end, lexicon, tree, estimate_bigram(text, WORDS), 2.0, 1.0)

    return make


@pytest.fixture(scope="session")
def say():
    """Makes an example of `words` between silences, with two frames in each state."""

    def make(recognizer, words, noise=0.1, seed=0):
        states = np.repeat(flat_states(words, recognizer.lexicon, recognizer.tree), 2)
        frames = recognizer.model.emissions.means[states, 0]
        frames = frames + noise * np.random.default_rng(seed).normal(size=frames.shape)
        return Example.from_array(f"utterance-{seed}", "speaker", words, frames)

    return make
