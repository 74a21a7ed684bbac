"""The frontier and transfer studies, small, on synthetic speech."""

from experiments import frontier, transfer


def test_frontier_keeps_its_budget_and_reports_real_bytes(run_study, tmp_path):
    flags = "--systems=parent,lda,allocated,packed", "--curves=float,quantised", "--budget=25000"
    rows = {row["system"]: row for row in run_study(frontier, *flags)}
    size = {name: int(row["acoustic_bytes"]) for name, row in rows.items()}
    assert size["packed"] <= 25000 < size["allocated"] < size["lda"]
    assert size["quantised"] < size["float"] / 2
    assert float(rows["packed"]["wer"]) < float(rows["parent"]["wer"]) + 5
    assert "The recipe beats the parent" in (tmp_path / "report.md").read_text(encoding="utf-8")
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")


def test_transfer_needs_the_links_and_says_when_nothing_is_transferred(run_study, tmp_path):
    wer = {
        row["system"]: float(row["wer"])
        for row in run_study(transfer, "--minutes=0.5", "--tune_at=0.5")
    }
    assert set(wer) == {"source", *transfer.SYSTEMS}
    assert max(wer["transferred"], wer["own"]) < wer["shuffled"]
    assert "nothing is transferred" in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_transfer_refuses_more_speech_than_there_is(run_study, capsys):
    run_study(transfer, "--minutes=500", status=1)
    assert "asks for 500 minutes" in capsys.readouterr().err
