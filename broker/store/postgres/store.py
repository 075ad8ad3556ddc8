"""The store for several nodes. PostgreSQL does all the coordination.

- One row holds the revision counter. A writer keeps it locked until it commits, so revisions
  become visible in order, and a reader that has seen one has seen all before it.
- NOTIFY only wakes a node. The revision says what it missed.
- A lease is a row with a deadline on the database's clock.
"""

import asyncio
import secrets
from collections.abc import Callable, Collection
from contextlib import suppress

import psycopg

from broker import logs
from broker.core.commit.changes import Changes
from broker.errors import ConfigError, Unavailable
from broker.store import progress, queries
from broker.store.postgres.schema import MIGRATIONS
from broker.store.postgres.session import PostgresSession, connection_options
from broker.store.session import Session
from broker.store.sql import NEWER, UPGRADING, SqlStore

_CHANNEL = "have_broker"
_MIGRATION_LOCK = 0x48415645  # "HAVE"
_FAR_BEHIND = 200  # Revisions that are too slow to read while every other node waits.
# The server's idle timeout misses a node that froze half-way through a statement.
_END_FROZEN_WRITERS = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity JOIN pg_locks USING (pid)
    WHERE relation = 'broker'::regclass AND datname = current_database() AND usename = current_user
      AND mode = 'RowShareLock' AND wait_event_type = 'Client'
      AND state_change < clock_timestamp() - interval '6 seconds'
"""


class PostgresStore(SqlStore):
    shared = True

    def __init__(self, url: str) -> None:
        self._options = options = connection_options(url)
        place = ":".join(str(options[key]) for key in ("host", "port") if key in options)
        self.name = f"postgresql://{place}/{options.get('dbname', '')}"
        self._sessions = [PostgresSession(options) for _ in range(5)]
        self.writer, self.lazy_writer, self.reader, self.slow_reader, self._leases = self._sessions
        self._node = secrets.token_hex(8)
        self._has_leases = False

    async def migrate(self) -> None:
        await self.writer.run(_migrate, self.name)

    async def commit(self, since: int, decide: Callable[[Changes | None], Changes]) -> None:
        missed = await self.writer.run(_lock, since)
        try:
            batch = decide(self._checked(missed, since))
        except BaseException:
            await self.writer.run(Session.reset)
            raise
        await self.writer.run(
            _commit, batch if batch.revision > missed.revision else None, self._node
        )

    async def trial_write(self, batch: Changes) -> None:
        # Not on the writer, which may be between the two halves of a commit.
        await self.lazy_writer.run(_trial_write, batch)

    async def has_running_nodes(self) -> bool:
        sql = "SELECT 1 FROM leases WHERE until > clock_timestamp()"
        return bool(await self.reader.run(Session.execute, sql))

    async def erase_free_space(self) -> None:
        session = PostgresSession(self._options)
        session.is_watched = False
        try:
            # The planner's statistics hold samples of each column too.
            await session.run(
                Session.execute, "VACUUM (FULL, ANALYZE) messages, reports, input_bases"
            )
        finally:
            await session.close()

    async def watch(self, wake: Callable[[], None]) -> None:
        while True:
            with suppress(psycopg.Error):
                opening = psycopg.AsyncConnection.connect(autocommit=True, **self._options)
                async with await opening as connection:
                    await connection.execute(f"LISTEN {_CHANNEL}")
                    wake()
                    async for notice in connection.notifies():
                        if notice.payload != self._node:
                            wake()
            await asyncio.sleep(0.5)

    async def lease(self, names: Collection[str], seconds: float) -> set[str]:
        # A call that is cancelled may or may not have reached the database.
        self._has_leases = self._has_leases or bool(names)
        held = await self._leases.run(_lease, self._node, sorted(names), seconds)
        self._has_leases = bool(names)
        return held

    async def close(self) -> None:
        if self._has_leases:  # So that another node need not wait for them to lapse.
            with suppress(Unavailable):
                await self.lease([], 0)
        for session in self._sessions:
            await session.close()


def _migrate(db: PostgresSession, name: str) -> None:
    if db.execute("SHOW server_encoding")[0][0] != "UTF8":
        raise ConfigError(f"{name} must be created with ENCODING 'UTF8'")
    with db.transaction():
        # Nodes that start together take turns. The later ones find nothing to do.
        db.execute("SELECT pg_advisory_xact_lock(?)", [_MIGRATION_LOCK])
        db.execute("CREATE TABLE IF NOT EXISTS migrations (name text PRIMARY KEY)")
        applied = {migration for (migration,) in db.execute("SELECT name FROM migrations")}
        if not applied.issubset(MIGRATIONS):
            raise ConfigError(f"{name} {NEWER}")
        if applied and applied != set(MIGRATIONS):
            logs.warning("store.upgrading", db=name)
        for migration, sql in MIGRATIONS.items():
            if migration not in applied:
                db.is_watched = False  # Indexing a large database takes as long as it takes.
                with progress.showing(UPGRADING):
                    db.execute(sql)
                db.is_watched = True
                db.insert("migrations", "name", [(migration,)])


def _lock(db: Session, since: int) -> Changes:
    """Begins a transaction that holds the write lock. Returns what came after `since`."""
    missed = Changes(since)
    while True:
        db.execute("BEGIN")
        try:
            ((latest,),) = db.execute("SELECT revision FROM broker FOR UPDATE")
        except psycopg.errors.LockNotAvailable:
            db.execute("ROLLBACK")
            db.execute(_END_FROZEN_WRITERS)
            raise
        if latest <= missed.revision:
            missed.revision = latest
            return missed
        if latest - missed.revision < _FAR_BEHIND:
            missed.extend(queries.read_changes(db, missed.revision))
            return missed
        db.execute("ROLLBACK")
        missed.extend(queries.snapshot(db, missed.revision))


def _commit(db: Session, batch: Changes | None, node: str) -> None:
    if batch:
        queries.write_changes(db, batch)
        db.execute("SELECT pg_notify(?, ?)", [_CHANNEL, node])
    db.execute("COMMIT")


def _trial_write(db: Session, batch: Changes) -> None:
    db.execute("BEGIN")
    db.execute("SELECT revision FROM broker FOR UPDATE")
    queries.write_changes(db, queries.renumbered(db, batch))
    db.execute("SET CONSTRAINTS ALL IMMEDIATE")
    db.execute("ROLLBACK")


def _lease(db: Session, node: str, names: list[str], seconds: float) -> set[str]:
    db.execute("DELETE FROM leases WHERE holder = ? AND name <> ALL(?::text[])", [node, names])
    held = db.execute(
        """INSERT INTO leases
           SELECT name, ?, clock_timestamp() + make_interval(secs => ?) FROM unnest(?::text[]) name
           ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, until = excluded.until
           WHERE leases.holder = excluded.holder OR leases.until < clock_timestamp()
           RETURNING name""",
        [node, seconds, names],
    )
    return {name for (name,) in held}
