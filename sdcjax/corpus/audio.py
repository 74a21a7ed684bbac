"""Reading audio files as one channel at a given rate."""

import contextlib
import os
import re
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from sdcjax.corpus import _mpeg
from sdcjax.corpus._headers import CUT_SHORT, UNKNOWN_LENGTH, Mend, MendedFile, find_mend
from sdcjax.errors import InputError
from sdcjax.files import PathLike, expanded
from sdcjax.text import read_bytes

if TYPE_CHECKING:
    import soundfile

# libsndfile reads what is left of a file and mentions the rest only in its log, until that is full.
# So `find_mend` checks the formats that may have long comments.
_SHORT_CHUNK = re.compile(
    r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE
)
_LONGEST_VORBIS_PAGE = 255 * 4096
# Segment times are often rounded up past the end of the recording; Kaldi allows as much.
_OVERSHOOT_SECONDS = 0.5
_PROBE = 512
_LOWEST_RATE, _HIGHEST_RATE = 1000, 10**6


def read_audio(
    path: PathLike,
    sample_rate: int,
    start: float = 0.0,
    end: float | None = None,
    channel: int | None = None,
) -> Float[np.ndarray, " samples"]:
    """The samples from `start` to `end` seconds, resampled, in [-1, 1].

    They are those of `channel`, counted from 0, or else of all channels mixed down.
    """
    return resample(*read_stored(path, start, end, channel), sample_rate)


def resample(
    samples: Float[np.ndarray, " samples"], rate: int, new_rate: int
) -> Float[np.ndarray, " resampled"]:
    if rate == new_rate:
        return samples
    import soxr

    return soxr.resample(samples, rate, new_rate)


def read_stored(
    path: PathLike, start: float, end: float | None, channel: int | None
) -> tuple[Float[np.ndarray, " samples"], int]:
    """Like `read_audio`, at the file's own rate, which is returned too."""
    with _open(path) as file:
        rate, length = file.samplerate, file.frames
        if not length:
            raise InputError(f"{path}: holds no samples")
        # Some tools call the only channel 1.
        if channel is not None and not 0 <= channel < max(file.channels, 2):
            raise InputError(f"{path}: has no channel {channel}; it has {file.channels}, from 0")
        first = round(min(start * rate, 2**63))
        last = length if end is None else round(min(end * rate, 2**63))
        if not 0 <= first < min(last, length) or last > length + _OVERSHOOT_SECONDS * rate:
            raise InputError(
                f"{path}: lasts {length / rate:.2f} s and has no segment from {start:g} s "
                f"to {last / rate:g} s" + "; are the times in seconds?" * (last > 100 * length)
            )
        wanted = min(last, length) - first
        begin = _safe_start(file, first)
        with _open(path, begin) if begin and file.format == "MP3" else nullcontext(file) as source:
            if begin:
                source.seek(begin)
            channels = _read_up_to(source, first - begin + wanted)[first - begin :]
        if file.subtype == "PCM_32" and abs(channels).max(initial=0) <= 2**-16:
            channels = channels * 2**16  # They are 16-bit samples, saved from wider integers.
        # An MP3 decoder trims the encoder's padding, and drops frames that it cannot start from.
        if len(channels) < (0.95 * wanted if file.format == "MP3" else wanted):
            raise InputError(
                f"{path}: the file is cut short at {start + len(channels) / rate:.2f} s"
            )
    if not np.isfinite(channels).all():
        raise InputError(f"{path}: holds samples that are NaN or infinite")
    if channel is not None and channels.shape[1] > 1:
        return np.ascontiguousarray(channels[:, channel]), rate
    return _mix_down(channels), rate


def _safe_start(file: "soundfile.SoundFile", first: int) -> int:
    """Where decoding must start to give the samples from `first` on as the whole file would."""
    if not file.seekable():  # As GSM and ADPCM are not.
        return 0
    if file.format == "MP3":
        return max(first - _mpeg.RUN_UP, 0)
    if file.subtype == "VORBIS":  # libsndfile misses its aim in the last page.
        return max(min(first, file.frames - _LONGEST_VORBIS_PAGE), 0)
    return first


def narrow_rate(samples: Float[np.ndarray, " samples"], rate: int) -> int | None:
    """8000, if this is telephone speech at a higher rate: its spectrum falls away at 4 kHz."""
    count, window = len(samples) // _PROBE, np.blackman(_PROBE)
    if rate < 12_000 or count < 16:
        return None
    frames = samples[: count * _PROBE].reshape(count, _PROBE)[:: count // 64 + 1]
    power = np.mean(abs(np.fft.rfft(frames * window)) ** 2, axis=0)
    hertz = np.fft.rfftfreq(_PROBE, 1 / rate)
    below, above = power[(hertz > 2400) & (hertz < 3400)].mean(), power[hertz > 4600].mean()
    # Quiet speech cannot fall far before it meets the noise of rounding to 16 bits.
    at_floor = above < 4 * window @ window / 12 / 32768**2
    return 8000 if below > (100 if at_floor else 10_000) * above else None


def read_sample_rate(path: PathLike) -> int:
    """The rate at which an audio file is stored."""
    with _open(path) as file:
        return int(file.samplerate)


def read_seconds(path: PathLike) -> float:
    """How long an audio file lasts."""
    with _open(path) as file:
        return file.frames / file.samplerate


@contextlib.contextmanager
def _open(path: PathLike, mp3_seek: int = 0) -> Iterator["soundfile.SoundFile"]:
    """With `mp3_seek`, the file is made ready for a seek to that sample."""
    import soundfile

    path = expanded(path)
    head = read_bytes(path, limit=1024)
    if not head:
        raise InputError(f"{path}: the file is empty")
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        raise InputError(
            f"{path}: shorten-compressed SPHERE cannot be read; convert it with "
            "`sph2pipe -f wav IN OUT.wav` or `ffmpeg -i IN OUT.wav`"
        )
    if Path(path).suffix.lower() == ".raw":
        raise InputError(
            f"{path}: raw audio does not say its rate or format; convert it, for instance with "
            "`sox -r 16000 -e signed -b 16 -c 1 IN.raw OUT.wav`"
        )
    try:
        with contextlib.ExitStack() as stack:
            source: object = path if os.name == "nt" else os.fsencode(path)
            status = path.stat()
            version = status.st_ino, status.st_size, status.st_ctime_ns
            mend = find_mend(str(path), *version) if status.st_size else None
            blanks = _mpeg.silencing(str(path), version, mp3_seek) if mp3_seek else []
            if mend or blanks:
                opened = stack.enter_context(path.open("rb"))
                source = MendedFile(opened, mend or Mend(b"", 0), blanks)
            file = stack.enter_context(soundfile.SoundFile(source))
            if not _LOWEST_RATE <= file.samplerate <= _HIGHEST_RATE:
                raise InputError(f"{path}: damaged: its header says {file.samplerate} Hz")
            if _is_cut_short(path, file, head):
                raise InputError(f"{path}: {CUT_SHORT}")
            yield file
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path}: not audio in a known format (WAV, FLAC, Ogg, MP3, SPHERE), or damaged or "
            f"cut short: {error.error_string} `ffmpeg -i IN OUT.flac` converts other formats."
        ) from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


def _is_cut_short(path: PathLike, file: "soundfile.SoundFile", head: bytes) -> bool:
    if file.format == "NIST":
        declared = re.search(rb"sample_count -i (\d+)", head)
        return declared is not None and int(declared[1]) > file.frames
    if file.format == "OGG":
        return _lacks_last_ogg_page(path, head)
    chunk = _SHORT_CHUNK.search(file.extra_info)
    return chunk is not None and int(chunk[2]) + 1 < int(chunk[1]) < UNKNOWN_LENGTH


def _lacks_last_ogg_page(path: PathLike, head: bytes) -> bool:
    """A page is a header whose last byte counts its segments, their sizes, and the segments."""
    header, longest_page = 27, 65307
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - longest_page))
        tail = file.read()
    page = tail[max(0, tail.rfind(b"OggS\0")) :]
    if len(page) >= header and page.startswith(b"OggS") and page[14:18] != head[14:18]:
        raise InputError(
            f"{path}: holds several Ogg streams, of which only the first would be read; convert it "
            "with `ffmpeg -i IN OUT.flac`"
        )
    segments = page[header - 1] if len(page) >= header else 0
    if len(page) < header + segments + sum(page[header : header + segments]):
        return True
    if page.startswith(b"OggS") and not page[5] & 4:
        raise InputError(
            f"{path}: the file is cut short: no page marks the end of its stream. If it is whole, "
            "`ffmpeg -i IN OUT.flac` converts it"
        )
    return False


def _read_up_to(file: "soundfile.SoundFile", count: int) -> Float[np.ndarray, "samples channels"]:
    """Reads in blocks, because a damaged header may claim any length."""
    blocks = [np.zeros((0, file.channels), np.float32)]
    most = (1 << 23) // file.channels
    while count and len(block := file.read(min(count, most), "float32", always_2d=True)):
        blocks.append(block)
        count -= len(block)
    return blocks[1] if len(blocks) == 2 else np.concatenate(blocks)


def _mix_down(channels: Float[np.ndarray, "samples channels"]) -> Float[np.ndarray, " samples"]:
    """The mean of the channels, or the loudest if one is dead or they cancel."""
    if channels.shape[1] == 1:
        return channels[:, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        mean, powers = channels.mean(axis=1), np.square(channels).mean(axis=0)
        cancelled = np.square(mean).mean() < 0.25 * powers.mean()
    return channels[:, powers.argmax()] if cancelled or not powers.all() else mean
