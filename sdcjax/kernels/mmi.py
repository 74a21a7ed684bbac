"""Calls mmi.cc: the two costly parts of discriminative training."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sdcjax.kernels.library import Library, floats, single_precision

library = Library("mmi.cc")


def suits(*arrays: Array) -> bool:
    """Whether the kernels can take these arrays."""
    return all(map(single_precision, arrays)) and library.available()


def bigram_posteriors(
    scores: Float[Array, "chunks frames states"], bigram: tuple
) -> tuple[Float[Array, " chunks"], Float[Array, "chunks frames states"]]:
    """The log of the sum over all paths through a `StateBigram`, and the states' posteriors."""
    ends = (jnp.clip(end, 0, scores.shape[-1] - 1).astype(jnp.int32) for end in bigram[:2])
    probabilities = (jnp.asarray(each, jnp.float32) for each in bigram[2:])
    results = floats(len(scores)), floats(*scores.shape)
    return library.call("BigramPosteriors", results, scores, *ends, *probabilities)


def pruned_gradient(
    mixtures: tuple,
    features: Float[Array, "frames features"],
    weights: Float[Array, "frames states"],
    prune: Float[Array, ""],
) -> tuple[tuple, Float[Array, "frames features"]]:
    """The gradient of Σ weights × log p(frame | state) by the `Mixtures` and by the features."""
    results = jax.tree.map(lambda x: floats(*x.shape), (mixtures, features))
    arguments = (jnp.asarray(x, jnp.float32) for x in (features, weights, *mixtures, prune))
    return library.call("PrunedGradient", results, *arguments)
