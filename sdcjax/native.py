"""Compiles C or C++ on first use, so that the wheel is pure Python and the code fits the CPU."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import jaxlib

from sdcjax import cache
from sdcjax.errors import InputError
from sdcjax.files import cache_dir, partial_name

logger = logging.getLogger(__name__)

BACKENDS = "native", "jax"

_INCLUDE = re.compile(r'^\s*#\s*include\s*"([^"]+)"', re.MULTILINE)
_USUAL = tuple(
    Path(__file__).parent / name
    for name in ("kernels/passes.cc", "recognition/look_ahead.c", "kernels/scoring.cc")
)
"""In the order in which training needs them."""

_locks: dict[Path, threading.Lock] = {}
_libraries: dict[Path, ctypes.CDLL | str] = {}
"""For each source, its library or the reason that there is none."""
_reported: set[str] = set()
_backend = jax.make_user_context("native")
"""`jit` keeps a trace for each value of this."""


@contextlib.contextmanager
def backend(name: str) -> Iterator[None]:
    """Under `backend("jax")` no native code is built or called, in any thread of the process.

    Every function then runs as its definition in plain JAX. `backend("native")` is the usual state.
    """
    if name not in BACKENDS:
        raise InputError(f"the backend must be {' or '.join(BACKENDS)}, not {name!r}")
    before = _backend.get_global()
    _backend.set_global(name)
    try:
        yield
    finally:
        _backend.set_global(before)


def load(source: Path) -> ctypes.CDLL | None:
    """The shared library built from `source`, or None where plain JAX must do the work.

    `SDCJAX_NATIVE=0` turns native code off, `CXX` names the compiler and `SDCJAX_ARCH` replaces
    `native` in `-march=native`.
    """
    library = _library(source)
    if not isinstance(library, str):
        return library
    if library not in _reported:
        _reported.add(library)
        logger.warning("Using plain JAX, which is slower on a CPU: %s", library)
    return None


def build_ahead(sources: Iterable[Path] = _USUAL) -> threading.Thread:
    """Starts building `sources` in the background, for a job that will soon need them.

    A `load` of the source that is being built waits for it. Exiting stops the compiler.
    """
    thread = threading.Thread(target=lambda: list(map(_library, sources)), daemon=True)
    thread.start()
    return thread


def _library(source: Path) -> ctypes.CDLL | str | None:
    if _backend.value == "jax" or os.environ.get("SDCJAX_NATIVE") == "0":
        return None
    source = _resolved(source)
    with _locks.setdefault(source, threading.Lock()):
        if source not in _libraries:
            try:
                _libraries[source] = _cached_or_built(source)
            except (OSError, InputError) as error:
                _libraries[source] = str(error)
        return _libraries[source]


_resolved = functools.cache(Path.resolve)


def _cached_or_built(source: Path) -> ctypes.CDLL:
    """A library's name ends in a hash of its bytes, for loading a damaged one kills the process."""
    language = ["-x", "c", "-std=c99"] if source.suffix == ".c" else ["-std=c++17"]
    flags = ["-O3", *language, "-shared", "-fPIC", "-pthread", "-w", _target()]
    flags += ["-ffp-contract=fast", "-fno-math-errno"]
    identity = list(_with_includes(source).values()), flags, jaxlib.__version__, processor_id()
    folder, name = cache_dir("native"), f"{source.stem}-{_digest(repr(identity).encode())}"
    for library in folder.glob(f"{name}-*.so"):
        with contextlib.suppress(OSError):
            if library.stem == f"{name}-{_digest(library.read_bytes())}":
                # One that was built against another system's libraries raises, and is left to it.
                return ctypes.CDLL(str(cache.used(library)))
            library.unlink()
    partial = partial_name(folder / f"{name}.so")
    try:
        _compile([*_compiler(), *flags, "-I", jax.ffi.include_dir(), str(source)], partial)
        library = partial.replace(folder / f"{name}-{_digest(partial.read_bytes())}.so")
        return ctypes.CDLL(str(library))
    finally:
        partial.unlink(missing_ok=True)


def _target() -> str:
    """Arm's compilers take an architecture after -march, but a core or `native` after -mcpu."""
    name = os.environ.get("SDCJAX_ARCH") or "native"
    is_architecture = platform.machine() in ("x86_64", "AMD64") or name.startswith("armv")
    return f"-march={name}" if is_architecture else f"-mcpu={name}"


def _compile(command: list[str], output: Path) -> None:
    # In a process group of its own, the compiler's driver can be stopped with all its stages.
    with subprocess.Popen(
        [*command, "-o", output],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        process_group=0,
    ) as compiler:

        def stop() -> None:
            if compiler.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(compiler.pid, signal.SIGTERM)

        atexit.register(stop)
        try:
            messages, _ = compiler.communicate()
        finally:
            stop()
            atexit.unregister(stop)
    if compiler.returncode:
        raise InputError(f"the C++ compiler failed. {messages[-500:].strip()}")


def _with_includes(source: Path) -> dict[Path, str]:
    """The text of `source`, and then of our own files that it includes, however indirectly."""
    texts, waiting = {}, [source]
    for path in waiting:
        if path not in texts:
            texts[path] = path.read_text(encoding="utf-8")
            named = ((path.parent / name).resolve() for name in _INCLUDE.findall(texts[path]))
            waiting += filter(Path.is_file, named)
    return texts


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _compiler() -> list[str]:
    chosen = os.environ.get("CXX", "").strip()
    for name in [chosen] if chosen else ["c++", "g++", "clang++"]:
        try:
            command = shlex.split(name)
        except ValueError as error:
            raise InputError(f"CXX={name} is not a command: {str(error).lower()}") from None
        if shutil.which(command[0]):
            return command
    raise InputError("no C++ compiler was found (install g++ or clang++, or set CXX)")


def usable_cores() -> int:
    """The cores that this process may run on, which a cluster's scheduler may limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def processor_id() -> str:
    """Tells apart the CPUs of a cluster whose nodes share one home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = {line for line in lines if line.startswith(("flags", "Features", "model name"))}
    identity = repr((platform.system(), platform.machine(), sorted(features)))
    return hashlib.sha256(identity.encode()).hexdigest()[:12]
