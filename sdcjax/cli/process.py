"""Settings of the whole process, which commands and studies make and importing never does."""

import contextlib
import hashlib
import logging
import os
import sys
from collections.abc import Callable

import jax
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
    if jax.config.jax_compilation_cache_dir is None:
        with contextlib.suppress(InputError):  # Without a writable cache, only speed is lost.
            folder = cache_dir(
                f"compiled/{hashlib.sha256(native._processor().encode()).hexdigest()[:12]}"
            )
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
