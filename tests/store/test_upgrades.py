"""Every released format opens whole. The dumps in data/stores are never regenerated or edited."""

import json
import signal
import sqlite3
import sys
from contextlib import closing

import msgspec
import pytest

from broker.store import is_postgres
from tests.support.harness import bearer, client, run
from tests.support.postgres import execute
from tests.support.samples import DATA, facility, oru, qsb, qsx, report

FORMATS = sorted({dump.name.partition("-")[0] for dump in (DATA / "stores").glob("*.sql")})


# Dies when migration 0002 has made every change, and is about to record that it has.
KILLED_WHILE_MIGRATING = """
import asyncio, os, signal, sqlite3, sys
from broker.store import open_store
from broker.store.session import Session

def watch(statement):
    if "INSERT" in statement and "0002_parts" in statement:
        os.kill(os.getpid(), signal.SIGKILL)

def connect(*arguments, connect=sqlite3.connect, **options):
    connection = connect(*arguments, **options)
    connection.set_trace_callback(watch)
    return connection

def execute(db, sql, parameters=(), execute=Session.execute):
    watch(f"{sql} {parameters}")
    return execute(db, sql, parameters)

sqlite3.connect, Session.execute = connect, execute
asyncio.run(open_store(sys.argv[1], "live"))
"""


@pytest.fixture(params=[*FORMATS, "0001, after a kill"])
async def broker(request, start, db, endpoint):
    name, _, after_a_kill = request.param.partition(",")
    kind = "postgres" if is_postgres(db) else "sqlite"
    dump = (DATA / "stores" / f"{name}-{kind}.sql").read_text("utf-8")
    if is_postgres(db):
        execute(db, dump)
    else:
        with closing(sqlite3.connect(db)) as connection:
            connection.executescript(dump)
    if after_a_kill:
        code, _, error = await run(db, program=(sys.executable, "-c", KILLED_WHILE_MIGRATING))
        assert code == -signal.SIGKILL, error
    clients = [client("HIS", "publish", "admin"), client("OTHER", "publish")]
    clients += [client("EMS", "subscribe"), client("DIALLED", "subscribe", endpoint=endpoint.url)]
    ages = {"overdue_after": "36000d", "retention": {"history": "36000d"}}
    return await start(
        db=db, clients=clients, push={"detached_for": "36000d", "max_backoff": "50ms"}, **ages
    )


def holds(whole, part):
    """Whether `whole` has all of `part`. A later release may add to it."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(any(holds(w, p) for w in whole) for p in part)
    return whole == part


async def test_no_stored_field_is_dropped(broker):
    core = broker.core
    loaded = {
        "facilities": {id: entry.known.facility for id, entry in core.facilities.by_id.items()},
        "subscriptions WHERE ended IS NULL": {
            id: subscriber.subscription for id, subscriber in core.subscriptions.active.items()
        },
    }
    for table, values in loaded.items():
        rows = await core.store.reader.run(
            type(core.store.reader).execute, f"SELECT id, document FROM {table}"
        )
        assert len(rows) == len(values) == 3
        for id, document in rows:
            assert holds(json.loads(msgspec.json.encode(values[id])), json.loads(document))


async def test_it_carries_on_where_it_was(broker, endpoint):
    peer = await broker.connect()
    status = await peer.ask(qsb("addressed", to="COMM-HOSP"))
    assert status.lines[4:] == (DATA / "full-report.rows").read_text("utf-8").splitlines()
    assert (await peer.ask(qsx("ended")))["MSA-1"] == "AA"
    assert (await peer.ask(oru(report(facility("MOVER")), app="OTHER"))).errors[0][0] == "205"
    history = await broker.core.store.history("MOVER", None, 9)
    assert [past.facility.services[0].beds.available for past in history] == [2, 1, 0]
    (refused,) = await broker.get("/api/messages?control_id=BAD", "HIS")
    raw = await broker.http("GET", f"/api/messages/{refused['id']}/raw", headers=bearer("HIS"))
    assert raw.content == oru(report(facility(beds="x")), id="BAD")
    await endpoint.start()
    assert (await (await endpoint.accept()).receive()).beds == {"MOVER": 2, "OLD": 5}
