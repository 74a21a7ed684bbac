"""The pure functions under `jit`, `vmap` and `shard_map`, and lowered for other platforms."""

import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized

import sdcjax
from sdcjax import estimation, tying
from sdcjax.emissions import collect
from sdcjax.estimation.gradients import mmi
from sdcjax.kernels import passes


def problem(seed=0):
    rng = np.random.default_rng(seed)
    emissions = sdcjax.SubspaceMixtures(
        np.log(np.full((3, 2), 0.5, "f4")),
        rng.normal(size=(4, 4)).astype("f4"),
        rng.uniform(0.5, 2, (4, 4)).astype("f4"),
        rng.integers(4, size=(3, 2, 2), dtype="i4"),
        np.array([0, 0, 1, 1], "i4"),
    )
    sequences = [rng.normal(size=(length, 4)) for length in (9, 6)]
    batch = sdcjax.make_batch(sequences, [sdcjax.chain_graph(np.arange(3))] * 2)
    return sdcjax.HMM(emissions, np.full(3, 0.7, "f4")), batch


LABELS = np.repeat(np.arange(3, dtype="i4"), 3)
DIRECTION = np.random.default_rng(1).normal(size=(4, 4)).astype("f4")
BIGRAM = estimation.state_bigram([LABELS], 3)


def mmi_gradient(model, batch):
    def objective(means):
        scores = mmi.pruned_log_likelihoods(
            model.emissions._replace(means=means), batch.features, 0
        )
        return estimation.mmi_objective(scores, np.stack([LABELS] * 2), BIGRAM)

    return jax.grad(objective)(jnp.asarray(model.emissions.means))


def first_utterance(inference):
    def run(model, batch):
        scores = sdcjax.state_log_likelihoods(model.emissions, batch.features[0])
        return inference(scores, sdcjax.chain_graph(np.arange(3)), model.self_loop)

    return run


def labelled(model, batch):
    return collect.collect_labelled(model.emissions, batch.features[0], LABELS)


WITH_KERNELS = {
    "scores": lambda model, batch: sdcjax.state_log_likelihoods(model.emissions, batch.features),
    "e_step": lambda model, batch: sdcjax.e_step(model, batch, 50.0),
    "best_paths": lambda model, batch: sdcjax.best_paths(model, batch, 50.0),
    "collect_labelled": labelled,
    "mmi": mmi_gradient,
}
PURE = WITH_KERNELS | {
    **{name: first_utterance(getattr(sdcjax, name)) for name in ("forward_backward", "viterbi")},
    "log_likelihood": sdcjax.log_likelihood,
    "em_step": sdcjax.em_step,
    "shuffle_links": lambda model, _: sdcjax.shuffle_links(jax.random.key(0), model),
    "mldc": lambda model, _: tying.mldc(model, None, ((0, 1), (2, 3)), 2)[0],
    "kmeans": lambda model, _: tying.kmeans(model, None, ((0, 1), (2, 3)), 2)[0],
    "fit_direct": lambda model, batch: sdcjax.fit_direct(model, batch.features[0], LABELS)[0],
    "map_adapt": lambda model, batch: sdcjax.map_adapt(model, labelled(model, batch)),
}


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_a_kernel_is_only_the_cpus_lowering(name):
    traced = jax.jit(WITH_KERNELS[name]).trace(*problem())
    for platform, expected in ("cpu", passes.library.available()), ("cuda", False), ("tpu", False):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("custom_call" in text) == expected, platform


@pytest.mark.slow
class TestPureFunctions(chex.TestCase, parameterized.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    @parameterized.named_parameters(*PURE.items())
    def test_every_variant_gives_the_definitions_result(self, function):
        with sdcjax.backend("jax"):
            expected = function(*problem())
        chex.assert_trees_all_close(self.variant(function)(*problem()), expected, atol=1e-3)

    @parameterized.named_parameters(*PURE.items())
    def test_vmap_equals_a_loop_and_new_values_trace_nothing(self, function):
        chex.clear_trace_counter()
        compiled = jax.jit(chex.assert_max_traces(lambda *x: function(*x), n=1))
        problems = problem(0), problem(1)
        apart = jax.tree.map(lambda *x: np.stack(x), *(compiled(*each) for each in problems))
        together = jax.jit(jax.vmap(function))(*jax.tree.map(lambda *x: np.stack(x), *problems))
        chex.assert_trees_all_close(together, apart, atol=1e-3)

    @parameterized.named_parameters((n, PURE[n]) for n in PURE if n not in ("mmi", "shuffle_links"))
    def test_the_gradient_matches_a_finite_difference(self, function):
        model, batch = problem()

        @jax.jit
        def total(shift):
            moved = model.emissions._replace(means=model.emissions.means + shift * DIRECTION)
            leaves = jax.tree.leaves(function(model._replace(emissions=moved), batch))
            return sum(jnp.sum(x**2) for x in leaves if jnp.issubdtype(x.dtype, jnp.floating))

        step = float(total(0.01) - total(-0.01)) / 0.02
        assert float(jax.grad(total)(0.0)) == pytest.approx(step, rel=0.03, abs=0.02)

    @parameterized.named_parameters(*PURE.items())
    def test_shard_map_with_its_defaults_gives_the_same(self, function):
        model, batch = problem()
        mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), "d")
        for backend, specs in ("native", (jax.P(), jax.P("d"))), ("jax", (jax.P("d"), jax.P())):
            mapped = jax.shard_map(
                lambda *x: jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*x)),
                mesh=mesh,
                in_specs=specs,
                out_specs=jax.P("d"),
            )
            with sdcjax.backend(backend):
                found = jax.tree.map(lambda leaf: leaf[0], jax.jit(mapped)(model, batch))
                chex.assert_trees_all_close(found, function(model, batch), atol=1e-3)


def sharded_batches_give_the_same_and_stay_sharded():
    model, batch = problem()
    long = [np.tile(batch.features[0], (60, 1))[:n] for n in (540, 500)]
    long = sdcjax.make_batch(long, [sdcjax.chain_graph(np.arange(400) % 3)] * 2)

    def slope(model, batch):
        return jax.grad(sdcjax.log_likelihood, allow_int=True)(model, batch).emissions.means

    steps = [PURE[name] for name in ("scores", "best_paths", "e_step", "em_step")]
    for mesh in jax.make_mesh((2,), ("d",)), jax.sharding.Mesh(np.array(jax.devices()), "d"):
        sharded = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("d")))
        for step in *steps, slope:
            found = jax.jit(step)(model, sharded)
            chex.assert_trees_all_close(*jax.device_get((found, step(model, batch))), atol=1e-3)
            if step in steps[:2]:
                assert all(len(x.addressable_shards[0].data) == 1 for x in jax.tree.leaves(found))
        with jax.set_mesh(mesh):
            assert float(sdcjax.em_step(model, sharded)[1].log_likelihood) < 0

    def summed(model, batch):
        return jax.lax.psum(sdcjax.e_step(model, batch, 50.0), "d")[:3]

    mapped = jax.shard_map(summed, mesh=mesh, in_specs=(jax.P(), jax.P("d")), out_specs=jax.P())
    with sdcjax.backend("jax"):
        for some in batch, long:
            expected = sdcjax.e_step(model, some)[:3]
            chex.assert_trees_all_close(jax.jit(mapped)(model, some), expected, atol=0.02)


@pytest.mark.slow
def test_on_two_devices():
    name = sharded_batches_give_the_same_and_stay_sharded.__name__
    code = f"from tests.test_transformations import {name}; {name}()"
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", code], env=env, cwd=Path(__file__).parents[1], check=True)
