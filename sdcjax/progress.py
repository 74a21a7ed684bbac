"""Progress bars, shown on stderr while the `sdcjax` logger is at level INFO."""

import datetime
import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

T = TypeVar("T")

_SECONDS_A_LINE = 10


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """`items`, with a bar and the time left. A log file gets a line now and then instead."""
    if not logging.getLogger("sdcjax").isEnabledFor(logging.INFO):
        return items
    if not sys.stderr.isatty():
        return _with_lines(items, label, len(items) if isinstance(items, Sized) else total)
    import tqdm

    return tqdm.tqdm(items, desc=label, total=total, leave=False, delay=0.5)


def write_line(text: str) -> None:
    """Prints to stderr, above any bars."""
    if sys.stderr.isatty():
        import tqdm

        tqdm.tqdm.write(text, file=sys.stderr)
    else:
        print(text, file=sys.stderr)


def _with_lines(items: Iterable[T], label: str, total: int | None) -> Iterator[T]:
    began = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        began = now if done == 1 else began  # The first item pays for compiling.
        if now - shown >= _SECONDS_A_LINE and done != total:
            shown, rest = now, f" of {total}" if total else ""
            if total and done > 1:
                left = round((now - began) * (total - done) / (done - 1))
                rest += f", {datetime.timedelta(seconds=left)} left"
            write_line(f"{label}: {done}{rest}")
