"""A `Journal` on disk: a folder with a file for each entry."""

import contextlib
import hashlib
import logging
from pathlib import Path

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.formats.archive import Arrays, read_archive, write_archive
from sdcjax.training.journal import Journal

logger = logging.getLogger(__name__)

_KIND, _VERSION = "journal entry", 1


class JournalFolder(Journal):
    """`identity` stands for the speech and the parent. Entries of another one are never read."""

    def __init__(self, folder: PathLike, identity: str) -> None:
        super().__init__()
        self.folder, self.identity = Path(folder), identity

    def read(self, name: str) -> Arrays | None:
        if (path := self._path(name)).exists():
            try:
                with read_archive(path, _KIND, _VERSION) as (_, arrays):
                    return arrays
            except InputError as error:
                logger.warning("%s; doing that step again", error)
        return None

    def write(self, name: str, arrays: Arrays) -> None:
        write_archive(self._path(name), _KIND, _VERSION, {"name": name}, arrays, compress=False)

    def is_begun(self) -> bool:
        """Whether there is work to resume."""
        return any(self.folder.glob(f"entry-{_hash(self.identity)}-*.npz"))

    def remove(self) -> None:
        """Deletes all entries, whole or half written, and the folder unless it holds more."""
        for path in [*self.folder.glob("entry-*-*.npz"), *self.folder.glob(".*.partial.npz")]:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _path(self, name: str) -> Path:
        return self.folder / f"entry-{_hash(self.identity)}-{_hash(name)}.npz"


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
