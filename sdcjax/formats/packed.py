"""Quantised parameters, and the bit fields that store them.

A model carries no flag that says it is packed. `quantise` puts its values on grids, and `encode`
finds those grids again. So packing never changes a model, and one that has been trained further is
simply stored in full.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt8

from sdcjax.emissions.model import HMM, Emissions, Mixtures
from sdcjax.errors import InputError
from sdcjax.formats.archive import Arrays, require

MAX_BITS = 12

_FIELDS = ("log_weights", "means", "variances")
_LOWEST_WEIGHT = np.log(1e-4)
"""Lower weights are raised to this, so that they do not stretch the grid."""

_Table = Float[np.ndarray, "rows columns"]


def quantise(model: HMM, mean_bits: int = 8, variance_bits: int = 6, weight_bits: int = 4) -> HMM:
    """The nearest model that `save_model` can store in so many bits a value, and ⌈log₂ N⌉ a link.

    Each feature's means get equal steps from their least to their greatest; so do the logarithms of
    its variances, and those of all the weights. A CDHMM can be quantised too.
    """
    if not all(1 <= bits <= MAX_BITS for bits in (mean_bits, variance_bits, weight_bits)):
        raise InputError(f"a quantised value takes from 1 to {MAX_BITS} bits")
    emissions = jax.device_get(model.emissions)
    live = ~np.isneginf(emissions.log_weights)
    tables = _tables(emissions)
    if not all(np.isfinite(t).all() for t in tables.values()) or tables["variances"].min() <= 0:
        raise InputError("cannot quantise: a parameter is not finite, or a variance not positive")
    if not isinstance(emissions, Mixtures):
        used = _in_use(_counts(emissions.links[live]), emissions.stream_of, len(emissions.means))
        tables |= {name: np.where(used, tables[name], tables[name][0]) for name in _FIELDS[1:]}
    tables["log_weights"] = np.maximum(tables["log_weights"], np.float32(_LOWEST_WEIGHT))
    rounded = {}
    for name, bits in zip(_FIELDS, (weight_bits, mean_bits, variance_bits), strict=True):
        ends = _ends(tables[name])
        values = _values(name, _codes(name, tables[name], ends, bits), ends, bits)
        field = np.array(getattr(emissions, name), np.float32)
        rows = live if _per_gaussian(emissions, name) else ...
        field[rows] = values.reshape(field[rows].shape)
        rounded[name] = jnp.asarray(field)
    return model._replace(emissions=model.emissions._replace(**rounded))


def encode(emissions: Emissions) -> Arrays | None:
    """The packed weights, Gaussians or codebooks, and links; None unless they lose nothing."""
    arrays: Arrays = {}
    tables, bits = _tables(emissions), []
    used = np.ones(tables["means"].shape, bool)
    if not isinstance(emissions, Mixtures):
        links = np.asarray(emissions.links)[~np.isneginf(emissions.log_weights)]
        if links.min() < 0 or links.max() >= len(used):
            return None
        counts = _counts(links)
        used = _in_use(counts, emissions.stream_of, len(used))
        arrays["prototypes"] = np.append(counts, len(used)).astype(np.uint32)
        arrays["links"] = _pack(links, _link_bits(counts))
    for name, table in tables.items():
        stored = np.ones(table.shape, bool) if name == "log_weights" else used
        if (found := _grid(name, table)) is None or not (stored | (table == table[0])).all():
            return None
        bits.append(found)
        arrays[f"{name}_ends"] = ends = _ends(table)
        arrays[name] = _pack(_codes(name, table, ends, found)[stored][:, None], np.array([found]))
    return {"bits": np.array(bits, np.uint8), **arrays}


def decode(arrays: Arrays, gaussians: int, width: int) -> Arrays:
    """What `encode` packed, a row for each Gaussian or prototype. Sizes are checked before use."""
    bits, plain = arrays["bits"], {}
    require(
        bits.dtype == np.uint8 and bits.shape == (3,) and 1 <= bits.min() <= bits.max() <= MAX_BITS,
        f"bits must be three numbers from 1 to {MAX_BITS}",
    )
    used = np.ones((gaussians, width), bool)
    if "links" in arrays:
        sizes, stream_of = arrays["prototypes"], arrays["stream_of"]
        require(
            sizes.dtype == np.uint32 and sizes.ndim == 1 and 2 <= len(sizes) <= width + 1,
            "prototypes has the wrong shape or type",
        )
        counts, rows = sizes[:-1].astype(int), int(sizes[-1])
        require(
            1 <= counts.min() <= counts.max() <= rows <= 2**26 // width,
            "the number of prototypes is out of range",
        )
        require(
            stream_of.dtype.kind == "u"
            and stream_of.shape == (width,)
            and stream_of.max() < len(counts),
            "the streams do not divide the features among them",
        )
        plain["links"] = _unpack(arrays, "links", gaussians, _link_bits(counts))
        require((plain["links"] < counts).all(), "a link is out of range for its stream")
        used = _in_use(counts, stream_of, rows)
    for name, size in zip(_FIELDS, bits.tolist(), strict=True):
        stored = np.ones((gaussians, 1), bool) if name == "log_weights" else used
        ends = arrays[f"{name}_ends"]
        require(
            ends.dtype == np.float32
            and ends.shape == (2, stored.shape[1])
            and _valid(name, ends)
            and (ends[0] <= ends[1]).all(),
            f"{name}_ends is not a range for each column",
        )
        codes = np.zeros(stored.shape, np.uint32)
        codes[stored] = _unpack(arrays, name, int(stored.sum()), np.array([size]))[:, 0]
        plain[name] = _values(name, np.where(stored, codes, codes[0]), ends, size)
    return plain | {"log_weights": plain["log_weights"][:, 0]}


def _per_gaussian(emissions: Emissions, name: str) -> bool:
    return name == "log_weights" or isinstance(emissions, Mixtures)


def _tables(emissions: Emissions) -> dict[str, _Table]:
    live, tables = ~np.isneginf(emissions.log_weights), {}
    for name in _FIELDS:
        field = np.asarray(getattr(emissions, name), np.float32)
        rows = field[live] if _per_gaussian(emissions, name) else field
        tables[name] = rows if rows.ndim == 2 else rows[:, None]
    return tables


def _counts(links: Int[np.ndarray, "gaussians streams"] | jax.Array) -> np.ndarray:
    return np.asarray(links).max(axis=0).astype(int) + 1


def _in_use(counts: np.ndarray, stream_of: np.ndarray | jax.Array, rows: int) -> np.ndarray:
    """Which cells of the codebooks are stored. The others repeat row 0."""
    return np.arange(rows)[:, None] < counts[np.asarray(stream_of)]


def _link_bits(counts: np.ndarray) -> np.ndarray:
    return np.array([(count - 1).bit_length() for count in counts.tolist()])


def _valid(name: str, table: _Table) -> bool:
    return bool(
        table.size and np.isfinite(table).all() and (name != "variances" or table.min() > 0)
    )


def _ends(table: _Table) -> Float[np.ndarray, "2 columns"]:
    return np.stack([table.min(axis=0), table.max(axis=0)])


def _warp(name: str, table: _Table) -> _Table:
    return np.log(table, dtype=np.float64) if name == "variances" else table.astype(np.float64)


def _codes(name: str, table: _Table, ends: _Table, bits: int) -> np.ndarray:
    low, high = _warp(name, ends)
    share = (_warp(name, table) - low) / np.where(high > low, high - low, 1)
    return np.rint(share * (2**bits - 1)).astype(np.uint32)


def _values(name: str, codes: np.ndarray, ends: _Table, bits: int) -> _Table:
    (low, high), share = _warp(name, ends), codes / (2**bits - 1)
    values = (1 - share) * low + share * high
    return (np.exp(values) if name == "variances" else values).astype(np.float32)


def _grid(name: str, table: _Table) -> int | None:
    """The fewest bits whose grid holds every value of `table` exactly."""
    if not _valid(name, table):
        return None
    ends = _ends(table)
    for bits in range(1, MAX_BITS + 1):
        # The first rows nearly always settle it.
        parts = table[:8], table
        if all((_values(name, _codes(name, t, ends, bits), ends, bits) == t).all() for t in parts):
            return bits
    return None


def _pack(codes: Int[np.ndarray, "rows columns"], bits: np.ndarray) -> UInt8[np.ndarray, " bytes"]:
    """Row after row, each column in its own number of bits, the most significant first."""
    fields = [c[:, None] >> np.arange(n)[::-1] & 1 for c, n in zip(codes.T, bits, strict=True)]
    return np.packbits(np.concatenate(fields, axis=1).astype(np.uint8))


def _unpack(arrays: Arrays, name: str, rows: int, bits: np.ndarray) -> np.ndarray:
    data, total = arrays[name], rows * int(bits.sum())
    size = -(-total // 8)
    require(data.dtype == np.uint8 and data.shape == (size,), f"{name} is not {size} packed bytes")
    table = np.unpackbits(data, count=total).reshape(rows, bits.sum())
    codes = np.zeros((rows, len(bits)), np.uint32)
    for column, digits in zip(np.repeat(np.arange(len(bits)), bits), table.T, strict=True):
        codes[:, column] = codes[:, column] << 1 | digits
    return codes
