import dataclasses
import struct

import numpy as np
import pytest

import sdcjax
from sdcjax.corpus import (
    Distortion,
    Example,
    Utterance,
    hold_out_speakers,
    load_examples,
    minutes,
    read_features,
    speaker_folds,
    take_minutes,
)
from sdcjax.errors import InputError
from sdcjax.features import FrontEnd

VALUES = np.random.default_rng(0).normal(size=(20, 5)).astype(np.float32)
READY_MADE = FrontEnd(kind="precomputed", dimension=5)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SDCJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def utterance(path):
    return Utterance(path.stem, "ann", ("YES",), path)


def test_cached_features_are_the_files_own_in_any_order(write):
    utterances = [utterance(write(f"{name}.wav")) for name in "abc"]
    for order in (utterances[::-1], utterances):
        for each, example in zip(order, load_examples(order, FrontEnd()), strict=True):
            assert (example.id, example.num_frames, example.seconds) == (each.id, 48, 0.48)
            np.testing.assert_array_equal(example.features, read_features(each.path, FrontEnd()))


def test_the_key_covers_all_that_matters_and_nothing_else(write):
    first = utterance(write("a.wav"))

    def key(front_end=None, distort=None, **changes):
        changed = dataclasses.replace(first, **changes)
        return load_examples([changed], front_end or FrontEnd(), distort=distort)[0].key

    keys = [key(), key(FrontEnd(lifter=0)), key(words=("NO",)), key(start=0.1), key(end=0.3)]
    keys += [key(distort=Distortion(10)), key(distort=Distortion(10, seed=1))]
    assert key(path=write("moved.wav", first.path.read_bytes())) == keys[0]
    write("a.wav", write("other.wav").read_bytes())
    assert len({*keys, key()}) == 8


def test_the_cache_is_reused_and_a_damaged_entry_made_anew(write, cache):
    utterances = [utterance(write("a.wav"))]
    expected = load_examples(utterances, FrontEnd())[0].features
    (entry,) = cache.rglob("*.npy")
    inode = entry.stat().st_ino
    load_examples(utterances, FrontEnd())
    assert entry.stat().st_ino == inode
    entry.write_bytes(entry.read_bytes()[:500])
    np.testing.assert_array_equal(load_examples(utterances, FrontEnd())[0].features, expected)


@pytest.mark.parametrize("damage", [lambda b: b[:-9] + b"junk" + b[-5:], lambda b: b""])
def test_an_entry_that_is_damaged_while_in_use_is_computed_again(write, cache, damage):
    (example,) = load_examples([utterance(write("a.wav"))], FrontEnd())
    expected, (entry,) = example.features, cache.rglob("*.npy")
    whole = entry.read_bytes()
    entry.write_bytes(damage(whole))
    np.testing.assert_array_equal(example.features, expected)
    assert entry.read_bytes() == whole


def test_threads_read_the_cache_without_pythons_parser(write, cache, monkeypatch):
    utterances = [utterance(write("a.wav"))]
    load_examples(utterances, FrontEnd())
    expected = np.load(*cache.rglob("*.npy"))
    monkeypatch.delattr("ast.literal_eval")
    np.testing.assert_array_equal(load_examples(utterances, FrontEnd())[0].features, expected)


def test_an_unreadable_utterance_is_skipped_by_name(write, tmp_path, caplog):
    good, bad = utterance(write("good.wav")), utterance(write("bad.wav", b"junk"))
    absent = utterance(tmp_path / "absent.wav")
    assert [e.id for e in load_examples([bad, good, absent], FrontEnd())] == ["good"]
    assert "Skipping utterance bad" in caplog.text and "Skipping utterance absent" in caplog.text
    with pytest.raises(InputError, match=r"bad\.wav"):
        load_examples([good, bad], FrontEnd(), strict=True)
    with pytest.raises(InputError, match=r"absent\.wav.*1 more"):
        load_examples([absent, bad], FrontEnd())


def htk_compressed():
    high, low = VALUES.max(axis=0), VALUES.min(axis=0)
    scale, bias = 2 * 32767 / (high - low), (high + low) * 32767 / (high - low)
    body = np.array([scale, bias], ">f4").tobytes()
    body += np.round(VALUES * scale - bias).astype(">i2").tobytes()
    return struct.pack(">iihH", 24, 100000, 10, 9 | 0o2000 | 0o10000) + body + b"\0\0"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.htk", struct.pack(">iihH", 20, 100000, 20, 9) + VALUES.astype(">f4").tobytes()),
        ("htk.mfc", struct.pack("<iihH", 20, 100000, 20, 6) + VALUES.astype("<f4").tobytes()),
        ("compressed.htk", htk_compressed()),
        ("little.mfc", struct.pack("<i", 100) + VALUES.astype("<f4").tobytes()),
        ("big.mfc", struct.pack(">i", 100) + VALUES.astype(">f4").tobytes()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_feature_files_are_read_as_they_are(write, name, content):
    np.testing.assert_allclose(read_features(write(name, content), READY_MADE), VALUES, atol=1e-4)
    with pytest.raises(InputError, match="cut short"):
        read_features(write(name, content[:-8]), READY_MADE)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (VALUES[:, :4], "4 features a frame, not 5"),
        (VALUES[0], r"shape \[frames, features\]"),
        (VALUES * np.nan, "NaN"),
        (VALUES.astype(object), "array of numbers"),
    ],
)
def test_unusable_arrays_are_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_features(tmp_path / "a.npy", READY_MADE)


def test_a_model_of_ready_made_features_refuses_audio(write):
    with pytest.raises(InputError, match=r"a\.wav: .*not audio"):
        read_features(write("a.wav"), READY_MADE)


def test_examples_from_arrays():
    example = Example.from_array("a", "ann", "YES NO", VALUES)
    doubled = example.with_features(2 * VALUES[:10])
    assert (doubled.id, doubled.words, doubled.num_frames) == ("a", ("YES", "NO"), 10)
    np.testing.assert_array_equal(example.features, VALUES)
    assert doubled.key != example.key == example.with_features(VALUES).key
    with pytest.raises(InputError, match="a: features must be finite"):
        example.with_features(VALUES * np.inf)


def speech(speakers, each=10):
    """Utterances of three seconds."""
    return [
        Example.from_array(f"{speaker}-{take}", str(speaker), ["YES"], np.zeros((300, 1)))
        for speaker in range(speakers)
        for take in range(each)
    ]


def test_subsets_are_spread_nested_and_seeded():
    examples = speech(10)
    small, large = take_minutes(examples, 0.5, 1), take_minutes(examples[::-1], 2, 1)
    assert (minutes(small), minutes(large)) == (0.5, 2)
    assert small == large[:10] != take_minutes(examples, 0.5, 2)
    assert len({example.speaker for example in small}) == 10
    assert len(take_minutes(examples, 0.001, 0)) == 1 and len(take_minutes(examples, 5, 0)) == 100
    with pytest.raises(InputError, match=r"only 5\.00"):
        take_minutes(examples, 6, 0)


@pytest.mark.parametrize(
    ("speakers", "each", "held"), [(20, 10, 20), (4, 10, 10), (2, 10, 2), (1, 2, 1), (1, 1, 0)]
)
def test_holding_out_always_leaves_something_to_train_on(speakers, each, held):
    examples = speech(speakers, each)
    rest, held_out = hold_out_speakers(examples, 0.1, 0)
    assert len(held_out) == held and {*rest} == {*examples} - {*held_out}
    if speakers >= 4:
        assert not {e.speaker for e in rest} & {e.speaker for e in held_out}


def test_folds_hold_out_each_speaker_once():
    folds = speaker_folds(speech(7), 3, 0)
    held = [{example.speaker for example in held_out} for _, held_out in folds]
    assert sorted(speaker for fold in held for speaker in fold) == list("0123456")
    assert [len(rest) for rest, _ in folds] == [40, 50, 50]
    with pytest.raises(InputError, match="7 speakers"):
        speaker_folds(speech(7), 8, 0)


def test_a_model_with_the_log_energy_hears_an_example_anew_and_an_array_as_given(synthetic):
    old = dataclasses.replace(synthetic.model.front_end, c0=False)
    model, example = dataclasses.replace(synthetic.model, front_end=old), synthetic.test[0]
    own = sdcjax.compute_features(example.samples, old)
    assert abs(own - example.features).max() > 1
    np.testing.assert_array_equal(example.heard_by(old).features, own)
    np.testing.assert_array_equal(model.observe(example.features), example.features)


def test_a_speaker_s_mean_is_shared_by_that_speaker_s_utterances_alone(synthetic):
    said = synthetic.corpus.split("test")[:6]
    said[2] = dataclasses.replace(said[2], session="another day")
    names = "ann", "ann", "ann", "bob", "unknown", "unknown"
    said = [dataclasses.replace(u, speaker=name) for u, name in zip(said, names, strict=True)]
    plain = synthetic.model.front_end
    found, own, raw = (
        [e.features for e in load_examples(said, dataclasses.replace(plain, **changes))]
        for changes in ({"speaker_mean": True}, {}, {"subtract_mean": False})
    )
    mean = np.concatenate(raw[:2]).mean(axis=0) * (np.arange(39) < 13)
    for n, expected in enumerate([raw[0] - mean, raw[1] - mean, *own[2:]]):
        np.testing.assert_allclose(found[n], expected, atol=1e-3)
