import csv
import logging

import pytest

from experiments import common


@pytest.fixture
def run_study(tmp_path, monkeypatch):
    """Runs a study's module with --quick, and gives the rows of its results.csv."""
    # A study sets up logging for the whole process, which later tests must not inherit.
    logger = logging.getLogger("sdcjax")
    level = logger.level
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "propagate", True)

    def run(module, *flags, out=tmp_path, status=0):
        assert common.main(module, ["--quick", "--quiet", f"--out={out}", *flags]) == status
        if not status:
            with (out / "results.csv").open(encoding="utf-8", newline="") as file:
                return list(csv.DictReader(file))

    yield run
    logger.setLevel(level)
