import csv
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from experiments import common


@pytest.fixture
def run_study(tmp_path):
    """Runs a study's module with --quick, and gives the rows of its results.csv."""

    def run(module, *flags, out=tmp_path, status=0):
        assert common.main(module, ["--quick", "--quiet", f"--out={out}", *flags]) == status
        if not status:
            with (out / "results.csv").open(encoding="utf-8", newline="") as file:
                return list(csv.DictReader(file))

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are composed but written as empty files, since rendering is most of their cost."""
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: Path(path).touch())
