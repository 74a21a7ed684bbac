"""What is done to spectra, against the same thing done to samples."""

import dataclasses

import numpy as np
import pytest
import scipy

import sdcjax
from sdcjax.compact.augmentation import Augmenter, _spectra
from sdcjax.compact.clipping import clipped


@pytest.fixture(scope="module")
def augmenter(synthetic):
    live = dataclasses.replace(synthetic.model.front_end, live=True)
    examples = sdcjax.load_examples(synthetic.corpus.split("train")[:8], live)
    data = sdcjax.TrainingSet(dataclasses.replace(synthetic.model, front_end=live), examples)
    source = Augmenter(data.labelled([np.arange(n) // 9 % 20 for n in data.lengths]))
    source(0, (2, 16), 0, 3)
    return source


@pytest.mark.parametrize("gain", [8, 30])
def test_clipping_a_spectrum_is_like_clipping_its_samples(augmenter, gain):
    hiss, front_end = np.random.default_rng(0).normal(size=32000), augmenter.front_end
    vowel = scipy.signal.lfilter([1], np.poly([0.9, *0.96 * np.exp([0.2j, -0.2j])]).real, hiss)
    samples = vowel * np.geomspace(1, 1e-2, len(hiss))
    samples = samples / abs(samples).max()
    plain, real = (_spectra(x, front_end) for x in (samples, (gain * samples).clip(-1, 1) / gain))
    loudest = np.convolve(samples**2, np.ones(400) / 400).max() * gain**2
    found = clipped(plain[:, None], np.array([loudest]), augmenter.hertz, front_end)[:, 0]
    errors = [np.abs(np.log(x.mean(0) / real.mean(0))).mean() for x in (found, plain)]
    assert errors[0] < errors[1] / 3


def test_a_quiet_sound_is_not_clipped(augmenter):
    spectra = np.random.default_rng(0).uniform(1, 2, (5, 2, len(augmenter.hertz)))
    found = clipped(spectra, np.full(2, 0.01), augmenter.hertz, augmenter.front_end)
    np.testing.assert_allclose(found, spectra, rtol=1e-5)


def test_draws_are_finite_and_need_no_copy_of_the_corpus(augmenter):
    assert all(np.isfinite(augmenter(n, (16, 32), 0, 3).features).all() for n in range(20))
    assert augmenter.speech.flags.c_contiguous
