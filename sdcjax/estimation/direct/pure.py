"""All of direct training on labelled frames, as one pure function."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax.emissions import collect
from sdcjax.emissions.growth import tying_only
from sdcjax.emissions.model import HMM, SubspaceMixtures, keeping_graph
from sdcjax.emissions.scoring import count_states
from sdcjax.emissions.stats import TINY, Stats, central_moments, prototype_moments
from sdcjax.emissions.update import PARAMETERS, UpdateInfo, UpdateOptions, update
from sdcjax.errors import InputError
from sdcjax.estimation.direct.borrowing import (
    Borrowing,
    Neighbours,
    neighbours,
    smoothed_means,
    usual_variances,
)
from sdcjax.hmm._trellis import check_values
from sdcjax.sharding import varying_as

DIRECT = UpdateOptions(weight_prior=98.0, variance_prior=20.0)
"""The strengths of direct training's priors. `UpdateOptions()` has none, as in the paper."""
PASSES = 3


class DirectInfo(NamedTuple):
    """How direct training went. Each array has an entry for the bootstrap and for each pass."""

    log_likelihood: Float[Array, " passes"]
    """Per frame, of the model before that pass."""
    starved: Int[Array, " passes"]
    """The prototypes that had no frames."""
    learnt: tuple[Array, ...]
    """The log weights, means, variances and self-loops after it. `after` makes a model of them."""

    def after(self, passes: int, like: Any) -> Any:
        """The model that so many passes gave, of which `like` is a later one."""
        return _with_parameters(like, [field[passes] for field in self.learnt])


@keeping_graph
def fit_direct(
    tying: HMM,
    features: Float[ArrayLike, "frames features"],
    states: Int[ArrayLike, " frames"],
    options: UpdateOptions = DIRECT,
    borrowing: Borrowing | None = None,
    passes: int = PASSES,
) -> tuple[HMM, DirectInfo]:
    """Trains an SDCHMM with the streams and links of `tying`, on frames whose states are known.

    The bootstrap shares each frame equally among its state's components, and `passes` of EM follow.
    It runs under `jit`, `vmap` and `grad`, in the data, the tying structure and the priors.

    Args:
      tying: an SDCHMM. Of its parameters, only those in `options.fixed` are read.
      features: utterances end to end.
      states: each frame's state. -1 marks padding, and must lie between two utterances.
      options: with a `variance_prior`, a prototype with few frames borrows its mean and variance
        from those that serve the same states. The `weight_prior` draws weights and self-loops
        towards the average of their kind. `UpdateOptions()` has neither, as in the paper.
      borrowing: the shape of the prototypes' priors.
      passes: static.
    """
    if jnp.ndim(features) != 2 or jnp.shape(states) != jnp.shape(features)[:1] or passes < 0:
        raise InputError(
            f"features {jnp.shape(features)} must be [frames, features], states "
            f"{jnp.shape(states)} [frames], and passes ({passes}) not negative; use jax.vmap for "
            "several sets"
        )
    if not jnp.issubdtype(jnp.result_type(states), jnp.integer):
        raise InputError(f"states must be whole numbers, not {jnp.result_type(states)}")
    count_states(tying.emissions, features)
    if not isinstance(states, jax.core.Tracer):
        if not len(known := (given := jax.device_get(states))[given != -1]):  # type: ignore[index]
            raise InputError("states labels no frame: all are -1")
        check_values(known, tying.self_loop, None, 0)
    return _fit(tying, features, states, options, borrowing or Borrowing(), passes)


@jax.jit(static_argnames="passes")
def _fit(
    tying: HMM,
    features: Array,
    states: Array,
    options: UpdateOptions,
    borrowing: Borrowing,
    passes: int,
) -> tuple[HMM, DirectInfo]:
    known, states = (states >= 0)[:, None], states.astype(jnp.int32)
    features = features.astype(jnp.result_type(tying.emissions.means, jnp.float32))
    origin = jax.lax.stop_gradient(features[jnp.argmax(known)][None])
    offsets, frames = jnp.where(known, features - origin, 0), jnp.maximum(known.sum(), 1)
    mean = offsets.sum(axis=0, keepdims=True) / frames
    variance = jnp.sum((offsets - mean) ** 2, axis=0, where=known) / frames
    blank = tying_only(tying, (origin + mean)[0], variance)
    staying = (states[1:] == states[:-1]).astype(features.dtype)
    stays = jax.ops.segment_sum(staying, states[1:], len(blank.self_loop))
    near = neighbours(cast(SubspaceMixtures, blank.emissions), borrowing)

    def step(scorer: HMM, first: Array) -> tuple[HMM, tuple[UpdateInfo, tuple]]:
        stats = collect.collect_labelled(scorer.emissions, features, states)._replace(stays=stays)
        model, info = direct_update(
            with_fixed(scorer, tying, options), stats, near, options, borrowing, first
        )
        return model, (info, (*model.emissions[:3], model.self_loop))

    found: tuple[HMM, tuple[UpdateInfo, tuple]] = jax.lax.scan(
        step, varying_as(blank, options, borrowing, states), jnp.arange(passes + 1) == 0
    )
    model, (infos, learnt) = found
    return model, DirectInfo(infos.log_likelihood, infos.starved, learnt)


def with_fixed(model: HMM, tying: HMM, options: UpdateOptions) -> HMM:
    """`model` with the values that `tying` has for the parameters in `options.fixed`."""
    fields = zip(
        PARAMETERS, *((*each.emissions[:3], each.self_loop) for each in (model, tying)), strict=True
    )
    chosen = [
        jnp.asarray(kept, new.dtype) if name in options.fixed else new for name, new, kept in fields
    ]
    return _with_parameters(model, chosen)


def direct_update(
    model: HMM,
    stats: Stats,
    near: Neighbours,
    options: UpdateOptions,
    borrowing: Borrowing,
    first: Any,
) -> tuple[HMM, UpdateInfo]:
    """`update` with priors that suit seconds of speech, where a state's spread is far too wide."""
    (emissions, self_loop), info = update(
        model, stats, dataclasses.replace(options, variance_prior=0)
    )
    if "transitions" not in options.fixed:
        visits, prior = jnp.sum(stats.occupancy, axis=1), options.weight_prior
        # The median leaves out silence, which has most frames and the longest stays.
        ordered = jnp.sort(jnp.where(visits > 0, (stats.stays + 1) / (visits + 2), 1))
        seen = jnp.sum(visits > 0)
        typical = (ordered[(seen - 1) // 2] + ordered[seen // 2]) / 2
        smoothed = (stats.stays + prior * typical) / (visits + prior + TINY)
        self_loop = jnp.where(prior > 0, smoothed, self_loop).astype(self_loop.dtype)

    counts = prototype_moments(emissions, central_moments(stats)).count
    means, variances, uncertain = emissions.means, emissions.variances, 0.0
    usual = usual_variances(near, counts, variances)
    if "means" not in options.fixed:
        means, uncertain = smoothed_means(near, counts, means, usual, borrowing)  # type: ignore[assignment]
    if "variances" not in options.fixed:
        pull = options.variance_prior / (counts + options.variance_prior + TINY)
        variances += (
            pull * (jnp.where(first, 1, borrowing.narrowing) * usual - variances) + uncertain
        )
    means, variances = (
        jnp.where(options.variance_prior > 0, new, old).astype(old.dtype)
        for new, old in zip((means, variances), emissions[1:3], strict=True)
    )
    return HMM(emissions._replace(means=means, variances=variances), self_loop), info


@keeping_graph
def _with_parameters(model: HMM, parameters: list[Array]) -> HMM:
    log_weights, means, variances, self_loop = parameters
    learnt = {"log_weights": log_weights, "means": means, "variances": variances}
    return HMM(model.emissions._replace(**learnt), self_loop)  # type: ignore[arg-type]
