"""The tutorial runs as printed, and the pages show the results that are kept."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest

import sdcjax
from experiments import find, pages, rerun
from experiments.common import Estimate, Report
from experiments.common.reporting import report
from experiments.common.running import flags
from sdcjax.cli.main import main

DOCS = Path(__file__).parents[2] / "docs"


def test_the_tutorial(tmp_path, monkeypatch, capsys, run_study, undrawn):
    monkeypatch.chdir(tmp_path)
    text, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "sh":
            assert main(shlex.split(block.replace("\\\n", ""))[1:]) == 0
        elif "def neighbours" in block:
            Path("idea.py").write_text(block)
        else:
            exec(block, names)
    del sys.modules["idea"]

    cdhmm, small, large = names["rows"]
    assert small["acoustic_bytes"] < large["acoustic_bytes"] < cdhmm["acoustic_bytes"] / 3
    assert small["wer"] > large["wer"]
    assert all(Path(name).exists() for name in re.findall(r"`(first/[\w.]+)`", text))
    printed = capsys.readouterr()
    assert "0 cells to run, 3 already finished" in printed.err
    claim = r"idea:neighbours beats correlated.* (\S+) \((\S+) to (\S+)\) points"
    gap, low, high = map(float, re.search(claim, printed.out).groups())
    rows = sdcjax.experiments.run("sweep", out="second", report_only=True)
    wers = [row["wer"] for row in rows[1:]]
    assert low < gap < high and gap == pytest.approx((sum(wers[2:]) - sum(wers[:2])) / 2, abs=0.06)


def test_a_kept_result_gives_the_same_claims_as_its_cells(tmp_path, undrawn):
    given = {"quick": True, "streams": 20, "prototypes": [8, 16], "timing_minutes": 0.1, "seeds": 2}
    sdcjax.experiments.run("sweep", out=tmp_path / "out", quiet=True, **given)
    (docs := tmp_path / "docs").mkdir()
    (docs / "a.md").write_text("A\n<!-- claims, figure of sweep-x -->\nstale\n<!-- end -->\nB\n")
    for suffix in "png", "pdf":
        (tmp_path / f"out/from_cells.{suffix}").write_text(suffix)
    pages.main([f"--keep={tmp_path / 'out'}", "--tag=x", f"--docs={docs}"])
    claims = (tmp_path / "out/report.md").read_text(encoding="utf-8").split("\n\n")[3]
    page = (docs / "a.md").read_text(encoding="utf-8")
    assert claims.startswith("| Claim") and claims in page and "stale" not in page
    assert (
        page.startswith("A\n") and page.endswith("B\n") and (docs / "figures/sweep-x.pdf").exists()
    )

    (docs / "a.md").write_text("<!-- table Results of sweep-x -->\n<!-- end -->\n" * 2)
    (docs / "b.md").write_text("<!-- figure from_cells of sweep-x -->\n<!-- end -->\n")
    pages.redraw(docs)
    assert (docs / "figures/from_cells-x.pdf").read_text() == "pdf"
    assert not (docs / "results/sweep-x/sweep.png").exists()
    page = (docs / "a.md").read_text(encoding="utf-8")
    assert page.count("| Streams × prototypes") == 2 and page.count("PR and MS are") == 1


def test_a_page_counts_only_the_words_that_were_scored():
    record = {
        "corpus": {"speakers": 2, "words": 100},
        "flags": {"folds": 1, "seeds": 1},
        "settings": [],
        "tests": [[["a", "b"], [10, 20]], [["a", "b"], [12, 5]]],
    }
    assert report.tested_on(record) == "Tested on the test speech: 2 speakers, 32 words."


def test_each_kept_result_has_its_command_in_the_rerun():
    assert {folder.name for folder in (DOCS / "results").iterdir()} <= set(rerun.RUNS)
    for name, line in rerun.RUNS.items():
        study = name.partition("-")[0]
        values = flags.define_all(find(study), study).values
        flags.parse(values, line.replace("{data}/", "").replace("{out}/", "").split(), {})
        for path in (DOCS / "results" / name).glob("run.json"):
            kept = json.loads(path.read_text(encoding="utf-8"))
            given = {flag: values[flag].value for flag in values if values[flag].present}
            assert given == {flag: kept["flags"][flag] for flag in kept["given"]}, name


@pytest.mark.parametrize(
    ("wer", "verdict"), [(16, "holds"), (16.5, "too close to call"), (18, "does not hold")]
)
def test_a_claim_is_judged_by_the_paper_s_relative_change(tmp_path, wer, verdict):
    page, new, old = Report(tmp_path, "x"), Estimate.over([wer - 0.1, wer, wer + 0.1]), 15
    page.costs("Tying costs", (5.5, 5.0), new, Estimate.over([old, old]))
    page.saves("It beats another", 25, new, Estimate.over([22, 22]))
    assert [claim[3] for claim in page.claims] == [verdict, verdict]


def test_a_table_without_rows_is_left_out(tmp_path):
    page = Report(tmp_path, "x")
    page.table("Sizes", ["Bytes"], iter([]), "Nothing was measured.")
    assert (page.tables, page.blocks) == ({}, []) and "Sizes" not in page.latex()


def test_a_latex_table_escapes_what_latex_would_read(tmp_path):
    page = Report(tmp_path, "a_b")
    page.table("Sizes", ["50% & more", "C′"], [["[x] 20 × 64", 1.25]], "Costs $1.")
    assert page.latex().splitlines()[1:7] == [
        r"\caption{Sizes (a\_b). Costs \$1.}",
        *(r"\begin{tabular}{ll}", r"\toprule", r"50\% \& more & C$'$ \\", r"\midrule"),
        r"{[}x] 20 $\times$ 64 & 1.2 \\",
    ]
