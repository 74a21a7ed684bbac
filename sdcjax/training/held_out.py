"""A measure of a model on held-out speech that is far less noisy than a count of its errors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sdcjax.emissions.model import Scorer
from sdcjax.emissions.scoring import state_log_likelihoods
from sdcjax.estimation.data.chunks import in_order
from sdcjax.estimation.gradients import mmi
from sdcjax.features.network import Network
from sdcjax.training.data import TrainingSet

_BATCH = 8, 192
_SCALES, _BETWEEN = 0.06 * 2.0 ** np.arange(4), np.linspace(-1, 1, 41)


def phone_fit(
    emissions: Scorer,
    held_out: TrainingSet,
    bigram: mmi.StateBigram,
    network: Network | None = None,
) -> float:
    """The mean log posterior of each frame's labelled phone, under a `bigram` of states.

    It is taken at the acoustic scale that suits the emissions best, so that merely sharper scores
    gain nothing. Models with different states or features can be compared by it.
    """
    data = held_out.without_garbage()
    phones = np.asarray(data.recognizer.tree.state_phones, np.int32)
    totals = np.zeros(len(_SCALES))
    for features, states in in_order(data.arrays, data.labels, _BATCH):
        observed = features if network is None else network(features)
        scores = state_log_likelihoods(emissions, observed)
        totals += np.asarray(_phone_fits(scores, states, bigram, phones))
    fits = totals / max(int(data.counts.sum()), 1)
    # The peak of the parabola through the best scale and its neighbours.
    middle = int(np.clip(np.argmax(fits), 1, len(fits) - 2))
    near = np.polyval(np.polyfit([-1, 0, 1], fits[middle - 1 : middle + 2], 2), _BETWEEN)
    return float(near.max()) if np.isfinite(fits).all() else -math.inf


@jax.jit
def _phone_fits(scores: Array, states: Array, bigram: mmi.StateBigram, phones: Array) -> Array:
    known, right = states >= 0, phones[states][..., None] == phones[None, None]
    scores = jnp.where(known[..., None], scores, 0)

    def fit(scale: Array) -> Array:
        posteriors = jax.grad(lambda x: mmi.log_totals(x, bigram).sum())(scale * scores)
        # The floor keeps a few wrongly aligned frames from deciding.
        return jnp.log(1e-3 + jnp.sum(posteriors * right, axis=-1)).sum(where=known)

    return jax.lax.map(fit, jnp.asarray(_SCALES, scores.dtype))
