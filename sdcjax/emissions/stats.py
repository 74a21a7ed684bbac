"""The sufficient statistics of one E-step. Every estimator is a function of these."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from sdcjax.emissions.subspace import SubspaceMixtures, feature_links
from sdcjax.names import named
from sdcjax.records import Record

TINY = 1e-10
"""Keeps divisions by an occupancy finite."""


@named("Stats")
@dataclasses.dataclass(frozen=True)
class Stats(Record):
    """Sums over frames, weighted by each Gaussian's posterior γ. `a + b` pools two sets.

    It unpacks into its first six fields. `central_moments` gives means and variances that keep
    their precision far from the origin, where `second / occupancy - mean²` would cancel.
    """

    occupancy: Float[Array, "states components"]
    """Σ γ"""
    first: Float[Array, "states components features"]
    """Σ γ x"""
    second: Float[Array, "states components features"]
    """Σ γ x²"""
    stays: Float[Array, " states"]
    """How often each state's self-loop was taken."""
    log_likelihood: Float[Array, ""]
    """Of the `frames` that were counted."""
    frames: Float[Array, ""]
    _: dataclasses.KW_ONLY
    stops: Float[Array, " states"] = None  # type: ignore[assignment]
    """How often a sequence stopped in each state, neither staying nor leaving."""
    skipped: Float[Array, ""] = None  # type: ignore[assignment]
    """The sequences that no path fits. They add nothing else."""
    scatter: Float[Array, "states components features"] = None  # type: ignore[assignment]
    """Σ γ (x - mean)². It only restores digits that `second` has lost, and is otherwise ignored."""

    def __post_init__(self) -> None:
        for name, like in ("stops", self.stays), ("skipped", self.frames), ("scatter", self.second):
            if getattr(self, name) is None and like is not None:
                object.__setattr__(self, name, 0 * like)

    def __add__(self, other: "Stats") -> "Stats":
        a, b = central_moments(self), central_moments(other)
        between = _ratio(a.count * b.count, a.count + b.count)[..., None] * (a.mean - b.mean) ** 2
        total = jax.tree.map(operator.add, self, other)
        return total._replace(**_about_zero(total, a.scatter + b.scatter + between))


class Moments(NamedTuple):
    """Sets of weighted frames: their weight, their mean, and their sum of squares about it."""

    count: Float[Array, "..."]  # type: ignore[assignment]
    mean: Float[Array, "... features"]
    scatter: Float[Array, "... features"]


def central_moments(stats: Stats) -> Moments:
    """Each Gaussian's moments about its own frames' mean, which is zero if it has none."""
    xp = _namespace(stats.first, stats.second)
    mean = _ratio(stats.first, stats.occupancy[..., None])
    plain = stats.second - mean * stats.first
    # The scatter is stale once a caller has edited the moments, so it must agree with them.
    agrees = abs(plain - stats.scatter) <= 32 * xp.finfo(plain.dtype).eps * stats.second
    return Moments(stats.occupancy, mean, xp.where(agrees, stats.scatter, xp.maximum(plain, 0)))


def from_moments(moments: Moments) -> Stats:
    """The inverse of `central_moments`. What a graph contributes is left zero."""
    count, mean, scatter = moments
    first, frames = count[..., None] * mean, count.sum()
    second = scatter + first * mean
    return Stats(count, first, second, 0 * count[:, 0], 0 * frames, frames, scatter=scatter)


def from_leaves(leaves: Sequence[Array]) -> Stats:
    """The `Stats` whose fields, named ones included, are `leaves` in order."""
    return Stats(**{f.name: x for f, x in zip(dataclasses.fields(Stats), leaves, strict=True)})


def recentre(stats: Stats, origin: Float[ArrayLike, " features"]) -> Stats:
    """The statistics that `features - origin` would have given."""
    count, mean, scatter = central_moments(stats)
    origin = _namespace(mean, origin).broadcast_to(origin, mean.shape)
    moved = stats._replace(first=count[..., None] * (mean - origin))
    return moved._replace(**_about_zero(moved, scatter))


def pool(
    moments: Moments, add: Callable[[Array], Array], back: Callable[[Array], Array]
) -> Moments:
    """Merges sets of frames. `add` sums members into groups; `back` gives each its group's value.

    The counts come back with an axis of features, since a group may differ from feature to feature.
    """
    count, mean, scatter = moments
    count = jnp.broadcast_to(count[..., None], mean.shape)
    total = add(count)
    centre = _ratio(add(count * mean), total)
    centre += _ratio(add(count * (mean - back(centre))), total)  # Undoes the first sum's rounding.
    return Moments(total, centre, add(scatter + count * (mean - back(centre)) ** 2))


def pool_over(moments: Moments, axis: int | tuple[int, ...]) -> Moments:
    """Merges the sets along `axis`, which stays with a size of one."""
    return pool(moments, lambda x: jnp.sum(x, axis, keepdims=True), lambda x: x)


def prototype_moments(emissions: SubspaceMixtures, moments: Moments) -> Moments:
    """The moments of the frames of all Gaussians linked to each prototype."""
    index = _prototype_index(emissions)
    zeros = jnp.zeros(emissions.means.shape, jnp.result_type(moments.mean))
    return pool(moments, zeros.at[index].add, lambda x: x[index])


def resolution(dtype: DTypeLike) -> float:
    """Values that differ by a smaller share of their size differ only by rounding."""
    return max(4 * float(np.finfo(dtype).eps), 1e-13)


def is_constant(mean: Array, variance: Array, dtype: DTypeLike | None = None) -> Bool[Array, "..."]:
    """Whether a feature varies by no more than its rounding in `dtype`, or in JAX's for `mean`."""
    dtype = jnp.result_type(mean if dtype is None else dtype, jnp.float32)
    return variance <= (resolution(dtype) * mean) ** 2


def _prototype_index(emissions: SubspaceMixtures) -> tuple[Array, Array]:
    return feature_links(emissions), jnp.arange(emissions.stream_of.shape[0])[None, None]


def _about_zero(stats: Stats, scatter: Array) -> dict[str, Array]:
    mean = _ratio(stats.first, stats.occupancy[..., None])
    return {"second": scatter + stats.first * mean, "scatter": scatter}


def _ratio(total: Array, count: Array) -> Array:
    return total / _namespace(count).where(abs(count) > TINY**1.5, count, 1)


def _namespace(*arrays: Any) -> Any:
    """NumPy for totals on the host, which JAX would round to float32."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
