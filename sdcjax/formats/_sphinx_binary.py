"""Sphinx-3 parameter files: a text header, 32-bit sizes, 32-bit floats and a checksum."""

import math
from pathlib import Path

import numpy as np

from sdcjax.errors import InputError
from sdcjax.text import read_bytes

_END_OF_HEADER = b"endhdr\n"
_BYTE_ORDER_MARK = 0x11223344


def read_table(path: Path) -> np.ndarray:
    """The three-dimensional array of mixture weights, transitions or a feature transform."""
    words = _read_words(path)
    return _floats(path, words, 3, words[:3].tolist())


def read_gaussians(path: Path) -> tuple[np.ndarray, int]:
    """Means or variances, [codebooks, components, features], and the number of streams."""
    words = _read_words(path)
    codebooks, streams, components = words[:3].tolist()
    shape = [codebooks, components, sum(words[3 : 3 + streams].tolist())]
    return _floats(path, words, 3 + streams, shape), streams


def table_bytes(table: np.ndarray) -> bytes:
    return _file_bytes(table.shape, table)


def gaussian_bytes(values: np.ndarray) -> bytes:
    codebooks, components, features = values.shape
    return _file_bytes((codebooks, 1, components, features), values)


def _read_words(path: Path) -> np.ndarray:
    """What lies between the byte-order mark and the checksum."""
    header, found, body = read_bytes(path).partition(_END_OF_HEADER)
    if not (found and header.startswith(b"s3\n")):
        raise InputError(f"{path}: not a Sphinx parameter file: it has no s3 header")
    if len(body) % 4 or len(body) < 24:
        raise InputError(f"{path}: cut short")
    words = np.frombuffer(body, np.uint32)
    words = words if words[0] == _BYTE_ORDER_MARK else words.byteswap()
    if words[0] != _BYTE_ORDER_MARK:
        raise InputError(f"{path}: damaged: no byte-order mark follows the header")
    if b"chksum0" not in header:
        return words[1:]
    if _checksum(words[1:-1]) != words[-1]:
        raise InputError(f"{path}: cut short or damaged: its checksum does not match")
    return words[1:-1]


def _floats(path: Path, words: np.ndarray, sizes: int, shape: list[int]) -> np.ndarray:
    values = words[sizes + 1 :].view(np.float32)
    if not 0 < values.size == math.prod(shape) == words[sizes]:
        raise InputError(f"{path}: cut short or damaged: {values.size} values for a shape {shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{path}: holds NaN or infinite values")
    return values.reshape(shape)


def _file_bytes(sizes: tuple[int, ...], values: np.ndarray) -> bytes:
    words = np.concatenate(
        [np.array([*sizes, values.size], np.uint32), values.astype(np.float32).ravel().view("u4")]
    )
    body = np.concatenate([[_BYTE_ORDER_MARK], words, [_checksum(words)]]).astype("<u4")
    return b"s3\nversion 1.0\nchksum0 yes\n      " + _END_OF_HEADER + body.tobytes()


def _checksum(words: np.ndarray) -> int:
    total = 0
    for word in words.data:
        total = ((total << 20 | total >> 12) + word) & 0xFFFFFFFF
    return total
