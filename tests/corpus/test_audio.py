import struct

import numpy as np
import pytest

from sdcjax.corpus import Distortion, read_audio, read_features
from sdcjax.errors import InputError
from sdcjax.features import FrontEnd


def chord(rate=16000, seconds=1):
    time = np.arange(rate * seconds) / rate
    return np.hanning(len(time)) * sum(0.2 * np.sin(2 * np.pi * f * time) for f in (220, 990, 2500))


ID3 = b"ID3\3\0\0\0\0\0\2ab"
FORMATS = [
    ("WAV", "PCM_U8", 0.01),
    ("WAV", "PCM_16", 1e-4),
    ("WAV", "PCM_24", 1e-6),
    ("WAV", "PCM_32", 1e-6),
    ("WAV", "FLOAT", 1e-6),
    ("WAV", "ULAW", 0.02),
    ("AIFF", "PCM_16", 1e-4),
    ("FLAC", "PCM_16", 1e-4),
    ("NIST", "PCM_16", 1e-4),
    ("OGG", "VORBIS", 0.05),
    ("OGG", "OPUS", 0.2),
    ("MP3", "MPEG_LAYER_III", 0.05),
]


@pytest.mark.parametrize(("format", "subtype", "tolerance"), FORMATS)
def test_every_format_gives_the_same_samples(write, format, subtype, tolerance):
    path = write("a é.audio", chord(), format=format, subtype=subtype)
    np.testing.assert_allclose(read_audio(path, 16000), chord(), atol=tolerance)


@pytest.mark.parametrize(("format", "subtype"), [entry[:2] for entry in FORMATS])
@pytest.mark.parametrize("kept", [0.5, 0.9])
def test_a_file_cut_short_is_refused(write, format, subtype, kept):
    noise = np.random.default_rng(0).normal(0, 0.1, 80000)
    whole = write("whole", noise, format=format, subtype=subtype).read_bytes()
    with pytest.raises(InputError, match=r"cut: .*cut short"):
        read_audio(write("cut", whole[: int(kept * len(whole))]), 16000)


@pytest.mark.parametrize("length", [b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f"])
def test_a_wav_written_to_a_pipe_is_not_cut_short(write, length):
    whole = write("a.wav", chord()).read_bytes()
    piped = whole[:4] + length + whole[8:40] + length + whole[44:]
    np.testing.assert_allclose(read_audio(write("b.wav", piped), 16000), chord(), atol=1e-4)


@pytest.mark.parametrize("declared", [0, 1001, 8000])
@pytest.mark.parametrize("tail", [b"", b"LIST\x10\0\0\0INFOISFT\4\0\0\0abc\0"], ids=len)
@pytest.mark.parametrize(
    "format, mark, order", [("WAV", b"data", "<"), ("AIFF", b"SSND", ">"), ("AU", b"\x18", ">")]
)
def test_samples_past_the_declared_length_are_read(write, format, mark, order, declared, tail):
    head, _, rest = write("a", chord(), format=format).read_bytes().partition(mark)
    content = head + mark + struct.pack(f"{order}I", declared) + rest[4:] + tail * (order == "<")
    np.testing.assert_allclose(read_audio(write("b", content), 16000), chord(), atol=1e-4)


def test_metadata_after_the_samples_is_not_audio(write):
    content = write("a.wav", chord()).read_bytes() + b"id3 \x20\0\0\0" + b"x" * 32
    assert len(read_audio(write("b.wav", content), 16000)) == 16000


@pytest.mark.parametrize("length", [100, 4096, 15000])
def test_a_flac_written_to_a_pipe_has_no_length(write, length):
    whole = write("a.flac", chord()[:length]).read_bytes()
    piped = write("b.flac", whole[:22] + bytes(20) + whole[42:])
    np.testing.assert_allclose(read_audio(piped, 16000), chord()[:length], atol=1e-4)


def test_a_flac_is_read_past_too_small_a_length(write):
    whole = write("a.flac", chord()).read_bytes()
    short = write("b.flac", whole[:22] + struct.pack(">I", 5000) + whole[26:])
    np.testing.assert_allclose(read_audio(short, 16000), chord(), atol=1e-4)


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize("silent", [0, 1], ids=["starts in silence", "ends in silence"])
def test_an_mp3_without_a_length_header_is_read_whole(write, rate, silent):
    """The first frame's bit rate suggests a length that is far too long, or too short."""
    halves = np.random.default_rng(0).normal(0, 0.1, (2, 2 * rate))
    halves[silent] = 0
    whole = write("a.mp3", halves.ravel(), rate, bitrate_mode="VARIABLE", compression_level=0.3)
    content = whole.read_bytes()
    bare = content[content.index(content[:2], content.index(b"LAME") + 36) :]
    assert b"Xing" in content and b"Xing" not in bare
    fields = b"WAVEfmt ", 16, 0x55, 1, rate, 0, 1, 0, b"data", len(bare)
    wav = struct.pack("<4sI8sIHHIIHH4sI", b"RIFF", len(bare) + 36, *fields)
    for path in whole, write("b.mp3", bare), write("c", ID3 + bare), write("d.wav", wav + bare):
        assert len(read_audio(path, rate)) / rate == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("gains", [(1, 1), (1, 0), (0, 1), (1, -1)])
def test_stereo_gives_the_speech_wherever_it_is(write, gains):
    path = write("a.wav", chord()[:, None] * gains, subtype="FLOAT")
    np.testing.assert_allclose(read_audio(path, 16000), chord(), atol=1e-6)


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_other_rates_are_resampled_and_narrow_ones_warned_of(write, caplog, rate):
    path = write("a.wav", chord(rate), rate)
    np.testing.assert_allclose(read_audio(path, 16000), chord(), atol=1e-3)
    write("a.wav", np.random.default_rng(0).normal(0, 0.1, rate), rate)
    assert read_features(path, FrontEnd()).shape == (98, 39)
    assert ("a.wav: sampled at 8000 Hz" in caplog.text) == (rate == 8000)


def test_segments(write):
    path = write("a.flac", chord())
    np.testing.assert_allclose(read_audio(path, 16000, 0.25, 0.5), chord()[4000:8000], atol=1e-4)
    assert len(read_audio(path, 16000, 0.5, 1.01)) == 8000
    with pytest.raises(InputError, match=r"lasts 1\.00 s and has no segment"):
        read_audio(path, 16000, 0.5, 3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.wav", b"", "is empty"),
        ("a.wav", np.zeros(0), "no samples"),
        ("a.wav", np.zeros(100), "shorter than one frame"),
        ("a.wav", b"<html>Not found</html>", "not audio"),
        ("a.sph", b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\n", "sph2pipe"),
        ("a.raw", b"\1\2" * 900, "sox"),
    ],
)
def test_unusable_audio_is_named_with_the_cause(write, name, content, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_features(write(name, content), FrontEnd())


def test_samples_that_are_not_numbers_are_refused(write):
    with pytest.raises(InputError, match="NaN"):
        read_audio(write("a.wav", np.full(900, np.nan), subtype="FLOAT"), 16000)


@pytest.mark.parametrize("noise", ["white", "pink", "brown"])
def test_noise_is_added_at_the_ratio_asked_for(noise):
    noisy = Distortion(snr_db=10, noise=noise)(chord(), 16000)
    ratio = np.square(chord()).sum() / np.square(noisy - chord()).sum()
    assert 10 * np.log10(ratio) == pytest.approx(10, abs=1e-3)
    np.testing.assert_array_equal(noisy, Distortion(snr_db=10, noise=noise)(chord(), 16000))
    assert (noisy != Distortion(snr_db=10, noise=noise, seed=1)(chord(), 16000)).any()


def test_the_channel_passes_only_its_band():
    filtered = Distortion(band=(500, 1500))(chord(), 16000)
    low, middle, high = abs(np.fft.rfft(filtered) / np.fft.rfft(chord()))[[220, 990, 2500]]
    assert low < 0.05 and middle > 0.97 and high < 0.15


@pytest.mark.parametrize("format", ["WAV", "RF64", "AIFF"])
def test_a_cut_file_with_long_comments_is_refused(write, format):
    whole = write("whole", chord(), format=format).read_bytes()
    order, at = (
        ">" if format == "AIFF" else "<",
        whole.index(b"SSND" if format == "AIFF" else b"data"),
    )
    notes = (b"ANNO" + struct.pack(f"{order}I", 8) + b"a remark") * 200
    whole = whole[:at] + notes + whole[at:]
    with pytest.raises(InputError, match=r"cut: .*cut short"):
        read_audio(write("cut", whole[: len(whole) // 2]), 16000)


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_an_ogg_file_cut_between_pages_is_refused(write, subtype):
    noise = np.random.default_rng(0).normal(0, 0.1, 80000)
    whole = write("whole", noise, format="OGG", subtype=subtype).read_bytes()
    with pytest.raises(InputError, match=r"cut: .*cut short"):
        read_audio(write("cut", whole[: whole.rindex(b"OggS\0")]), 16000)


@pytest.mark.parametrize(("name", "rate"), [("a.ogg", 16000), ("a.mp3", 8000), ("a.mp3", 44100)])
def test_a_segment_has_the_samples_of_the_whole_and_is_read_in_silence(write, capfd, name, rate):
    swell = 0.1 + np.sin(np.arange(12 * rate) / rate * 9) ** 2
    path = write(name, swell * np.random.default_rng(0).normal(0, 0.1, len(swell)), rate)
    whole = read_audio(path, rate)
    for first in range(0, len(whole) - rate // 10, rate // 5):
        found = read_audio(path, rate, first / rate, first / rate + 0.1)
        np.testing.assert_allclose(found, whole[first:][: len(found)], atol=1e-4)
    assert not capfd.readouterr().err


def test_16_bit_samples_in_a_file_of_32_bits_keep_their_level(write):
    path = write("a.wav", np.int32(chord() * 32768), subtype="PCM_32")
    np.testing.assert_allclose(read_audio(path, 16000), chord(), atol=1e-4)
