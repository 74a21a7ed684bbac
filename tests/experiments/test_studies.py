"""Every study, small, on synthetic speech. They share their parents through the store."""

import re
import types
from pathlib import Path

import numpy as np
import pytest

import sdcjax
from experiments import (
    clustering,
    common,
    context_dependent,
    data_requirement,
    effectiveness,
    stream_definition,
    sweep,
    variability,
)
from sdcjax.cli.main import main

ONE_STRUCTURE = "--mixtures=4", "--prototypes=16"


def examples_of(page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    module = types.ModuleType("example")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), vars(module))
    return module


@pytest.fixture
def study(run_study, tmp_path):
    """Runs a study, checks its report, and gives a way to read one cell of its table."""

    def run(module, *flags):
        rows = run_study(module, *flags)
        page = (tmp_path / "report.md").read_text(encoding="utf-8")
        assert "synthetic speech" in page and "nan" not in page.split()
        assert re.search(r"\| (holds|does not hold|too close to call) \|", page)
        figures = re.findall(r"\]\((\w+\.png)\)", page)
        assert figures and all((tmp_path / f).read_bytes()[:4] == b"\x89PNG" for f in figures)

        def value(column, **settings):
            (row,) = [r for r in rows if all(r[k] == str(v) for k, v in settings.items())]
            return float(row[column])

        return value

    return run


def test_the_parent_is_the_model_that_the_command_trains(run_study, tmp_path):
    assert main(["train", "--corpus=synthetic", "--mixtures=4", f"--out={tmp_path}/m.npz"]) == 0
    stored = common.trained_parent(
        sdcjax.load_corpus("synthetic"), sdcjax.TrainingOptions("mono", 4)
    )
    assert common.store.digest(stored) == common.store.digest(sdcjax.load_model(tmp_path / "m.npz"))


def test_effectiveness(study):
    value = study(effectiveness, *ONE_STRUCTURE)
    assert value("wer", system="direct") < value("wer", system="converted") + 5 < 30
    assert value("parameters", system="direct") < value("parameters", system="cdhmm") / 5


def test_data_requirement(study):
    value = study(data_requirement, *ONE_STRUCTURE, "--minutes=0.25,2")
    direct = value("wer", system="direct", minutes=0.25)
    assert direct < value("wer", system="best cdhmm", minutes=0.25)
    assert direct < value("wer", system="shuffled", minutes=0.25) / 2
    assert direct != value("wer", system="unlabelled", minutes=0.25)
    for amount in 0.25, 2.0:
        same = {value("train_minutes", system=s, minutes=amount) for s in ("direct", "best cdhmm")}
        assert len(same) == 1 and same.pop() == pytest.approx(amount, abs=0.05)


def test_variability(study):
    value = study(variability, *ONE_STRUCTURE, "--sets=2")
    assert value("train_seconds", utterances=5, seed=1) < value(
        "train_seconds", utterances=15, seed=1
    )


def test_variability_draws_disjoint_sets_and_their_subsets():
    pool = [
        sdcjax.Example.from_array(f"u{i}", f"s{i % 7}", "A", np.zeros((9, 1))) for i in range(150)
    ]
    sets = [variability.training_set(pool, 10, seed, 15) for seed in range(20)]
    assert len({e for each in sets[:10] for e in each}) == 150
    assert sets[0] != sets[10]
    assert set(variability.training_set(pool, 10, 3, 5)) < set(sets[3])


def test_stream_definition(study):
    value = study(
        stream_definition, "--prototypes=8,16", "--stream_definition=correlated,conventional"
    )
    old = {"definition": "conventional", "clustering": "agglomerative"}
    assert value("likelihood_loss", **old, prototypes=16) < value(
        "likelihood_loss", **old, prototypes=8
    )


def test_clustering(study):
    value = study(clustering, "--prototypes=16", "--streams=20", "--clustering=mldc,euclidean")
    assert value("likelihood_loss", clustering="mldc") < value(
        "likelihood_loss", clustering="euclidean"
    )


def test_sweep(study):
    value = study(sweep, "--streams=20", "--prototypes=8,16", "--timing_minutes=0.1")
    gaussians = value("gaussians", system="cdhmm")
    saving = 4 * gaussians * 79 / (4 * (2 * 39 * 16 + gaussians) + 20 * gaussians)
    assert value("memory_saving", prototypes=16) == pytest.approx(saving, rel=1e-4)
    assert value("relative_time", prototypes=16) > 0


def test_context_dependent(study):
    value = study(context_dependent, "--mixtures=2", "--states=90", "--given=tying,weights")
    assert value("tied_states", system="cdhmm") > 66
    unseen = [value("unseen_triphones", given="weights", minutes=m) for m in (0.5, 2.0)]
    assert 100 > unseen[0] > unseen[1] > 0
    assert value("wer", given="weights", minutes=2.0) < value("wer", system="converted") + 8


def test_the_guide_to_writing_a_study(study):
    value = study(examples_of("studies.md"), "--passes=1")
    assert value("acoustic_bytes", retrained=True) == value("acoustic_bytes", retrained=False)


def test_the_guide_to_composing():
    names = examples_of("composing.md")
    assert sorted(names.streams) == [(0, 2), (1, 3)]
    assert names.clustered.emissions.means.shape == (8, 4)
    assert (names.shuffled < sdcjax.log_likelihood(names.sdchmm, names.batch)).all()
    assert (np.diff(names.floored.emissions.variances.min(axis=(1, 2, 3))) > 0).all()
    np.testing.assert_allclose(names.offset, [-0.3, 0.2, -0.1, 0], atol=0.05)
    assert names.posteriors.occupancy.sum() == pytest.approx(60, rel=1e-4)


@pytest.mark.parametrize(
    ("module", "flag", "message"),
    [
        (sweep, "--streams=13,40", "40 streams of 39 features"),
        (sweep, "--prototypes=16,9999", "9999 prototypes"),
        (sweep, "--prototypes=16,x", "'x' is not a whole number"),
        (sweep, "--stream_definition=conventional", "no conventional definition of 20"),
        (sweep, "--states=500", "needs --context=triphone"),
        (sweep, "--shard=3/2", "--shard=3/2"),
        (sweep, "--folds=99", "24 speakers"),
        (sweep, "--prototype=4", "Did you mean"),
        (sweep, "--corpus=no/such/folder", "no/such/folder"),
        (clustering, "--clustering=kmeans", "not one of mldc"),
        (stream_definition, "--streams=7", "no conventional definition of 7"),
        (effectiveness, "--mixtures=1,2,4", "go in pairs"),
        (data_requirement, "--minutes=1,500", "500 minutes"),
        (data_requirement, "--minutes=nan", "not a number above 0"),
        (context_dependent, "--minutes=500", "500 minutes"),
        (variability, "--sets=50", "750 utterances"),
    ],
)
def test_bad_flags_are_refused_before_training(
    run_study, monkeypatch, capsys, module, flag, message
):
    monkeypatch.delattr(common.Task, "parent")
    run_study(module, flag, status=1)
    assert message in capsys.readouterr().err
