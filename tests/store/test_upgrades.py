"""Every released format opens whole. The dumps in data/stores are never regenerated or edited."""

import json
import signal
import sys

import msgspec
import pytest

from broker.core.commit.store import LogFilter
from broker.rules.events import Event
from broker.store import facility_rows, is_postgres
from tests.support import beds, dumps, people
from tests.support.harness import Running, bearer, client, run
from tests.support.receiver import Receiver
from tests.support.samples import DATA, facility, oru, qsb, qsx, report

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


@pytest.fixture(params=["as released", "after a kill"])
async def broker(request, start, db, endpoint):
    """On dump 0001."""
    dumps.load("0001", db)
    after_a_kill = request.param == "after a kill"
    if after_a_kill:
        code, _, error = await run(db, program=(sys.executable, "-c", KILLED_WHILE_MIGRATING))
        assert code == -signal.SIGKILL, error
    clients = [client("HIS", "publish", "admin"), client("OTHER", "publish")]
    clients += [client("EMS", "subscribe"), client("DIALLED", "subscribe", endpoint=endpoint.url)]
    push = {"detached_for": "36000d", "max_backoff": "50ms"}
    return await start(db=db, clients=clients, push=push, **dumps.AGES)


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


@pytest.fixture
async def second(db, tmp_path, endpoint):
    """On dump 0002, and as at the time when that was made, so that nothing in it has run out."""
    dumps.load("0002", db)
    async with Receiver() as receiver:
        broker = Running(dumps.settings(db, tmp_path, receiver, endpoint))
        broker.documents = dumps.query(db, "SELECT kind, id, body FROM documents")
        broker.states = dumps.query(db, "SELECT id, state, document FROM facilities")
        ((made,),) = dumps.query(db, "SELECT max(at) FROM messages")
        broker.clock.advance(made + 5 - broker.clock.time())
        yield await broker.start()
        await broker.stop()


def as_json(value):
    return json.loads(msgspec.json.encode(value))


async def test_no_field_of_format_0002_is_dropped(second):
    collections = second.core.documents._collections
    assert {kind for kind, _, _ in second.documents} == {
        *("logins", "registry", "restrictions", "requests", "request-progress", "events"),
        *("beds", "bed_feeds", "unlisted_locations", "alerts", "troubles", "client-certificates"),
    }
    events = dict(await second.core.store.logged("events", LogFilter(limit=999)))
    for kind, id, body in second.documents:
        if kind == "events":
            assert holds(
                as_json(msgspec.json.decode(events[int(id)], type=Event)), json.loads(body)
            )
        elif kind in ("alerts", "troubles"):  # These may have moved on since the start.
            assert id in collections[kind].by_id
            assert holds(as_json(collections[kind]._decoder.decode(body)), json.loads(body))
        else:
            assert holds(as_json(collections[kind].by_id[id]), json.loads(body))
    for id, *stored in second.states:
        written = facility_rows.row_of(second.core.facilities.by_id[id], None)[-2:]
        assert holds(list(map(json.loads, written)), list(map(json.loads, stored)))


@pytest.mark.parametrize("db", ["sqlite"], indirect=True)  # Each dump has times of its own.
async def test_format_0002_gives_each_status_as_release_0_2_served_it(second):
    served = json.loads((DATA / "stores" / "0002-statuses.json").read_text("utf-8"))
    assert served.keys() == second.core.facilities.by_id.keys()
    for id, before in served.items():
        answer = await second.http("GET", f"/api/facilities/{id}", headers=bearer("HIS"))
        assert holds(answer.json(), before), id


async def test_format_0002_carries_on_where_it_was(second):
    statuses, store = second.core.facilities.by_id, second.core.store
    assert statuses["MOVER"].marks.restored
    assert statuses["PACKED"].marks.refused
    assert statuses["CLOSED"].marks.retired
    assert beds.counts(second, "PARTS") == {"burnUnit": 4, "surgery": 7}
    assert beds.counts(second) == {"intensiveCare": 1, "burnUnit": 0}
    assert statuses["PARTS"].facility.emergency_department.traffic.status == "closed"
    assert [login["client"] for login in await second.get("/api/logins", "HIS")] == ["HIS"]

    async def raw(message):
        path = f"/api/messages/{message['id']}/raw"
        return (await second.http("GET", path, headers=bearer("HIS"))).content

    pushes = await second.get("/api/messages?client=WALL&direction=out", "HIS")
    for push in pushes[-9:]:
        assert f"|{push['control_id']}|".encode() in (data := await raw(push))
        assert (len(data), b"PACKED" in data) == (push["size"], True)
        path = f"/api/messages?direction=in&control_id={push['control_id']}"
        (ack,) = await second.get(path, "HIS")
        assert f"MSA|AA|{push['control_id']}".encode() in await raw(ack)
    assert len(pushes) >= 9

    await beds.send(await second.connect(), dumps.burn_report(4))  # On the bases in the dump.
    for free in (1, 2, 3, 4):
        (message,) = await second.get(f"/api/messages?control_id=PACKED{free}", "HIS")
        assert await raw(message) == dumps.burn_report(free)
    history = [past.facility for past in await store.history("PACKED", None, 9)]
    assert [each.services[0].beds.available for each in history] == [4, 3, 2, 1]
    assert [each.address.city for each in history] == ["Anytown", "", "Anytown", "Anytown"]
    assert len(await store.history("MOVER", None, 9)) == 3


async def test_format_0003_drops_no_field_and_answers_as_its_release_did(db, tmp_path, endpoint):
    dumps.load("0003", db)
    documents = dumps.query(db, "SELECT kind, id, body FROM documents WHERE logged = 0")
    states = dumps.query(db, "SELECT id, state, document FROM facilities")
    ((made,),) = dumps.query(db, "SELECT max(at) FROM messages")
    async with Receiver() as receiver:
        broker = Running(dumps.settings(db, tmp_path, receiver, endpoint) | dumps.POLICY)
        broker.clock.advance(made + 5 - broker.clock.time())
        await broker.start()
        try:
            collections = broker.core.documents._collections
            for kind, _, body in documents:
                decoded = collections[kind]._decoder.decode(body) if body else None
                assert not body or holds(as_json(decoded), json.loads(body)), kind
            for id, *stored in states:
                written = facility_rows.row_of(broker.core.facilities.by_id[id], None)[-2:]
                assert holds(list(map(json.loads, written)), list(map(json.loads, stored))), id
            answers = json.loads((DATA / "stores" / "0003-answers.json").read_text("utf-8"))
            for path, before in answers["postgres" if is_postgres(db) else "sqlite"].items():
                assert holds(await broker.get(path, "HIS"), before), path

            assert (await people.sign_in(broker, "nurse")).status_code == 204
            assert (await people.sign_in(broker, "leaver")).status_code == 401
            again = bearer("HIS") | {"Idempotency-Key": "once"}
            route = "POST /api/facilities/HELD/restrictions"
            await people.api(broker, again, route, 201, json=dumps.DIVERSION)
            await people.api(broker, "HIS", route, 409, json=dumps.DIVERSION)
            summary = await broker.get("/api/summary?month=2020-01", "HIS")
            assert {row["id"]: row["closed_hours"] for row in summary["facilities"]}["HELD"] == 2
        finally:
            await broker.stop()
