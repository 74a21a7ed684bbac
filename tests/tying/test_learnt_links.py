import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from sdcjax import InputError, Mixtures, SubspaceMixtures, state_log_likelihoods, tying
from sdcjax.emissions.model import as_mixtures
from sdcjax.estimation import descended

TRUE_LINKS = np.array([[0, 1], [1, 2], [2, 0], [1, 1]])
CENTRES = np.float32([[-2, 0, 2]] * 2).T


def wrongly_linked():
    links = jnp.int32([[0, 1], [2, 2], [2, 1], [1, 1]])[:, None]
    ones = jnp.ones((3, 2), jnp.float32)
    return SubspaceMixtures(
        jnp.zeros((4, 1), jnp.float32), jnp.asarray(CENTRES), ones, links, jnp.int32([0, 1])
    )


def loss(emissions):
    noise = np.random.default_rng(0).normal(size=(4, 50, 2))
    noise -= noise.mean(axis=1, keepdims=True)
    frames = np.float32(CENTRES[TRUE_LINKS, [0, 1]][:, None] + noise)
    return -jnp.einsum("sts->", state_log_likelihoods(emissions, frames)) / 200


@pytest.mark.parametrize("optimiser", [optax.adam(0.03, eps=1e-3), optax.sgd(0.1, momentum=0.5)])
def test_wrong_links_find_the_true_ones_under_any_optimiser(optimiser):
    parts = {"held": optax.set_to_zero(), "moved": optimiser}
    optimiser = optax.partition(parts, lambda _: tying.Linked(tied="held", latent="moved"))

    @jax.jit
    def train(tied):
        def round_of_steps(state, _):
            state, losses = jax.lax.scan(
                lambda state, _: tying.link_step(state, loss, optimiser), state, length=5
            )
            return tying.follow_latents(state), losses[0]

        start = tying.start_links(tied, tied, optimiser)
        state, losses = jax.lax.scan(round_of_steps, start, length=20)
        return descended(state).tied, losses

    learnt, losses = train(wrongly_linked())
    np.testing.assert_array_equal(learnt.links[:, 0], TRUE_LINKS)
    assert losses[0] == pytest.approx(float(loss(wrongly_linked())), abs=1e-3)
    assert losses[-1] < losses[0] - 0.7


def test_a_prototype_gets_the_sum_of_the_gradients_of_its_latent_gaussians():
    tied = wrongly_linked()
    far = Mixtures(tied.log_weights, *jnp.full((2, 4, 1, 2), 9, jnp.float32))
    through = lambda linked: loss(tying.straight_through(linked))  # noqa: E731
    found = jax.grad(through, allow_int=True)(tying.Linked(tied, far))
    untied = jax.grad(loss)(as_mixtures(tied))
    np.testing.assert_allclose(found.latent.means, untied.means, atol=1e-6)
    summed = np.zeros((3, 2))
    np.add.at(summed, (tied.links[:, 0], [0, 1]), untied.means[:, 0])
    np.testing.assert_allclose(found.tied.means, summed, atol=1e-6)


def test_only_an_sdchmm_with_latents_of_its_shape_is_taken():
    tied, adam = wrongly_linked(), optax.adam(0.1)
    with pytest.raises(InputError, match="no links"):
        tying.start_links(as_mixtures(tied), tied, adam)
    with pytest.raises(InputError, match="latent has Gaussians of shape"):
        tying.start_links(tied, jax.tree.map(lambda x: x[:2], as_mixtures(tied)), adam)
