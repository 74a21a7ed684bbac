"""Writing files atomically, and where cached ones live."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from sdcjax.errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path that replaces `path` only if the block finishes."""
    path = Path(path)
    partial = path.parent / f".{uuid.uuid4().hex}.partial{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def cache_dir(name: str) -> Path:
    """The folder `name` under `$SDCJAX_CACHE`, by default `~/.cache/sdcjax`."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sdcjax"
    folder = Path(os.environ.get("SDCJAX_CACHE") or default) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot hold the cache: {error.strerror}. "
            "Set SDCJAX_CACHE to a writable folder."
        ) from error
    return folder
