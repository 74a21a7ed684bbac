"""An entry of the feature cache: a float32 matrix as `.npy`, which any thread may read.

A comment in its header holds a checksum and the audio's sample rate. `np.load` is not used: it
parses the header with `ast`, and some releases of Python 3.11 and 3.12 raise a SystemError when
two threads do that at once.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sdcjax.files import atomic

_HEADER = re.compile(rb"\((\d+), (\d+)\), } # (\d+) Hz, sum (\d+) ")
_HEADER_BYTES = 128
_MAGIC = b"\x93NUMPY\x01\x00" + (_HEADER_BYTES - 10).to_bytes(2, "little")


class Header(NamedTuple):
    frames: int
    width: int
    sample_rate: int
    """Of the audio file, or 0 for ready-made features."""
    checksum: int


def write(path: Path, features: Float[np.ndarray, "frames features"], sample_rate: int) -> None:
    features = np.ascontiguousarray(features, "<f4")
    layout = f"{{'descr': '<f4', 'fortran_order': False, 'shape': {features.shape}, }}"
    text = f"{layout} # {sample_rate} Hz, sum {_checksum(features)}"
    with atomic(path) as partial, partial.open("wb") as file:
        file.write((_MAGIC + text.encode()).ljust(_HEADER_BYTES - 1) + b"\n")
        file.write(features.data)


def read(path: Path) -> Float[np.ndarray, "frames features"] | None:
    """The features, or None if the entry is absent or damaged."""
    try:
        with open(path, "rb", buffering=0) as file:
            if (found := _read_header(file.fileno())) is None:
                return None
            features = np.empty((found.frames, found.width), "<f4")
            whole = file.readinto(features.data) == features.nbytes
    except OSError:
        return None
    return features if whole and _checksum(features) == found.checksum else None


def header(path: Path) -> Header | None:
    """The header, or None if the entry is absent or has the wrong size."""
    try:
        with open(path, "rb", buffering=0) as file:
            return _read_header(file.fileno())
    except OSError:
        return None


def _read_header(descriptor: int) -> Header | None:
    if match := _HEADER.search(os.read(descriptor, _HEADER_BYTES)):
        found = Header(*map(int, match.groups()))
        if os.fstat(descriptor).st_size == _HEADER_BYTES + 4 * found.frames * found.width:
            return found
    return None


def _checksum(features: np.ndarray) -> int:
    """A plain sum, which is cheap enough for every read of every training pass."""
    return int(np.add.reduce(features.view("<u4"), axis=None, dtype=np.uint32))
