"""The functions that a user reads are the ones that run, and they compose under JAX."""

import collections
import json
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized

import sdcjax
from sdcjax import estimation, tying
from sdcjax.cli.main import main
from sdcjax.emissions import collect
from sdcjax.estimation import em
from sdcjax.estimation.gradients import mmi
from sdcjax.kernels import passes


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_main_job_runs_the_public_steps(backend, tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parent / "training" / "killed-0.2.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    frames = collections.Counter()

    def counted(module, name, count):
        step = getattr(module, name)

        def counting(*arguments):
            frames[name] += count(*arguments)
            return step(*arguments)

        monkeypatch.setattr(module, name, counting)

    counted(em, "e_step", lambda model, batch, beam: batch.lengths.sum())
    counted(em, "best_paths", lambda model, batch, beam: batch.lengths.sum())
    counted(collect, "collect_labelled", lambda emissions, x, states, hard: (states >= 0).sum())
    flags = "--corpus=corpus/all.csv", "--lexicon=corpus/words.dict", f"--backend={backend}"
    assert main(["run", *flags, "--mixtures=2", "--prototypes=4", "--minutes=0.1"]) == 0
    cdhmm = json.loads(Path("sdcjax-run/results.json").read_text())["systems"]["cdhmm"]
    assert len(frames) == 3 and min(frames.values()) > 6000 * cdhmm["train_minutes"]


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


def test_a_changed_e_step_changes_the_pass(monkeypatch):
    model, batch = problem()
    plain = sdcjax.accumulate(model, [batch] * 3)
    monkeypatch.setattr(em, "e_step", lambda *given: sdcjax.e_step(*given) + sdcjax.e_step(*given))
    chex.assert_trees_all_close(sdcjax.accumulate(model, [batch] * 3), plain + plain, atol=1e-3)


LABELS = np.repeat(np.arange(3, dtype="i4"), 3)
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
