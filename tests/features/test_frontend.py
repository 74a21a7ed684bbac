import dataclasses
import json

import numpy as np
import pytest

from sdcjax.corpus import read_audio, read_features
from sdcjax.errors import InputError
from sdcjax.features import FrontEnd, compute_features, finish_cepstra, sphinx_front_end
from sdcjax.features.streaming import FeatureStream

UTTERANCE = "wav/an4test_clstk/fcaw/an406-fcaw-b.flac"


def swelling_noise(count):
    noise = np.random.default_rng(0).normal(size=count) * np.linspace(0.01, 0.2, count)
    return np.round(noise * 32768).astype(np.int16)


def kaldi_mfcc(samples, rate, window="povey"):
    knf = pytest.importorskip("kaldi_native_fbank")
    options = knf.MfccOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq = 0, rate
    options.frame_opts.window_type = window
    mfcc = knf.OnlineMfcc(options)
    mfcc.accept_waveform(rate, samples.tolist())
    mfcc.input_finished()
    return np.array([mfcc.get_frame(frame) for frame in range(mfcc.num_frames_ready)])


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050])
def test_mfccs_agree_with_kaldi(rate):
    samples = swelling_noise(2 * rate + 37)
    ours = compute_features(samples, FrontEnd(sample_rate=rate, subtract_mean=False))
    np.testing.assert_allclose(ours[:, :13], kaldi_mfcc(samples, rate), atol=2e-3)


def test_mfccs_agree_with_kaldi_on_speech(data):
    samples = read_audio(data("an4") / UTTERANCE, 16000)
    theirs = kaldi_mfcc(samples * 32768, 16000)
    ours = compute_features(samples, FrontEnd())
    assert ours.dtype == np.float32 and ours.shape == (len(theirs), 39)
    np.testing.assert_allclose(ours[:, :13], theirs - theirs.mean(axis=0), atol=1e-3)


def test_sphinx_features_from_audio_equal_those_from_its_own_cepstra(data):
    model = data("sphinx-an4-model")
    lines = (model / "feat.params").read_text().splitlines()
    front_end = sphinx_front_end(dict(map(str.split, lines)))
    assert front_end == FrontEnd(kind="sphinx")
    files = sorted((model / "features").glob("*.mfc"))
    assert files
    for file in files:
        audio = (data("an4") / UTTERANCE).with_stem(file.stem)
        np.testing.assert_allclose(
            read_features(audio, front_end), read_features(file, front_end), atol=1e-3
        )


def sphinx_settings():
    """Each rate with each FFT size, and the other settings in seeded combinations."""
    rng = np.random.default_rng(0)
    choices = {
        "transform": ["dct", "htk", "legacy"],
        "lifter": [0, 7, 22, 23],
        "remove_noise": [True, False],
        "lowerf": [0, 1, 130, 200.5],
        "nfilt": [20, 25],
        "frate": [100, 80, 105],
        "wlen": [0.025625, 0.025, 0.02],
        "alpha": [0.97, 0.0],
    }
    for rate in (8000, 11025, 16000, 22050, 44100):
        for nfft in (0, 512, 2048):
            if not 0 < nfft < 0.026 * rate:
                chosen = {name: each[rng.integers(len(each))] for name, each in choices.items()}
                upper = [min(rate // 2, 6800), 3500, rate // 2][rng.integers(3)]
                yield chosen | {"samprate": rate, "nfft": nfft, "upperf": upper}
    yield chosen | {"samprate": 22050, "nfft": 1024, "upperf": 6800, "frate": 100, "lowerf": 0}


@pytest.mark.parametrize("settings", list(sphinx_settings()), ids=str)
def test_sphinx_cepstra_agree_with_pocketsphinx(tmp_path, settings):
    pocketsphinx = pytest.importorskip("pocketsphinx")
    decoder = pocketsphinx.Decoder(lm=None, dict=None, loglevel="FATAL", mfclogdir=str(tmp_path))
    for name, value in settings.items():
        decoder.config[name] = value
    decoder.reinit_feat()
    decoder.add_word("a", "AH")
    decoder.set_align_text("a")
    samples = swelling_noise(8037)
    decoder.start_utt()
    decoder.process_raw(samples.tobytes(), full_utt=True)
    decoder.end_utt()
    del decoder
    front_end = sphinx_front_end({name: str(value) for name, value in settings.items()})
    (logged,) = tmp_path.glob("*.mfc")
    np.testing.assert_allclose(
        compute_features(samples, front_end), read_features(logged, front_end), atol=1e-3
    )


def test_deltas_follow_their_definitions():
    cepstra = np.random.default_rng(0).normal(size=(12, 13)) + 10
    c = cepstra - cepstra.mean(axis=0)

    def slope(value, t):
        return sum(n * (value(t + n) - value(t - n)) for n in (1, 2)) / 10

    def at(t):
        return c[np.clip(t, 0, 11)]

    regression = [[at(t), slope(at, t), slope(lambda u: slope(at, u), t)] for t in range(12)]
    plain = [
        [at(t), at(t + 2) - at(t - 2), at(t + 3) - at(t - 1) - at(t + 1) + at(t - 3)]
        for t in range(12)
    ]
    for kind, expected in (("mfcc", regression), ("sphinx", plain)):
        ours = finish_cepstra(cepstra, FrontEnd(kind=kind))
        np.testing.assert_allclose(ours, np.reshape(expected, (12, 39)), atol=1e-5)


def test_loudness_and_sample_type_do_not_matter():
    samples = swelling_noise(4000)
    expected = compute_features(samples, FrontEnd())
    for same in (samples / 32768, samples / 1e6, samples.astype(np.int32) << 16):
        np.testing.assert_allclose(compute_features(same, FrontEnd()), expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["mfcc", "sphinx"])
def test_silence_is_finite_and_less_than_a_window_has_no_frames(kind):
    silent = compute_features(np.zeros(4000), FrontEnd(kind=kind))
    assert np.isfinite(silent).all() and not np.ptp(silent, axis=0).any()
    assert compute_features(np.ones(399), FrontEnd(kind=kind)).shape == (0, 39)


@pytest.mark.parametrize("kind", ["mfcc", "sphinx", "precomputed"])
def test_settings_survive_json(kind):
    front_end = FrontEnd(kind=kind, sample_rate=8000)
    again = FrontEnd(**json.loads(json.dumps(dataclasses.asdict(front_end))))
    assert again == front_end and hash(again) == hash(front_end)


@pytest.mark.parametrize(
    "settings", [{"kind": "plp"}, {"dimension": 40}, {"high_hz": 9000}, {"sample_rate": 0}]
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match="front end"):
        FrontEnd(**settings)


def test_the_usual_fft_size_changes_no_stored_key():
    usual, padded = FrontEnd(fft_size=512), FrontEnd(fft_size=1024)
    assert usual == FrontEnd() and "fft_size" not in repr(usual) + str(usual.settings())
    assert FrontEnd(**padded.settings()).fft_length == 1024 and "fft_size=1024" in repr(padded)
    with pytest.raises(InputError, match="power of two from 512"):
        FrontEnd(fft_size=256)


def test_sphinx_settings_that_cannot_be_reproduced_are_named():
    with pytest.raises(InputError, match="-feat s2_4x is not supported"):
        sphinx_front_end({"-feat": "s2_4x"})


@pytest.mark.parametrize("window", ["hamming", "hanning", "sine", "blackman", "rectangular"])
def test_each_window_agrees_with_kaldi(window):
    samples = swelling_noise(8000)
    ours = compute_features(samples, FrontEnd(subtract_mean=False, window=window))
    np.testing.assert_allclose(ours[:, :13], kaldi_mfcc(samples, 16000, window), atol=5e-3)


def test_integers_of_any_width_are_heard_at_their_level():
    samples, front_end = swelling_noise(4000), FrontEnd(live=True)
    samples[2000:2500] = np.arange(500) % 2  # As 32 bits, this stretch alone would seem to be 16.
    expected, wide = compute_features(samples, front_end), np.int32(samples) << 15
    for given in samples.tolist(), np.int32(samples), np.int32(samples) << 16:
        np.testing.assert_allclose(compute_features(given, front_end), expected, atol=1e-3)
    stream = FeatureStream(front_end)
    pieces = [*map(stream.feed, np.split(wide, 8)), stream.finish()]
    np.testing.assert_allclose(np.vstack(pieces), compute_features(wide, front_end), atol=1e-3)
