"""The default store: one SQLite file, for one broker."""

import os
import shutil
import sqlite3
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, TypeVar

from sqlite_utils import Database

from broker import logs
from broker.config import units
from broker.core.commit.changes import Changes
from broker.errors import ConfigError, Unavailable
from broker.store import progress, queries
from broker.store.session import Session
from broker.store.sql import NEWER, UPGRADING, SqlStore
from broker.store.sqlite.files import FileWatch
from broker.store.sqlite.schema import migrations

T = TypeVar("T")
RESTORING = ".restoring"  # It ends the name of a backup's copy, until that takes its place.
_PADDING = 64 * 1024  # More than the pages that a trial write leaves in memory.


class SqliteSession(Session):
    errors = (sqlite3.Error,)
    value_errors = (sqlite3.DataError,)

    def __init__(self, path: Path, mode: Literal["ro", "rw"] = "rw") -> None:
        super().__init__()
        self._path, self._mode = path, mode
        self.files: FileWatch | None = None

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        # Before, so as not to write into another file; after, so as not to acknowledge a loss.
        if self.files:
            self.files.check()
        result = await super().run(work, *arguments)
        if self.files:
            self.files.check()
        return result

    def connect(self) -> sqlite3.Connection:
        # Never creates: a file that has vanished must fail, not be replaced by an empty one.
        uri = f"{self._path.as_uri()}?mode={self._mode}"
        connection = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=2)
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")
        return connection

    def take_message_ids(self, count: int) -> int:
        rows = self.execute("SELECT id + max(recipients, 1) FROM messages ORDER BY id DESC LIMIT 1")
        return int(rows[0][0]) if rows else 1


class SqliteStore(SqlStore):
    shared = False

    def __init__(self, path: str) -> None:
        if "://" in path or path == ":memory:":
            raise ConfigError("setting db: expected the path of a file, or a postgresql:// URL")
        self.name = path
        self.path = units.path(path).resolve()
        self._sessions = [SqliteSession(self.path) for _ in range(3)]
        self.writer, self.reader, self.slow_reader = self._sessions
        self.lazy_writer = self.writer
        self._files: FileWatch | None = None
        self._lock: sqlite3.Connection | None = None
        self._in_doubt = False

    async def open(self, mode: str | None) -> None:
        await super().open(mode)
        if mode and self._files:  # A broker, as opposed to a command that only visits.
            self._files.stamp()

    async def migrate(self) -> None:
        await self.writer.run(lambda _: self._lock_and_migrate())
        for session in self._sessions:
            session.files = self._files

    async def commit(self, since: int, decide: Callable[[Changes | None], Changes]) -> None:
        # A commit that reported a failure may have reached the disk all the same.
        must_look = self._in_doubt or self._went_back
        batch = decide(await self.changes(since) if must_look else None)
        if batch.revision > since:
            self._in_doubt = True
            found = await self.writer.run(_commit, batch, since)
            self._checked(Changes(found), since)
            self._in_doubt = False

    async def trial_write(self, batch: Changes) -> None:
        await self.writer.run(_trial_write, batch)

    async def has_running_nodes(self) -> bool:
        return False  # We hold the lock.

    async def erase_free_space(self) -> None:
        await self.writer.run(Session.execute, "VACUUM")
        ((is_blocked, *_),) = await self.writer.run(
            Session.execute, "PRAGMA wal_checkpoint(TRUNCATE)"
        )
        if is_blocked:
            raise ConfigError(f"another program is reading {self.name}; close it and try again")

    async def watch(self, wake: Callable[[], None]) -> None:
        """Nobody else writes here."""

    async def lease(self, names: Collection[str], seconds: float) -> set[str]:
        return set(names)

    async def close(self) -> None:
        if self._files:
            # Closing would write our log into the file even if it was replaced. The check prevents
            # that.
            with suppress(Unavailable):
                self._files.check()
        for session in reversed(self._sessions):
            await session.close()
        if self._files:
            self._files.close()
            self._files = None
        if self._lock:
            self._lock.close()

    def _lock_and_migrate(self) -> None:
        self._lock = lock(self.path, self.name)
        with closing(sqlite3.connect(self.path)) as connection:
            db = Database(connection, execute_plugins=False)
            _check_ours(db, self.name)
            if migrations.pending(db) and migrations.applied(db) and self.path.suffix != RESTORING:
                self._back_up_before_upgrade()
            db.enable_wal()
            if migrations.pending(db):
                with progress.showing(UPGRADING):
                    migrations.apply(db)
        self._files = FileWatch(self.path)

    def _back_up_before_upgrade(self) -> None:
        """The old release refuses a migrated database, so this copy is the only way back."""
        copy = Path(f"{self.path}.before-upgrade-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}")
        backup(self.path, copy, "upgrade without first copying")
        shutil.copymode(self.path, copy)
        logs.warning("store.upgrading", db=self.name, backup=str(copy))


def lock(path: Path, name: str) -> sqlite3.Connection:
    """SQLite's own lock on a file beside it: portable, and released however the process ends."""
    if not path.parent.is_dir():
        raise ConfigError(f"cannot open {name}: there is no folder {path.parent}")
    connection = None
    try:
        connection = sqlite3.connect(f"{path}.lock", timeout=0, check_same_thread=False)
        connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if connection:
            connection.close()
        if error.sqlite_errorname == "SQLITE_BUSY":
            raise ConfigError(f"{name} is in use by another broker") from None
        raise ConfigError(f"cannot open {name}: {error}") from None
    return connection


def _check_ours(db: Database, name: str) -> None:
    applied = migrations.applied(db)
    if not applied and set(db.table_names()) - {migrations.migrations_table}:
        raise ConfigError(f"{name} is some other program's database")
    with Database(memory=True, execute_plugins=False) as empty:
        known = {migration.name for migration in migrations.pending(empty)}
    if not known.issuperset(migration.name for migration in applied):
        raise ConfigError(f"{name} {NEWER}")


def _commit(db: Session, batch: Changes, since: int) -> int:
    """Returns the revision that it found, and writes nothing if the database has gone back."""
    with db.transaction("BEGIN IMMEDIATE"):
        found = queries.revision(db)
        if found >= since:
            queries.write_changes(db, batch)
    return found


def _trial_write(db: Session, batch: Changes) -> None:
    # With almost no cache, SQLite writes pages to the disk before the commit. The padding table
    # forces out the last of them.
    ((cache_size,),) = db.execute("PRAGMA cache_size")
    db.execute("PRAGMA cache_size = 1")
    db.execute("BEGIN IMMEDIATE")
    queries.write_changes(db, queries.renumbered(db, batch))
    db.execute("CREATE TABLE padding AS SELECT zeroblob(?)", [_PADDING])
    db.execute("ROLLBACK")
    db.execute(f"PRAGMA cache_size = {cache_size}")


def backup(source: Path, target: Path, verb: str = "back up") -> None:
    """Takes a consistent copy, also while a broker runs. `target` appears only when it is whole."""
    if not source.is_file():
        raise ConfigError(f"there is no database at {source}")
    if target.exists():
        raise ConfigError(f"{target} exists; a backup never overwrites a file")
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        connection = SqliteSession(source.resolve()).connect()
        with closing(connection), progress.showing("copying the database"):
            connection.execute("VACUUM INTO ?", [str(partial.resolve())])
        with closing(sqlite3.connect(partial)) as copy, progress.showing("checking the copy"):
            _check_ours(Database(copy, execute_plugins=False), str(source))
            if not copy.execute("SELECT 1 FROM sqlite_master WHERE name = 'broker'").fetchall():
                raise ConfigError(f"{source} holds no broker's data")
            if (verdict := copy.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise ConfigError(f"the copy of {source} is damaged: {verdict}")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.rename(target)
    except (sqlite3.Error, OSError) as error:
        raise ConfigError(f"cannot {verb} {source} to {target}: {error}") from None
    finally:
        partial.unlink(missing_ok=True)
