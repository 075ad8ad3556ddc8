"""A PostgreSQL connection that notices when the server, or another node, has hung."""

import asyncio
import os
import re
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from broker.errors import ConfigError
from broker.store.session import Row, Session

T = TypeVar("T")
STATEMENT_TIMEOUT = 15.0  # Seconds for one statement, after which the server counts as gone.
_MESSAGE_IDS_LOCK = 0x48415645_01  # "HAVE", and a number.
_REPORTS_LOCK = 0x48415645_02
_DEFAULTS = {
    "application_name": "have-broker",
    "connect_timeout": 3,
    "target_session_attrs": "read-write",  # After a failover, the old address may be a standby.
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
}
# A node that hangs while it holds the write lock loses it. A commit must be a synced one.
_SETTINGS = """
    SET idle_in_transaction_session_timeout = '4s';
    SET lock_timeout = '8s';
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'
"""


def connection_options(url: str) -> dict[str, Any]:
    """A URL that is misread would put part of its password in the host, and so in every error."""
    with suppress(psycopg.Error):
        given = conninfo_to_dict(url)
        place = f"{given.get('host')}{given.get('dbname')}"
        if "@" not in place and re.fullmatch("[0-9,]*", str(given.get("port", ""))):
            return {**_DEFAULTS, **given, "client_encoding": "UTF8"}
    form = "postgresql://user:password@host:port/database, with the password percent-encoded"
    raise ConfigError(f"setting db: expected {form}")


class PostgresSession(Session):
    errors = (psycopg.Error,)
    value_errors = (psycopg.DataError, psycopg.errors.ProgramLimitExceeded)
    begin_snapshot = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
    text_aggregate = "string_agg"
    json_rows = "json_agg(json_build_array({}))::text"
    least, greatest = "least", "greatest"

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self._options = options
        self._started: float | None = None  # Of the statement in progress.
        self.is_watched = True  # Whether a statement that outlasts STATEMENT_TIMEOUT is cut off.

    def connect(self) -> psycopg.Connection[Row]:
        connection = psycopg.connect(autocommit=True, prepare_threshold=None, **self._options)
        self._connection = connection  # So that the watchdog can reach it.
        connection.execute(_SETTINGS)
        return connection

    def take_message_ids(self, count: int) -> int:
        # The lock keeps another node from taking an id between `nextval` and `setval`.
        ((last,),) = self.execute(
            """SELECT setval(ids, nextval(ids) + ? - 1)
               FROM pg_advisory_xact_lock(?), pg_get_serial_sequence('messages', 'id') ids""",
            [count, _MESSAGE_IDS_LOCK],
        )
        return int(last) - count + 1

    def lock_reports(self, *, to_delete: bool) -> None:
        lock = "pg_advisory_xact_lock" if to_delete else "pg_advisory_xact_lock_shared"
        self.execute(f"SELECT {lock}(?)", [_REPORTS_LOCK])

    def describe(self, error: Exception) -> str:
        return str(error).strip().partition("\n")[0]

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        sql, connection = sql.replace("?", "%s"), self._connection
        was_idle = connection and connection.info.transaction_status.name == "IDLE"
        self._started = started = time.monotonic()
        try:
            return super().execute(sql, parameters)
        except psycopg.OperationalError:
            # The server restarted while the connection sat idle. Outside a transaction, every
            # statement of ours is safe to repeat.
            if not (was_idle and connection.broken and time.monotonic() - started < 1):
                raise
            self.reset()
            return super().execute(sql, parameters)
        finally:
            self._started = None

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def watch() -> None:
            nonlocal timer
            if (
                self.is_watched
                and self._started
                and time.monotonic() - self._started > STATEMENT_TIMEOUT
            ):
                self._cut()
            timer = loop.call_later(1, watch)

        timer = loop.call_later(1, watch)
        try:
            return await super().run(work, *arguments)
        finally:
            timer.cancel()

    def _cut(self) -> None:
        """A frozen server still answers TCP keep-alives, so only this frees the thread."""
        with (
            suppress(OSError, psycopg.Error, AttributeError),
            socket.socket(fileno=os.dup(self._connection.fileno())) as shared,
        ):
            shared.shutdown(socket.SHUT_RDWR)
