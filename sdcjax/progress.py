"""Progress bars, shown on stderr while the `sdcjax` logger is at level INFO."""

import logging
import sys
from collections.abc import Iterable
from typing import TypeVar

import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """`items`, with a bar and the time left. A log file gets a line now and then instead."""
    terminal = sys.stderr.isatty()
    return tqdm.tqdm(
        items,
        desc=label,
        total=total,
        leave=False,
        delay=0.5 if terminal else 10,
        mininterval=0.1 if terminal else 10,
        disable=not logging.getLogger("sdcjax").isEnabledFor(logging.INFO),
    )
