"""Distances from a subspace Gaussian to a prototype. Each is written for one pair."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Gaussian(NamedTuple):
    """A diagonal Gaussian over one stream, or a batch of them."""

    mean: Float[Array, "*batch width"]
    variance: Float[Array, "*batch width"]


Distance = Callable[[Gaussian, Gaussian], Float[Array, ""]]
"""`distance(member, prototype)`, traceable by JAX.

Features arrive scaled to a global mean of 0 and variance of 1. A stream narrower than the widest
is padded with features that have mean 0 and variance 1 in both arguments.
"""


def cross_entropy(member: Gaussian, prototype: Gaussian) -> Float[Array, ""]:
    """MLDC's distance: minus the mean log-likelihood of the member's frames, up to a constant."""
    spread = member.variance + (member.mean - prototype.mean) ** 2
    return (_sum(spread * (1 / prototype.variance)) + _sum(jnp.log(prototype.variance))) / 2


def bhattacharyya(member: Gaussian, prototype: Gaussian) -> Float[Array, ""]:
    """Minus the log of the overlap of the two densities, `∫ √(p q)`."""
    both = member.variance + prototype.variance
    ratios = both * lax.rsqrt(member.variance) * (lax.rsqrt(prototype.variance) / 2)
    return _sum((member.mean - prototype.mean) ** 2 / both) / 4 + _sum_of_logs(ratios) / 2


def euclidean(member: Gaussian, prototype: Gaussian) -> Float[Array, ""]:
    """The squared distance between the means. It is blind to variances."""
    return _sum((member.mean - prototype.mean) ** 2)


def _sum(terms: Float[Array, "*batch width"]) -> Float[Array, " *batch"]:
    """`terms.sum(-1)`, spelt so that XLA fuses it with its inputs.

    On a CPU, XLA hands a plain sum to a library that is seven times slower on rows of two.
    """
    return lax.reduce(terms, jnp.zeros((), terms.dtype), lambda a, b: a - (-b), (terms.ndim - 1,))


def _sum_of_logs(ratios: Float[Array, "*batch width"]) -> Float[Array, " *batch"]:
    """One logarithm serves a stream so narrow that the product of its ratios cannot overflow."""
    if ratios.shape[-1] > 4:
        # XLA does not vectorise a logarithm that it has fused into a sum.
        return _sum(lax.optimization_barrier(jnp.log(ratios)))
    one = jnp.ones((), ratios.dtype)
    return jnp.log(lax.reduce(ratios, one, lambda a, b: -(a * -b), (ratios.ndim - 1,)))
