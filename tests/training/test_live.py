"""A live network, and the changed speech that it learns from."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import sdcjax
from sdcjax.compact import Recipe, train_within
from sdcjax.compact.augmentation import fine_spectra
from sdcjax.features.network import LiveNetwork
from sdcjax.training import Material
from sdcjax.training.discriminative import MMIOptions

LIVE = sdcjax.FrontEnd(live=True)


def test_a_clipped_tone_has_the_harmonics_of_a_square_wave():
    tone = np.float32(0.1 * np.sin(2 * np.pi * 437 * np.arange(8000) / 16000))
    example = SimpleNamespace(samples=tone, kept=None)
    plain = dataclasses.replace(LIVE, preemphasis=0.0)
    powers = [np.float32(fine_spectra(example, plain, x)).mean(axis=0) for x in (1, 1000)]
    above = [each[powers[0].argmax() + 8 :].sum() / each.sum() for each in powers]
    assert above[0] < 1e-3
    assert above[1] == pytest.approx(1 - 8 / np.pi**2, abs=0.03)


@pytest.mark.slow
def test_a_live_network_is_trained_and_hears_a_stream(synthetic):
    train = [example.heard_by(LIVE) for example in synthetic.train]
    blank = sdcjax.untrained(train, LIVE, synthetic.corpus.lexicon, synthetic.corpus.language_model)
    parent = sdcjax.train_cdhmm(blank, train, options=sdcjax.TrainingOptions(mixtures=1))
    recipe = Recipe(30_000, mmi=MMIOptions(epochs=1), features="network")
    model = train_within(parent, Material(train[8:], train[:8], borrowed=False), recipe)
    assert isinstance(model.network, LiveNetwork)
    right = []
    for example in synthetic.test[:10]:
        listener = sdcjax.Listener(model)
        results = listener.feed(example.samples) + listener.finish()
        right += [word in " ".join(x.text for x in results).split() for word in example.words]
    assert np.mean(right) > 0.8
