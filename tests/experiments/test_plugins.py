"""A user's own ideas, from the shell and from Python, and results that follow edits of the code."""

import csv
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import sdcjax
from sdcjax.cli.main import main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
SMALL = {"streams": [20], "prototypes": [16], "timing_minutes": 0.1, "quick": True, "quiet": True}
IDEAS = """
import numpy as np
import sdcjax
from my_order import ORDER

def pairs(correlation, num_streams):
    return [part.tolist() for part in np.array_split(ORDER, num_streams)]

def same(correlation, num_streams):
    return sdcjax.correlated_streams(correlation, num_streams)

def short(correlation, num_streams):
    return [[0], [1]]

def likeliest(cdhmm, stats, streams, num_prototypes):
    return sdcjax.mldc(cdhmm, stats, streams, num_prototypes)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch, run_study, undrawn):
    (tmp_path / "my_ideas.py").write_text(IDEAS)
    (tmp_path / "my_order.py").write_text("ORDER = list(range(39))")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for name in "my_ideas", "my_order":
        sys.modules.pop(name, None)


def sweep(**flags):
    rows = sdcjax.experiments.run("sweep", **SMALL | flags)
    return {(r["definition"], r["clustering"]): r for r in rows if r["system"] == "sdchmm"}


def models_in(folder):
    """The hashes of the last run's models. Their errors may agree by chance."""
    return json.loads(next(folder.rglob("run.json")).read_text())["rows"]


def verdict(page, claim):
    (line,) = [line for line in page.read_text().splitlines() if line.startswith(f"| {claim}")]
    return line.split(" | ")[3].strip(" |")


def test_plug_ins_stand_beside_built_in_names(folder):
    flags = "--stream_definition=correlated,my_ideas:same,my_ideas:pairs", "--timing_minutes=0.1"
    sizes = "--streams=20", "--prototypes=16", "--clustering=mldc,my_ideas:likeliest"
    assert main(["study", "sweep", "--quick", "--quiet", "--out=o", *flags, *sizes]) == 0
    with (folder / "o/results.csv").open() as file:
        errors = {
            (row["definition"], row["clustering"]): row["errors_by_speaker"]
            for row in csv.DictReader(file)
        }
    assert len(errors) == 7
    assert errors["my_ideas:same", "my_ideas:likeliest"] == errors["correlated", "mldc"]
    page = folder / "o/report.md"
    assert verdict(page, "my_ideas:same beats") == "not run"
    assert verdict(page, "my_ideas:likeliest beats") == "not run"
    assert verdict(page, "my_ideas:pairs beats") != "not run"


def test_a_second_run_has_its_own_flags_and_follows_an_edited_import(folder):
    first = sweep(stream_definition="my_ideas:pairs", clustering="mldc")
    (before,), hashes = first.values(), models_in(folder)
    assert (before["streams"], before["prototypes"]) == (20, 16)
    assert sweep(stream_definition="my_ideas:pairs", clustering="mldc") == first  # Times and all.
    assert list(sweep()) == [("correlated", "algorithm2")]

    order = np.random.default_rng(0).permutation(39).tolist()
    (folder / "my_order.py").write_text(f"ORDER = {order}")
    (after,) = sweep(stream_definition="my_ideas:pairs", clustering="mldc").values()
    assert models_in(folder) != hashes

    def pairs(correlation, num_streams):
        return np.array_split(order, num_streams)

    (live,) = sweep(stream_definition=[pairs], clustering="mldc").values()
    assert live["errors_by_speaker"] == after["errors_by_speaker"]
    order.sort()
    (live,) = sweep(stream_definition=[pairs], clustering="mldc").values()
    assert live["errors_by_speaker"] == before["errors_by_speaker"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"stream_definition": "nowhere:pairs"}, "no module 'nowhere'"),
        ({"stream_definition": "my_ideas:missing"}, "no function 'missing'"),
        ({"stream_definition": "my_ideas:short"}, "my_ideas:short"),
        ({"clustering": "my_ideas:pairs"}, "must take 4 arguments"),
        ({"prototype": [4]}, "did you mean 'prototypes'"),
        ({"streams": []}, "empty"),
        ({"seeds": 0}, "seeds"),
    ],
)
def test_mistakes_are_named(folder, flags, message):
    with pytest.raises(sdcjax.InputError, match=message):
        sweep(**flags)


def test_the_command_lists_the_studies_and_suggests_a_name(capsys):
    assert main(["study"]) == 0
    listed = capsys.readouterr().out
    assert "  sweep " in listed and "  frontier " in listed and "  pages " not in listed
    assert main(["study", "swep"]) == 1
    assert "did you mean 'sweep'" in capsys.readouterr().err


def test_an_edit_of_the_library_changes_the_keys_that_depend_on_it(tmp_path):
    for name in "sdcjax", "experiments":
        shutil.copytree(ROOT / name, tmp_path / name)
    script = """
import importlib
from experiments.common import store
from experiments.common.running import code
def keys():
    importlib.reload(code)
    return [store.path_of(kind, 0) for kind in ("parent", "conversion")]
seen = keys()
for file in "LICENSE", "sdcjax/tying/k_means.py", "sdcjax/estimation/trellis.cc":
    open(file, "a").write("\\n")
    before, seen = seen, keys()
    print([a != b for a, b in zip(before, seen)])
"""
    env = {**os.environ, "PYTHONPATH": str(tmp_path), "SDCJAX_CODE": ""}
    out = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env, text=True)
    assert out.splitlines() == ["[False, False]", "[False, True]", "[True, True]"]


def test_the_wheel_lists_every_folder_and_kind_of_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    files = [*ROOT.glob("sdcjax/**/*"), *ROOT.glob("experiments/**/*")]
    files = [file for file in files if file.is_file() and "__pycache__" not in file.parts]
    names = {".".join(file.parent.relative_to(ROOT).parts) for file in files}
    installed = {"sdcjax." * name.startswith("experiments") + name for name in names}
    assert set(settings["packages"]) == installed
    kinds = ["*.py", *settings["package-data"]["*"]]
    assert [file for file in files if not any(map(file.match, kinds))] == []


def test_imports_run_one_way_and_work_under_both_names():
    def importers(folder, *statements):
        sources = {path: path.read_text() for path in (ROOT / folder).rglob("*.py")}
        return [
            path.name
            for path, source in sources.items()
            if any(line.strip().startswith(statements) for line in source.splitlines())
        ]

    names = "experiments", "sdcjax.experiments"
    absolute = [f"{word} {name}" for word in ("from", "import") for name in names]
    assert not importers("sdcjax", *absolute, "from sdcjax import experiments")
    assert not importers("experiments", *absolute)
