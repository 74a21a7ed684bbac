import dataclasses
import itertools

import numpy as np
import pytest

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures, as_mixtures
from sdcjax.emissions.stats import Stats
from sdcjax.features.frontend import FrontEnd
from sdcjax.language.context import monophones
from sdcjax.language.graphs import flat_states
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import estimate_bigram
from sdcjax.recognition import Recognizer

STATES, COMPONENTS, WIDTH = 20, 4, 6


def _log_weights():
    log_weights = np.full((STATES, COMPONENTS), -np.log(COMPONENTS), np.float32)
    log_weights[0] = [np.log(0.5), np.log(0.5), -np.inf, -np.inf]
    return log_weights


@pytest.fixture
def cdhmm():
    rng, shape = np.random.default_rng(0), (STATES, COMPONENTS, WIDTH)
    means, variances = np.float32(rng.normal(1, 3, shape)), np.float32(rng.uniform(0.5, 2, shape))
    return HMM(Mixtures(_log_weights(), means, variances), np.full(STATES, 0.6, np.float32))


@pytest.fixture
def sdchmm():
    rng, shape = np.random.default_rng(1), (16, WIDTH)
    means, variances = np.float32(rng.normal(1, 3, shape)), np.float32(rng.uniform(0.5, 2, shape))
    links = rng.integers(0, 16, (STATES, COMPONENTS, 3), np.int32)
    emissions = SubspaceMixtures(
        _log_weights(), means, variances, links, np.int32([0, 1, 2, 0, 1, 2])
    )
    return HMM(emissions, np.full(STATES, 0.6, np.float32))


@pytest.fixture
def stats_of():
    """The exact statistics of `frames` frames from `model`, with its means moved by `move`."""

    def stats_of(model, move, frames):
        log_weights, means, variances = map(np.asarray, as_mixtures(model.emissions))
        count, means = np.exp(log_weights) * frames / STATES, move(means)
        moments = count[..., None] * means, count[..., None] * (means**2 + variances)
        return Stats(*map(np.float32, (count, *moments, np.zeros(STATES), 0, frames)))

    return stats_of


@pytest.fixture(scope="session")
def recognizer():
    """A toy CDHMM recogniser of four words, with two Gaussians in a state."""
    words = {"AB": ["ab"], "BA": ["ba"], "CAB": ["cab"], "BC": ["bc", "ac"]}
    lexicon, tree = Lexicon({w: map(tuple, said) for w, said in words.items()}), monophones("abc")
    rng, shape = np.random.default_rng(0), (tree.num_states, 2, WIDTH)
    means = np.float32(1.5 * rng.normal(size=(shape[0], 1, WIDTH)) + 0.3 * rng.normal(size=shape))
    emissions = Mixtures(np.full(shape[:2], np.log(0.5), np.float32), means, np.ones_like(means))
    model = HMM(emissions, np.full(tree.num_states, 0.7, np.float32))
    bigram = estimate_bigram(list(itertools.product(words, repeat=2)), words)
    return Recognizer(model, FrontEnd("precomputed", dimension=WIDTH), lexicon, tree, bigram, 2.0)


@pytest.fixture(scope="session")
def tied(recognizer):
    """The same as an SDCHMM, whose scalar prototypes lie on a grid."""
    grid = np.tile(np.linspace(-8, 8, 64, dtype=np.float32)[:, None], WIDTH)
    log_weights, means, _ = recognizer.model.emissions
    links = np.abs(means[..., None] - grid.T).argmin(axis=-1).astype(np.int32)
    streams = np.arange(WIDTH, dtype=np.int32)
    emissions = SubspaceMixtures(log_weights, grid, np.ones_like(grid), links, streams)
    return dataclasses.replace(recognizer, model=recognizer.model._replace(emissions=emissions))


@pytest.fixture(scope="session")
def say(recognizer):
    """Utterances of three words, with three frames in a state, all moved by `shift`."""

    def say(count, shift=0.0, seed=0):
        rng, examples = np.random.default_rng(seed), []
        for index in range(count):
            words = rng.choice(["AB", "BA", "CAB", "BC"], 3).tolist()
            states = np.repeat(flat_states(words, recognizer.lexicon, recognizer.tree), 3)
            frames = recognizer.model.emissions.means[states, rng.integers(2, size=len(states))]
            frames = frames + shift + rng.normal(size=frames.shape)
            examples.append(Example.from_array(f"u{seed}-{index}", "ann", words, frames))
        return examples

    return say
