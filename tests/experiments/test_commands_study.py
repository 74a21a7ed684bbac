"""The commands study counts what a listener hears, here one whose answers are known."""

import json

import numpy as np
import pytest
import soundfile

from experiments import commands
from experiments.common.orders import RATE, Orders
from experiments.systems import listeners
from experiments.systems.listeners import Guess

GUESSES = {
    "test/right.wav": Guess("go", {"verb": "go"}, 0.9),
    "test/unsure.wav": Guess("go", {"verb": "go"}, 0.2),
    "test/wrong.wav": Guess("stop", {"verb": "stop"}, 0.9),
    "test/unheard.wav": Guess(),
    "noise0": Guess("go", {"verb": "go"}, 0.9),
    "noise1": Guess("go", {"verb": "go"}, 0.2),
}


@pytest.fixture
def folder(tmp_path):
    (orders := tmp_path / "orders").joinpath("test").mkdir(parents=True)
    names = [name for name in GUESSES if name.startswith("test/")]
    (orders / "slots.json").write_text(json.dumps({name: {"verb": "go"} for name in names}))
    (orders / "a.jsgf").write_text("#JSGF V1.0; grammar a; public <a> = (go | stop) {verb};")
    (orders / "lexicon.txt").write_text("go G OW\nstop S T AA P\n")
    for name in names:
        soundfile.write(orders / name, 0.5 * np.sin(np.arange(RATE) * np.pi / 8), RATE)
    soundfile.write(orders / "hum.flac", 0.1 * np.sin(np.arange(2 * RATE) * np.pi / 32), RATE)
    return orders


def test_an_error_is_an_order_missed_or_a_noise_accepted(folder, run_study, undrawn, monkeypatch):
    def decode(recognizer, clips):
        return [GUESSES.get(clip.id, Guess()) for clip in clips]

    monkeypatch.setattr(listeners, "decode", decode)
    rows = run_study(commands, f"--corpus={folder}", "--seeds=2", out=folder.parent / "out")
    counts = sorted((row["sounds"], int(row["errors"]), int(row["words"])) for row in rows)
    assert counts == [
        *[("clean", 3, 4), ("clipped", 3, 4)],
        *[("noises", 1, 100)] * 2,
        *[("noisy", 3, 4)] * 2,
    ]
    assert {float(row["misheard"]) for row in rows if row["sounds"] != "noises"} == {25}


@pytest.mark.parametrize("decibels", [6, 24])
def test_noise_is_mixed_in_at_the_stated_ratio(folder, decibels):
    spectrum = abs(np.fft.rfft(Orders(folder, "test").noisy(decibels, seed=0)[0].samples))
    ratio = 20 * np.log10(spectrum[RATE // 16] / spectrum[RATE // 64])
    assert ratio == pytest.approx(decibels, abs=0.05)
