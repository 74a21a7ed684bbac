"""The bit fields that store a model whose values lie on the grids of `quantise`."""

import math

import numpy as np
from jaxtyping import Int, UInt8

from sdcjax.emissions.model import Emissions, Mixtures
from sdcjax.formats.archive import MAX_BYTES, Arrays, require
from sdcjax.tying import grids
from sdcjax.tying.grids import MAX_BITS, quantise

__all__ = ["MAX_BITS", "decode", "encode", "quantise"]

_MAX_VALUES = MAX_BYTES // 32
"""Means in a packed model. Each has a variance, and loading holds a few copies of both."""
_MAX_CODEBOOK_VALUES = _MAX_VALUES // 8
"""Rows that no link names take no room in the file, so they are limited further."""
_BLOCK = 2**18
"""Values unpacked at once."""


def encode(emissions: Emissions, bits: grids.Bits | None = None) -> Arrays | None:
    """The packed weights, Gaussians or codebooks, and links; None unless they lose nothing."""
    shape = *emissions.log_weights.shape, emissions.means.shape[-1]
    if not (_fits(*shape) and (bits := grids.packing(emissions, bits))):
        return None
    arrays: Arrays = {"bits": np.array([getattr(bits, name) for name in grids.FIELDS], np.uint8)}
    tables = grids.tables_of(emissions)
    used = np.ones(tables["means"].shape, bool)
    if not isinstance(emissions, Mixtures):
        if used.size > _MAX_CODEBOOK_VALUES:
            return None
        links = np.asarray(emissions.links)[~np.isneginf(emissions.log_weights)]
        counts = grids.link_counts(links)
        used = grids.in_use(counts, emissions.stream_of, len(used))
        arrays["prototypes"] = np.append(counts, [len(used)]).astype(np.uint32)
        arrays["links"] = pack(links, _link_bits(counts))
    for name, table in tables.items():
        arrays[f"{name}_ends"] = ends = grids.ends_of(table)
        codes = grids.to_codes(name, table, ends, size := getattr(bits, name))
        arrays[name] = pack(codes if name == "log_weights" else codes[used, None], np.array([size]))
    return arrays


def decode(arrays: Arrays, gaussians: int, width: int) -> Arrays:
    """What `encode` packed, a row for each Gaussian or prototype. Sizes are checked before use."""
    bits, plain = arrays["bits"], {}
    require(
        bits.dtype == np.uint8 and bits.shape == (3,) and 1 <= bits.min() <= bits.max() <= MAX_BITS,
        f"bits must be three numbers from 1 to {MAX_BITS}",
    )
    require(_fits(*arrays["shape"].tolist()), f"unpacking it takes over {MAX_BYTES:,} bytes")
    used = np.ones((gaussians, width), bool)
    if "links" in arrays:
        sizes, stream_of = arrays["prototypes"], arrays["stream_of"]
        require(
            sizes.dtype == np.uint32 and sizes.ndim == 1 and 2 <= len(sizes) <= width + 1,
            "prototypes has the wrong shape or type",
        )
        counts, rows = sizes[:-1].astype(int), int(sizes[-1])
        require(
            1 <= counts.min() <= counts.max() <= rows <= _MAX_CODEBOOK_VALUES // width,
            "the number of prototypes is out of range",
        )
        require(
            stream_of.dtype.kind == "u"
            and stream_of.shape == (width,)
            and stream_of.max() < len(counts),
            "the streams do not divide the features among them",
        )
        plain["links"] = unpack(arrays, "links", gaussians, _link_bits(counts))
        require((plain["links"] < counts).all(), "a link is out of range for its stream")
        used = grids.in_use(counts, stream_of, rows)
    for name, size in zip(grids.FIELDS, bits.tolist(), strict=True):
        stored = np.ones((gaussians, 1), bool) if name == "log_weights" else used
        ends = arrays[f"{name}_ends"]
        require(
            ends.dtype == np.float32
            and ends.shape == (2, stored.shape[1])
            and grids.is_valid(name, ends)
            and (ends[0] <= ends[1]).all(),
            f"{name}_ends is not a range for each column",
        )
        codes = np.zeros(stored.shape, np.uint16)
        codes[stored] = unpack(arrays, name, int(stored.sum()), np.array([size]))[:, 0]
        np.copyto(codes, codes[0].copy(), where=~stored)
        plain[name], step = np.empty(codes.shape, np.float32), max(_BLOCK // width, 1)
        for block in (slice(start, start + step) for start in range(0, len(codes), step)):
            plain[name][block] = grids.from_codes(name, codes[block], ends, size)
    return plain | {"log_weights": plain["log_weights"][:, 0]}


def _fits(*shape: int) -> bool:
    # A feature's grid and stream cost as much memory as some 16 more rows.
    return (math.prod(shape[:-1]) + 16) * shape[-1] <= _MAX_VALUES


def _link_bits(counts: np.ndarray) -> np.ndarray:
    return np.array([(count - 1).bit_length() for count in counts.tolist()])


def pack(codes: Int[np.ndarray, "rows columns"], bits: np.ndarray) -> UInt8[np.ndarray, " bytes"]:
    """Row after row, each column in its own number of bits, the most significant first."""
    fields = [c[:, None] >> np.arange(n)[::-1] & 1 for c, n in zip(codes.T, bits, strict=True)]
    return np.packbits(np.concatenate(fields, axis=1).astype(np.uint8))


def unpack(arrays: Arrays, name: str, rows: int, bits: np.ndarray) -> np.ndarray:
    """The inverse of `pack`, of `arrays[name]`."""
    data, row_bits = arrays[name], int(bits.sum())
    size = -(-rows * row_bits // 8)
    require(data.dtype == np.uint8 and data.shape == (size,), f"{name} is not {size} packed bytes")
    codes = np.zeros((rows, len(bits)), np.min_scalar_type(2 ** int(bits.max()) - 1))
    step = 8 * max(_BLOCK // 8 // len(bits), 1)  # Eight rows end on a whole byte.
    for start in range(0, rows, step):
        block = codes[start : start + step]
        rest = data[start * row_bits // 8 :][: step * row_bits // 8]
        table = np.unpackbits(rest, count=len(block) * row_bits).reshape(len(block), row_bits)
        for place in range(bits.max()):
            longer = np.flatnonzero(bits > place)
            digits = table[:, (np.cumsum(bits) - bits)[longer] + place]
            block[:, longer] = block[:, longer] << 1 | digits
    return codes
