"""The stores. They share their queries, and differ in how they connect, lock and migrate."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from broker.config import units
from broker.errors import ConfigError
from broker.store.session import Session
from broker.store.sql import SqlStore


def is_postgres(db: str) -> bool:
    return db.startswith(("postgresql://", "postgres://"))


async def open_store(db: str, mode: str | None) -> SqlStore:
    """With no `mode`, takes the database's own. Raises ConfigError when it cannot be used."""
    store: SqlStore
    if is_postgres(db):
        try:
            from broker.store.postgres.store import PostgresStore
        except ImportError:
            raise ConfigError("PostgreSQL needs the package's `postgres` extra installed") from None
        store = PostgresStore(db)
    else:
        from broker.store.sqlite.store import SqliteStore

        store = SqliteStore(db)
    await store.open(mode)
    return store


@asynccontextmanager
async def open_existing(db: str) -> AsyncIterator[SqlStore]:
    """For a command that works on a database: a mistyped name must not make an empty one."""
    if "://" not in db and not units.path(db).is_file():
        raise ConfigError(f"there is no database at {db}")
    store = await open_store(db, None)
    try:
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def reading_only(db: str) -> AsyncIterator[Session]:
    """A connection that takes no lock and runs no migration, for a database that is not ours."""
    session: Session
    if is_postgres(db):
        from broker.store.postgres.session import PostgresSession, connection_options

        session = PostgresSession(connection_options(db))
    elif units.path(db).is_file():
        from broker.store.sqlite.store import SqliteSession

        session = SqliteSession(units.path(db).resolve(), "ro")
    else:
        raise ConfigError("it is gone")
    try:
        yield session
    finally:
        await session.close()
