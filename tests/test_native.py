import shutil

import pytest

from sdcjax import native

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


def test_a_missing_compiler_is_reported_once(source, monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert native.load(source) is None
    assert native.load(source.with_name("part.cc")) is None
    assert caplog.text.count("no C++ compiler") == 1


def test_native_code_can_be_turned_off(source, monkeypatch, caplog):
    monkeypatch.setenv("SDCJAX_NATIVE", "0")
    assert native.load(source) is None
    assert not caplog.text
