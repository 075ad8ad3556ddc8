"""Moves a whole SQLite store into an empty PostgreSQL one, and checks every row."""

import asyncio
import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack
from pathlib import Path

from broker.errors import ConfigError
from broker.store import is_postgres, open_store, progress
from broker.store.session import Row, Session

TABLES = (
    *("broker", "reports", "facilities", "history", "input_bases", "history_bases"),
    *("subscriptions", "standings", "documents", "episodes", "tallies"),
    *("messages", "message_bodies"),
)
_LARGE_ROWS = ("reports", "input_bases", "messages", "message_bodies")


async def copy(source: str, target: str) -> dict[str, int]:
    """Returns the rows of each table. All or nothing; no broker may be running on the source."""
    if not is_postgres(target) or "://" in source:
        raise ConfigError("copy goes from a SQLite file to a postgresql:// URL")
    if not Path(source).is_file():
        raise ConfigError(f"there is no database at {source}")
    loop = asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        old = await open_store(source, None)
        stack.push_async_callback(old.close)
        new = await open_store(target, old.mode)
        stack.push_async_callback(new.close)

        def query(sql: str, *parameters: object) -> list[Row]:
            # Each connection belongs to its own thread.
            reading = old.reader.run(Session.execute, sql, parameters)
            return asyncio.run_coroutine_threadsafe(reading, loop).result()

        return await new.writer.run(_copy, query, new.name)


def _copy(db: Session, query: Callable[..., list[Row]], name: str) -> dict[str, int]:
    counts = {}
    with db.transaction():
        db.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        if db.execute("SELECT revision FROM broker FOR UPDATE")[0][0]:
            raise ConfigError(f"{name} already holds data; copy only fills an empty database")
        for table in TABLES:
            columns = ", ".join(row[1] for row in query(f"PRAGMA table_info({table})"))
            step = 10 if table in _LARGE_ROWS else 200
            db.execute(f"DELETE FROM {table}")
            ((rows,),) = query(f"SELECT count(*) FROM {table}")
            with progress.showing(f"copying and checking {table}", 2 * rows) as advance:
                written = _digest(_transfer(db, query, table, columns, step), advance)
                if _digest(_read_back(db, table, columns, step), advance) != written:
                    raise ConfigError(f"table {table} differs after copying; nothing was kept")
            counts[table] = written[0]
        db.execute(
            """SELECT setval(pg_get_serial_sequence('messages', 'id'),
                             max(id + greatest(recipients, 1) - 1)) FROM messages"""
        )
    return counts


def _transfer(
    db: Session, query: Callable[..., list[Row]], table: str, columns: str, step: int
) -> Iterator[Row]:
    names = query("SELECT name FROM pragma_table_info(?) WHERE pk > 0 ORDER BY pk", table)
    key, width = ", ".join(name for (name,) in names), len(names)
    select, order = f"SELECT {key}, {columns} FROM {table}", f"ORDER BY {key} LIMIT {step}"
    after = f"WHERE ({key}) > ({','.join('?' * width)})"
    found = query(f"{select} {order}")
    while found:
        rows = [row[width:] for row in found]
        db.insert(table, columns, rows)
        yield from rows
        found = query(f"{select} {after} {order}", *found[-1][:width])


def _read_back(db: Session, table: str, columns: str, step: int) -> Iterator[Row]:
    db.execute(f"DECLARE copied CURSOR FOR SELECT {columns} FROM {table}")
    while rows := db.execute(f"FETCH {step} FROM copied"):
        yield from rows
    db.execute("CLOSE copied")


def _digest(rows: Iterable[Row], advance: progress.Advance) -> tuple[int, int]:
    """A count and a checksum that do not depend on the order, which the two do not share."""
    count = total = 0
    for row in rows:
        advance(1)
        cells = [hashlib.sha256(v).digest() if isinstance(v, bytes) else v for v in row]
        count += 1
        total += int.from_bytes(hashlib.sha256(repr(cells).encode()).digest())
    return count, total
