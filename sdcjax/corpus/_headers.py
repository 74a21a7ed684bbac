"""Audio headers that misstate the length, mended on the way to the decoder.

libsndfile reads as much as a header declares. A recorder that was stopped declares too little, a
program that writes to a pipe declares nothing, and for an MP3 file it guesses from the first frame.
"""

import contextlib
import functools
import io
import mmap
import os
import re
import struct
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

from sdcjax.corpus._mpeg import Bytes, frame_size, frame_starts, past_id3, side_bytes
from sdcjax.errors import InputError

_CHUNK_NAME = re.compile(rb"[A-Za-z_(][\w ()]{3}")
_METADATA = re.compile(rb"LIST|id3 |ID3 |cue |bext|iXML")
_MP3_IN_WAV = b"\x55\0"
CUT_SHORT = "the file is cut short: its header promises more audio"
UNKNOWN_LENGTH = 0x7F000000
"""Programs that write to a pipe cannot know the length, and declare about 2 or 4 GB."""
_CONVERT = "convert it with `ffmpeg -i IN OUT.flac`"


class Mend(NamedTuple):
    """`head` takes the place of a file's first `replaced` bytes."""

    head: bytes
    replaced: int


class MendedFile(io.RawIOBase):
    """`file` as it would be with the mend, and with zeros in `blanks`. Neither is written to it."""

    def __init__(self, file: BinaryIO, mend: Mend, blanks: Sequence[range] = ()) -> None:
        self._file, self._head, self._blanks, self._at = file, mend.head, blanks, 0
        self._shift = mend.replaced - len(mend.head)

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = os.fstat(self._file.fileno()).st_size - self._shift
        self._at = max(0, (0, self._at, end)[whence] + offset)
        return self._at

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self._head[self._at : self._at + len(buffer)]
        with contextlib.suppress(OSError):  # An error cannot be raised through the decoder.
            first = self._file.seek(max(0, self._at + len(data) + self._shift))
            more = bytearray(self._file.read(len(buffer) - len(data)))
            if (
                self._blanks
                and first < self._blanks[-1].stop
                and self._blanks[0].start < first + len(more)
            ):
                for blank in self._blanks:
                    part = slice(max(blank.start - first, 0), max(blank.stop - first, 0))
                    more[part] = bytes(len(more[part]))
            data += more
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


@functools.lru_cache(maxsize=64)
def find_mend(path: str, *version: int) -> Mend | None:
    """What the file's header needs, if anything. Remembered while its `version` holds."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = past_id3(data, 0)
        try:
            match data[start : start + 4]:
                case b"RIFF" | b"RF64" | b"RIFX" | b"FORM":
                    return _mend_chunks(data) if not start else None
                case b".snd":
                    return _mend_au(data)
                case b"fLaC":
                    return _mend_flac(data, start)
                case magic if start or magic[:1] == b"\xff" or path.lower().endswith(".mp3"):
                    return _mend_mp3(data, start)
        except (struct.error, IndexError):
            pass  # The decoder names a header that is cut short.
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return None


def _mend_chunks(data: Bytes) -> Mend | None:
    """WAV and AIFF. What follows the declared samples is more of them, unless it is metadata."""
    order, at = "<" if data[:4] in (b"RIFF", b"RF64") else ">", 12
    is_mp3 = False
    while data[at : at + 4] not in (b"data", b"SSND"):
        (size,) = struct.unpack_from(f"{order}I", data, at + 4)
        if not _CHUNK_NAME.match(data, at):
            return None
        is_mp3 |= data[at : at + 4] == b"fmt " and data[at + 8 : at + 10] == _MP3_IN_WAV
        at += 8 + size + size % 2
    field, place, whole = ("<Q", 28, 20) if data[:4] == b"RF64" else (f"{order}I", at + 4, 4)
    first = at + 8
    (declared,) = struct.unpack_from(field, data, place)
    end = first + declared
    if end > len(data) + 1 and declared < (2**62 if field == "<Q" else UNKNOWN_LENGTH):
        raise InputError(CUT_SHORT)
    if is_mp3:
        return _mend_mp3(data, first)
    if any(data[near : near + 4] == b"RIFF" for near in (end, end + 1)):
        raise InputError("holds several WAV files end to end; join them with sox or ffmpeg")
    if any(_holds_no_samples(data, near, order) for near in (end, end + 1)):
        return None
    tags = (match.start() for match in _METADATA.finditer(data, max(end, len(data) - 2**16)))
    end = next((tag for tag in tags if _holds_no_samples(data, tag, order)), len(data))
    if end >= 2 ** (8 * struct.calcsize(field)):
        raise InputError(f"is longer than its header can say; {_CONVERT} and `-ignore_length 1`")
    head = bytearray(data[:first])
    struct.pack_into(field, head, place, end - first)
    struct.pack_into(field, head, whole, len(data) - 8)
    return Mend(bytes(head), first)


def _holds_no_samples(data: Bytes, at: int, order: str) -> bool:
    """Whether from `at` on there are only chunks, tags, padding or a few stray bytes."""
    while len(data) - at > 16 and not re.match(rb"ID3[\2-\4]|TAG|APETAGEX", data[at : at + 8]):
        (size,) = struct.unpack_from(f"{order}I", data, at + 4)
        if not _CHUNK_NAME.match(data, at):
            return len(data) - at <= 4096 and not data[at:].strip(b"\0")
        if at + 8 + size > len(data):
            return _METADATA.match(data, at) is not None
        at += 8 + size
        at += size % 2 and not _CHUNK_NAME.match(data, at)  # Not every writer pads.
    return True


def _mend_au(data: Bytes) -> Mend | None:
    first, size = struct.unpack_from(">II", data, 4)
    return Mend(data[:8] + b"\xff" * 4, 12) if first + size + 16 < len(data) else None


def _mend_flac(data: Bytes, start: int) -> Mend | None:
    """A length of 0 means unknown. The last frame's header says where in the stream it lies."""
    (fields,) = struct.unpack_from(">Q", data, start + 18)
    (usual_block,) = struct.unpack_from(">H", data, start + 10)
    declared, largest_frame = fields % 2**36, int.from_bytes(data[start + 15 : start + 18])
    tail = min(3 * largest_frame or 2**16, 2**21) if declared else 2**21
    syncs = re.compile(rb"\xff(?=[\xf8\xf9])").finditer(data, max(start, len(data) - tail))
    ends = [_flac_frame_end(data[m.start() : m.start() + 16], usual_block) for m in syncs]
    # One in some hundreds of chance syncs passes the checksum, but follows no other frame.
    frames = [frame for frame in ends if frame]
    starts = {0, *(end for _, end in frames)}
    total = max((end for first, end in frames if first in starts), default=0) % 2**36
    if not (total or declared):
        raise InputError("holds no samples")
    head = data[start : start + 18] + struct.pack(">Q", fields - declared + total)
    return Mend(head, start + 26) if total > declared else None


def _flac_frame_end(header: bytes, usual_block: int) -> tuple[int, int] | None:
    """The first sample of a frame and of the next, if `header` begins with a valid frame header."""
    header = header.ljust(16, b"\0")
    size_code, rate_code = divmod(header[2], 16)
    ones = 8 - (header[4] ^ 255).bit_length()  # The number is coded as UTF-8 codes a character.
    if not size_code or ones in (1, 8):
        return None
    number, at = header[4] & 127 >> ones, 4 + max(ones, 1)
    for byte in header[5:at]:
        number = number << 6 | byte & 63
    if size_code in (6, 7):
        size = int.from_bytes(header[at : (at := at + size_code - 5)]) + 1
    else:
        size = 192 if size_code == 1 else 144 << size_code if size_code < 6 else 1 << size_code
    checksum = 0
    for byte in header[: at + {12: 1, 13: 2, 14: 2}.get(rate_code, 0) + 1]:
        checksum ^= byte
        for _ in range(8):
            checksum = checksum << 1 ^ (0x107 if checksum & 128 else 0)
    first = number if header[1] & 1 else number * usual_block
    return None if checksum else (first, first + size)


def _mend_mp3(data: Bytes, at: int) -> Mend | None:
    """Counts the frames, and puts a Xing frame with that count in front unless one has it."""
    frames = frame_starts(data, at)
    if len(frames) < 2 or data[frames[0] + 1] & 6 != 2:  # Only layer III has Xing frames.
        return None
    _, version, rate, mode = header = data[frames[0] : frames[0] + 4]
    side = side_bytes(header)
    name, flags, declared = struct.unpack_from(">4sII", data, frames[0] + 4 + side)
    if name in (b"Xing", b"Info"):
        del frames[0]
        if flags & 1 and declared >= len(frames) - 1:
            return None
    header = bytes([255, version | 1, 0x90 | rate & 12, mode])
    head = header + bytes(side) + struct.pack(">4sII", b"Xing", 1, len(frames))
    return Mend(head.ljust(frame_size(header[:3]), b"\0"), frames[0])
