"""The journal: what it takes for the same call, and that what it stores comes back whole."""

import collections
import dataclasses
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sdcjax
from sdcjax.formats.archive import write_archive
from sdcjax.formats.journal import JournalFolder
from sdcjax.training import journal
from sdcjax.training.fingerprints import fingerprint

HERE = Path(__file__).parent


class Log(list):
    """What a test notes of calls, which must not be part of their keys."""

    def fingerprint(self):
        return None


def test_fingerprints_tell_apart_whatever_differs():
    example = sdcjax.Example.from_array("a", "s", "ONE", np.zeros((2, 3)))
    options = sdcjax.TrainingOptions()
    values = [
        *(example, example.with_features(np.ones((2, 3)))),
        *(dataclasses.replace(example, **c) for c in ({"speaker": "t"}, {"words": ("TWO",)})),
        *(options, dataclasses.replace(options, update=sdcjax.UpdateOptions())),
        *(np.zeros((2, 3)), np.zeros((3, 2)), ((1, 2), 3), (1, (2, 3)), "1", 1, 1.0, True, None),
        *({1: 2}, {2: 1}, {1, 2}, range(2), jax.random.key(0), jax.random.key(1), np.sin, np.cos),
        *(sdcjax.mldc, sdcjax.kmeans, functools.partial(sdcjax.mldc, growth=0), jnp.sin, jnp.cos),
        *(optax.adam(0.1), optax.adam(0.2), lambda x: x + 1, lambda x: x + 2),
        *(sdcjax.Lexicon({"A": [["AH"]]}), sdcjax.Lexicon({"A": [["EY"]]})),
    ]
    assert len(set(map(fingerprint, values))) == len(values)
    assert fingerprint({"a": np.arange(2.0, dtype="f4"), "b": 1}, optax.adam(0.1)) == fingerprint(
        {"b": 1, "a": jnp.arange(2.0)}, optax.adam(0.1)
    )
    with pytest.raises(TypeError, match="fingerprint"):
        fingerprint(object())


def test_a_users_function_counts_with_all_that_it_refers_to(tmp_path):
    script = """
import dataclasses, typing
from sdcjax.training.fingerprints import fingerprint
WORDS = {"a", "b", "c"}
class Pair(typing.NamedTuple):
    x: int
    def twice(self): return 2 * self.x
@dataclasses.dataclass
class Box:
    x: int = 5
def helper(): return Pair(3), Box(), WORDS
def idea():
    import other
    return helper()
def unrelated(): return 7
print(fingerprint(idea))
"""
    edits = [("7", "8"), ('"c"', '"d"'), ("2 *", "4 *"), ("= 5", "= 6"), ("Pair(3)", "Pair(9)")]
    for n, edit in enumerate([("", ""), *edits]):
        (tmp_path / f"v{n}.py").write_text(script.replace(*edit))
    (tmp_path / "other.py").write_text("")
    program = "import v0, v1, v2, v3, v4, v5; open('other.py', 'w').write('1'); import runpy; "
    program += "runpy.run_path('v0.py')"
    run = functools.partial(subprocess.check_output, cwd=tmp_path, text=True)
    env = {**os.environ, "PYTHONPATH": str(HERE.parents[1])}
    keys = run([sys.executable, "-c", program], env=env).split()
    assert keys[0] == keys[1] and len(set(keys)) == 6
    assert run([sys.executable, "v0.py"], env=env).split() == keys[-1:]


def test_values_come_back_whole(tmp_path):
    recognizer = sdcjax.load_model(HERE / "model-v2.npz")
    labels = [np.arange(3), np.arange(0), np.arange(2)]
    state = optax.adam(0.1).init({"w": jnp.ones(2)})
    rest = {(1, "é"): [None, -np.inf, b"\0", np.float32(2), {3}], "key": jax.random.key(4)}
    JournalFolder(tmp_path).write("k", value := (recognizer, labels, state, rest))
    found = JournalFolder(tmp_path).read("k")
    assert fingerprint(found) == fingerprint(value)
    types = (list(map(type, jax.tree.leaves((v[0].model, *v[1:3])))) for v in (found, value))
    assert next(types) == next(types)
    sdcjax.save_model(tmp_path / "again.npz", found[0])
    with pytest.raises(TypeError, match="deque"):
        JournalFolder(tmp_path).write("k", collections.deque())


@pytest.mark.parametrize("name", ["this:s", "subprocess:Popen", "os:system"])
def test_an_entry_can_name_only_records_that_are_imported(tmp_path, name, caplog):
    folder = JournalFolder(tmp_path)
    write_archive(folder.path("k"), "journal entry", 2, {"value": ["record", name, {}]}, {})
    assert folder.read("k") is None and "this" not in sys.modules
    assert "no record" in caplog.text


def test_rivals_compute_once_and_damage_is_repaired(tmp_path):
    calls, start = Log(), threading.Barrier(4)

    def count(n):
        calls.append(threading.Event().wait(0.05))
        return np.arange(n)

    def fetch():
        start.wait()
        JournalFolder(tmp_path).call(count, 3)

    threads = [threading.Thread(target=fetch) for _ in range(4)]
    for action in threading.Thread.start, threading.Thread.join:
        list(map(action, threads))
    assert len(calls) == 1
    next(tmp_path.glob("entry-*")).write_bytes(b"cut short")
    assert JournalFolder(tmp_path).call(count, 3).tolist() == [0, 1, 2]
    assert JournalFolder(tmp_path).call(count, 2).tolist() == [0, 1]
    assert len(calls) == 3
    JournalFolder(tmp_path).remove()
    assert not tmp_path.exists()


def test_a_killed_loop_goes_on_though_its_state_grows(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_SAVES", -1)
    done = Log()

    def step(item, state):
        done.append(item)
        if len(done) == 3:
            raise KeyboardInterrupt
        return jnp.append(state, item), jnp.float32(item / 2)

    def run(start, until=None):
        schedule = [functools.partial(step, item) for item in (5, 6, 7, 8)]
        journal = JournalFolder(tmp_path)
        state, infos = sdcjax.run_steps(jnp.array([start]), schedule, until, journal=journal)
        assert infos == [item / 2 for item in state[1:].tolist()]
        return state.tolist()

    with pytest.raises(KeyboardInterrupt):
        run(0)
    assert run(0) == run(0) == [0, 5, 6, 7, 8] and done == [5, 6, 7, 7, 8]
    assert run(1) == [1, 5, 6, 7, 8]
    assert run(2, lambda infos: infos[-1] >= 3) == run(2, lambda infos: infos[-1] >= 3) == [2, 5, 6]
    assert done[9:] == [5, 6]


def test_an_entry_of_version_1_opens():
    entry = JournalFolder(HERE / "journal-v1", "speech").read("tree 9")
    assert entry["roots"].tolist() == [[0, 1, 2], [3, 4, 5]] and list(entry["phones"]) == ["A", "B"]


def test_a_recogniser_of_version_0_2_keeps_its_key_and_is_read_from_its_journal():
    """Otherwise an unfinished training would start afresh after an upgrade."""
    stored = sdcjax.load_model(HERE / "model-v3.npz")
    found = JournalFolder(HERE / "journal-v2").read("k")
    learnt = dataclasses.replace(stored, trained_on=np.uint64([1]))
    assert {fingerprint(each) for each in (stored, found, learnt)} == {
        "201b30e9629d2a0157611252eec51a27"
    }
    assert fingerprint(sdcjax.FrontEnd()) != fingerprint(sdcjax.FrontEnd(window="hamming"))
