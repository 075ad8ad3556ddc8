"""Every released format opens whole. The dumps in data/stores are never regenerated or edited."""

import json
import sqlite3
from contextlib import closing

import msgspec
import pytest

from broker.store import is_postgres
from tests.support.harness import bearer, client
from tests.support.postgres import execute
from tests.support.samples import DATA, facility, oru, qsb, qsx, report

FORMATS = sorted({dump.name.partition("-")[0] for dump in (DATA / "stores").glob("*.sql")})


@pytest.fixture(params=FORMATS)
async def broker(request, start, db, endpoint):
    kind = "postgres" if is_postgres(db) else "sqlite"
    dump = (DATA / "stores" / f"{request.param}-{kind}.sql").read_text("utf-8")
    if is_postgres(db):
        execute(db, dump)
    else:
        with closing(sqlite3.connect(db)) as connection:
            connection.executescript(dump)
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
