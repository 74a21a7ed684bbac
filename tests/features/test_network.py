import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sdcjax.features.network import SPACING, packed_bytes, random_network
from sdcjax.formats import network as stored
from sdcjax.training.discriminative import Trainee, as_stored
from sdcjax.training.learnt_features import log_normalisers


def example():
    rng = np.random.default_rng(0)
    network = random_network(jax.random.key(0), rng.normal(size=5), rng.uniform(1, 2, 5), 7, 2, 3)
    return network._replace(biases=np.float32(rng.normal(size=(2, 7)))), rng


def test_the_outputs_follow_the_definition_frame_by_frame():
    network, rng = example()
    features = np.float32(rng.normal(size=(11, 5)))
    hidden = ((features - network.centre[None]) / network.spread[None]) @ network.first
    for taps, mixer, bias in zip(network.filters, network.mixers, network.biases, strict=True):
        before = hidden.copy()
        for t in range(11):
            near = [(tap, t + (n - 1) * SPACING) for n, tap in enumerate(taps)]
            mixed = sum(tap * before[u] for tap, u in near if 0 <= u < 11) @ mixer + bias
            hidden[t] += np.maximum(mixed, 0)
    outputs = network(features)
    np.testing.assert_allclose(outputs, hidden @ network.last, atol=1e-5)
    sparse = network(jnp.asarray(features[None, ::SPACING]), spacing=1)[0]
    np.testing.assert_allclose(sparse, outputs[::SPACING], atol=1e-5)
    assert network(features[:0]).shape == (0, 3)


@pytest.mark.parametrize("bits", [5, 8])
def test_a_rounded_network_is_stored_whole_in_the_promised_bytes(bits):
    network = as_stored(Trainee((), example()[0]), bits=bits).network
    arrays = stored.encode(network)
    assert sum(array.nbytes for array in arrays.values()) == packed_bytes(5, 7, 2, 3, bits)
    jax.tree.map(np.testing.assert_array_equal, stored.decode(arrays), network)


@jax.default_matmul_precision("highest")
def test_the_tiled_normaliser_and_its_gradient_are_the_plain_ones():
    rng = np.random.default_rng(1)
    arguments = [jnp.float32(rng.normal(size=shape)) for shape in ((512, 4), (9, 4), (512,))]
    plain = lambda x, w, shares: shares @ jax.nn.logsumexp(x @ w.T, axis=1)  # noqa: E731
    found, expected = (jax.value_and_grad(f, (0, 1))(*arguments) for f in (log_normalisers, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), found, expected)
