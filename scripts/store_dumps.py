"""Writes tests/data/stores/0003-*: the database of dump 0002, after every new kind of use.

Run it from the project's folder, as `python -m scripts.store_dumps`. Once a format is released,
its dumps are never written again.
"""

import asyncio
import json
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

from tests.support import dumps, people
from tests.support.harness import Running, bearer
from tests.support.peers import Endpoint
from tests.support.postgres import Postgres
from tests.support.receiver import Receiver
from tests.support.samples import DATA, qsb

FORMAT = "0003"


async def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        path, url = f"{folder}/broker.db", postgres.new_database()
        answers = {"sqlite": await _fill(path, Path(folder))}
        answers["postgres"] = await _fill(url, Path(folder))
        _write("answers.json", [json.dumps(answers, indent=1, sort_keys=True)])
        with closing(sqlite3.connect(path)) as connection:
            _write("sqlite.sql", list(connection.iterdump()))
        command = [postgres.binaries / "pg_dump", "--inserts", "--no-owner", "--no-privileges", url]
        lines = subprocess.check_output(command, encoding="utf-8").split("\n")
        # Comments, and commands that only psql knows.
        kept = [line for line in lines if line and not line.startswith(("--", "\\"))]
        _write("postgres.sql", kept)


def _write(name: str, lines: list[str]) -> None:
    (DATA / "stores" / f"{FORMAT}-{name}").write_text("\n".join(lines) + "\n", "utf-8")


async def _fill(db: str, folder: Path) -> dict[str, Any]:
    """Returns what this release answers about the database, for later ones to be held to."""
    dumps.load("0002", db)
    with closing(Endpoint()) as endpoint:
        async with Receiver() as receiver, people.mail_server() as mail:
            settings = dumps.settings(db, folder, receiver, endpoint) | dumps.POLICY
            broker = await Running(settings | {"mail": mail.settings}).start()
            try:
                await _use(broker)
                while "status request" not in (await mail.next())[1]["Subject"]:
                    pass
                await broker.core.policies.flag_overlong()
                return {path: await broker.get(path, "HIS") for path in dumps.ASKED}
            finally:
                await broker.stop()


async def _use(broker: Running) -> None:
    async def call(method: str, path: str, key: str = "", **body: object) -> None:
        headers = bearer("HIS") | ({"Idempotency-Key": key} if key else {})
        response = await broker.http(method, path, headers=headers, **body)
        assert response.is_success, response.text

    for id, traffic in (("HELD", "normal"), ("SHUT", "closed")):
        await call("PUT", f"/api/registry/{id}", json={"name": id.title(), "regions": ["City"]})
        department = {"traffic": {"status": traffic}, "offloads": [{"kind": "land", "minutes": 35}]}
        await call("PATCH", f"/api/facilities/{id}", json={"emergency_department": department})
    broker.clock.advance(7300)
    await call("POST", "/api/facilities/HELD/restrictions", "once", json=dumps.DIVERSION)
    earlier = "id,state,since,until,reason\nHELD,closed,2020-01-01 08:00,2020-01-01 10:00,Full\n"
    await call("POST", "/api/episodes", content=earlier)

    _, nurse = await people.join(broker, "nurse", "publish", by="HIS", facilities=["HELD"])
    await people.api(broker, nurse, "PUT /board/notices", 204, json={"notices": ["request"]})
    leaver, _ = await people.join(broker, "leaver", "subscribe", by="HIS", regions=["City"])
    await call("DELETE", leaver)
    await call("POST", "/api/clients", json={"name": "cad", "roles": ["subscribe"], "sees": "all"})
    await call("POST", "/api/clients/cad/token", json={"overlap": "1h"})
    await call("POST", "/api/requests", json={"title": "Flood", "facilities": ["HELD"]})
    await (await broker.connect()).ask(qsb("dispatch", "|||||DISPATCH", app="HIS"))


if __name__ == "__main__":
    asyncio.run(main())
