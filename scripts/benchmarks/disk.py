"""The disk that a report takes, counting all that is left after a clean stop."""

import random
import re
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks import samples, servers
from benchmarks.clients import Client, show
from tests.support.postgres import Postgres, execute

_FACILITIES, _ROUNDS = 100, 30
_REPORT = (Path(__file__).parents[2] / "tests/data/full-report.xml").read_text(encoding="utf-8")
_COUNT = re.compile(r"(<(?:availableCount|count|admissions|discharges|offloadMinutes)>)-?\d+")
_TIME = re.compile(r"2018-03-\d\dT[\d:]{8}-08:00")


async def compare() -> None:
    reports = _reports()
    with tempfile.TemporaryDirectory() as folder:
        await _send(f"{folder}/broker.db", reports)
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
    _show("SQLite", size / len(reports))
    with Postgres() as postgres:
        # The catalogue is there before any report, and the server reuses its write-ahead log.
        url, sql = postgres.new_database(), "SELECT pg_database_size(current_database())"
        ((empty,),) = execute(url, sql)
        await _send(url, reports)
        # Each report leaves a dead row of its facility, whose space autovacuum soon reuses.
        execute(url, "VACUUM FULL facilities")
        ((full,),) = execute(url, sql)
    _show("PostgreSQL, less an empty database and the log", (full - empty) / len(reports))


def _show(store: str, size: float) -> None:
    ratio = size / len(_REPORT.encode())
    show(store, f"{size / 1000:.2f} KB for each report; {ratio:.2f}x the XML")


def _reports() -> list[bytes]:
    """Every count that varies in a day is drawn anew for each report, and every time moves on."""
    chance, start = random.Random(1), datetime.now(UTC) - timedelta(minutes=_ROUNDS + 5)

    def report(facility: int, minutes: int) -> bytes:
        now = start + timedelta(minutes=minutes, seconds=chance.randrange(60))
        shift = now.replace(microsecond=0) - datetime.fromisoformat("2018-03-11T08:40:00-08:00")
        text = _REPORT.replace("COMM-HOSP", f"HOSP-{facility:03}")
        text = _COUNT.sub(lambda match: f"{match[1]}{chance.randrange(40)}", text)
        text = _TIME.sub(lambda match: (datetime.fromisoformat(match[0]) + shift).isoformat(), text)
        return samples.oru(text.encode())

    return [report(each, minutes) for minutes in range(_ROUNDS) for each in range(_FACILITIES)]


async def _send(db: str, reports: list[bytes]) -> None:
    async with servers.broker(db=db) as broker:
        hospital = await Client.connect(broker.port)
        for report in reports:
            await hospital.accepted(report)
        hospital.transport.close()
