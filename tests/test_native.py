import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest

from sdcjax import native
from sdcjax.errors import InputError

needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("SDCJAX_CACHE", str(tmp_path / "cache"))
    for name in ("SDCJAX_NATIVE", "CXX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(native, "_libraries", {})
    monkeypatch.setattr(native, "_reported", set())
    (tmp_path / "part.cc").write_text("constexpr int kAnswer = 42;")
    path = tmp_path / "main.cc"
    path.write_text('#include "part.cc"\nextern "C" int Answer() { return kAnswer; }')
    return path


@needs_compiler
def test_a_build_is_reused_until_a_source_changes(source, monkeypatch):
    assert native.load(source).Answer() == 42
    native._libraries.clear()
    with monkeypatch.context() as patch:
        patch.setenv("CXX", "no-such-compiler")
        assert native.load(source).Answer() == 42
    native._libraries.clear()
    source.with_name("part.cc").write_text("constexpr int kAnswer = 43;")
    assert native.load(source).Answer() == 43


@needs_compiler
def test_a_failed_build_is_reported_and_leaves_nothing(source, caplog):
    source.write_text("not C++")
    assert native.load(source) is None
    assert "compiler failed" in caplog.text
    assert not list(source.parent.glob("cache/native/*"))


@needs_compiler
@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", bytes.swapcase])
def test_a_damaged_library_is_built_again(source, damage, monkeypatch):
    with monkeypatch.context() as patch:  # A library must not change once it is loaded.
        patch.setattr(native.ctypes, "CDLL", Path)
        library = native._cached_or_built(source)
    library.write_bytes(damage(library.read_bytes()))
    assert native.load(source).Answer() == 42
    assert len(list(library.parent.iterdir())) == 1


@needs_compiler
def test_building_ahead_follows_includes_into_other_folders(source, tmp_path):
    (tmp_path / "other").mkdir()
    (other := tmp_path / "other/outer.cc").write_text('#include "../main.cc"')
    native.build_ahead([other]).join()
    assert list(native._libraries) == [other] and native.load(other).Answer() == 42
    native._libraries.clear()
    source.with_name("part.cc").write_text("constexpr int kAnswer = 43;")
    assert native.load(other).Answer() == 43


def test_two_sources_are_compiled_at_once(source, tmp_path, monkeypatch):
    """Each stand-in for the compiler ends only when it has seen the other start."""
    (tmp_path / "cxx.py").write_text(
        "import pathlib, sys, time\n"
        "source = pathlib.Path(sys.argv[-3])\n"
        "source.with_suffix('.began').touch()\n"
        "for _ in range(3000):\n"
        "    if len(list(source.parent.glob('*.began'))) == 2: sys.exit('met the other')\n"
        "    time.sleep(0.01)\n"
    )
    monkeypatch.setenv("CXX", f"{sys.executable} {tmp_path / 'cxx.py'}")
    thread = native.build_ahead([source])
    native.load(source.with_name("part.cc"))
    thread.join()
    assert ["met the other" in reason for reason in native._libraries.values()] == [True, True]


def test_a_missing_compiler_is_reported_once(source, monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert native.load(source) is None
    assert native.load(source.with_name("part.cc")) is None
    assert caplog.text.count("no C++ compiler") == 1


def test_native_code_can_be_turned_off(source, monkeypatch, caplog):
    monkeypatch.setenv("SDCJAX_NATIVE", "0")
    assert native.load(source) is None
    assert not caplog.text


@needs_compiler
def test_a_library_that_needs_another_system_is_built_again(source, tmp_path, monkeypatch):
    other = tmp_path / "libother.so"
    subprocess.run(["c++", "-shared", source.with_name("part.cc"), "-o", other], check=True)
    with monkeypatch.context() as patch:
        patch.setenv("CXX", f"c++ -Wl,--no-as-needed -L{tmp_path} -lother")
        assert native.load(source) is None
    native._libraries.clear()
    assert native.load(source).Answer() == 42


def test_an_unbalanced_quote_in_the_compiler_is_reported(source, monkeypatch, caplog):
    monkeypatch.setenv("CXX", "g++ '-O2")
    assert native.load(source) is None
    assert "CXX=g++ '-O2 is not a command" in caplog.text


@needs_compiler
def test_the_backend_switches_traced_functions_and_other_threads(source):
    def available():
        return native.load(source) is not None

    traced = jax.jit(lambda x: x + available())
    with native.backend("jax"):
        assert traced(0) == 0 and not native._libraries
    assert traced(0) == 1
    with native.backend("jax"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(traced, 0).result() == 0
        with native.backend("native"):
            assert traced(0) == 1
        assert not available()
    with pytest.raises(InputError, match="native or jax"), native.backend("gpu"):
        pass


@pytest.mark.parametrize(
    ("machine", "name", "flag"),
    [
        ("x86_64", "haswell", "-march"),
        ("aarch64", "armv8.2-a", "-march"),
        ("aarch64", "neoverse-n1", "-mcpu"),
    ],
)
def test_an_architecture_goes_to_march_and_an_arm_core_to_mcpu(monkeypatch, machine, name, flag):
    (
        monkeypatch.setattr("platform.machine", lambda: machine),
        monkeypatch.setenv("SDCJAX_ARCH", name),
    )
    assert native._target() == f"{flag}={name}"
