"""Notices when the files under a running SQLite store are deleted, replaced or overwritten.

SQLite itself carries on writing to a file that has lost its name, and reports success.
"""

import os
import secrets
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from broker.core.commit.store import STORE_FAILING
from broker.errors import Unavailable

_STAMP = slice(60, 64)  # Where the file's header holds `user_version`.
_JOURNAL_MODE = slice(18, 20)
_WAL_MODE = b"\2\2"


class FileWatch:
    def __init__(self, path: Path) -> None:
        self._path, self._wal = path, Path(f"{path}-wal")
        # While any connection is open, SQLite never removes the -wal and -shm files itself.
        self._anchor = sqlite3.connect(
            path, isolation_level=None, timeout=0.2, check_same_thread=False
        )
        self._anchor.execute("PRAGMA synchronous = FULL")
        self._anchor.execute("SELECT count(*) FROM sqlite_master").fetchall()
        # Open until the end, as closing any descriptor of a file drops the process's locks on it.
        self._file = path.open("rb", buffering=0)
        self._identities = {
            file: _identity(file) for file in (path, self._wal, Path(f"{path}-shm"))
        }
        self._stamps = {self._header()[_STAMP]}
        self._seen: tuple[int, int] | None = None  # The file's size and time at the last check.
        self._revision = 0  # Of the file without its log, which only ever goes forward.
        self._is_overwritten = self._is_log_emptied = False

    def stamp(self) -> None:
        """Marks the file with a random number, so that we notice if another is copied over it.

        If the disk is full, the file keeps its old mark.
        """
        stamp = secrets.randbits(31)
        self._stamps.add(stamp.to_bytes(4))
        with suppress(sqlite3.Error):
            self._anchor.execute(f"PRAGMA user_version = {stamp}")
            if self._checkpoint():
                self._stamps = {stamp.to_bytes(4)}
        self.check()

    def check(self) -> None:
        """Raises Unavailable unless the next start would find what we write."""
        if problem := self._problem():
            self._empty_log()
            raise Unavailable(f"{STORE_FAILING}{problem}; restart the broker")
        self._is_log_emptied = False

    def close(self) -> None:
        self._anchor.close()
        self._file.close()

    def _problem(self) -> str:
        try:
            self._is_overwritten = self._is_overwritten or self._has_other_content()
        except OSError as error:
            return f"{self._path.name} cannot be read: {error.strerror}"
        if self._is_overwritten:
            return f"{self._path.name} was overwritten"
        for file, identity in self._identities.items():
            found = _identity(file)
            if found is None:
                return f"{file.name} was deleted or moved, or its folder was"
            if found != identity:
                return f"{file.name} was replaced"
        return ""

    def _has_other_content(self) -> bool:
        status = os.fstat(self._file.fileno())
        seen = (status.st_size, status.st_mtime_ns)
        if seen == self._seen:
            return False
        header = self._header()
        self._seen = seen  # Usually a checkpoint changed it.
        if header[_JOURNAL_MODE] != _WAL_MODE or header[_STAMP] not in self._stamps:
            return True
        if _identity(self._path) != self._identities[self._path]:
            return False
        before, alone = self._revision, f"{self._path.as_uri()}?immutable=1"
        # In the middle of a checkpoint, the file may not be readable without its log.
        with suppress(sqlite3.Error), closing(sqlite3.connect(alone, uri=True)) as connection:
            query = "SELECT coalesce(max(revision), 0) FROM broker"
            (self._revision,) = connection.execute(query).fetchone()
        return self._revision < before

    def _header(self) -> bytes:
        self._file.seek(0)
        return self._file.read(100)

    def _empty_log(self) -> None:
        """A log that is left beside another database would be replayed into it, and ruin it."""
        if self._is_log_emptied:
            return
        with suppress(sqlite3.Error, OSError):
            if not self._is_overwritten:
                # This also saves the commits in a log that was deleted.
                self._is_log_emptied = self._checkpoint()
                return
            with suppress(OSError):
                shutil.copy(self._wal, f"{self._wal}.orphaned")
            os.truncate(self._wal, 0)
            self._is_log_emptied = True

    def _checkpoint(self) -> bool:
        is_blocked = self._anchor.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
        return not is_blocked


def _identity(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
