"""Maximum likelihood linear regression, and its three forms for an SDCHMM.

The estimator is that of Leggetter and Woodland (1995), with a Gaussian prior about the identity.
Variances are scaled feature by feature, after Gales and Woodland (1996).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from sdcjax.adaptation._checks import check_stats
from sdcjax.emissions.model import (
    HMM,
    Emissions,
    Mixtures,
    SubspaceMixtures,
    as_mixtures,
    keeping_graph,
)
from sdcjax.emissions.stats import TINY, Stats, central_moments
from sdcjax.errors import InputError
from sdcjax.tying import nearest_links

FORMS = ("full", "codeword", "link")
STRUCTURES = ("identity", "bias", "diagonal", "block", "full")
"""What a transform may change, from least to most. `MllrInfo.structure` counts in this."""

_MIN_PIVOT = 1e-4
"""A system is ill-conditioned if the other regressors explain all but this much of one."""
_MIN_SCALE = 0.01
_CHUNK = 256
"""Gaussians summed at a time. Only those with data are visited, and a few words reach few."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MllrOptions:
    """How far a transform trusts its data. Each tuple is for bias, diagonal, block and full."""

    min_frames: tuple[float, float, float, float] = (1.0, 150.0, 250.0, 500.0)
    """With fewer frames than a structure needs, the next simpler one is used."""
    prior_frames: tuple[float, float, float, float] = (150.0, 40.0, 40.0, 300.0)
    """Frames that vote for the identity, on each coefficient that the structure adds."""
    blocks: int = 3
    """The equal parts of a block-diagonal matrix: cepstra, Δ and ΔΔ."""
    variances: bool = False
    """Whether each feature's variances are scaled, once the means have moved."""
    variance_prior: float = 150.0
    """Frames that vote for the variances as they are."""
    prior: bool = True
    """Without it no frames vote for the identity, which gives maximum likelihood."""


class MllrInfo(NamedTuple):
    """For each regression class."""

    structure: Int[Array, " classes"]
    """An index into `STRUCTURES`."""
    frames: Float[Array, " classes"]
    gain: Float[Array, " classes"]
    """In the log-likelihood of the statistics, in nats a frame."""


@keeping_graph
def mllr(
    model: HMM,
    stats: Stats,
    form: str = "full",
    classes: Bool[ArrayLike, "classes states"] | None = None,
    options: MllrOptions | None = None,
) -> tuple[HMM, MllrInfo]:
    """Moves the means of `model` by the affine transform that suits `stats` best.

    With `options.variances` it then scales the variances.

    - `full` moves every Gaussian, so it turns an SDCHMM into a CDHMM.
    - `codeword` moves each stream's prototypes by a transform of that stream. The links stay.
    - `link` moves every Gaussian and links it to its nearest prototypes. The codebooks stay.

    Each row of `classes` marks states that share a transform; by default all do, and
    `regression_classes` grows others. Prototypes serve every class, so `codeword` makes one
    transform from all the marked states. `stats` may come from any model with the same Gaussians in
    the same order, such as the result of an earlier pass.
    """
    emissions = model.emissions
    if form not in FORMS:
        raise InputError(f"unknown form of MLLR {form!r}: choose from {', '.join(FORMS)}")
    if form != "full" and isinstance(emissions, Mixtures):
        raise InputError(
            f"{form} adaptation needs an SDCHMM, and this is a CDHMM: convert it, or use full"
        )
    if form == "codeword" and isinstance(emissions, SubspaceMixtures):
        marked = None if classes is None else jnp.any(jnp.asarray(classes), 0, keepdims=True)
        transforms, info = estimate_mllr(emissions, stats, marked, options, emissions.stream_of)
        means = emissions.means + _shift(transforms[0], emissions.means)
        shifted = emissions._replace(means=means)
        [scales] = estimate_scales(shifted, stats, marked, options)
        variances = emissions.variances * scales[None]
        return model._replace(emissions=shifted._replace(variances=variances)), info
    transforms, info = estimate_mllr(emissions, stats, classes, options)
    moved = transform_means(emissions, transforms, classes)
    moved = _scaled(moved, estimate_scales(moved, stats, classes, options), classes)
    if form == "link" and isinstance(emissions, SubspaceMixtures):
        live = jnp.isfinite(emissions.log_weights)[..., None]
        links = jnp.where(live, nearest_links(moved, emissions), emissions.links)
        relinked = emissions._replace(links=links.astype(emissions.links.dtype))
        return model._replace(emissions=relinked), info
    return model._replace(emissions=moved), info


@jax.jit
def estimate_mllr(
    emissions: Emissions,
    stats: Stats,
    classes: Bool[ArrayLike, "classes states"] | None = None,
    options: MllrOptions | None = None,
    stream_of: Int[Array, " features"] | None = None,
) -> tuple[Float[Array, "classes features features+1"], MllrInfo]:
    """Each class's `[A b]`, for the new means `A μ + b`.

    It has the richest structure for which there are enough frames and a well-conditioned system.
    With `stream_of`, a feature is regressed only on those of its own stream.
    """
    options = options or MllrOptions()
    log_weights, means, variances = as_mixtures(emissions)
    check_stats(emissions, stats)
    width = means.shape[-1]
    occupancy, seen, _ = (x.astype(means.dtype) for x in central_moments(stats))
    live = jnp.isfinite(log_weights)[..., None]
    # With standardised regressors one prior suits every feature, and float32 is enough.
    average = functools.partial(jnp.mean, axis=(0, 1), where=live, keepdims=True)
    centre = average(means)
    spread = jnp.sqrt(average((means - centre) ** 2 + 1e-3 * variances))
    regressors = _with_ones((means - centre) / spread)
    residuals = occupancy[..., None] * (seen - means)
    rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (regressors, residuals, 1 / variances))
    levels = _levels(width, options.blocks, stream_of)

    def estimate(marked: Bool[Array, " states"]) -> tuple[Array, MllrInfo]:
        count = jnp.ravel(occupancy * marked[:, None])
        change, info = _solve(*_normal_equations(count, *rows), count.sum(), levels, options)
        matrix = change[:, :-1] / spread[0]
        bias = change[:, -1] - jnp.sum(matrix * centre[0], axis=1)
        return jnp.column_stack([jnp.eye(width, dtype=matrix.dtype) + matrix, bias]), info

    return lax.map(estimate, _checked_classes(classes, len(means)))


@jax.jit
def transform_means(
    emissions: Emissions,
    transforms: Float[Array, "classes features features+1"],
    classes: Bool[ArrayLike, "classes states"] | None = None,
) -> Mixtures:
    """Every Gaussian, moved by the transform of its state's first class. A state of none stays."""
    mixtures = as_mixtures(emissions)
    marked = _checked_classes(classes, len(mixtures.means))
    shifts = jax.vmap(_shift)(transforms[jnp.argmax(marked, axis=0)], mixtures.means)
    return mixtures._replace(means=mixtures.means + jnp.any(marked, 0)[:, None, None] * shifts)


@jax.jit
def estimate_scales(
    emissions: Emissions,
    stats: Stats,
    classes: Bool[ArrayLike, "classes states"] | None = None,
    options: MllrOptions | None = None,
) -> Float[Array, "classes features"]:
    """Each class's factors for the variances, given that the means of `emissions` have moved."""
    options, (_, means, variances) = options or MllrOptions(), as_mixtures(emissions)
    count, mean, scatter = (x.astype(means.dtype) for x in central_moments(stats))
    excess = (scatter + count[..., None] * (mean - means) ** 2) / variances - count[..., None]
    marked = _checked_classes(classes, len(means)).astype(excess.dtype)
    frames = jnp.sum(marked * jnp.sum(count, axis=1)[None], axis=1, keepdims=True)
    frames += jnp.where(options.prior, options.variance_prior, 0)
    total = jnp.matmul(marked, jnp.sum(excess, axis=1), precision="highest")
    return jnp.maximum(1 + options.variances * total / jnp.maximum(frames, TINY), _MIN_SCALE)


@jax.jit
def _scaled(mixtures: Mixtures, scales: Array, classes: ArrayLike | None) -> Mixtures:
    marked = _checked_classes(classes, len(mixtures.means))
    scales = jnp.where(jnp.any(marked, axis=0)[:, None], scales[jnp.argmax(marked, axis=0)], 1)
    return mixtures._replace(variances=mixtures.variances * scales[:, None])


def _with_ones(x: Float[Array, "*batch features"]) -> Float[Array, "*batch features+1"]:
    return jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=-1)


def _shift(transform: Array, means: Float[Array, "rows features"]) -> Array:
    """`A μ + b - μ`, which is exactly zero for the identity."""
    change = transform - jnp.eye(len(transform), len(transform) + 1, dtype=transform.dtype)
    return jnp.matmul(_with_ones(means), change.T, precision="highest")


def _checked_classes(classes: ArrayLike | None, states: int) -> Bool[Array, "classes states"]:
    marked = jnp.ones((1, states), bool) if classes is None else jnp.asarray(classes, bool)
    if marked.ndim != 2 or marked.shape[1] != states:
        raise InputError(f"classes has shape {marked.shape}, but needs [classes, {states} states]")
    return marked


def _levels(width: int, blocks: int, stream_of: Array | None) -> Int[Array, "features features+1"]:
    """The first of `STRUCTURES` that has each coefficient of `[A b]`."""
    block = jnp.arange(width) * blocks // width
    levels = 4 - (block[:, None] == block[None]).astype(int)
    if stream_of is not None:
        levels = jnp.where(stream_of[:, None] == stream_of[None], levels, len(STRUCTURES))
    return _with_ones(jnp.where(jnp.eye(width, dtype=bool), 2, levels))


def _normal_equations(
    occupancy: Float[Array, " gaussians"],
    regressors: Float[Array, "gaussians terms"],
    residuals: Float[Array, "gaussians features"],
    precisions: Float[Array, "gaussians features"],
) -> tuple[Float[Array, "features terms terms"], Float[Array, "features terms"]]:
    """One weighted least-squares problem for each feature."""
    active = occupancy > 1e-6
    order = jnp.flatnonzero(active, size=len(active) + _CHUNK, fill_value=-1)

    def add(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = lax.dynamic_slice_in_dim(order, step * _CHUNK, _CHUNK)
        x, weights = regressors[chosen], precisions[chosen] * (chosen >= 0)[:, None]
        outer = (occupancy[chosen, None] * x)[:, :, None] * x[:, None]
        return (
            sums[0] + jnp.einsum("gd,gij->dij", weights, outer, precision="highest"),
            sums[1] + jnp.einsum("gd,gi->di", weights * residuals[chosen], x, precision="highest"),
        )

    width, terms = residuals.shape[1], regressors.shape[1]
    zeros = tuple(jnp.zeros((width, *[terms] * n), residuals.dtype) for n in (2, 1))
    return lax.fori_loop(0, -(-jnp.sum(active) // _CHUNK), add, zeros)


def _solve(
    gram: Float[Array, "features terms terms"],
    target: Float[Array, "features terms"],
    frames: Float[Array, ""],
    levels: Int[Array, "features terms"],
    options: MllrOptions,
) -> tuple[Float[Array, "features terms"], MllrInfo]:
    """The change from the identity, at the richest structure that the data supports."""
    eye = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
    precision = gram[:, -1, -1:] / jnp.maximum(frames, TINY)
    prior = precision * jnp.take(
        jnp.asarray(options.prior_frames, gram.dtype), levels - 1, mode="clip"
    )
    # A lone word's offset is mostly that of its own few phones, and would harm the others.
    prior *= jnp.maximum(options.min_frames[1] / jnp.maximum(frames, 1), 1) ** 2
    regularised = gram + options.prior * prior[..., None] * eye

    def attempt(structure: Array) -> tuple[Array, Array]:
        free = levels <= structure
        system = jnp.where(free[:, :, None] & free[:, None], regularised, eye)
        factor = jnp.linalg.cholesky(system)
        pivots = jnp.diagonal(factor, 0, 1, 2) ** 2 / jnp.diagonal(system, 0, 1, 2)
        change = jax.scipy.linalg.cho_solve((factor, True), (free * target)[..., None])[..., 0]
        return change, jnp.all(pivots > _MIN_PIVOT) & jnp.all(jnp.isfinite(change))

    changes, sound = lax.map(attempt, jnp.arange(1, len(STRUCTURES)))
    usable = sound & (frames >= jnp.asarray(options.min_frames))
    structure = jnp.max(usable * jnp.arange(1, len(STRUCTURES)))
    change = jnp.where(structure > 0, changes[structure - 1], 0)
    gain = jnp.sum(change * (target - jnp.sum(gram * change[:, None], axis=-1) / 2))
    return change, MllrInfo(structure, frames, gain / jnp.maximum(frames, TINY))
