"""An entry of the feature cache: a float32 matrix as `.npy`, which any thread may read.

`np.load` parses its header with `ast`, and some releases of Python 3.11 and 3.12 raise a
SystemError when two threads do that at once.
"""

import os
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Float

from sdcjax.files import atomic

_HEADER = re.compile(rb"'<f4', 'fortran_order': False, 'shape': \((\d+), (\d+)\)")
_HEADER_BYTES = 128
"""NumPy pads the header of any matrix to this."""


def write(path: Path, features: Float[np.ndarray, "frames features"]) -> None:
    with atomic(path) as partial:
        np.save(partial, np.ascontiguousarray(features, "<f4"))


def read(path: Path) -> Float[np.ndarray, "frames features"]:
    """Raises `ValueError` if the entry is damaged, as does `shape`."""
    with path.open("rb") as file:
        size = _read_header(file)
        return np.fromfile(file, "<f4").reshape(size)


def shape(path: Path) -> tuple[int, int]:
    with path.open("rb") as file:
        return _read_header(file)


def _read_header(file: BinaryIO) -> tuple[int, int]:
    if match := _HEADER.search(file.read(_HEADER_BYTES)):
        frames, width = map(int, match.groups())
        if os.fstat(file.fileno()).st_size == _HEADER_BYTES + 4 * frames * width:
            return frames, width
    raise ValueError("it is cut short, or not a float32 matrix")
