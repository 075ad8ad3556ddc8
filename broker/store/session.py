"""A database connection with a thread of its own, so that no query holds the event loop."""

import asyncio
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any, TypeVar

from broker.core.commit.store import STORE_FAILING, Unstorable
from broker.errors import Unavailable

T = TypeVar("T")
Row = tuple[Any, ...]
_MAX_PARAMETERS = 8000


class Session:
    """Speaks the SQL that both databases share, with `?` for parameters."""

    errors: tuple[type[Exception], ...]
    value_errors: tuple[type[Exception], ...]  # Those of them that a value causes.
    begin_snapshot = "BEGIN"
    text_aggregate = "group_concat"
    json_rows = "json_group_array(json_array({}))"  # These columns of all rows, as one text.
    least, greatest = "min", "max"

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "store")
        self._connection: Any = None
        self.changed = 0  # How many rows the last statement changed.

    def connect(self) -> Any:
        raise NotImplementedError

    def take_message_ids(self, count: int) -> int:
        """The first of a run of ids for the message record. Call it outside a transaction."""
        raise NotImplementedError

    def lock_reports(self, *, to_delete: bool) -> None:
        """Until the transaction ends, keeps pruning apart from a message that names its report.

        A store with one writing connection has nothing to do.
        """

    def describe(self, error: Exception) -> str:
        return str(error)

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        if self._connection is None:
            self._connection = self.connect()
        cursor = self._connection.execute(sql, parameters)
        self.changed = cursor.rowcount
        return list(cursor.fetchall()) if cursor.description else []

    def insert(self, table: str, columns: str, rows: Sequence[Row], on_conflict: str = "") -> None:
        # Many rows go in one statement, because this thread waits for the GIL after each.
        width = columns.count(",") + 1
        step, one = _MAX_PARAMETERS // width, f"({','.join('?' * width)})"
        for start in range(0, len(rows), step):
            chunk = rows[start : start + step]
            sql = f"INSERT INTO {table} ({columns}) VALUES {','.join([one] * len(chunk))}"
            self.execute(f"{sql} {on_conflict}", list(chain.from_iterable(chunk)))

    @contextmanager
    def transaction(self, begin: str = "BEGIN") -> Iterator[None]:
        self.execute(begin)
        yield
        self.execute("COMMIT")

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Calls `work(session, *arguments)` on the session's thread."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._thread, self._guarded, work, *arguments)

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self.reset)
        self._thread.shutdown()

    def reset(self) -> None:
        """Rolls back by disconnecting, which works whatever state the connection is in."""
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(*self.errors):
                connection.close()

    def _guarded(self, work: Callable[..., T], *arguments: Any) -> T:
        try:
            return work(self, *arguments)
        except Exception as error:
            self.reset()
            if isinstance(error, self.value_errors):
                raise Unstorable(f"{STORE_FAILING}{self.describe(error)}") from error
            if isinstance(error, self.errors):
                raise Unavailable(f"{STORE_FAILING}{self.describe(error)}") from error
            raise


def one_of(column: str, values: Collection[object] | None) -> str:
    """A condition with a parameter for each value. None allows anything."""
    if values is None:
        return "1 = 1"
    if not values:
        return "1 = 0"
    return f"{column} IN ({', '.join('?' * len(values))})"
