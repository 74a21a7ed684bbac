"""Keeps the cache within its size limit, by removing the entries that were used longest ago."""

import contextlib
import logging
import math
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path

from sdcjax.errors import InputError
from sdcjax.files import cache_dir

logger = logging.getLogger(__name__)

DEFAULT_GIGABYTES = 10.0

# The folder may be one that holds the user's own files too, so only names of ours are removed.
_FOLDERS = "features", "native", "compiled", "studies"
_ENTRY = re.compile(
    r"entry-[0-9a-f]{16}-[0-9a-f]{16}\.npz|"
    r"[0-9a-f]{32}(-\d+)?\.np[yz]|.+-[0-9a-f]{16}\.so|.+-[0-9a-f]{64}-cache|"
    r"\.[0-9a-f]{32}\.partial.*"
)
_HOUR = 3600
# A file's times come from a coarser clock than this one.
_STARTED = time.time() - 0.05


def limit() -> float:
    """The bytes that the cache may take: `$SDCJAX_CACHE_GB` gigabytes."""
    given = os.environ.get("SDCJAX_CACHE_GB") or DEFAULT_GIGABYTES
    with contextlib.suppress(ValueError):
        if (gigabytes := float(given)) >= 0:
            return 1e9 * gigabytes
    raise InputError(f"SDCJAX_CACHE_GB={given} must be a number of gigabytes, or inf")


def used(entry: Path) -> Path:
    """Marks `entry` as the last to be removed."""
    with contextlib.suppress(OSError):  # A cache that is only readable still serves.
        os.utime(entry)
    return entry


def trim(added: int = 0) -> None:
    """Brings the cache within its limit, sparing what has been used since this process started.

    Listing a large cache takes seconds. So it is done once an hour, when the limit has changed, or
    when the caller has `added` a hundredth of the limit.
    """
    if (most := limit()) == math.inf:
        return
    with contextlib.suppress(OSError, InputError):
        stamp = cache_dir("") / ".trimmed"
        fresh = stamp.exists() and time.time() - stamp.stat().st_mtime < _HOUR
        if fresh and added < most / 100 and stamp.read_bytes() == b"%f" % most:
            return
        stamp.write_bytes(b"%f" % most)
        entries = sorted(_entries(stamp.parent))
        excess = sum(size for _, size, _ in entries) - most
        for last_use, size, path in entries:
            if excess <= 0 or last_use >= _STARTED:
                break
            with contextlib.suppress(OSError):
                os.unlink(path)
                excess -= size
        if excess > 0 and added:
            logger.info("This job needs more cache than SDCJAX_CACHE_GB=%g allows", most / 1e9)


def _entries(root: Path) -> Iterator[tuple[float, int, str]]:
    for top in _FOLDERS:
        for folder, _, names in os.walk(root / top):
            for name in filter(_ENTRY.fullmatch, names):
                with contextlib.suppress(OSError):  # Another process may be trimming too.
                    status = os.stat(path := os.path.join(folder, name))
                    yield max(status.st_atime, status.st_mtime), status.st_size, path
