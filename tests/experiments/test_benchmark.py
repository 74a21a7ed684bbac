import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from experiments import benchmark
from experiments.benchmarks import clustering, plain_em, rows, scoring, sphinxtrain
from experiments.benchmarks.processes import call_apart
from sdcjax import native
from sdcjax.formats.arrays import from_arrays, to_arrays
from sdcjax.kernels.scoring import library

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def leave_the_process_alone(monkeypatch):
    monkeypatch.setattr("sdcjax.cli.process.set_up", lambda: None)
    # Other tests keep their compiled programs.
    monkeypatch.setattr("jax.clear_caches", lambda: None)


def test_peers_do_the_same_work_or_are_skipped_by_name(tmp_path, capsys, monkeypatch):
    pytest.importorskip("hmmlearn")
    monkeypatch.setattr(plain_em, "installed", lambda peer: peer == "hmmlearn")
    arguments = ["--quick", "--json", "--only=plain_em,librispeech", f"--out={tmp_path}"]
    assert benchmark.main(arguments) == 0
    report = json.loads(capsys.readouterr().out)
    assert report == json.loads((tmp_path / "benchmark.json").read_text())
    by_system = {row["system"]: row for row in report["rows"]}
    ours, theirs = (float(by_system[name]["note"].split()[1]) for name in ("sdcjax", "hmmlearn"))
    assert ours == pytest.approx(theirs, abs=0.01)
    assert by_system["dynamax"]["note"] == "skipped: not installed"
    assert "--librispeech names the corpus" in (tmp_path / "benchmark.md").read_text()


@pytest.mark.skipif(not sphinxtrain.find("bw"), reason="needs SphinxTrain")
@pytest.mark.parametrize("scale", [1, 1000])
def test_bw_accumulates_every_frame_of_features_of_any_scale(synthetic, tmp_path, scale):
    recognizer, train = synthetic.model, synthetic.train
    arrays = to_arrays(recognizer.model)
    arrays |= {"means": scale * arrays["means"], "variances": scale**2 * arrays["variances"]}
    width = arrays["means"].shape[-1]
    transform = scale * np.eye(width, width + 1, dtype=np.float32)
    scaled = dataclasses.replace(recognizer, model=from_arrays(**arrays), transform=transform)
    _, frames = sphinxtrain.baum_welch(tmp_path, scaled, train[:5])()
    assert frames == sum(example.num_frames for example in train[:5])


def test_a_failed_section_is_reported_and_the_rest_still_run(capsys, monkeypatch):
    monkeypatch.setattr(plain_em, "run", lambda quick: 1 / 0)
    monkeypatch.setattr(clustering, "run", lambda _: [rows.figure("MLDC", "us", 21, "s", "≤ 20")])
    assert benchmark.main(["--only=plain_em,mldc"]) == 1
    table = capsys.readouterr().out
    assert "failed: division by zero" in table
    assert "| MLDC | us | 21 s |  |  |  |  |  | ≤ 20: **missed** |" in table


def test_an_unknown_section_is_refused(capsys):
    assert benchmark.main(["--only=scorign"]) == 1
    assert "scorign" in capsys.readouterr().err


def test_a_process_apart_reports_its_own_memory():
    result, megabytes = call_apart(json.loads, "[1]")
    assert result == [1]
    assert 1 < megabytes < 1000


def test_the_accelerator_section_needs_no_data(capsys):
    assert benchmark.main(["--only=accelerator", "--quick", "--json"]) == 0
    rows = [row for row in json.loads(capsys.readouterr().out)["rows"] if row["value"]]
    for name in "SDCHMM", "mldc", "fit_direct", "beam_search", "em_step":
        assert any(name in row["work"] for row in rows)


@pytest.mark.skipif(not library.available(), reason="needs a C++ compiler")
def test_the_probe_of_the_cache_builds_against_the_kernel_s_vectors():
    assert native.load(Path(scoring.__file__).with_name("loads.cc")).LoadFromCache() > 0
