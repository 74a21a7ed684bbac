"""Settings of the whole process, which commands and studies make and importing never does.

JAX is imported only inside `set_up`, so that `guard` can be entered before anything slow.
"""

import atexit
import contextlib
import errno
import gc
import io
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sdcjax import cache
from sdcjax.errors import InputError
from sdcjax.files import cache_dir, protecting_inputs
from sdcjax.progress import write_line

_INTERRUPTED = 130
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_DAMAGED_PROGRAM = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")
_XLA_FLAGS = {
    # The older code generator compiles in half the time, and runs as fast.
    "xla_cpu_use_fusion_emitters": ("false", ("0.10.",)),
    # Trying every way to multiply takes seconds for each shape, and saves milliseconds.
    "xla_gpu_autotune_level": ("0", ("0.10.", "0.11.")),
}
"""With the releases that are known to have each, since an unknown flag aborts the process."""


class _AboveBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        write_line(prefix + record.getMessage())


def set_up(quiet: bool = False, build_ahead: bool = False) -> None:
    """Sends notices and progress to stderr, and keeps JAX's compilations from run to run.

    With `build_ahead`, C++ that the cache lacks is compiled while the job reads its corpus.
    """
    import jax

    from sdcjax import native

    logger = logging.getLogger("sdcjax")
    logger.handlers, logger.propagate = [_AboveBars()], False
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    compile_sooner()
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(InputError):  # Without a writable cache, only speed is lost.
            folder = cache_dir(f"compiled/{native.processor_id()}")
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            _replace_damaged_programs(folder)
    cache.trim()
    if build_ahead:
        native.build_ahead()


def compile_sooner() -> None:
    """Sets the XLA flags that shorten compiling, except for those that the user has set."""
    import jaxlib

    for name, (value, releases) in _XLA_FLAGS.items():
        given = os.environ.get("XLA_FLAGS", "")
        if jaxlib.__version__.startswith(releases) and name not in given:
            os.environ["XLA_FLAGS"] = f"{given} --{name}={value}".strip()


def guard(program: str, job: Callable[[], object]) -> int:
    """Runs `job` and returns an exit status. A user's mistake gets one line and no traceback.

    The job cannot overwrite a file that it has read as input.
    """
    try:
        with protecting_inputs():
            job()
        if sys.stdout:
            sys.stdout.flush()
    except InputError as error:
        print(f"{program}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # The reader has gone, as in `| head`.
        return 141
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        place = error.filename or "the output"
        print(f"{program}: {place} cannot be written: {error.strerror}", file=sys.stderr)
        return 1
    finally:
        _flush_or_drop_output()
    return 0


def _flush_or_drop_output() -> None:
    """What stdout cannot take now would fail again at exit, with Python's own message."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def _loading_jax() -> Iterator[None]:
    """Keeps the garbage collector off JAX's modules, which it would walk again and again."""
    if "numpy" not in sys.modules:
        # Our NumPy products are small, and on a busy machine its threads wait for each other
        # by spinning: that made a correlation matrix forty times as slow.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "jax" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)  # The last collection frees only what exiting would.


@contextlib.contextmanager
def starting(program: str) -> Iterator[None]:
    """Ctrl-C in this block ends the process at once. For imports, which have nothing to clean up.

    A `KeyboardInterrupt` inside an extension's import may come out as another error, or abort.
    """

    def leave(*_: object) -> None:
        os.write(2, f"{program}: interrupted\n".encode())
        os._exit(_INTERRUPTED)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        with _loading_jax():
            yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _replace_damaged_programs(folder: Path) -> None:
    """JAX notices a damaged entry and compiles again, but keeps the entry and warns for ever."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *arguments: Any, **options: Any) -> None:
        if not (match := _DAMAGED_PROGRAM.match(str(message))):
            return show(message, *arguments, **options)
        for entry in folder.iterdir():
            if entry.name.startswith(f"{match[1]}-"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    warnings.showwarning = remove_or_show
