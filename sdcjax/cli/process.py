"""Settings of the whole process, which commands and studies make and importing never does."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Callable

import jax
import jaxlib
import tqdm

from sdcjax import native
from sdcjax.errors import InputError
from sdcjax.files import cache_dir


class _AboveBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def set_up(quiet: bool = False) -> None:
    """Sends notices and progress to stderr, and keeps JAX's compilations from run to run."""
    logger = logging.getLogger("sdcjax")
    logger.handlers, logger.propagate = [_AboveBars()], False
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    # XLA's older code generator compiles our programs in half the time and runs them as fast.
    # An unknown XLA flag aborts the process, so it is set only where it is known to exist.
    given = os.environ.get("XLA_FLAGS", "")
    if jaxlib.__version__.startswith("0.10.") and "fusion_emitters" not in given:
        os.environ["XLA_FLAGS"] = f"{given} --xla_cpu_use_fusion_emitters=false".strip()
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(InputError):  # Without a writable cache, only speed is lost.
            folder = cache_dir(f"compiled/{native.processor_id()}")
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def guard(program: str, job: Callable[[], object]) -> int:
    """Runs `job` and returns an exit status. A user's mistake gets one line and no traceback."""
    try:
        job()
        sys.stdout.flush()
    except InputError as error:
        print(f"{program}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone, as in `| head`; Python would fail again flushing stdout at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
