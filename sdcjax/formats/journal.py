"""A `Journal` on disk: a folder with a file for each entry."""

import contextlib
import functools
import hashlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from sdcjax import cache, names
from sdcjax.errors import InputError
from sdcjax.files import PathLike, expanded
from sdcjax.formats import values
from sdcjax.formats.archive import read_archive, write_archive
from sdcjax.formats.migrations import entries
from sdcjax.training.journal import Journal

logger = logging.getLogger(__name__)

_KIND, _VERSION = "journal entry", 3


class JournalFolder(Journal):
    """A journal that outlives its process, and that several can share.

    It stores arrays, numbers, text and containers, and NamedTuples and dataclasses of these, such
    as a `Recognizer`. Entries that were written under another `identity` are never read.
    """

    def __init__(self, folder: PathLike, identity: str = "") -> None:
        super().__init__()
        self.folder, self.identity = expanded(folder), identity

    def read(self, key: str) -> Any:
        if (path := self.path(key)).exists():
            try:
                with read_archive(cache.used(path), _KIND, _VERSION) as (header, arrays):
                    return values.decode(entries.upgraded(header, arrays), arrays, _class_of)
            except InputError as error:
                logger.warning("%s; doing that step again", error)
        return None

    def write(self, key: str, value: object) -> None:
        description, arrays = values.encode(value, _name_of)
        header = {"name": key, "value": description}
        write_archive(
            self.path(key), _KIND, _VERSION, header, arrays, compress=False, own_name=True
        )

    def reserved(self, key: str) -> contextlib.AbstractContextManager[None]:
        return locked(self.path(key))

    def is_begun(self) -> bool:
        """Whether there is work to resume."""
        return bool(self.entries())

    def entries(self) -> list[Path]:
        return list(self.folder.glob(f"entry-{_hash(self.identity)}-*.npz"))

    def remove(self) -> None:
        """Deletes all entries, whole or half written, and the folder unless it holds more."""
        for pattern in "entry-*-*.npz", ".entry-*-*.npz.lock", ".*.partial.npz":
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def path(self, key: str) -> Path:
        """Where an entry lies, or will."""
        return self.folder / f"entry-{_hash(self.identity)}-{_hash(key)}.npz"


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Lets one process at a time work on `path`. The lock goes when its holder dies."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    # A folder may be read-only, or have no locks. Only time is lost then, as writes are atomic.
    with contextlib.suppress(OSError, NotImplementedError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            logger.info("Waiting for another process to finish %s", path)
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _name_of(kind: type) -> str:
    # In a checkout the studies are both `experiments` and `sdcjax.experiments`.
    module = kind.__module__.replace("sdcjax.experiments", "experiments")
    return names.name_of(kind) or f"{module}:{kind.__qualname__}"


def _class_of(name: str) -> Any:
    """A class that the program has already imported. A file cannot have anything imported."""
    module, _, qualified = name.partition(":")
    home = sys.modules.get(module) or sys.modules.get(f"sdcjax.{module}")
    kind = names.definition_of(name) or functools.reduce(
        lambda o, n: getattr(o, "__dict__", {}).get(n), qualified.split("."), home
    )
    if not values.is_record(kind):
        raise InputError(f"this program has no record {name}")
    return kind


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
