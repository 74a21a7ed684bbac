"""The acoustic model: an HMM whose emissions are plain mixtures or subspace mixtures."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.errors import InputError


class Scorer(Protocol):
    """What inference, alignment and decoding ask of emissions: any pytree with this method."""

    def state_log_likelihoods(
        self, features: Float[Array, "frames features"]
    ) -> Float[Array, "frames states"]:
        """log p(frame | state), in JAX. Each frame is scored on its own, in blocks of any size."""
        ...


def _score(
    emissions: "Emissions", features: Float[Array, "frames features"]
) -> Float[Array, "frames states"]:
    """log p(frame | state)."""
    from sdcjax.emissions.scoring import state_log_likelihoods  # It is built on these types.

    return state_log_likelihoods(emissions, features)


class Mixtures(NamedTuple):
    """A CDHMM's emissions: one mixture of diagonal Gaussians for each state.

    A log weight of -inf masks a component; its mean and variance must still be valid numbers.
    """

    log_weights: Float[Array, "states components"]
    means: Float[Array, "states components features"]
    variances: Float[Array, "states components features"]

    def state_log_likelihoods(self, features: Array) -> Array:
        return _score(self, features)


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

    def state_log_likelihoods(self, features: Array) -> Array:
        return _score(self, features)


Emissions = Mixtures | SubspaceMixtures


class HMM(NamedTuple):
    """A CDHMM or an SDCHMM. Which state may follow which is the business of a `Graph`."""

    emissions: Emissions
    """For inference, alignment and decoding, any `Scorer` will do."""
    self_loop: Float[Array, " states"]
    """The probability of staying in each state for another frame."""


def check_gaussian(emissions: Scorer) -> Emissions:
    """`emissions`, if they are of a kind that has Gaussians to re-estimate."""
    if not isinstance(emissions, Emissions):
        raise InputError(
            f"this needs Mixtures or SubspaceMixtures, not {type(emissions).__name__}; "
            "train your own emissions with jax.grad of log_likelihood"
        )
    return emissions


def feature_links(emissions: SubspaceMixtures) -> Int[Array, "states components features"]:
    """The codebook row that each Gaussian uses for each feature."""
    return jnp.take(emissions.links, emissions.stream_of, axis=-1).astype(jnp.int32)


def as_mixtures(emissions: Emissions) -> Mixtures:
    """The same densities with every Gaussian written out in full."""
    if isinstance(emissions := check_gaussian(emissions), Mixtures):
        return emissions
    index = feature_links(emissions), jnp.arange(emissions.stream_of.shape[0])[None, None]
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
