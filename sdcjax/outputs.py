"""The one rule for every result: only what sdcjax wrote, or an empty file, is replaced.

A model and its like say inside that they are ours. Most formats have no room for that, and a file
that a user has since corrected is theirs. So each folder has a list of what was written there.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import stat
import urllib.parse
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from sdcjax._unlisted import is_unlisted_output
from sdcjax.errors import InputError
from sdcjax.files import (
    PathLike,
    atomic,
    expanded,
    followed,
    partial_name,
    refuse_input,
    write_errors,
)

LIST = ".sdcjax-written"
"""Has a line for each writing: the hash of the content, and the file's name. It only grows."""
ZIP_COMMENT = b"Written by sdcjax"
"""Marks an `.npz` that has no header of ours."""

_claimed: set[tuple[object, ...]] = set()
"""Files that are known to be ours while they stay as they are, so that no list is read twice."""


def claim(paths: Iterable[PathLike]) -> None:
    """Raises `InputError` unless all of `paths` may be written. Call it before any work."""
    listed, found = functools.cache(_listed), {}

    @functools.cache
    def is_earlier(real: Path) -> bool:
        return _quoted(real) not in listed(real.parent) and is_unlisted_output(real, is_earlier)

    for path in map(expanded, paths):
        refuse_input(path)
        with write_errors(path), contextlib.suppress(FileNotFoundError):
            status = (real := followed(path)).stat()
            if not stat.S_ISREG(status.st_mode):
                kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device, pipe or socket"
                raise InputError(f"{path}: is {kind}, where a file is to be written")
            version = real, status.st_ino, status.st_size, status.st_ctime_ns
            if not status.st_size or version in _claimed or _is_marked(real):
                continue
            written = listed(real.parent).get(_quoted(real))
            if not (_digest(real) in written if written else is_earlier(real)):
                cause = (
                    "was changed after sdcjax wrote it" if written else "is not known as sdcjax's"
                )
                raise InputError(
                    f"{path}: {cause}, so it is not replaced; move it, or write somewhere else"
                )
            found[real] = version
    for real in filter(is_earlier, found):
        with write_errors(real):
            _list(real, _digest(real))
    _claimed.update(found.values())


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """`files.atomic`, under the rule."""
    claim([path])
    with atomic(path) as partial:
        yield partial
        if not _is_marked(partial):
            _list(followed(path), _digest(partial))


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically, under the rule."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Writes files that belong together or, if that fails, leaves them all as they were."""
    with write_errors(folder), contextlib.ExitStack() as cleaning, contextlib.ExitStack() as undo:
        new = {folder / n: data for n, data in files.items() if not _holds(folder / n, data)}
        claim(new)
        for real in map(followed, new):
            if real.exists():
                cleaning.callback((old := partial_name(real)).unlink, missing_ok=True)
                undo.callback(os.replace, shutil.copy2(real, old), real)
            else:
                undo.callback(real.unlink, missing_ok=True)
        with contextlib.ExitStack() as writing:  # None is replaced until all are on the disk.
            for path, data in new.items():
                writing.enter_context(replacing(path)).write_bytes(data)
        undo.pop_all()


def without_home(value: Any) -> Any:
    """A flag's value with `~` for the home folder, whose name is no part of a result."""
    if not isinstance(value, str):
        return list(map(without_home, value)) if isinstance(value, list) else value
    home = os.path.expanduser("~")
    names = {name.rstrip(os.sep) for name in (home, os.path.realpath(home))} - {"", "~"}
    for name in sorted(names, key=len, reverse=True):
        value = re.sub(rf"(?<![^\s=,'\"(]){re.escape(name)}(?![^/\s,'\")])", "~", value)
    return value


def _is_marked(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    # A foreign or damaged zip raises whatever its decoder runs into.
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        if archive.comment == ZIP_COMMENT:
            return True
        with archive.open("header.npy") as header:
            return b'{"format": "sdcjax ' in header.read(256)
    return False


def _listed(folder: Path) -> dict[str, set[str]]:
    versions: dict[str, set[str]] = {}
    with contextlib.suppress(FileNotFoundError):
        for digest, name in re.findall(r"(\w+) (\S+)", (folder / LIST).read_text("latin-1")):
            versions.setdefault(name, set()).add(digest)
    return versions


def _list(path: Path, digest: str) -> None:
    """Appending is safe between processes, and after a kill both versions of the file are ours."""
    with (path.parent / LIST).open("a", encoding="ascii") as file:
        file.write(f"{digest} {_quoted(path)}\n")


def _quoted(path: Path) -> str:
    return urllib.parse.quote(os.fsencode(path.name))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
