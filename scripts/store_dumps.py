"""Writes tests/data/stores/0002-*.sql: the database of dump 0001, after every kind of use.

Run it from the project's folder, as `python -m scripts.store_dumps`. Once a format is released,
its dumps are never written again.
"""

import asyncio
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from broker.core.certificates import ClientCertificate
from broker.store import restoring
from tests.support import beds, dumps
from tests.support.harness import Running, bearer
from tests.support.peers import Endpoint, until
from tests.support.postgres import Postgres
from tests.support.receiver import Receiver
from tests.support.samples import DATA, facility, oru, qsb, report

FORMAT = "0002"


async def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        path, url = f"{folder}/broker.db", postgres.new_database()
        for db in (path, url):
            await _fill(db, Path(folder))
        with closing(sqlite3.connect(path)) as connection:
            _write("sqlite", list(connection.iterdump()))
        command = [postgres.binaries / "pg_dump", "--inserts", "--no-owner", "--no-privileges", url]
        lines = subprocess.check_output(command, encoding="utf-8").split("\n")
        # Comments, and commands that only psql knows.
        _write("postgres", [line for line in lines if line and not line.startswith(("--", "\\"))])


def _write(store: str, lines: list[str]) -> None:
    (DATA / "stores" / f"{FORMAT}-{store}.sql").write_text("\n".join(lines) + "\n", "utf-8")


async def _fill(db: str, folder: Path) -> None:
    dumps.load("0001", db)
    await restoring.mark_restored(db)
    with closing(Endpoint()) as endpoint:
        async with Receiver() as receiver:
            broker = await Running(dumps.settings(db, folder, receiver, endpoint)).start()
            try:
                await _report(broker)
                await _coordinate(broker)
                shown = ClientCertificate("ems.example.org", datetime(2099, 1, 1, tzinfo=UTC))
                broker.core.certificates.note_presented("EMS", shown)
                await broker.core.certificates.save()
                await receiver.next()
                documents = broker.core.store.reader
                troubles = "SELECT 1 FROM documents WHERE kind = 'troubles'"
                async with asyncio.timeout(30):  # Nothing answers at DIALLED's endpoint.
                    while not await documents.run(lambda db: db.execute(troubles)):
                        await asyncio.sleep(0.05)
            finally:
                await broker.stop()


async def _report(broker: Running) -> None:
    hospital, walls = await broker.connect(), [await broker.connect() for _ in range(3)]
    await beds.send(hospital, dumps.burn_report(1))
    for number, wall in enumerate(walls):
        wall.send((await wall.ask(qsb(f"wall{number}", "PACKED", app="WALL"))).ack())
    for free in (2, 3):
        await beds.send(hospital, dumps.burn_report(free))
        for wall in walls:
            wall.send((await wall.receive()).ack())
    await until(lambda: broker.core.record.counts["in", "accepted"] == 3 + 3 + 9)
    await hospital.publish(facility("PARTS", 4), facility("CLOSED"), app="HIS")
    await hospital.ask(oru(report(facility("PACKED", "many")), id="SPOILED"))
    free, taken = beds.adt("A20", beds.A, "U"), beds.adt("A01", beds.BURN)
    await beds.send(await broker.connect(), free, taken)
    await (await broker.connect()).ask(beds.adt("A01", "ANNEX^1^A"))


async def _coordinate(broker: Running) -> None:
    async def call(method: str, path: str, body: object = None) -> dict[str, str]:
        response = await broker.http(method, path, json=body, headers=bearer("HIS"))
        assert response.is_success, response.text
        return dict(response.json()) if response.content else {}

    await call("POST", "/board/session?write=true")
    await call("PUT", "/api/registry/SILENT", {"name": "Silent Hospital", "regions": ["north"]})
    await call("DELETE", "/api/registry/CLOSED")
    question = {"title": "Bus crash", "facilities": ["PARTS", "SILENT"], "ask": ["surgery"]}
    request = await call("POST", "/api/requests", question)
    await call("POST", f"/api/requests/{request['id']}/acknowledge", {"facility": "SILENT"})
    surgery = {"code": "surgery", "beds": {"available": 7}}
    await call("PATCH", "/api/facilities/PARTS", {"services": [surgery]})
    diversion = {"what": "ed", "reason": "saturated", "for": "1h"}
    await call("POST", "/api/facilities/PARTS/restrictions", diversion)


if __name__ == "__main__":
    asyncio.run(main())
