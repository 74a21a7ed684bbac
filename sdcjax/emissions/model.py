"""The acoustic model: an HMM whose emissions are plain mixtures or subspace mixtures."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Mixtures(NamedTuple):
    """A CDHMM's emissions: one mixture of diagonal Gaussians for each state.

    A log weight of -inf masks a component; its mean and variance must still be valid numbers.
    """

    log_weights: Float[Array, "states components"]
    means: Float[Array, "states components features"]
    variances: Float[Array, "states components features"]


class SubspaceMixtures(NamedTuple):
    """An SDCHMM's emissions: mixtures whose Gaussians are products of shared prototypes.

    The codebooks lie side by side, so streams of any widths need no padding: prototype `n` of
    stream `k` is `means[n, stream_of == k]`. `links` and `stream_of` are the tying structure.
    """

    log_weights: Float[Array, "states components"]
    means: Float[Array, "prototypes features"]
    variances: Float[Array, "prototypes features"]
    links: Int[Array, "states components streams"]
    stream_of: Int[Array, " features"]


Emissions = Mixtures | SubspaceMixtures


class HMM(NamedTuple):
    """A CDHMM or an SDCHMM. Which state may follow which is the business of a `Graph`."""

    emissions: Emissions
    self_loop: Float[Array, " states"]
    """The probability of staying in each state for another frame."""


def feature_links(emissions: SubspaceMixtures) -> Int[Array, "states components features"]:
    """The codebook row that each Gaussian uses for each feature."""
    return jnp.take(emissions.links, emissions.stream_of, axis=-1).astype(jnp.int32)


def as_mixtures(emissions: Emissions) -> Mixtures:
    """The same densities with every Gaussian written out in full."""
    if isinstance(emissions, Mixtures):
        return emissions
    index = feature_links(emissions), jnp.arange(emissions.stream_of.shape[0])
    means, variances = jnp.asarray(emissions.means), jnp.asarray(emissions.variances)
    return Mixtures(emissions.log_weights, means[index], variances[index])


def expand(model: HMM) -> HMM:
    """The CDHMM that scores exactly as `model` does."""
    return model._replace(emissions=as_mixtures(model.emissions))


def select_states(emissions: Emissions, states: Int[Array, " selected"]) -> Emissions:
    """The emissions of `states` only, in that order. Codebooks stay shared."""
    if isinstance(emissions, Mixtures):
        return Mixtures(*(jnp.asarray(field)[states] for field in emissions))
    return emissions._replace(
        log_weights=jnp.asarray(emissions.log_weights)[states],
        links=jnp.asarray(emissions.links)[states],
    )
