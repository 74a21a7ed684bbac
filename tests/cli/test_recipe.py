"""`sdcjax run --recipe=best`, on synthetic speech."""

import json

from sdcjax.cli.main import main


def test_the_best_systems_are_packed_within_the_budget_and_score_as_reported(tmp_path, capsys):
    def ask(*arguments):
        capsys.readouterr()
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    small = "--mixtures=4", "--prototypes=32", "--budget=25000"
    assert main(["run", f"--out={tmp_path}", "--recipe=best", *small]) == 0
    systems = json.loads((tmp_path / "results.json").read_text())["systems"]
    for name, flags in (("best", []), ("best_adapted", ["--adapt_speakers"])):
        model = f"--model={tmp_path / name}.npz"
        info, score = ask("info", model), ask("score", model, "--corpus=synthetic", *flags)
        assert info["packed"] and info["acoustic_bytes"] == systems[name]["acoustic_bytes"] <= 25000
        assert score["errors"] == systems[name]["errors"]
        assert score["wer"] < systems["cdhmm"]["wer"] + 5


def test_a_budget_without_the_recipe_is_refused(tmp_path, capsys):
    assert main(["run", f"--out={tmp_path}", "--budget=30000"]) == 1
    assert "--budget needs --recipe=best" in capsys.readouterr().err
