"""Writing files atomically, noting a command's inputs, and where cached files live."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from sdcjax.errors import InputError

PathLike = str | os.PathLike[str]

_inputs: list[set[tuple[int, ...]]] = []
"""For each open `protecting_inputs`, the files that were read in it, by any thread."""


def expanded(path: PathLike) -> Path:
    """`path` with a leading `~` as the home folder. Unlike `Path.expanduser`, it never raises."""
    if isinstance(path, Path) and not str(path).startswith("~"):
        return path
    return Path(os.path.expanduser(path))


def followed(path: PathLike) -> Path:
    """The file that `path` leads to through any links. It need not exist."""
    return Path(os.path.realpath(expanded(path)))


@contextlib.contextmanager
def write_errors(path: PathLike) -> Iterator[None]:
    """Turns the system's errors into an `InputError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path that replaces `path` only if the block finishes.

    A link stays, and the file that it leads to keeps its permissions and its owner. This replaces
    anybody's file, so it is for names that only sdcjax gives. Others go through `outputs`.
    """
    real = followed(path)
    partial = partial_name(real)
    try:
        with write_errors(expanded(path)):
            real.parent.mkdir(parents=True, exist_ok=True)
            if old := real.exists() and real.stat():
                partial.touch(0o600)
            yield partial
            if old:
                for owner in (-1, old.st_gid), (old.st_uid, -1):
                    with contextlib.suppress(OSError):  # Few may give a file away.
                        os.chown(partial, *owner)
                partial.chmod(stat.S_IMODE(old.st_mode))
            os.replace(partial, real)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def partial_name(path: Path) -> Path:
    """A new hidden name beside `path`, for it while it is being written."""
    return path.parent / f".{uuid.uuid4().hex}.partial{path.suffix}"


def overwrite_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text by `atomic`."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """In this block, a file that `note_input` has seen cannot be replaced, under any name."""
    _inputs.append(set())
    try:
        yield
    finally:
        _inputs.pop()


def note_input(path: PathLike) -> None:
    if _inputs and (identity := _identity(path)):
        _inputs[-1].add(identity)


def refuse_input(path: PathLike) -> None:
    """Raises `InputError` if writing `path` would overwrite a protected input."""
    if _inputs and _identity(path) in _inputs[-1]:
        raise InputError(
            f"{path}: is an input of this command and would be overwritten; write somewhere else"
        )


def _identity(path: PathLike) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    regular = stat.S_ISREG(status.st_mode)
    return (status.st_dev, status.st_ino, status.st_mtime_ns) if regular else None


def cache_dir(name: str) -> Path:
    """The folder `name` under `$SDCJAX_CACHE`, by default `~/.cache/sdcjax`."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "sdcjax"
    folder = expanded(os.environ.get("SDCJAX_CACHE") or default) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot hold the cache: {error.strerror}. "
            "Set SDCJAX_CACHE to a writable folder."
        ) from error
    return folder
