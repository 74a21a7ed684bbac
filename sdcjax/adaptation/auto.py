"""One method for any amount of speech: changes from the most shared to the least, each shrunk."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from sdcjax.adaptation._checks import check_stats
from sdcjax.adaptation.classes import soft_classes
from sdcjax.adaptation.noise import Filterbank, compensate
from sdcjax.adaptation.shrinkage import regress
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures, as_mixtures, keeping_graph
from sdcjax.emissions.stats import TINY, Moments, Stats, central_moments
from sdcjax.emissions.subspace import feature_links
from sdcjax.errors import InputError
from sdcjax.tying import nearest_links

_MEAN_WIDTHS = 0.1, 0.03, 0.015, 0.1, 0.1, 0.1
"""For `regress`, in deviations of a typical Gaussian."""
_VARIANCE_WIDTHS = 0.2, 0.02, 0.02, 0.1, 0.2, 0.1
"""The same in nats."""
_SATURATION = 10.0
"""No regression fits a Gaussian's mean better than this many frames would."""
_QUIRKS = 0.14
"""The nats, a frame and feature, that noise can seem to explain in one word of clean speech."""
_LEAST_FRAMES = 0.02
_SAMPLE = 128
_RELINKS = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoOptions:
    """Each prior is the frames that the value so far is worth. `math.inf` leaves its step out."""

    onset: float = 100.0
    """So few frames are mostly one word's own quirks. They count half, and fewer count far less."""
    redundancy: float = 1.5
    """The frames that are worth one independent frame."""
    caution: float = 2.0
    """Variances grow by this many times the uncertainty of the means."""
    group_prior: float = 60.0
    """For a shift that a group of states shares."""
    state_prior: float = 40.0
    """For a shift that a state's Gaussians share."""
    mean_prior: float = 40.0
    variance_prior: float = 100.0
    weight_prior: float = 30.0
    """For a state's weights and its self-loop."""
    blocks: int = 3
    """The equal parts of the features: cepstra, Δ and ΔΔ."""


@keeping_graph
def auto_adapt(
    model: HMM,
    stats: Stats,
    options: AutoOptions | None = None,
    *,
    filterbank: Filterbank | None = None,
    groups: Int[ArrayLike, " states"] | None = None,
) -> HMM:
    """Adapts a CDHMM or an SDCHMM as far as `stats` allows. It keeps its kind and its size.

    1. Given the features' `filterbank`, the Gaussians move as noise and a channel would move them,
       if that explains more than chance would.
    2. Means and log variances move by regression, with classes grown from `stats`.
    3. What is left moves `groups` of states (numbered below the number of states), then states,
       then single Gaussians, weights and self-loops, each by its own frames.
    4. An SDCHMM's prototypes follow their Gaussians, which then link to the nearest.

    `stats` may come from any model with the same Gaussians in the same order, such as the result of
    an earlier pass.
    """
    options, emissions = options or AutoOptions(), model.emissions
    mixtures, heard, weights = _listen(emissions, stats, options)
    states, _, width = mixtures.means.shape
    if groups is not None and jnp.shape(groups) != (states,):
        raise InputError(f"groups has shape {jnp.shape(groups)}, but the model has {states} states")
    moved = mixtures
    if filterbank is not None:
        shapes = tuple(map(jnp.shape, filterbank))
        if 3 * shapes[0][0] != width or shapes[0] != shapes[1][::-1]:
            raise InputError(f"a filterbank of shapes {shapes} does not suit {width} features")
        noisy = compensate(mixtures, heard, weights, filterbank)
        moved = _believed(mixtures, noisy, heard, options)
    moved = _regressed(mixtures, moved, heard, weights, soft_classes(mixtures, stats), options)
    adapted = _localised(HMM(moved, model.self_loop), stats, groups, options)
    if isinstance(emissions, Mixtures):
        return adapted
    return adapted._replace(emissions=_retied(emissions, adapted.emissions, stats.occupancy))


@jax.jit
def _listen(
    emissions: Mixtures | SubspaceMixtures, stats: Stats, options: AutoOptions
) -> tuple[Mixtures, Moments, Float[Array, "states components"]]:
    """The Gaussians, their frames, and how many independent frames those are worth."""
    mixtures = as_mixtures(emissions)
    check_stats(mixtures, stats)
    heard = jax.tree.map(lambda x: x.astype(mixtures.means.dtype), central_moments(stats))
    count = jnp.where(heard.count > _LEAST_FRAMES, heard.count, 0)
    worth = _trust(count, options) / options.redundancy
    return mixtures, heard, worth * count / (1 + count / _SATURATION)


def _trust(count: Array, options: AutoOptions) -> Array:
    return 1 / (1 + (options.onset / (jnp.sum(count) + TINY)) ** 2)


@jax.jit
def _believed(old: Mixtures, new: Mixtures, heard: Moments, options: AutoOptions) -> Mixtures:
    """`new` if it explains the speech better than a word's own quirks could, and else `old`."""

    def cost(mixtures: Mixtures) -> Array:
        count, (_, means, variances) = heard.count[..., None], mixtures
        errors = heard.scatter + count * (heard.mean - means) ** 2
        return (count * jnp.log(variances) + errors / variances) / 2

    gain = jnp.maximum(jnp.sum(cost(old) - cost(new)), TINY)
    chance = _QUIRKS * old.means.shape[-1] * jnp.minimum(jnp.sum(heard.count), options.onset)
    share = jax.nn.sigmoid(6 * (jnp.log(gain) - jnp.log(chance + TINY)))
    means, variances = (a + share * (b - a) for a, b in zip(old[1:], new[1:], strict=True))
    return Mixtures(old.log_weights, means, variances)


@jax.jit
def _regressed(
    original: Mixtures,
    mixtures: Mixtures,
    heard: Moments,
    weights: Float[Array, "states components"],
    memberships: Float[Array, "states components classes"],
    options: AutoOptions,
) -> Mixtures:
    """`mixtures` with means and variances that are smooth functions of where they lie now."""
    live, weights, count = (
        x.reshape(-1, 1) for x in (jnp.isfinite(mixtures.log_weights), weights, heard.count)
    )
    old, means, variances, seen, scatter, memberships = (
        lax.collapse(x, 0, 2) for x in (original.means, *mixtures[1:], *heard[1:], memberships)
    )

    def average(x: Array) -> Array:
        return jnp.mean(x, axis=0, where=live, keepdims=True)

    def centred(x: Array) -> Array:
        return x - average(x)

    unit, width = jnp.sqrt(average(variances)), means.shape[1]
    places = centred(means) / jnp.sqrt(average(centred(old) ** 2) + 1e-3 * unit**2)
    blocks = jnp.arange(width) * jnp.minimum(options.blocks, width) // width
    ranks = jnp.arange(_SAMPLE) * jnp.sum(live) // _SAMPLE
    typical = jnp.searchsorted(jnp.cumsum(live), ranks, side="right")

    def fit(targets: Array, precisions: Array, own: Array, widths: tuple) -> tuple[Array, Array]:
        first = jnp.asarray(widths, means.dtype)
        return regress(
            targets, precisions, places, centred(memberships), own, first, blocks, typical
        )

    precisions = weights * unit**2 / variances
    shifts, doubt = fit((seen - means) / unit, precisions, places, _MEAN_WIDTHS)
    means += unit * shifts

    # One step of Fisher scoring for the log variances, from the best common factor.
    ratios = (scatter / jnp.maximum(count, TINY) + (seen - means) ** 2) / variances
    factor = (jnp.sum(weights * ratios, axis=0, keepdims=True) + 10) / (jnp.sum(weights) + 10)
    targets = jnp.log(factor) + jnp.minimum(ratios / factor - 1, 8)
    precisions = jnp.broadcast_to(weights * options.redundancy / 4, targets.shape)
    growth, _ = fit(targets, precisions, centred(jnp.log(variances)), _VARIANCE_WIDTHS)
    caution = options.caution * _trust(count, options)
    variances *= jnp.exp(jnp.clip(growth, -4, 4)) * (1 + caution * doubt[None])
    shape = mixtures.means.shape
    return Mixtures(mixtures.log_weights, means.reshape(shape), variances.reshape(shape))


@jax.jit
def _localised(model: HMM, stats: Stats, groups: Array | None, options: AutoOptions) -> HMM:
    """MAP for groups of states, states and Gaussians. Each level is the prior of the next."""
    log_weights, means, variances = as_mixtures(model.emissions)
    occupancy, seen, scatter = (x.astype(means.dtype) for x in central_moments(stats))
    count, visits = occupancy[..., None], jnp.sum(occupancy, axis=1)

    def shift(means: Array, members: Array, prior: float) -> Array:
        def pooled(x: Array) -> Array:
            return jax.ops.segment_sum(jnp.sum(x, 1, keepdims=True), members, len(x))[members]

        return means + pooled(count * (seen - means)) / (pooled(count) + prior + TINY)

    if groups is not None:
        means = shift(means, groups, options.group_prior)
    means = shift(means, jnp.arange(len(means)), options.state_prior)
    share = count / (count + options.mean_prior + TINY)
    excess = scatter + count * ((1 - share) * (seen - means) ** 2 - variances)
    variances *= jnp.maximum(1 + excess / variances / (count + options.variance_prior + TINY), 0.01)
    means += share * (seen - means)

    weights, frames = jnp.exp(log_weights), visits + options.weight_prior + TINY
    weights += (occupancy - visits[:, None] * weights) / frames[:, None]
    moves = jnp.isfinite(log_weights) & (visits[:, None] > 0)
    log_weights = jnp.where(moves, jnp.log(jnp.maximum(weights, TINY)), log_weights)
    loop = model.self_loop
    loop += ((stats.stays - (visits - stats.stops) * loop) / frames).astype(loop.dtype)
    return HMM(Mixtures(log_weights, means, variances), loop)


@jax.jit
def _retied(
    tied: SubspaceMixtures, mixtures: Mixtures, occupancy: Float[Array, "states components"]
) -> SubspaceMixtures:
    """The SDCHMM nearest to `mixtures`, by k-means from `tied` in the rows that it uses.

    Prototypes move first, so that a change that they can follow costs no new rounding.
    """
    live = jnp.isfinite(mixtures.log_weights)[..., None]
    count = jnp.exp(mixtures.log_weights) + occupancy.astype(mixtures.means.dtype) / _SATURATION
    last = jnp.max(tied.links * live, axis=(0, 1), keepdims=True)
    spare = jnp.arange(len(tied.means))[:, None] > last[0][:, tied.stream_of]

    def follow(emissions: SubspaceMixtures) -> SubspaceMixtures:
        # About the present prototypes, one pass over the Gaussians is precise enough.
        index = feature_links(emissions), jnp.arange(len(tied.stream_of))[None, None]
        offsets = mixtures.means - emissions.means[index]
        excess = offsets**2 + mixtures.variances - emissions.variances[index]
        terms = count[..., None, None] * jnp.stack([jnp.ones_like(excess), offsets, excess], -1)
        sums = jnp.zeros((*tied.means.shape, 3), terms.dtype).at[index].add(terms)
        shift, growth = (sums[..., i] / jnp.maximum(sums[..., 0], TINY) for i in (1, 2))
        means = emissions.means + shift
        variances = emissions.variances + jnp.maximum(
            growth - shift**2, -0.999 * emissions.variances
        )
        # As copies of the first, rows that a packed model does not store can never be nearer.
        means, variances = (jnp.where(spare, x[:1], x) for x in (means, variances))
        return emissions._replace(means=means, variances=variances)

    def relink(_: Array, emissions: SubspaceMixtures) -> SubspaceMixtures:
        links = nearest_links(mixtures, emissions).astype(tied.links.dtype)
        links = jnp.where(live & (links <= last), links, emissions.links)
        # The last row keeps its Gaussians if it would have none, and so the codebook its size.
        emptied = ~jnp.any(live & (links == last), axis=(0, 1), keepdims=True)
        links = jnp.where(emptied & (emissions.links == last), last, links)
        return follow(emissions._replace(links=links))

    return lax.fori_loop(
        0, _RELINKS, relink, follow(tied._replace(log_weights=mixtures.log_weights))
    )
