"""Maximum likelihood linear regression of the means, and its three forms for an SDCHMM.

The estimator is that of Leggetter and Woodland (1995), with a Gaussian prior about the identity.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from sdcjax.adaptation._checks import check_stats
from sdcjax.emissions.model import HMM, Emissions, Mixtures, SubspaceMixtures, as_mixtures
from sdcjax.emissions.stats import TINY, Stats
from sdcjax.errors import InputError
from sdcjax.tying import nearest_links

FORMS = ("full", "codeword", "link")
STRUCTURES = ("identity", "bias", "diagonal", "block", "full")
"""What a transform may change, from least to most. `MllrInfo.structure` counts in this."""

_MIN_PIVOT = 1e-4
"""A system is ill-conditioned if the other regressors explain all but this much of one."""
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


class MllrInfo(NamedTuple):
    """For each regression class."""

    structure: Int[Array, " classes"]
    """An index into `STRUCTURES`."""
    frames: Float[Array, " classes"]
    gain: Float[Array, " classes"]
    """In the log-likelihood of the statistics, in nats a frame."""


def mllr(
    model: HMM,
    stats: Stats,
    form: str = "full",
    classes: Bool[ArrayLike, "classes states"] | None = None,
    options: MllrOptions | None = None,
) -> tuple[HMM, MllrInfo]:
    """Moves the means of `model` by the affine transform that suits `stats` best.

    - `full` moves every Gaussian, so it turns an SDCHMM into a CDHMM.
    - `codeword` moves each stream's prototypes by a transform of that stream. The links stay.
    - `link` moves every Gaussian and links it to its nearest prototypes. The codebooks stay.

    Each row of `classes` marks states that share a transform; by default all do. Prototypes serve
    every class, so `codeword` makes one transform from all the marked states. `stats` may come from
    any model with the same Gaussians in the same order, such as the result of an earlier pass.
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
        return model._replace(emissions=emissions._replace(means=means)), info
    transforms, info = estimate_mllr(emissions, stats, classes, options)
    moved = transform_means(emissions, transforms, classes)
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
    live = jnp.isfinite(log_weights)[..., None]
    # With standardised regressors one prior suits every feature, and float32 is enough.
    centre = jnp.mean(means, (0, 1), where=live)
    spread = jnp.sqrt(
        jnp.var(means, (0, 1), where=live) + 1e-3 * jnp.mean(variances, (0, 1), where=live)
    )
    regressors = _with_ones((means - centre) / spread)
    residuals = stats.first - stats.occupancy[..., None] * means
    rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (regressors, residuals, 1 / variances))
    levels = _levels(width, options.blocks, stream_of)

    def estimate(marked: Bool[Array, " states"]) -> tuple[Array, MllrInfo]:
        occupancy = jnp.ravel(stats.occupancy * marked[:, None])
        change, info = _solve(
            *_normal_equations(occupancy, *rows), occupancy.sum(), levels, options
        )
        matrix = change[:, :-1] / spread
        bias = change[:, -1] - jnp.sum(matrix * centre, axis=1)
        return jnp.column_stack([jnp.eye(width) + matrix, bias]), info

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


def _with_ones(x: Float[Array, "*batch features"]) -> Float[Array, "*batch features+1"]:
    return jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=-1)


def _shift(transform: Array, means: Float[Array, "rows features"]) -> Array:
    """`A μ + b - μ`, which is exactly zero for the identity."""
    change = transform - jnp.eye(len(transform), len(transform) + 1)
    return jnp.matmul(_with_ones(means), change.T, precision="highest")


def _checked_classes(classes: ArrayLike | None, states: int) -> Bool[Array, "classes states"]:
    marked = jnp.ones((1, states), bool) if classes is None else jnp.asarray(classes, bool)
    if marked.ndim != 2 or marked.shape[1] != states:
        raise InputError(f"classes has shape {marked.shape}, but needs [classes, {states} states]")
    return marked


def _levels(width: int, blocks: int, stream_of: Array | None) -> Int[Array, "features features+1"]:
    """The first of `STRUCTURES` that has each coefficient of `[A b]`."""
    block = jnp.arange(width) * blocks // width
    levels = 4 - (block[:, None] == block).astype(int)
    if stream_of is not None:
        levels = jnp.where(stream_of[:, None] == stream_of, levels, len(STRUCTURES))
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
    zeros = jnp.zeros((width, terms, terms)), jnp.zeros((width, terms))
    return lax.fori_loop(0, -(-jnp.sum(active) // _CHUNK), add, zeros)


def _solve(
    gram: Float[Array, "features terms terms"],
    target: Float[Array, "features terms"],
    frames: Float[Array, ""],
    levels: Int[Array, "features terms"],
    options: MllrOptions,
) -> tuple[Float[Array, "features terms"], MllrInfo]:
    """The change from the identity, at the richest structure that the data supports."""
    eye = jnp.eye(gram.shape[-1])
    precision = gram[:, -1, -1:] / jnp.maximum(frames, TINY)
    prior = precision * jnp.take(jnp.asarray(options.prior_frames), levels - 1, mode="clip")
    # A lone word's offset is mostly that of its own few phones, and would harm the others.
    prior *= jnp.maximum(options.min_frames[1] / jnp.maximum(frames, 1), 1) ** 2
    regularised = gram + prior[..., None] * eye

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
