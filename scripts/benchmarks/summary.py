"""A nation's summary of a year on each store, and what it does to pushes and other reads.

The rows go straight into the tables in order of time, so that each facility's lie scattered as a
broker would leave them. Every closure has an open span after it, and one of five reasons. One
facility in five reports offload times every day.

Processor time stands beside the time waited, as only the latter grows on a busy machine.
"""

import asyncio
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import httpx

from benchmarks import servers
from benchmarks.clients import Changer, show, spread
from broker.core.access import token_hash
from broker.formats.table.episodes import MAX_ROWS
from broker.store import is_postgres, open_store
from broker.store.session import Session
from tests.support.postgres import Postgres, execute

_FACILITIES, _CLOSURES, _RUNS = 7500, 100, 3
_UNTIL = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
_SINCE = _UNTIL - timedelta(days=365)
_YEAR = f"/api/summary?since={_SINCE:%F}&until={_UNTIL:%F}"
_ADMIN = """
[[clients]]
name = "admin"
roles = ["admin"]
token_sha256 = "{}"
"""


async def compare() -> None:
    with tempfile.TemporaryDirectory() as folder:
        await _measure("SQLite", f"{folder}/broker.db")
    with Postgres() as postgres:
        await _measure("PostgreSQL", postgres.new_database())


async def _measure(name: str, db: str) -> None:
    store = await open_store(db, "live")
    await store.writer.run(_fill)
    await store.close()
    if is_postgres(db):
        execute(db, "VACUUM ANALYZE")  # As the server does by itself in the course of a year.
    async with (
        servers.broker(_ADMIN.format(token_hash("admin")), db) as broker,
        httpx.AsyncClient(base_url=broker.http, trust_env=False, timeout=120) as http,
    ):
        http.headers["Authorization"] = "Bearer admin"
        entries = [{"id": f"F{n}", "name": f"Hospital {n}"} for n in range(_FACILITIES)]
        (await http.post("/api/registry", json=entries)).raise_for_status()
        first = (await http.get(_YEAR)).json()["facilities"][0]
        assert (first["episodes"], first["closed_hours"]) == (_CLOSURES, 2 * _CLOSURES), first

        for form in ("json", "csv", "xlsx"):
            runs = []
            for _ in range(_RUNS if form == "json" else 1):
                before = broker.cpu + _server_time(db)
                waited = await _timed(partial(http.get, f"{_YEAR}&format={form}"))
                runs.append((waited, broker.cpu + _server_time(db) - before))
            waited, used = map(statistics.median, zip(*runs, strict=True))
            show(f"{name}: a year as {form}", f"{waited:.2f} s; {used:.2f} s of processor time")

        changer = await Changer.of(broker.port, 1)
        read = partial(http.get, "/api/episodes?facility=F1&limit=1")
        for when in ("alone", "during summaries"):
            pushes, reads = [], []
            for _ in range(_RUNS):
                work = asyncio.sleep(1) if when == "alone" else http.get(_YEAR)
                busy = asyncio.ensure_future(work)
                while not busy.done():
                    pushes.append(await changer.once())
                    reads.append(await _timed(read))
            show(f"{name}: a report to its push, {when}", spread(pushes))
            show(f"{name}: a read of the store, {when}", spread(reads))

        start = _SINCE - timedelta(days=300)
        lines = (
            f"F{n % 100},closed,{start + timedelta(days=n // 100):%F 10:00,%F 12:00}\n"
            for n in range(MAX_ROWS)
        )
        table, pushes = "id,state,since,until\n" + "".join(lines), []
        before = broker.cpu + _server_time(db)
        loading = asyncio.create_task(_timed(partial(http.post, "/api/episodes", content=table)))
        while not loading.done():
            pushes.append(await changer.once())
        used = broker.cpu + _server_time(db) - before
        figure = f"{loading.result():.2f} s; {used:.2f} s of processor time, with the pushes"
        show(f"{name}: loading {MAX_ROWS} episodes", figure)
        show(f"{name}: the slowest push meanwhile", f"{max(pushes) * 1e3:.0f} ms")


async def _timed(get: Callable[[], Awaitable[httpx.Response]]) -> float:
    start = time.perf_counter()
    (await get()).raise_for_status()
    return time.perf_counter() - start


def _server_time(db: str) -> float:
    """The processor time of PostgreSQL's processes that serve the broker."""
    total = 0.0
    if is_postgres(db):
        sql = "SELECT pid FROM pg_stat_activity WHERE application_name = 'have-broker'"
        for (pid,) in execute(db, sql):
            with suppress(FileNotFoundError):
                total += int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9
    return total


def _fill(db: Session) -> None:
    db.execute("CREATE TEMPORARY TABLE numbers (n integer)")
    db.insert("numbers", "n", [(n,) for n in range(_FACILITIES)])
    step = (_UNTIL - _SINCE).total_seconds() / _CLOSURES
    episodes = "INSERT INTO episodes SELECT 'F' || n, ?, ?, ?, 'reported', {}, 'his' FROM numbers"
    with db.transaction():
        for number in range(_CLOSURES):
            since = _SINCE.timestamp() + number * step
            reason = f"'Emergency department saturated ' || ({number} + n - ({number} + n) / 5 * 5)"
            db.execute(episodes.format(reason), [since, since + 7200, "closed"])
            db.execute(episodes.format("''"), [since + 7200, since + step, "open"])
        for day in range(365):
            db.execute(
                """INSERT INTO tallies SELECT 'F' || n, 'offload', ?, 24, 480, 45
                   FROM numbers WHERE n < ?""",
                [_SINCE.timestamp() + day * 86400, _FACILITIES // 5],
            )
