"""Lays out the structures of runtime/image.h and the arrays that they point to."""

import functools
import re
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sdcjax import runtime

_SCALARS = {"int32_t": "<i4", "uint32_t": "<u4", "sdc_part": "<u4", "float": "<f4"}


@functools.cache
def _source() -> str:
    return re.sub("//.*", "", (runtime.FOLDER / "image.h").read_text("utf-8"))


def constant(name: str) -> int:
    return int(re.findall(rf"{name} = (\w+)", _source())[0], 0)


@functools.cache
def layout(name: str) -> np.dtype:
    """Of a C type. Every scalar has four bytes, so there is no padding."""
    if name in _SCALARS:
        return np.dtype(_SCALARS[name])
    (body,) = re.findall(rf"struct {{([^}}]*)}} {name};", _source())
    lines = [line.replace(",", " ").split() for line in body.split(";")[:-1]]
    return np.dtype([(field, layout(kind)) for kind, *fields in lines for field in fields])


def record(kind: str, /, **fields: Any) -> np.ndarray:
    """A structure. The fields that are not given are zero."""
    made = np.zeros((), layout(kind))
    for name, value in fields.items():
        made[name] = value
    return made


class ImageWriter:
    def __init__(self) -> None:
        self._bytes = bytearray(layout("sdc_image").itemsize)

    def part(self, values: ArrayLike, dtype: DTypeLike | None = None) -> int:
        """Appends an array, and says where it starts."""
        start = len(self._bytes)
        self._bytes += np.asarray(values, dtype).tobytes()
        self._bytes += bytes(-len(self._bytes) % 4)
        return start

    def finish(self, **fields: Any) -> bytes:
        marks = {"magic": constant("SDC_MAGIC"), "version": constant("SDC_VERSION")}
        head = record("sdc_image", **marks, bytes=len(self._bytes), **fields).tobytes()
        checked = head[8:] + self._bytes[len(head) :]
        return head[:4] + zlib.crc32(checked).to_bytes(4, "little") + checked


def in_fields(codes: np.ndarray, bits: int, fields: int) -> np.ndarray:
    """Each row of `codes` as whole words of so many fields, the first in the lowest bits."""
    padded = np.pad(codes.astype(np.uint32), ((0, 0), (0, -codes.shape[1] % fields)))
    shifts = bits * np.arange(fields, dtype=np.uint32)
    return (padded.reshape(len(codes), -1, fields) << shifts).sum(axis=2, dtype=np.uint32)
