import dataclasses
import tracemalloc

import jax
import numpy as np
import pytest

from sdcjax.errors import InputError
from sdcjax.features import FrontEnd, compute_features
from sdcjax.features.network import LiveNetwork, random_network
from sdcjax.features.streaming import FeatureStream
from sdcjax.features.transforms import apply_affine, splice

PLAIN, LIVE = FrontEnd(subtract_mean=False), FrontEnd(live=True)
NETWORK = random_network(jax.random.key(0), np.zeros(39), np.full(39, 20), 24, 6, 10)
NETWORK = NETWORK._replace(biases=NETWORK.filters[:, 0])
TRANSFORM = np.random.default_rng(0).normal(0, 0.02, (12, 13 * 7 + 1)).astype(np.float32)
MODELS = {
    "plain": (PLAIN,),
    "gaps between frames": (dataclasses.replace(PLAIN, frames_per_second=30),),
    "sphinx": (FrontEnd("sphinx", subtract_mean=False),),
    "lda": (PLAIN, None, TRANSFORM, 3),
    "network": (PLAIN, NETWORK),
    "live": (LIVE, LiveNetwork(*NETWORK)),
    "live, adapted": (LIVE, LiveNetwork(*NETWORK), TRANSFORM[:10, :11]),
}
WITH_MEANS = {"mean": (FrontEnd(), NETWORK), "sphinx, mean": (FrontEnd("sphinx"),)}


def sound(count):
    """Noise that swells and fades, with a stretch of digital silence."""
    swell = np.sin(np.arange(count) / 900) ** 4 + 0.01
    samples = (3000 * swell * np.random.default_rng(count).normal(size=count)).astype(np.int16)
    samples[4000:5500] = 0
    return samples


def streamed(model, pieces):
    stream = FeatureStream(*model)
    return np.concatenate([*map(stream.feed, pieces), stream.finish()])


def at_once(samples, front_end, network=None, transform=None, context=0):
    features = compute_features(samples, front_end)
    features = features if network is None else network(features)
    features = splice(features[:, :13], context) if context else features
    return features if transform is None else apply_affine(transform, features)


@pytest.mark.parametrize("count", [0, 399, 420, 600, 900, 12000, 12160, 12333])
@pytest.mark.parametrize("name", MODELS)
def test_a_stream_gives_the_frames_of_the_whole_recording(name, count):
    samples = sound(count)
    found, expected = streamed(MODELS[name], [samples]), at_once(samples, *MODELS[name])
    assert found.dtype == np.float32 and found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("name", MODELS | WITH_MEANS)
def test_no_bit_depends_on_how_the_samples_are_cut(name):
    model, samples = (MODELS | WITH_MEANS)[name], sound(14000)
    whole, rng = streamed(model, [samples]), np.random.default_rng(0)
    for cuts in np.arange(1, 1500), *(np.sort(rng.integers(14000, size=n)) for n in (3, 20, 200)):
        np.testing.assert_array_equal(streamed(model, np.split(samples, cuts)), whole)


@pytest.mark.parametrize("name, frames", [("plain", 4), ("lda", 7), ("network", 22), ("live", 16)])
def test_a_frame_waits_for_its_look_ahead_and_no_longer(name, frames):
    stream, samples = FeatureStream(*MODELS[name]), sound(240 + 160 * 40)
    stream.feed(samples[:240])
    given = np.cumsum([len(stream.feed(piece)) for piece in samples[240:].reshape(40, 160)])
    assert stream.look_ahead == frames == max(np.arange(1, 41) - given)


@pytest.mark.parametrize("name", ["lda", "live"])
def test_a_stream_keeps_nothing_that_grows(name):
    stream, samples = FeatureStream(*MODELS[name]), sound(9600)

    def arrays_held():
        for _ in range(10):
            stream.feed(samples)
        of_numpy = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        return sum(
            each.size for each in tracemalloc.take_snapshot().filter_traces([of_numpy]).traces
        )

    tracemalloc.start()
    try:
        assert 0 < arrays_held() == arrays_held()
    finally:
        tracemalloc.stop()


def test_the_running_mean_does_not_depend_on_the_length_of_a_pause():
    rng = np.random.default_rng(0)
    speech = rng.normal(size=16000) * np.repeat(rng.uniform(0.02, 0.3, 20), 800)
    room = np.tile(rng.normal(0, 0.001, 160), 1000)

    def after(pause):
        return streamed((FrontEnd(c0=True),), [room[:pause], speech, room[:pause], speech])[-90:]

    np.testing.assert_allclose(after(160000), after(16000), atol=1e-3)


def test_live_features_do_not_depend_on_the_level():
    samples = np.random.default_rng(0).normal(size=8000) * np.linspace(0.3, 0.03, 8000)
    loud, quiet = (compute_features(gain * samples, LIVE) for gain in (1, 0.1))
    np.testing.assert_allclose(loud, quiet, atol=0.05)
    assert loud[0, 0] == 0 and loud[-1, 0] < -10


def test_the_peak_falls_by_four_decibels_a_second():
    tone = np.tile(np.random.default_rng(0).normal(0, 0.1, 160), 400)
    tone[8000:] /= 10
    c0 = compute_features(tone, LIVE)[:, 0]
    decibels = 10 * np.log10(np.e) * c0 / np.sqrt(LIVE.num_filters)
    assert decibels[300] - decibels[100] == pytest.approx(8, abs=1e-3)


def test_a_stream_refuses_what_it_cannot_take():
    with pytest.raises(InputError, match="ready-made"):
        FeatureStream(FrontEnd("precomputed"))
    with pytest.raises(InputError, match="only mfcc"):
        FrontEnd("sphinx", live=True)
    stream = FeatureStream(LIVE)
    with pytest.raises(InputError, match="finite"):
        stream.feed(np.array([np.nan]))
    stream.finish()
    with pytest.raises(InputError, match="finished"):
        stream.feed(sound(100))
