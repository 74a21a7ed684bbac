"""The frames of an MP3 stream."""

import functools
import mmap

import numpy as np

Bytes = bytes | mmap.mmap

RUN_UP = 40 * 1152
"""Samples to decode before a segment, since a frame draws on those before it."""
_SILENCED = range(-12, 20)
"""The frames around a seek whose data may begin before the place where the decoder starts."""

# Kilobits a second, for layers I to III of MPEG-1, and for layer I and the others of MPEG-2.
_MPEG_BITRATES = (
    (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448),
    (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
)


def past_id3(data: Bytes, at: int) -> int:
    while data[at : at + 3] == b"ID3" and at + 10 <= len(data):
        at += 10 + sum((data[at + 9 - place] & 127) << 7 * place for place in range(4))
    return at


def frame_starts(data: Bytes, at: int) -> list[int]:
    """Where each whole frame from `at` on begins."""
    frames: list[int] = []
    in_step = False
    while 0 <= (at := past_id3(data, at)) < len(data):
        size = frame_size(data[at : at + 3])
        # Outside the run of frames, in a tag for instance, one header alone may be chance.
        in_step = size > 0 and (in_step or frame_size(data[at + size : at + size + 3]) > 0)
        if in_step and at + size <= len(data):
            frames.append(at)
        at = at + size if in_step else data.find(b"\xff", at + 1)
    return frames


def side_bytes(header: bytes) -> int:
    """The size of the side information that follows a header of layer III."""
    return ((17, 9), (32, 17))[header[1] >> 3 & 1][header[3] >> 6 == 3]


def silencing(path: str, version: tuple[int, ...], sample: int) -> list[range]:
    """The bytes that, as zeros, empty the frames around `sample`.

    After a seek the decoder lacks the start of their data, and prints an error for each.
    """
    starts, header = _index(path, *version)
    if len(header) < 4 or header[1] & 6 != 2:
        return []
    frame = sample // (1152 if header[1] & 8 else 576)
    side = 4 if header[1] & 1 else 6  # After the checksum, if there is one.
    near = starts[max(frame + _SILENCED.start, 1) : frame + _SILENCED.stop].tolist()
    # The first bits say where a frame's data begin, by which the decoder keeps those of later ones.
    kept = 2 if header[1] & 8 else 1
    return [range(at + side + kept, at + side + side_bytes(header)) for at in near]


@functools.lru_cache(maxsize=64)
def _index(path: str, *version: int) -> tuple[np.ndarray, bytes]:
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = frame_starts(data, 0)
        return np.array(starts), data[starts[-1] : starts[-1] + 4] if starts else b""


@functools.lru_cache(maxsize=1024)
def frame_size(header: bytes) -> int:
    """The bytes of the frame that begins with these three, or 0 if none does."""
    bits = int.from_bytes(header)
    version, layer = bits >> 11 & 3, 4 - (bits >> 9 & 3)
    bitrate, rate, padding = bits >> 4 & 15, bits >> 2 & 3, bits >> 1 & 1
    if bits >> 13 != 0x7FF or version == 1 or layer == 4 or bitrate in (0, 15) or rate == 3:
        return 0
    hertz = (44100, 48000, 32000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    per_second = 1000 * _MPEG_BITRATES[layer - 1 if version == 3 else 3 + (layer > 1)][bitrate - 1]
    if layer == 1:
        return 4 * (12 * per_second // hertz + padding)
    return (72 if layer == 3 and version != 3 else 144) * per_second // hertz + padding
