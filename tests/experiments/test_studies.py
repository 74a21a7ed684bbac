"""Every study, small, on synthetic speech. They share their parents through the store."""

import dataclasses
import re
import types
from pathlib import Path

import jax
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
from sdcjax.formats.device.project import missing_tools
from sdcjax.training.material import enough

pytestmark = pytest.mark.slow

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
        assert all((tmp_path / f).with_suffix(".pdf").read_bytes()[:4] == b"%PDF" for f in figures)

        def value(column, **settings):
            (row,) = [r for r in rows if all(r[k] == str(v) for k, v in settings.items())]
            return row[column] if column == "errors_by_speaker" else float(row[column])

        def claimed(words):
            (line,) = [line for line in page.split("\n\n")[3].splitlines() if words in line]
            return line.split(" | ")[2]

        value.claimed = claimed
        return value

    return run


class Plainly:
    """What a study should find, from the library's own functions and the same parent."""

    def __init__(self):
        (self.task,) = common.make_tasks(sdcjax.load_corpus("synthetic"))
        self.cdhmm = self.task.parent(sdcjax.TrainingOptions("mono", 4)).recognizer
        self.data = sdcjax.TrainingSet(self.cdhmm, self.task.material.everything)
        self.stats = self.data.accumulate(self.cdhmm.model)
        self.streams = sdcjax.correlated_streams(self.data.correlation(), 20)
        self.gaussians = int(np.isfinite(self.cdhmm.model.emissions.log_weights).sum())

    def tie(self, method, size, **options):
        return method(self.cdhmm.model, self.stats, self.streams, size, **options)[0]

    def errors(self, model):
        return sdcjax.evaluate(dataclasses.replace(self.cdhmm, model=model), self.task.test).errors

    def direct_errors(self, speech):
        data, held_out = self.data.subset(speech), self.data.subset(self.task.held_out)
        tied, labels = self.tie(sdcjax.kmeans, 16), data.align(self.cdhmm.model)
        return self.errors(sdcjax.train_direct(tied, data, labels, held_out))


@pytest.fixture(scope="module")
def plainly():
    return Plainly()


def test_the_parent_is_the_model_that_the_command_trains(run_study, tmp_path):
    assert main(["train", "--corpus=synthetic", "--mixtures=4", f"--out={tmp_path}/m.npz"]) == 0
    stored = common.trained_parent(
        sdcjax.load_corpus("synthetic"), sdcjax.TrainingOptions("mono", 4)
    )
    assert common.store.digest(stored) == common.store.digest(sdcjax.load_model(tmp_path / "m.npz"))


def test_effectiveness(study, plainly):
    value = study(effectiveness, *ONE_STRUCTURE)
    tied = plainly.tie(sdcjax.kmeans, 16)
    direct = sdcjax.train_direct(tied, plainly.data, plainly.data.align(plainly.cdhmm.model))
    for system, model in {
        "cdhmm": plainly.cdhmm.model,
        "converted": tied,
        "direct": direct,
    }.items():
        assert value("errors", system=system) == plainly.errors(model)
    assert value("parameters", system="direct") == 2 * 39 * 16 + plainly.gaussians
    gap = value("wer", system="direct") - value("wer", system="converted")
    assert value.claimed("direct training is within").startswith(f"{gap:+z.1f} (")


def test_data_requirement(study, plainly):
    value = study(data_requirement, *ONE_STRUCTURE, "--minutes=0.25,2")
    direct = value("wer", system="direct", minutes=0.25)
    assert direct < value("wer", system="best cdhmm", minutes=0.25)
    assert direct < value("wer", system="shuffled", minutes=0.25) / 2
    assert (
        len({value("errors_by_speaker", system=s, minutes=0.25) for s in ("direct", "unlabelled")})
        == 2
    )
    for amount in 0.25, 2.0:
        same = {value("train_minutes", system=s, minutes=amount) for s in ("direct", "best cdhmm")}
        assert len(same) == 1 and same.pop() == pytest.approx(amount, abs=0.05)
    speech = sorted(sdcjax.take_minutes(plainly.task.material.train, 0.25), key=lambda e: e.id)
    assert value("errors", system="direct", minutes=0.25) == plainly.direct_errors(speech)
    gaps = [
        [value("wer", system=s, minutes=m) for m in (0.25, 2.0)] for s in ("shuffled", "direct")
    ]
    assert value.claimed("shuffling").startswith(f"{np.subtract(*gaps).mean():+.1f} (")


def test_variability(study, plainly):
    value = study(variability, *ONE_STRUCTURE, "--sets=2")
    speech = variability.training_set(plainly.task.material.train, 2, 1, 5)
    assert value("errors", utterances=5, seed=1) == plainly.direct_errors(speech)
    wers = [value("wer", utterances=5, seed=seed) for seed in (0, 1)]
    spread = np.std(wers, ddof=1) / np.mean(wers)
    assert value.claimed(", 5 utterances").startswith(f"standard deviation {spread:.0%} (")


def test_variability_draws_disjoint_sets_and_their_subsets():
    pool = [
        sdcjax.Example.from_array(f"u{i}", f"s{i % 7}", "A", np.zeros((9, 1))) for i in range(150)
    ]
    sets = [variability.training_set(pool, 10, seed, 15) for seed in range(20)]
    assert len({e for each in sets[:10] for e in each}) == 150
    assert sets[0] != sets[10]
    assert set(variability.training_set(pool, 10, 3, 5)) < set(sets[3])


def test_stream_definition(study, plainly):
    definitions, clusterings = ("correlated", "conventional"), ("algorithm2", "agglomerative")
    value = study(
        stream_definition, "--prototypes=16", "--stream_definition=correlated,conventional"
    )
    old = {"definition": "conventional", "clustering": "agglomerative"}
    streams = [[i, i + 13, i + 26] for i in range(13)]
    tied, info = sdcjax.agglomerative(plainly.cdhmm.model, plainly.stats, streams, 16)
    assert value("errors", **old) == plainly.errors(tied)
    assert value("likelihood_loss", **old) == pytest.approx(float(info.loss), rel=1e-4)
    wers, seconds = np.array(
        [
            [[value(column, definition=d, clustering=c) for c in clusterings] for d in definitions]
            for column in ("wer", "clustering_seconds")
        ]
    )
    assert value.claimed("beat conventional").startswith(f"{np.mean(wers[0] - wers[1]):+z.1f} (")
    assert value.claimed("beats agglomerative").startswith(f"{np.mean(wers @ [1, -1]):+z.1f} (")
    assert value.claimed("is faster").startswith(f"{np.divide(*seconds.sum(axis=0)):.2f} (")


def test_clustering(study, plainly):
    value = study(
        clustering, "--prototypes=16", "--streams=20", "--clustering=letter,mldc,unweighted"
    )
    letter = plainly.tie(sdcjax.mldc, 16, growth=0, refit=True)
    assert value("errors", clustering="letter") == plainly.errors(letter)
    gap = value("wer", clustering="letter") - value("wer", clustering="unweighted")
    assert value.claimed("lower WER than unweighted").startswith(f"{gap:+z.1f} (")
    tied = plainly.tie(sdcjax.kmeans, 16, weighted=False)
    assert value("errors", clustering="unweighted") == plainly.errors(tied)
    assert value("errors", clustering="mldc") == plainly.errors(plainly.tie(sdcjax.mldc, 16))
    ours, theirs = (value("likelihood_loss", clustering=c) for c in ("mldc", "unweighted"))
    assert ours < theirs and value.claimed("less likelihood").startswith(f"{ours / theirs:.2f} (")


def test_sweep(study, plainly):
    flags = (
        "--streams=20",
        "--prototypes=8,16",
        "--timing_minutes=0.1",
        "--clustering=bhattacharyya",
    )
    value = study(sweep, *flags)
    gaussians = plainly.gaussians
    saving = 4 * gaussians * 79 / (4 * (2 * 39 * 16 + gaussians) + 20 * gaussians)
    assert value("memory_saving", prototypes=16) == pytest.approx(saving, rel=1e-4)
    for size in 8, 16:
        packed = sdcjax.tying.quantise(plainly.tie(sdcjax.kmeans, size))
        assert value("errors", prototypes=size) == plainly.errors(packed)
    gap = value("wer", prototypes=16) - value("wer", system="cdhmm")
    assert value.claimed("20 × 16 is within").startswith(f"{gap:+z.1f} (")


def test_a_given_parent_is_tied_as_it_is_and_measured_on_a_device(study, plainly, tmp_path):
    sdcjax.save_model(tmp_path / "m.npz", plainly.cdhmm)
    flags = "--streams=20", "--prototypes=16", "--timing_minutes=0.1", f"--parent={tmp_path}/m.npz"
    value = study(sweep, *flags, f"--device={not missing_tools()}")
    frames = np.concatenate(list(plainly.data.subset(enough(plainly.data.examples)).arrays))
    packed = sdcjax.tying.quantise(plainly.tie(sdcjax.kmeans, 16, frames=frames))
    assert value("errors", prototypes=16) == plainly.errors(packed)
    assert r"20 $\times$ 16 & " in (tmp_path / "tables.tex").read_text(encoding="utf-8")
    if not missing_tools():
        assert value("acoustic_bytes", prototypes=16) < value("flash_bytes", prototypes=16) < 1e5
        assert abs(value("device_wer", prototypes=16) - value("listen_wer", prototypes=16)) < 5


@pytest.mark.parametrize(("errors", "kept"), [([9, 9, 10], 2), ([9, 10], 4), ([9, 8, 7], 1)])
def test_a_parent_is_halved_until_held_out_errors_rise(plainly, monkeypatch, errors, kept):
    def trained(task, options, absorb):
        flat = sdcjax.flat_start(np.zeros(39), np.ones(39), states)
        size = (options.gaussians or 4 * states) // states
        emissions = jax.tree.map(lambda x: np.repeat(x, size, axis=1), flat.emissions)
        return dataclasses.replace(plainly.cdhmm, model=flat._replace(emissions=emissions))

    def score(task, recognizer, examples):
        assert examples is task.material.held_out
        size = recognizer.model.emissions.means.shape[1]
        return common.Outcome(errors=np.array(errors[[4, 2, 1].index(size)]))

    states = plainly.cdhmm.tree.num_states
    monkeypatch.setattr(common.Task, "_trained", trained)
    monkeypatch.setattr(common.Task, "score", score)
    task = dataclasses.replace(plainly.task, choose_size=True, _parents={})
    assert task.parent().model.emissions.means.shape[1] == kept


def test_a_sweep_of_parents_is_judged_on_the_one_nearest_to_the_papers(study, tmp_path):
    flags = "--streams=20", "--prototypes=128", "--mixtures=4,8", "--timing_minutes=0.1"
    value = study(sweep, *flags)
    gap = value("wer", system="sdchmm", mixtures=8) - value("wer", system="cdhmm", mixtures=8)
    assert f"or {gap:+z.1f} (" in value.claimed("M8 costs no more errors")
    page = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "M4 costs" not in page and "(parents.png)" in page
    assert f"| {value('gaussians', system='cdhmm', mixtures=8):,.0f} Gaussians from" in page


def test_a_paired_sweep_has_only_its_pairs(run_study, undrawn):
    flags = "--streams=20,13", "--prototypes=8,16", "--timing_minutes=0.1"
    rows = run_study(sweep, "--paired", *flags)
    assert [(r["streams"], r["prototypes"]) for r in rows[1:]] == [("13", "16"), ("20", "8")]


def test_a_relative_time_is_ours_over_the_baselines_without_compiling(monkeypatch):
    clock, compiled = [0.0], set()

    def decode(seconds_each, utterances):
        clock[0] += seconds_each * len(utterances)
        if (shape := (seconds_each, len(utterances))) not in compiled:
            compiled.add(shape)
            jax.jit(lambda x: x + 1)(0)
            clock[0] += 100

    monkeypatch.setattr(common.tasks, "time", types.SimpleNamespace(process_time=lambda: clock[0]))
    sample = [types.SimpleNamespace(features=None)]
    assert sweep.relative_times(decode, 1, 4, [sample * 2, sample * 5]).tolist() == [0.25, 0.25]


def test_context_dependent(study, monkeypatch):
    trained, train = [], common.Parent.train_direct

    def noted(parent, tied, speech, fixed):
        trained.append((fixed, tied, model := train(parent, tied, speech, fixed)))
        return model

    monkeypatch.setattr(common.Parent, "train_direct", noted)
    value = study(context_dependent, "--mixtures=2", "--states=90", "--given=tying,weights")
    assert value("tied_states", system="cdhmm") > 66
    unseen = [value("unseen_triphones", given="weights", minutes=m) for m in (0.5, 2.0)]
    assert 100 > unseen[0] > unseen[1] > 0
    assert value("wer", given="weights", minutes=2.0) < value("wer", system="converted") + 4
    gaps = [[value("wer", given=g, minutes=m) for m in (0.5, 2.0)] for g in ("weights", "tying")]
    assert {fixed for fixed, *_ in trained} == {(), ("weights",)}
    for fixed, *models in trained:
        assert np.allclose(*(model.emissions.log_weights for model in models)) == bool(fixed)
    assert value.claimed("beats given tying").startswith(f"{np.subtract(*gaps).mean():+z.1f} (")


def test_the_guide_to_writing_a_study(study, plainly):
    value = study(examples_of("studies.md"), "--passes=1")
    tied = plainly.tie(sdcjax.mldc, 16)
    retrained, _ = sdcjax.update(tied, plainly.data.accumulate(tied))
    assert value("errors", retrained=False) == plainly.errors(tied)
    assert value("errors", retrained=True) == plainly.errors(retrained)
    assert not np.allclose(retrained.emissions.means, tied.emissions.means)
    gap = value("wer", retrained=True) - value("wer", retrained=False)
    assert value.claimed("Retraining").startswith(f"{gap:+z.1f} (")


@pytest.mark.parametrize(
    ("module", "flag", "message"),
    [
        (sweep, "--streams=13,40", "40 streams of 39 features"),
        (sweep, "--prototypes=16,9999", "9999 prototypes"),
        (sweep, "--prototypes=16,x", "'x' is not a whole number"),
        (sweep, "--stream_definition=conventional", "no conventional definition of 20"),
        (sweep, "--paired --streams=13", "as many --streams as --prototypes, not 1 and 2"),
        (sweep, "--states=500", "needs --context=triphone"),
        (sweep, "--parent=en --mixtures=2", "--mixtures cannot go with --parent"),
        (sweep, "--parent=en --folds=2", "--folds cannot go with --parent"),
        (sweep, "--parent=no-such.npz", "no-such.npz"),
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
    run_study(module, *flag.split(), status=1)
    assert message in capsys.readouterr().err
