"""The frontier and transfer studies, small, on synthetic speech."""

import pytest

from experiments import frontier, transfer

pytestmark = pytest.mark.slow


def test_frontier_keeps_its_budget_and_reports_real_bytes(run_study, tmp_path):
    flags = "--systems=parent,allocated,packed", "--curves=quantised,network", "--effort=1"
    rows = {row["system"]: row for row in run_study(frontier, *flags)}
    size = {name: int(row["acoustic_bytes"]) for name, row in rows.items()}
    assert max(size["allocated"], size["packed"]) <= 25000 < size["parent"]
    for rival in "quantised", "network":
        assert size[rival] <= 25000 and float(rows[rival]["wer"]) < float(rows["parent"]["wer"]) + 2
    assert "MMI with learnt links helps" in (tmp_path / "report.md").read_text(encoding="utf-8")
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")


def test_each_seed_trains_the_same_shape_into_another_model(run_study):
    rows = run_study(frontier, "--systems=parent", "--curves=tied", "--seeds=2")
    parent, first, second = rows
    assert [(row["system"], int(row["seed"])) for row in rows[1:]] == [("tied", 0), ("tied", 1)]
    assert parent["system"] == "parent" and first["states"] == second["states"]
    assert first["phone_fit"] != second["phone_fit"]


def test_bytes_at_equal_wer_are_read_off_the_best_so_far_and_never_extrapolated():
    curve = [10, 40, 80, 320], [30, 20, 24, 10]
    found = [frontier.bytes_for(wer, *curve) for wer in (31, 25, 15, 9)]
    assert found[::3] == [None, None] and [round(each) for each in found[1:3]] == [20, 160]


def test_transfer_needs_the_links_and_says_when_nothing_is_transferred(run_study, tmp_path):
    systems = f"--systems={','.join(transfer.SYSTEMS)}"
    wer = {
        row["system"]: float(row["wer"])
        for row in run_study(transfer, "--minutes=0.5", "--tune_at=0.5", systems)
    }
    assert set(wer) == {*transfer.BASELINES, *transfer.SYSTEMS}
    assert max(wer["transferred"], wer["own"]) < wer["shuffled"]
    assert "nothing is transferred" in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_transfer_refuses_more_speech_than_there_is(run_study, capsys):
    run_study(transfer, "--minutes=500", status=1)
    assert "asks for 500 minutes" in capsys.readouterr().err
