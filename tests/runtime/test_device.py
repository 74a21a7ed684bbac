"""The exported C project, against Python's features, scores and listener."""

import dataclasses
import itertools
import json
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import sdcjax
import sdcjax.runtime
from sdcjax.cli.listen import HEADERS
from sdcjax.cli.main import main
from sdcjax.features.network import LiveNetwork, random_network, rounded
from sdcjax.features.streaming import FeatureStream
from sdcjax.formats.device.image import device_image
from sdcjax.formats.device.project import missing_tools
from sdcjax.recognition.confidence import Calibration
from sdcjax.recognition.judges import judges_of
from sdcjax.recognition.listening import hold_of

SANITISERS = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


def built(folder, recognizer, *options, **settings):
    """Runs tests/runtime/driver.c with the export of `recognizer`."""
    sdcjax.write_c(folder, recognizer, **settings)
    sources = [path for path in folder.glob("*.c") if path.stem not in ("board", "listen")]
    driver = folder / "driver"
    command = "cc", "-std=c99", "-ffp-contract=off", *options, "-I", folder, "-o", driver
    subprocess.run([*command, Path(__file__).with_name("driver.c"), *sources, "-lm"], check=True)
    return lambda samples, *words: subprocess.check_output(
        [driver, *words], input=samples.tobytes()
    )


def lines(output):
    return list(map(json.loads, output.splitlines()))


def random_sdchmm(base, width, rng, prototypes=11):
    states, stream_of = base.tree.num_states, rng.permutation(width) // 2
    log_weights = np.log(rng.dirichlet(np.ones(3), states))
    log_weights[::2, 1] = -np.inf
    means, variances = (
        rng.normal(0, 2, (prototypes, width)),
        rng.uniform(9, 30, (prototypes, width)),
    )
    links = rng.integers(prototypes, size=(states, 3, stream_of.max() + 1), dtype=np.uint8)
    floats = (np.float32(each) for each in (log_weights, means, variances))
    return base.model._replace(emissions=sdcjax.SubspaceMixtures(*floats, links, stream_of))


@pytest.mark.parametrize(
    ("settings", "network", "splice"),
    [
        ({}, None, None),
        ({"live": True, "sample_rate": 8000, "window_seconds": 0.025125}, None, 3),
        ({"subtract_mean": False, "c0": True, "frames_per_second": 30}, (False, None), 0),
        ({"live": True, "fft_size": 1024}, (True, 5), None),
        ({"live": True}, (True, 7), 0),
        ({"window": "rectangular", "c0": True}, None, None),
    ],
)
def test_features_and_scores_are_python_s(synthetic, tmp_path, settings, network, splice):
    rng, front_end, width, transform = (
        np.random.default_rng(0),
        sdcjax.FrontEnd(**settings),
        39,
        None,
    )
    if network:
        (live, bits), width = network, 10
        network = random_network(jax.random.key(0), np.ones(39), np.full(39, 9), 17, 6, width)
        network = network._replace(biases=np.float32(rng.normal(0, 0.3, network.biases.shape)))
        network = jax.device_get(rounded(network, bits)) if bits else network
        network = LiveNetwork(*network) if live else network
    if splice is not None:
        transform = np.float32(
            rng.normal(0, 0.05, (9, (13 * (2 * splice + 1) if splice else width) + 1))
        )
        width = 9
    model = sdcjax.tying.quantise(random_sdchmm(synthetic.model, width, rng))
    parts = {"network": network, "transform": transform, "splice": splice or 0}
    recognizer = dataclasses.replace(synthetic.model, model=model, front_end=front_end, **parts)
    drive, judges = built(tmp_path, recognizer), judges_of(recognizer, 256)
    speech = np.int16(synthetic.test[0].samples * 32767)
    for samples in speech, speech[:-170], speech[4000:4800], speech[:100]:
        stream = FeatureStream(front_end, **parts)
        rows = np.concatenate([stream.feed(samples), stream.finish()])
        rows = rows[:: hold_of(recognizer)].repeat(hold_of(recognizer), axis=0)[: len(rows)]
        found = np.frombuffer(drive(samples, "rows", str(width)), np.float32)
        assert bool(len(found)) == bool(len(rows))
        if len(rows):
            found = found.reshape(len(rows), -1)
            np.testing.assert_allclose(found[:, :width], rows, atol=0.02 * abs(rows).max())
            exact = np.asarray(model.emissions.state_log_likelihoods(found[:, :width]))[:, judges]
            error = found[:, width:][:, : len(judges)] - exact
            assert error.std(axis=1).mean() < 0.02 * exact.std(axis=1).mean() + 0.03


@pytest.fixture(scope="module")
def commands(synthetic, tmp_path_factory):
    """An SDCHMM under a grammar with tags, and a stream of its sentences."""
    words = " | ".join(synthetic.corpus.language_model.words[2:])
    path = tmp_path_factory.mktemp("grammar") / "words.jsgf"
    path.write_text(
        f'#JSGF V1.0; grammar g; public <s> = (({words}) {{é"}} ({words})*) {{all}};', "utf-8"
    )
    model = sdcjax.convert(synthetic.model.model, None, 20, 32)[0]
    recognizer = sdcjax.with_grammar(dataclasses.replace(synthetic.model, model=model), path)
    said = synthetic.test[:4]
    clips = [np.append(e.samples, np.resize(e.samples[:800], 14000)) for e in said]
    return sdcjax.pack(recognizer), np.int16(np.concatenate(clips) * 32767)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_listen_prints_what_python_hears(commands, tmp_path, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    (recognizer, samples), out = commands, tmp_path / "a project"
    sdcjax.save_model(tmp_path / "m.npz", recognizer)
    flags = f"--model={tmp_path / 'm.npz'}", f"--out={out}", "--min_confidence=0"
    assert main(["export_model", "--format=c", *flags]) == 0
    subprocess.run(["make", f"CC={compiler}"], cwd=out, check=True)
    found = lines(subprocess.check_output([out / "listen"], input=samples.tobytes() + b"\1"))
    listener = sdcjax.Listener(recognizer, 0)
    expected = listener.feed(samples) + listener.finish()
    assert len(found) == len(expected) == 4
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours["text"], ours["slots"]) == (theirs.text, theirs.slots)
        assert (ours["rule"], ours["matches"]) == ("s", theirs.to_json()["matches"])
        assert ours["slots"]["all"] == ours["text"] and ours.keys() == theirs.to_json().keys()
        assert (ours["start"], ours["end"]) == pytest.approx((theirs.start, theirs.end), abs=0.03)
        assert ours["confidence"] == pytest.approx(theirs.confidence, abs=0.15)


def test_a_device_measures_the_fit_of_commands_as_python_does(
    synthetic, commands, tmp_path, monkeypatch
):
    """This model has mixtures and is scored twice in a step, unlike the bundled one."""
    monkeypatch.setattr("sdcjax.formats.device.image._JUDGING_GAUSSIANS", 1)
    half = synthetic.corpus.language_model.words[2::2]
    grammar = sdcjax.parse_grammar(f"public <s> = ({' | '.join(half)})+;")
    of_fit = Calibration(word=(1.0, 5.0), sentence=(10.0,))
    recognizer = dataclasses.replace(sdcjax.with_grammar(commands[0], grammar), calibration=of_fit)
    speech = np.concatenate([e.samples for e in synthetic.test[:12]])
    samples = np.int16(16000 * np.random.default_rng(0).normal(speech, 0.4 * speech.std()))
    there = lines(built(tmp_path, recognizer, min_confidence=0)(samples, "pieces"))
    listener = sdcjax.Listener(recognizer, 0)
    here = [result.to_json() for result in listener.feed(samples) + listener.finish()]
    ours, theirs = (
        {(w["word"], w["start"], w["end"]): w["confidence"] for r in results for w in r["words"]}
        for results in (here, there)
    )
    both = ours.keys() & theirs.keys()
    assert len(both) > 0.9 * len(ours) > 30
    assert np.mean([abs(ours[word] - theirs[word]) for word in both]) < 0.003


def test_the_emulated_program_prints_what_the_host_s_does(commands, tmp_path):
    if missing := missing_tools():
        pytest.skip(f"needs {missing[0]}")
    recognizer, samples = commands
    found, cost = sdcjax.emulate(recognizer, samples, min_confidence=0)
    assert found == lines(built(tmp_path, recognizer, min_confidence=0)(samples, "pieces"))
    image = len(device_image(recognizer))
    assert image + 5000 < cost.flash_bytes < image + 30_000
    assert 5000 < cost.ram_bytes < 64_000 and 2e6 < cost.instructions_per_second < 4e7


@pytest.mark.slow
@pytest.mark.parametrize("max_active", [1, 160])
def test_under_the_sanitisers_nothing_that_it_is_fed_breaks_it(commands, tmp_path, max_active):
    recognizer, speech = commands
    drive = built(tmp_path, recognizer, "-O2", *SANITISERS, max_active=max_active, min_confidence=0)
    assert drive(speech[:0], "abuse") == drive(speech[:0], "pieces") == b""
    rng, minute = np.random.default_rng(0), 60 * 16000
    clipped = rng.choice([-32768, 32767], minute)
    unbroken = np.resize(speech[np.abs(speech) > 30], minute)
    odd = [np.zeros(minute), np.full(minute, -32768), clipped, unbroken, speech]
    hour = np.resize(np.concatenate(odd).astype(np.int16), (60 if max_active > 1 else 5) * minute)
    found = lines(drive(hour, "pieces"))
    assert all(0 <= a["start"] < a["end"] <= b["start"] for a, b in itertools.pairwise(found))
    assert max_active == 1 or found[-1]["end"] > 3300


def test_what_a_device_cannot_run_is_refused_and_no_file_is_lost(synthetic, commands, tmp_path):
    sphinx = dataclasses.replace(commands[0], front_end=sdcjax.FrontEnd("sphinx"))
    for recognizer, cause in (synthetic.model, "only an SDCHMM"), (sphinx, "Sphinx's cepstra"):
        with pytest.raises(sdcjax.InputError, match=cause):
            sdcjax.write_c(tmp_path, recognizer)
    (tmp_path / "Makefile").write_text("mine")
    with pytest.raises(sdcjax.InputError, match="Makefile: is not"):
        sdcjax.write_c(tmp_path, commands[0])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_sentence_of_the_most_words_is_heard_whole(synthetic, commands, tmp_path, monkeypatch):
    recognizer, samples = commands
    results = lines(built(tmp_path / "all", recognizer, min_confidence=0)(samples, "pieces"))
    monkeypatch.setattr(
        "sdcjax.formats.device.image.MAX_WORDS", max(len(each["words"]) for each in results)
    )
    assert (
        lines(built(tmp_path / "few", recognizer, min_confidence=0)(samples, "pieces")) == results
    )


def test_the_export_links_from_c_plus_plus_and_refuses_the_headers_that_python_does(
    commands, tmp_path
):
    sdcjax.write_c(tmp_path, commands[0])
    (tmp_path / "main.cc").write_text(
        '#include "model.h"\n#include "sdcjax.h"\n'
        "int main() { size_t n; return sdc_memory(sdc_model, sdc_model_bytes, &n); }"
    )
    sources = [
        path.name for path in tmp_path.glob("*.c") if path.stem not in ("board", "json", "listen")
    ]
    for command in ["cc", "main.cc", *sources, "-lm"], ["./a.out"], ["make", "-s", "CFLAGS=-O0"]:
        subprocess.run(command, cwd=tmp_path, check=True)
    for start in *HEADERS, b"\1\0\2\0":
        done = subprocess.run([tmp_path / "listen"], input=start + bytes(99), capture_output=True)
        assert done.returncode == (start in HEADERS)


@pytest.mark.parametrize("core", ["arm7tdmi", "arm926ej-s", "cortex-m0", "cortex-m3", "cortex-a7"])
def test_the_runtime_builds_for_other_arm_cores(core):
    if not shutil.which("arm-none-eabi-gcc"):
        pytest.skip("needs arm-none-eabi-gcc")
    strict = "-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Werror", "-fsyntax-only"
    sources = sorted(sdcjax.runtime.FOLDER.glob("*.c"))
    done = subprocess.run(
        ["arm-none-eabi-gcc", f"-mcpu={core}", *strict, *sources], capture_output=True
    )
    assert sources and not done.returncode, done.stderr
