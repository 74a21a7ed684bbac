"""The best CDHMM that fits a budget, trained by MMI with its values rounded."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp

from sdcjax import InputError, Mixtures, Recognizer, compact, tying
from sdcjax.compact import Plan, Prepared, Recipe
from sdcjax.compact.recipe import briefly, climb
from sdcjax.features.network import on_grid
from sdcjax.training import Journal

_WEIGHT_BITS = 4


@dataclasses.dataclass(frozen=True)
class Rounding:
    """Puts Gaussians on clipped grids. The gradient passes straight through."""

    mean_bits: int
    variance_bits: int

    def __call__(self, mixtures: Mixtures) -> Mixtures:
        log_weights, means, variances = map(jnp.asarray, mixtures)
        live, heaviest = jnp.isfinite(log_weights)[..., None], log_weights.argmax(axis=1)

        def rounded(field: jnp.ndarray, bits: int) -> jnp.ndarray:
            # Masked components must not stretch the grid.
            field = jnp.where(live, field, jnp.take_along_axis(field, heaviest[:, None, None], 1))
            return on_grid(field.reshape(-1, field.shape[-1]), bits).reshape(field.shape)

        variances = jnp.exp(rounded(jnp.log(variances), self.variance_bits))
        return Mixtures(log_weights, rounded(means, self.mean_bits), variances)


ROUNDINGS = Rounding(3, 1), Rounding(2, 1), Rounding(3, 2), Rounding(4, 3)


def train(
    plans: Sequence[Plan], prepare: Callable[[Plan], Prepared], recipe: Recipe, journal: Journal
) -> Recognizer:
    """The states, width and bits are searched for as the SDCHMM's are: by brief MMI with seed 0."""

    def build(option: tuple, recipe: Recipe, epochs: int | None = None) -> Recognizer:
        prepared, rounding = prepare(Plan(*option[:-1])), option[-1]
        mixtures = _count(prepared, rounding) / prepared.train.num_states
        start = compact.untied(prepared, min(mixtures, recipe.mixtures), recipe, journal).emissions
        recognizer, _ = compact.sharpen(prepared, start, recipe, journal, epochs, rounding)
        bits = tying.Bits(rounding.mean_bits, rounding.variance_bits, _WEIGHT_BITS)
        return compact.pack(recognizer, bits)

    def fits(option: tuple) -> bool:
        prepared = prepare(Plan(*option[:-1]))
        return _count(prepared, option[-1]) >= prepared.train.num_states

    def merit(option: tuple) -> float:
        if not fits(option):
            return -math.inf
        emissions = build(
            option, briefly(dataclasses.replace(recipe, seed=0)), epochs=1
        ).model.emissions
        return journal.call(compact.held_out_merit, prepare(Plan(*option[:-1])), emissions)

    best = climb([(*plan, rounding) for plan in plans for rounding in ROUNDINGS], merit)
    if not fits(best):
        raise InputError(f"no CDHMM fits {recipe.budget} bytes")
    return build(best, recipe)


def _count(prepared: Prepared, rounding: Rounding) -> int:
    """How many Gaussians there is room for."""
    bits = prepared.width * (rounding.mean_bits + rounding.variance_bits) + _WEIGHT_BITS
    # A slot in a state takes one bit, and there are under three times as many slots as Gaussians.
    return 8 * (prepared.room - 16 * prepared.width - 32) // (bits + 3)
