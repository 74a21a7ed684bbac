"""Reading audio files as one channel at a given rate."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.text import read_bytes

# libsndfile reads what is left of a file and mentions the rest only in its log.
_SHORT_CHUNK = re.compile(
    r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE
)
# Programs that write to a pipe cannot know the length, and declare about 2 or 4 GB.
_UNKNOWN_LENGTH = 0x7F000000
# Segment times are often rounded up past the end of the recording; Kaldi allows as much.
_OVERSHOOT_SECONDS = 0.5


def read_audio(
    path: PathLike, sample_rate: int, start: float = 0.0, end: float | None = None
) -> Float[np.ndarray, " samples"]:
    """The samples from `start` to `end` seconds, mixed down and resampled, in [-1, 1]."""
    with _open(path) as file:
        rate, length = file.samplerate, file.frames
        if not length:
            raise InputError(f"{path}: holds no samples")
        first, last = round(start * rate), length if end is None else round(end * rate)
        if not 0 <= first < min(last, length) or last > length + _OVERSHOOT_SECONDS * rate:
            raise InputError(
                f"{path}: lasts {length / rate:.2f} s and has no segment from {start:g} s "
                f"to {last / rate:g} s"
            )
        wanted = min(last, length) - first
        if first:
            file.seek(first)
        channels = _read_up_to(file, wanted)
        # An MP3 file's length is only an estimate.
        if len(channels) < (0.95 * wanted if file.format == "MP3" else wanted):
            raise InputError(
                f"{path}: the file is cut short at {start + len(channels) / rate:.2f} s"
            )
    if not np.isfinite(channels).all():
        raise InputError(f"{path}: holds samples that are NaN or infinite")
    samples = _mix_down(channels)
    return samples if rate == sample_rate else soxr.resample(samples, rate, sample_rate)


def read_sample_rate(path: PathLike) -> int:
    """The rate at which an audio file is stored."""
    with _open(path) as file:
        return int(file.samplerate)


@contextlib.contextmanager
def _open(path: PathLike) -> Iterator[soundfile.SoundFile]:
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
        with soundfile.SoundFile(path if os.name == "nt" else os.fsencode(path)) as file:
            if _is_cut_short(path, file, head):
                raise InputError(f"{path}: the file is cut short: its header promises more audio")
            yield file
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path}: not audio in a known format (WAV, FLAC, Ogg, MP3, SPHERE), or damaged or "
            f"cut short: {error.error_string}"
        ) from error


def _is_cut_short(path: PathLike, file: soundfile.SoundFile, head: bytes) -> bool:
    if file.format == "NIST":
        declared = re.search(rb"sample_count -i (\d+)", head)
        return declared is not None and int(declared[1]) > file.frames
    if file.format == "OGG":
        return _ends_inside_an_ogg_page(path)
    chunk = _SHORT_CHUNK.search(file.extra_info)
    return chunk is not None and int(chunk[2]) + 1 < int(chunk[1]) < _UNKNOWN_LENGTH


def _ends_inside_an_ogg_page(path: PathLike) -> bool:
    """A page is a header whose last byte counts its segments, their sizes, and the segments."""
    header, longest_page = 27, 65307
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - longest_page))
        tail = file.read()
    page = tail[max(0, tail.rfind(b"OggS\0")) :]
    segments = page[header - 1] if len(page) >= header else 0
    return len(page) < header + segments + sum(page[header : header + segments])


def _read_up_to(file: soundfile.SoundFile, count: int) -> Float[np.ndarray, "samples channels"]:
    """Reads in blocks, because a damaged header may claim any length."""
    blocks = [np.zeros((0, file.channels), np.float32)]
    while count and len(block := file.read(min(count, 1 << 22), "float32", always_2d=True)):
        blocks.append(block)
        count -= len(block)
    return np.concatenate(blocks)


def _mix_down(channels: Float[np.ndarray, "samples channels"]) -> Float[np.ndarray, " samples"]:
    """The mean of the channels, or the loudest if one is dead or they cancel."""
    if channels.shape[1] == 1:
        return channels[:, 0]
    mean, powers = channels.mean(axis=1), np.square(channels).mean(axis=0)
    cancelled = np.square(mean).mean() < 0.25 * powers.mean()
    return channels[:, powers.argmax()] if cancelled or not powers.all() else mean
