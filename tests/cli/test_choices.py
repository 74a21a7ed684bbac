"""The back end, LDA and the states of a phone, through the commands on synthetic speech."""

import json

import numpy as np
import pytest

import sdcjax
from sdcjax import native
from sdcjax.cli.main import main
from sdcjax.estimation.gradients.mmi import denominator_of
from sdcjax.training.held_out import phone_fit

pytestmark = pytest.mark.slow


def test_plain_jax_agrees_with_the_kernels_and_loads_none(tmp_path, monkeypatch):
    def run(backend):
        flags = f"--out={tmp_path / backend}", "--mixtures=2", "--prototypes=16"
        assert main(["run", *flags, f"--backend={backend}"]) == 0
        systems = json.loads((tmp_path / backend / "results.json").read_text())["systems"]
        return [systems[name]["wer"] for name in ("cdhmm", "converted", "direct")]

    with_kernels, loaded, load = run("native"), [], native.load
    monkeypatch.setattr(native, "load", lambda *given: loaded.append(load(*given)) or loaded[-1])
    np.testing.assert_allclose(run("jax"), with_kernels, atol=2)
    assert loaded and not any(loaded)


@pytest.mark.parametrize("states", [2, 5])
def test_any_states_go_through_training_tying_adaptation_and_files(synthetic, tmp_path, states):
    parent, tied, adapted = (tmp_path / f"{name}.npz" for name in ("parent", "tied", "adapted"))
    shape = f"--states_per_phone={states}", "--silence_states=4", "--mixtures=2"
    recipe = "--context=triphone", "--features=lda", "--gaussians=300"
    assert main(["train", "--corpus=synthetic", f"--out={parent}", *shape, *recipe]) == 0
    assert main(["convert", "--corpus=synthetic", f"--model={parent}", f"--out={tied}"]) == 0
    assert main(["adapt", "--corpus=synthetic", f"--model={tied}", f"--out={adapted}"]) == 0
    model = sdcjax.load_model(adapted)
    assert model.splice == 4 and np.isfinite(model.model.emissions.log_weights).sum() <= 300
    assert set(np.bincount(model.tree.without_context().state_phones)[1:-1]) == {states}
    assert (model.tree.without_context().state_phones == 0).sum() == 4
    baseline = sdcjax.evaluate(synthetic.model, synthetic.test).wer
    assert sdcjax.evaluate(model, synthetic.test).wer < baseline + 2


def test_retraining_keeps_the_shape_and_tells_phones_apart_better(synthetic, tmp_path):
    sdcjax.save_model(parent := tmp_path / "parent.npz", synthetic.model)
    convert, models = ["convert", f"--model={parent}", "--streams=4", "--prototypes=8"], []
    assert main([*convert, f"--out={tmp_path}/m.npz", "--retrain"]) == 1
    for flags in [], ["--retrain"]:
        assert main([*convert, "--corpus=synthetic", f"--out={tmp_path}/m.npz", *flags]) == 0
        models.append(sdcjax.load_model(tmp_path / "m.npz"))
    plain, retrained = (each.model for each in models)
    assert sdcjax.model_size(plain) == sdcjax.model_size(retrained)
    assert np.any(plain.emissions.links != retrained.emissions.links)
    judge = sdcjax.TrainingSet(synthetic.model, synthetic.test)
    judge = judge.labelled(judge.align(synthetic.model.model))
    bigram = denominator_of(judge.without_garbage(), 0.25)
    assert phone_fit(retrained.emissions, judge, bigram) > phone_fit(plain.emissions, judge, bigram)
