"""Whole trainings, on a little made-up language of three phones in four features."""

import dataclasses
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax import training
from sdcjax.formats.acoustic import encode
from sdcjax.formats.journal import JournalFolder

WORDS = {"ab": "a b", "ba": "b a", "cab": "c a b", "bc": "b c"}


def say(words, rng):
    """Each state has a mean of its own, pulled towards the phone before it."""
    phones = ["-", *" ".join(WORDS.get(word, "c b a c") for word in words).split(), "-"]
    codes = ["-abc".index(phone) for phone in phones]
    means = [
        4 * np.eye(4)[code] + 1.5 * np.eye(4)[before] * (2 - state) * bool(code)
        for before, code in zip([0, *codes], codes, strict=False)
        for state in range(3)
    ]
    frames = np.repeat(means, rng.integers(2, 5, len(means)), axis=0)
    return (frames + rng.normal(0, 0.6, frames.shape) - 1.5).astype(np.float32)


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("corpus"), np.random.default_rng(0)
    rows = ["path,text,speaker,split"]
    for index in range(90):
        words = [*rng.choice(list(WORDS), rng.integers(1, 4)), *["unheard"] * (index == 20)]
        np.save(folder / f"{index}.npy", say(words, rng))
        rows.append(
            f"{index}.npy,{' '.join(words)},s{index % 7},{'test' if index < 15 else 'train'}"
        )
    (folder / "all.csv").write_text("\n".join(rows))
    (folder / "words.dict").write_text("".join(f"{word} {p}\n" for word, p in WORDS.items()))
    return folder


@pytest.fixture(scope="module")
def task(corpus):
    opened = sdcjax.load_corpus(corpus / "all.csv", corpus / "words.dict")
    material = sdcjax.training_material(opened)
    language = opened.front_end, opened.lexicon, opened.language_model
    start = sdcjax.untrained(material.everything, *language)
    return start, material, sdcjax.load_examples(opened.split("test"), opened.front_end)


OPTIONS = sdcjax.TrainingOptions("triphone", mixtures=2, states=24)


@pytest.fixture(scope="module")
def trained(task):
    start, material, _ = task
    entries = []

    class Noting(training.Journal):
        def write(self, key, value):
            entries.append((key, value))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sdcjax.training.journal._SECONDS_BETWEEN_SAVES", -1)
        return sdcjax.train_cdhmm(start, *material[:2], OPTIONS, journal=Noting()), entries


def assert_same_model(a, b, **tolerance):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, **tolerance), a, b)


def test_triphones_with_a_garbage_model_are_learnt_from_transcripts(task, trained):
    recognizer, _ = trained
    assert recognizer.tree.garbage is not None and 15 < recognizer.tree.num_states <= 24
    assert sdcjax.evaluate(recognizer, task[2]).wer < 5


@pytest.mark.parametrize("passes", [3, 30, -5])
def test_a_resumed_training_ends_at_the_same_model(task, trained, passes, tmp_path):
    (start, material, _), (recognizer, entries) = task, trained
    key, (done, state, _) = entries[passes]
    (journal := JournalFolder(tmp_path)).write(key, (done, state, ["earlier"] * done))
    resumed = sdcjax.train_cdhmm(start, *material[:2], OPTIONS, journal=journal)
    infos = journal.read(key)[2]
    assert len(infos) == len(entries) and infos.count("earlier") == done
    assert_same_model(encode(resumed.model), encode(recognizer.model), atol=1e-4)


@pytest.mark.parametrize("flat", [False, True])
def test_direct_training_reads_only_the_tying_structure(task, trained, flat, assert_repeats):
    (_, material, test), (parent, _) = task, trained
    data = sdcjax.TrainingSet(parent, material.everything)
    tied, _ = sdcjax.mldc(parent.model, data.accumulate(parent.model), ((0, 1), (2, 3)), 12)
    small = data.subset(material.train[:30])
    labels = training.flat_start_labels(small) if flat else small.align(parent.model)
    direct = sdcjax.train_direct(tied, small, labels, realign=flat)
    scrambled = tied.emissions._replace(
        log_weights=3 * tied.emissions.log_weights,
        means=-7 * tied.emissions.means[::-1],
        variances=1 / tied.emissions.variances,
    )
    again = sdcjax.train_direct(
        sdcjax.HMM(scrambled, tied.self_loop / 2), small, labels, realign=flat
    )
    assert_repeats(again, direct)
    assert sdcjax.evaluate(dataclasses.replace(parent, model=direct), test).wer < 15


def train_command(corpus, out, *flags, **variables):
    common = [f"--corpus={corpus}/all.csv", f"--lexicon={corpus}/words.dict", "--mixtures=1"]
    command = [sys.executable, "-m", "sdcjax", "train", *common, f"--out={out}", *flags]
    # The processes talk over loopback only, never through a proxy.
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    direct["JAX_PLATFORMS"] = "cpu"  # Only a CPU can stand in for several devices.
    return subprocess.Popen(command, env=direct | variables, stderr=subprocess.PIPE, text=True)


def finish(*processes):
    try:
        logs = [process.communicate(timeout=600)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), logs
    return logs


@pytest.fixture(scope="module")
def alone(corpus):
    finish(train_command(corpus, corpus / "alone.npz"))
    return sdcjax.load_model(corpus / "alone.npz").model


def test_three_devices_give_the_model_of_one(corpus, alone, tmp_path):
    finish(train_command(corpus, tmp_path / "m.npz", "--devices=3"))
    assert_same_model(sdcjax.load_model(tmp_path / "m.npz").model, alone, atol=2e-3)


@pytest.mark.slow
def test_two_processes_give_the_model_of_one(corpus, alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    flags = f"--coordinator=127.0.0.1:{port}", "--num_processes=2", "--process_id=1"
    srun = {"SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_JOB_ID": "1"}
    srun |= {"SLURM_STEP_NODELIST": "127.0.0.[1-2]", "JAX_COORDINATOR_PORT": port}
    out = tmp_path / "m.npz"
    finish(train_command(corpus, out, **srun), train_command(corpus, out, *flags))
    assert_same_model(sdcjax.load_model(tmp_path / "m.npz").model, alone, atol=2e-3)


def test_a_killed_command_resumes(corpus, alone, tmp_path):
    out, checkpoint = tmp_path / "m.npz", tmp_path / "m.npz.checkpoint"
    process = train_command(corpus, out)
    while not any(checkpoint.glob("entry-*.npz")):
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.005)
    process.kill()
    process.communicate()
    assert "Resuming after pass" in finish(train_command(corpus, out))[0]
    assert_same_model(sdcjax.load_model(out).model, alone, atol=1e-4)
    assert not checkpoint.exists()


def test_a_checkpoint_of_version_1_resumes(corpus, alone, task, tmp_path):
    """Version 0.1 wrote it for this command, after the fourth pass."""
    shutil.copy(Path(__file__).with_name("checkpoint-v1.npz"), tmp_path / "m.npz.checkpoint")
    assert "Resuming after pass 4" in finish(train_command(corpus, tmp_path / "m.npz"))[0]
    resumed = sdcjax.load_model(tmp_path / "m.npz")
    np.testing.assert_allclose(resumed.model.emissions.means, alone.emissions.means, atol=0.3)
    assert sdcjax.evaluate(resumed, task[2]).wer < 15
