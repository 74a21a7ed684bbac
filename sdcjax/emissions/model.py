"""The acoustic model: an HMM whose emissions are plain mixtures or subspace mixtures."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sdcjax.emissions.dense import Mixtures as Mixtures
from sdcjax.emissions.subspace import SubspaceMixtures as SubspaceMixtures
from sdcjax.emissions.subspace import written_out
from sdcjax.errors import InputError
from sdcjax.names import named

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Scorer(Protocol):
    """What inference, alignment and decoding ask of emissions: any pytree with this method."""

    def state_log_likelihoods(
        self, features: Float[Array, "frames features"]
    ) -> Float[Array, "frames states"]:
        """log p(frame | state), in JAX. Each frame is scored on its own, in blocks of any size."""
        ...


Emissions = Mixtures | SubspaceMixtures


@named("HMM")
class HMM(NamedTuple):
    """A CDHMM or an SDCHMM. Which state may follow which is the business of a `Graph`."""

    emissions: Emissions
    """For inference, alignment and decoding, any `Scorer` will do."""
    self_loop: Float[Array, " states"]
    """The probability of staying in each state for another frame."""


def hmm_of(model: Any) -> HMM:
    """`model`, or the `HMM` in one that has graphs too, as what `fit` returns does."""
    if not isinstance(hmm := getattr(model, "hmm", model), HMM):
        raise InputError(f"this takes an HMM, not a {type(model).__name__}")
    return hmm


def keeping_graph(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lets a function of an `HMM` take what `fit` returns, and give back the same kind."""

    def has_graph(value: Any) -> bool:
        return isinstance(getattr(value, "hmm", None), HMM)

    def bare(value: Any) -> Any:
        return value.hmm if has_graph(value) else value

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        def like_given(result: Any) -> Any:
            if isinstance(result, HMM):
                return given._replace(hmm=result)
            if type(result) is dict:
                return {key: like_given(each) for key, each in result.items()}
            return tuple(map(like_given, result)) if type(result) is tuple else result

        given: Any = next(filter(has_graph, (*arguments, *keywords.values())), None)
        result = function(*map(bare, arguments), **{k: bare(v) for k, v in keywords.items()})
        return result if given is None else like_given(result)

    return wrapped


def check_gaussian(emissions: Scorer) -> Emissions:
    """`emissions`, if they are of a kind that has Gaussians to re-estimate."""
    if not isinstance(emissions, Emissions):
        raise InputError(
            f"this needs Mixtures or SubspaceMixtures, not {type(emissions).__name__}; "
            "train your own emissions with jax.grad of log_likelihood"
        )
    return emissions


def as_mixtures(emissions: Emissions) -> Mixtures:
    """The same densities with every Gaussian written out in full."""
    emissions = check_gaussian(emissions)
    return emissions if isinstance(emissions, Mixtures) else written_out(emissions)


@keeping_graph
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
