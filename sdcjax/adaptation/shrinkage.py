"""Regression on the Gaussians' places, with as much freedom as the evidence supports.

The terms are those of MLLR: a bias, a scale, mixing within and between blocks of features, and a
bias and a scale for each regression class. Each kind has a Gaussian prior, whose width is learnt
from the same speech by MacKay's (1992) rule. So no amount of speech switches a structure on.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

_KINDS = 6
"""Bias, within a block, between blocks, a class's bias, scale, and a class's scale."""
_CHUNK = 256
_ROUNDS = 3
_VOTES = 2.0
"""The well-determined coefficients that a prior's first width counts for."""
_JITTER = 1e-5
"""The classes' terms sum to zero, which hours of speech would make singular in float32."""


@jax.jit
def regress(
    targets: Float[Array, "gaussians features"],
    precisions: Float[Array, "gaussians features"],
    places: Float[Array, "gaussians features"],
    memberships: Float[Array, "gaussians classes"],
    own: Float[Array, "gaussians features"],
    widths: Float[Array, " kinds"],
    blocks: Int[Array, " features"],
    typical: Int[Array, " sample"],
) -> tuple[Float[Array, "gaussians features"], Float[Array, " features"]]:
    """Each Gaussian's predicted target, and the variance of that among the `typical` Gaussians.

    A feature's regressors are all `places`, the `memberships`, and its `own` column alone and times
    the memberships. `widths` are the first deviations of the six kinds of coefficient.
    """
    gates = jnp.concatenate([jnp.ones_like(own[:, :1]), memberships], axis=1)
    shared, width = jnp.concatenate([gates, places], axis=1), places.shape[1]

    def design(rows: Array) -> Float[Array, "features rows terms"]:
        scales = own[rows].T[..., None] * gates[rows][None]
        return jnp.concatenate([jnp.tile(shared[rows], (width, 1, 1)), scales], axis=-1)

    # A few words reach few Gaussians, so only those are visited.
    active = precisions[:, 0] > 0
    order = jnp.flatnonzero(active, size=len(active) + _CHUNK, fill_value=-1)

    def add(step: Array, sums: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(order, step * _CHUNK, _CHUNK)
        x, weights = design(rows), precisions[rows].T * (rows >= 0)[None]
        both = jnp.concatenate([x, targets[rows].T[..., None]], axis=-1)
        return sums + _einsum("dgi,dgj->dij", x * weights[..., None], both)

    terms = shared.shape[1] + gates.shape[1]
    sums = jnp.zeros((width, terms, terms + 1), targets.dtype)
    sums = lax.fori_loop(0, -(-jnp.sum(active) // _CHUNK), add, sums)
    kinds = _kinds(blocks, memberships.shape[1])
    groups = kinds + _KINDS * blocks[:, None]
    coefficients, covariance = _posterior(sums[..., :-1], sums[..., -1], widths[kinds] ** 2, groups)

    common, scales = jnp.split(coefficients, [shared.shape[1]], axis=1)
    predicted = _einsum("gi,di->gd", shared, common) + own * _einsum("gi,di->gd", gates, scales)
    sample = design(typical)
    return predicted, jnp.mean(jnp.sum(_einsum("dgi,dij->dgj", sample, covariance) * sample, -1), 1)


def _kinds(blocks: Array, classes: int) -> Int[Array, "features terms"]:
    """Each coefficient's index into `widths`."""
    biases, scales = (np.tile([a] + [b] * classes, (len(blocks), 1)) for a, b in ((0, 3), (4, 5)))
    return jnp.concatenate([biases, jnp.where(blocks[:, None] == blocks[None], 1, 2), scales], 1)


def _posterior(
    gram: Float[Array, "features terms terms"],
    target: Float[Array, "features terms"],
    first: Float[Array, "features terms"],
    groups: Int[Array, "features terms"],
) -> tuple[Float[Array, "features terms"], Float[Array, "features terms terms"]]:
    """The coefficients' mean and covariance. Those of a group share a prior variance."""
    eye = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)

    def summed(x: Array) -> Array:
        return jnp.zeros(_KINDS * len(x), x.dtype).at[groups].add(x)[groups]

    def refine(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        prior = last[0]
        factor = jnp.linalg.cholesky(gram + eye * (_JITTER * gram + 1 / prior[..., None]))
        root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
        covariance = _einsum("dki,dkj->dij", root, root)
        mean = _einsum("dij,dj->di", covariance, target)
        determined = jnp.maximum(1 - jnp.diagonal(covariance, 0, 1, 2) / prior, 0)
        return (summed(mean**2) + _VOTES * first) / (summed(determined) + _VOTES), mean, covariance

    return lax.fori_loop(0, _ROUNDS + 1, refine, (first, target, gram))[1:]


def _einsum(spec: str, *arrays: Array) -> Array:
    return jnp.einsum(spec, *arrays, precision="highest")
