"""Compiles a C++ file on first use, so that the wheel is pure Python and the code fits the CPU."""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import threading
from pathlib import Path

import jax
import jaxlib

from sdcjax.errors import InputError
from sdcjax.files import atomic, cache_dir

logger = logging.getLogger(__name__)

_lock = threading.Lock()
_libraries: dict[Path, ctypes.CDLL | None] = {}
_reported: set[str] = set()


def load(source: Path) -> ctypes.CDLL | None:
    """The shared library built from `source`, or None where plain JAX must do the work.

    `SDCJAX_NATIVE=0` turns native code off, `CXX` names the compiler and `SDCJAX_ARCH` replaces
    `native` in `-march=native`.
    """
    if os.environ.get("SDCJAX_NATIVE") == "0":
        return None
    with _lock:
        if source not in _libraries:
            try:
                _libraries[source] = ctypes.CDLL(str(_build(source)))
            except (OSError, InputError) as error:
                _libraries[source] = None
                if str(error) not in _reported:
                    _reported.add(str(error))
                    logger.warning("Using plain JAX, which is slower on a CPU: %s", error)
        return _libraries[source]


def _build(source: Path) -> Path:
    tuning = "-march" if platform.machine() in ("x86_64", "AMD64") else "-mcpu"
    flags = ["-O3", "-std=c++17", "-shared", "-fPIC", "-pthread", "-ffp-contract=fast", "-w"]
    flags.append(f"{tuning}={os.environ.get('SDCJAX_ARCH') or 'native'}")
    # A source may include the others in its folder.
    sources = [path.read_bytes() for path in sorted(source.parent.glob("*.cc"))]
    identity = repr((sources, flags, jaxlib.__version__, processor_id()))
    digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
    library = cache_dir("native") / f"{source.stem}-{digest}.so"
    if not library.exists():
        with atomic(library) as partial:
            command = [*_compiler(), *flags, "-I", jax.ffi.include_dir(), str(source)]
            result = subprocess.run([*command, "-o", partial], capture_output=True, text=True)
            if result.returncode:
                raise InputError(f"the C++ compiler failed. {result.stderr[-500:].strip()}")
    return library


def _compiler() -> list[str]:
    chosen = os.environ.get("CXX", "").strip()
    for name in [chosen] if chosen else ["c++", "g++", "clang++"]:
        command = shlex.split(name)
        if shutil.which(command[0]):
            return command
    raise InputError("no C++ compiler was found (install g++ or clang++, or set CXX)")


def usable_cores() -> int:
    """The cores that this process may run on, which a cluster's scheduler may limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor_id() -> str:
    """Tells apart the CPUs of a cluster whose nodes share one home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = {line for line in lines if line.startswith(("flags", "Features", "model name"))}
    identity = repr((platform.system(), platform.machine(), sorted(features)))
    return hashlib.sha256(identity.encode()).hexdigest()[:12]
