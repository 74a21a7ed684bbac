"""Sphinx-3 parameter files: a text header, 32-bit sizes, 32-bit floats and a checksum."""

import math
import re
import struct
from pathlib import Path

import numpy as np

from sdcjax.errors import InputError
from sdcjax.text import read_bytes

_END_OF_HEADER = b"endhdr\n"
_BYTE_ORDER_MARK = 0x11223344
_SENDUMP_STEP = 1024 * math.log(1.0001)
"""A byte of `sendump` counts steps of this many nats down from a weight of 1."""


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


def read_sendump(path: Path, states: int, components: int, streams: int = 1) -> np.ndarray:
    """The mixture weights, [states, streams, components], that `sendump` holds in 8 or 4 bits."""
    data = read_bytes(path)
    order, at, texts = "<" if 0 < int.from_bytes(data[:4], "little") < 1000 else ">", 0, []
    try:
        while size := struct.unpack_from(f"{order}I", data, at)[0]:
            texts.append(data[at + 4 : (at := at + 4 + size)])
        at += 4
        pairs = re.findall(rb"^(\w+) (\d{1,9})\b", b"\n".join(texts), re.MULTILINE)
        given = {name: int(value) for name, value in pairs}
        if clusters := given.get(b"cluster_count", 0):
            clusters += clusters == 15  # The level for a weight of 0 is not counted.
            levels, at = np.frombuffer(data, np.uint8, clusters, at), at + clusters
            rows, columns = components, states
        else:
            levels, (rows, columns) = (
                np.arange(256, dtype=np.uint8),
                struct.unpack_from(f"{order}II", data, at),
            )
            at += 8
        codes = np.frombuffer(data, np.uint8, offset=at).reshape(streams, rows, -1)
        if given.get(b"cluster_bits") == 4:
            codes = np.stack([codes & 15, codes >> 4], axis=-1).reshape(streams, rows, -1)
        # A row may be padded to a whole word.
        if rows == components and states <= columns <= codes.shape[-1] < states + 8:
            return np.exp(-_SENDUMP_STEP * levels[codes[..., :states]]).transpose(2, 0, 1)
    except (struct.error, ValueError, IndexError):
        pass
    raise InputError(
        f"{path}: cut short or damaged, or not the weights of {states} states of {components} "
        "Gaussians; copy the model's mixture_weights from its training folder"
    )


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
