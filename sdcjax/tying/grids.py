"""Parameters rounded to grids of a few bits, which a model file then stores packed.

A recogniser knows its `Bits`, from `pack` or from its file. Storing never changes a value, so a
model that has left its grids by more training is stored in full.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sdcjax.emissions.model import HMM, Emissions, Mixtures, keeping_graph
from sdcjax.errors import InputError
from sdcjax.names import named
from sdcjax.tying.moments import gaussian_emissions

MAX_BITS = 12

FIELDS = ("log_weights", "means", "variances")
_LOWEST_WEIGHT = np.log(1e-4)
"""Lower weights are raised to this, so that they do not stretch the grid."""

Table = Float[np.ndarray, "rows columns"]


@named("Bits")
class Bits(NamedTuple):
    """How many bits a packed model has for each value."""

    means: int = 8
    variances: int = 6
    log_weights: int = 4


@keeping_graph
def quantise(model: HMM, mean_bits: int = 8, variance_bits: int = 6, weight_bits: int = 4) -> HMM:
    """The nearest model that `save_model` can store in so many bits a value, and ⌈log₂ N⌉ a link.

    Each feature's means get equal steps from their least to their greatest; so do the logarithms of
    its variances, and those of all the weights. A CDHMM can be quantised too.
    """
    if not all(1 <= bits <= MAX_BITS for bits in (mean_bits, variance_bits, weight_bits)):
        raise InputError(f"a quantised value takes from 1 to {MAX_BITS} bits")
    emissions = jax.device_get(gaussian_emissions(model))
    live = ~np.isneginf(emissions.log_weights)
    tables = tables_of(emissions)
    if not all(np.isfinite(t).all() for t in tables.values()) or tables["variances"].min() <= 0:
        raise InputError("cannot quantise: a parameter is not finite, or a variance not positive")
    if not isinstance(emissions, Mixtures):
        used = in_use(link_counts(emissions.links[live]), emissions.stream_of, len(emissions.means))
        tables |= {name: np.where(used, tables[name], tables[name][0]) for name in FIELDS[1:]}
    tables["log_weights"] = np.maximum(tables["log_weights"], np.float32(_LOWEST_WEIGHT))
    rounded = {}
    for name, bits in zip(FIELDS, (weight_bits, mean_bits, variance_bits), strict=True):
        ends = ends_of(tables[name])
        values = from_codes(name, to_codes(name, tables[name], ends, bits), ends, bits)
        field = np.array(getattr(emissions, name), np.float32)
        rows = live if _per_gaussian(emissions, name) else ...
        field[rows] = values.reshape(field[rows].shape)
        rounded[name] = jnp.asarray(field)
    return model._replace(emissions=model.emissions._replace(**rounded))


def quantise_like(model: HMM, like: HMM, bits: Bits | None = None) -> HMM:
    """`model` on the `packing` of `like`, or as it is if that has none."""
    return quantise(model, *found) if (found := packing(like.emissions, bits)) else model


def packing(emissions: Emissions, bits: Bits | None = None) -> Bits | None:
    """The bits in which `emissions` are stored: `bits`, if that loses nothing.

    What `quantise` returns is a bare `HMM`, with nowhere to keep its bits. So failing `bits`, these
    are the fewest that lose nothing, and None if there are none.
    """
    tables, found = tables_of(emissions), {}
    if not isinstance(emissions, Mixtures):
        links = np.asarray(emissions.links)[~np.isneginf(emissions.log_weights)]
        if not links.size or links.min() < 0 or links.max() >= len(emissions.means):
            return None
        used = in_use(link_counts(links), emissions.stream_of, len(emissions.means))
        if not all((used | (tables[name] == tables[name][0])).all() for name in FIELDS[1:]):
            return None
    for name, table in tables.items():
        if (size := grid_bits(name, table, getattr(bits, name, None))) is None:
            return None
        found[name] = size
    return Bits(**found)


def grid_bits(name: str, table: Table, known: int | None = None) -> int | None:
    """The `known` bits, or else the fewest, whose grid holds every value of `table` exactly."""
    if not is_valid(name, table):
        return None
    ends = ends_of(table)
    for bits in filter(None, (known, *range(1, MAX_BITS + 1))):
        # The first rows nearly always settle it.
        parts = table[:8], table
        if all(
            (from_codes(name, to_codes(name, t, ends, bits), ends, bits) == t).all() for t in parts
        ):
            return bits
    return None


def tables_of(emissions: Emissions) -> dict[str, Table]:
    live, tables = ~np.isneginf(emissions.log_weights), {}
    for name in FIELDS:
        field = np.asarray(getattr(emissions, name), np.float32)
        rows = field[live] if _per_gaussian(emissions, name) else field
        tables[name] = rows if rows.ndim == 2 else rows[:, None]
    return tables


def link_counts(links: Int[np.ndarray, "gaussians streams"] | jax.Array) -> np.ndarray:
    return np.asarray(links).max(axis=0).astype(int) + 1


def in_use(counts: np.ndarray, stream_of: np.ndarray | jax.Array, rows: int) -> np.ndarray:
    """Which cells of the codebooks are stored. The others repeat row 0."""
    return np.arange(rows)[:, None] < counts[np.asarray(stream_of)]


def is_valid(name: str, table: Table) -> bool:
    return bool(
        table.size and np.isfinite(table).all() and (name != "variances" or table.min() > 0)
    )


def ends_of(table: Table) -> Float[np.ndarray, "2 columns"]:
    return np.stack([table.min(axis=0), table.max(axis=0)])


def to_codes(name: str, table: Table, ends: Table, bits: int) -> np.ndarray:
    low, high = _warp(name, ends)
    share = (_warp(name, table) - low) / np.where(high > low, high - low, 1)
    return np.rint(share * (2**bits - 1)).astype(np.uint32)


def from_codes(name: str, codes: np.ndarray, ends: Table, bits: int) -> Table:
    (low, high), share = _warp(name, ends), codes / (2**bits - 1)
    values = (1 - share) * low + share * high
    return (np.exp(values) if name == "variances" else values).astype(np.float32)


def _warp(name: str, table: Table) -> Table:
    return np.log(table, dtype=np.float64) if name == "variances" else table.astype(np.float64)


def _per_gaussian(emissions: Emissions, name: str) -> bool:
    return name == "log_weights" or isinstance(emissions, Mixtures)
