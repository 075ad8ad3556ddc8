"""The dispatch view on the wire: its conclusions, its heartbeat, and when it starts afresh."""

from datetime import datetime

import hl7

from broker.core.commit.store import MessageFilter
from broker.outputs import rtb_bodies
from broker.store.restoring import mark_restored
from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.receiver import Receiver
from tests.support.samples import ago, facility, message, msh, qsb

DISPATCH = "|||||DISPATCH"  # QPD-3 to QPD-8.
ED = "<emergencyDepartment><traffic><status>normal</status></traffic></emergencyDepartment>"
CLIENTS = [client("HIS", "publish", "admin"), client("EMS", "subscribe")]
HEARTBEAT = 30


def hospital(id, beds=4, *, ok=True, **more):
    stated = facility(id, beds, more=ED, **more)
    return stated if ok else stated.replace("true", "false", 1)


def seen(push):
    """Traffic-status and availableCount, as python-hl7 reads them, and ZST's answer and marks."""
    found = {}
    for segment in hl7.parse(push.raw.decode()):
        cells = [str(field) for field in segment] + [""] * 24
        if cells[0] == "RDF":
            names = ["", *(column.split("^")[0] for column in cells[2].split("~"))]
        elif cells[:2] == ["RDT", "Facility"]:
            found[id := cells[2]] = ["", ""]
        elif cells[:2] == ["RDT", "ED"]:
            found[id][0] = cells[names.index("Traffic-status")]
        elif cells[:2] == ["RDT", "Service"]:
            found[id][1] = cells[names.index("bedCapacity-availableCount")]
        elif cells[0] == "ZST":
            assert cells[1] == id
            found[id] += [cells[2], cells[3], cells[6]]
    return {id: "|".join(values) for id, values in found.items()}


def seconds_promised(push):
    due, sent = (datetime.strptime(push[at], "%Y%m%d%H%M%S%z") for at in ("ZSB-2", "MSH-7"))
    return (due - sent).total_seconds()


async def test_two_columns_hold_our_conclusions_and_the_stated_view_stays(start, monkeypatch):
    clients = [*CLIENTS, client("CAD", "subscribe", view="dispatch", on_change="off")]
    broker = await start(clients=clients)
    his, ems, cad, stated, relay = [await broker.connect() for _ in range(5)]
    old = ago(days=2)
    await his.publish(*map(hospital, "ADE"), hospital("B", ok=False), hospital("C", updated=old))
    views, render = [], rtb_bodies.rendered

    def noting(status, view="stated", **more):
        views.append(view)
        return render(status, view, **more)

    monkeypatch.setattr(rtb_bodies, "rendered", noting)
    first = await ems.ask(qsb(filters="|burnUnit||||dispatch"))
    assert [line[:3] for line in first.lines[:6]] == ["MSH", "MSA", "QAK", "QPD", "ZSB", "RDF"]
    assert (first["ZSB-1"], first.lines[-1][:6]) == ("FULL", "ZST|E|")
    assert 45 <= seconds_promised(first) <= 47
    assert seen(first) == {
        **dict.fromkeys("ADE", "normal|4|open|reported|"),
        "B": "closed||closed|not_ok|",
        "C": "||unknown|overdue|OVERDUE",
    }
    assert seen(await cad.ask(qsb(app="CAD"))) == seen(first)
    assert views == ["dispatch"] * 5
    for answer in (
        await stated.ask(qsb("S")),
        await relay.ask(qsb("R", "|||||DISPATCH~RELAY", app="CAD")),
    ):
        assert not answer.segments("Z")
        assert seen(answer) == dict.fromkeys("ABCDE", "normal|4")

    await his.publish(hospital("A", code="surgery"))
    left, moved = await ems.receive(), await cad.receive()
    assert (left["ZSB-1"], seen(left)) == ("CHANGE", {"A": "||unknown|overdue|LEFT SCOPE"})
    assert (moved["ZSB-1"], seen(moved)) == ("CHANGE", {"A": "normal|4|open|reported|"})


async def test_a_heartbeat_follows_silence_stays_out_of_the_record_and_is_never_late(start):
    broker = await start(clients=CLIENTS)
    his, ems = await broker.connect(), await broker.connect()
    await his.publish(hospital("A"), hospital("B"))
    parts = [await ems.ask(qsb(filters=DISPATCH, rcp="I|1^RD")), await ems.receive()]
    assert [(part["ZSB-1"], part["QAK-6"]) for part in parts] == [("FULL", "1"), ("FULL", "0")]
    recorded = await broker.core.record.find(MessageFilter())
    for code, acks in (("AA", "|"), ("AE", "|"), ("AA", "AL|NE")):
        broker.clock.advance(HEARTBEAT)
        alive = await ems.receive()
        assert (alive["ZSB-1"], alive["QAK-2"], len(alive.lines)) == ("ALIVE", "OK", 5)
        ems.send(message(msh("ACK", acks=acks), f"MSA|{code}|{alive['MSH-10']}"))
    assert (await ems.receive())["MSA-1"] == "CA"
    assert await broker.core.record.find(MessageFilter()) == recorded

    broker.clock.advance(2 * HEARTBEAT)  # As if the broker was frozen past its deadline.
    assert [(await ems.receive())["ZSB-1"] for _ in "AB"] == ["FULL", "FULL"]


async def test_a_failing_store_is_told_at_once_and_a_full_status_follows(start):
    broker = await start(clients=CLIENTS)
    his, ems, committer = await broker.connect(), await broker.connect(), broker.core.committer
    await his.publish(hospital("A"), hospital("B"))
    await ems.ask(qsb(filters=DISPATCH))
    committer.note_leases("the store is failing")  # Small writes still work.
    assert (await ems.receive())["ZSB-1"] == "FAILING"
    await his.publish(hospital("A", 1))
    late = await broker.connect()
    assert (await late.ask(qsb("LATE", DISPATCH)))["ZSB-1"] == "FAILING"
    broker.clock.advance(HEARTBEAT)
    for peer in (ems, late):
        again = await peer.receive()
        assert (again["ZSB-1"], again.beds) == ("FAILING", {})
    committer.note_leases("")
    for peer in (ems, late):
        full = await peer.receive()
        assert (full["ZSB-1"], full.beds) == ("FULL", {"A": 1, "B": 4})


async def test_an_endpoint_starts_afresh_after_a_reconnection_and_a_restore(start, endpoint):
    await endpoint.start()
    clients = [CLIENTS[0], client("EMS", "subscribe", endpoint=endpoint.url, view="dispatch")]
    broker = await start(clients=clients, push={"max_backoff": "50ms"})
    his = await broker.connect()
    await his.publish(hospital("A"), hospital("B"))
    await (await broker.connect()).ask(qsb())

    (channel,) = (each.channel for each in broker.core.subscriptions.active.values())

    async def taken(code="AA"):
        push, answered = await listener.receive(), channel.answered
        listener.send(push.ack(code))
        await until(lambda: channel.answered > answered)  # Before the clock is moved on.
        return push["ZSB-1"], push.beds

    await his.publish(hospital("A", 3))
    listener = await endpoint.accept()
    assert await taken() == ("FULL", {"A": 3, "B": 4})
    await his.publish(hospital("A", 2))
    rejected = await listener.receive()
    broker.clock.advance(HEARTBEAT)
    for _ in range(3):  # No heartbeat may vouch for a picture that lacks this change.
        listener.send(rejected.ack("AR"))
        await broker.core.subscriptions.heartbeats.report_alive()
        rejected = await listener.receive()
        assert (rejected["ZSB-1"], rejected.beds) == ("CHANGE", {"A": 2})
    listener.send(rejected.ack())
    broker.clock.advance(HEARTBEAT)
    assert await taken() == ("ALIVE", {})
    await his.publish(hospital("B", 1))
    assert await taken("AE") == ("CHANGE", {"B": 1})
    broker.clock.advance(HEARTBEAT)
    assert await taken() == ("FULL", {"A": 2, "B": 1})
    broker.clock.advance(HEARTBEAT)
    await listener.receive()
    listener.close()
    listener = await endpoint.accept()
    assert await taken() == ("FULL", {"A": 2, "B": 1})

    await broker.stop()
    await mark_restored(broker.settings["db"])
    await broker.start()
    restored = await (await endpoint.accept()).receive()
    assert restored["ZSB-1"] == "FULL"
    assert seen(restored) == dict.fromkeys("AB", "||unknown|doubt|RESTORED FROM BACKUP")


async def test_no_heartbeat_overtakes_a_change_that_another_node_took(start, postgres):
    url = postgres.new_database()
    one, two = await start(db=url), await start(db=url)
    ems = await one.connect()
    await ems.ask(qsb(filters=DISPATCH))
    await one.core.scheduler.stop()
    *_, watching = one.core._tasks
    watching.cancel()  # As if the notification were lost.
    await (await two.connect()).publish(hospital("A", ok=False))
    one.clock.advance(HEARTBEAT)
    await one.core.subscriptions.heartbeats.report_alive()
    assert seen(await ems.receive()) == {"A": "closed||closed|not_ok|"}


async def test_an_endpoint_starts_afresh_on_the_node_that_takes_it_over(start, postgres, endpoint):
    await endpoint.start()
    ems = client("EMS", "subscribe", endpoint=endpoint.url, view="dispatch", ack="none")
    settings = {"clients": [CLIENTS[0], ems], "push": {"heartbeat": "200ms"}}
    one = await start(db=(url := postgres.new_database()), **settings)
    await until(lambda: one.core.leases.holds("endpoint:EMS"))
    two = await start(db=url, **settings)
    his = await two.connect()
    await his.publish(hospital("A"), hospital("B"))
    await (await two.connect()).ask(qsb())

    async def is_full_and_then_alive():
        listener = await endpoint.accept()
        first = await listener.receive()
        assert (first["ZSB-1"], first.beds) == ("FULL", {"A": 4, "B": 4})
        while (await listener.receive())["ZSB-1"] != "ALIVE":
            pass

    await is_full_and_then_alive()
    await one.stop()
    await is_full_and_then_alive()


async def test_a_hold_and_a_retirement_read_safely(start):
    broker = await start(clients=[*CLIENTS, client("DUTY", "coordinate")])
    await (await broker.connect()).publish(hospital("A"))
    ems = await broker.connect()
    await ems.ask(qsb(filters=DISPATCH))

    async def after(who, method, path, body=None):
        assert (await broker.http(method, path, json=body, headers=bearer(who))).is_success
        return await ems.receive()

    diversion = {"what": "ed", "reason": "Full | really", "for": "2h"}
    push = await after("DUTY", "POST", "/api/facilities/A/restrictions", diversion)
    assert seen(push) == {"A": "closed|4|closed|restriction|RESTRICTED"}
    since, until = (datetime.strptime(push[f"ZST-{n}"], "%Y%m%d%H%M%S%z") for n in (4, 5))
    assert (round((until - since).seconds / 60), push["ZST-7"]) == (120, "Full \\F\\ really")
    hold = {"facilities": ["A"], "reason": "Surge", "for": "1h"}
    push = await after("DUTY", "POST", "/api/holds", hold)
    assert seen(push) == {"A": "advisory|4|advisory|held_open|RESTRICTED~HELD OPEN"}
    push = await after("HIS", "DELETE", "/api/registry/A")
    assert seen(push) == {"A": "closed||closed|not_ok|RETIRED"}


async def test_the_export_and_webhooks_offer_the_view(start):
    async with Receiver() as receiver:
        broker = await start()
        silent = hospital("C", updated=ago(days=2))
        await (await broker.connect()).publish(hospital("B", ok=False), silent)
        paths = ("/api/have", "/api/have?view=dispatch", "/api/have?view=other")
        stated, dispatch, other = [await broker.http("GET", path) for path in paths]
        assert (stated.text.count("availableCount>4<"), stated.text.count(">normal<")) == (2, 2)
        assert (stated.headers["ETag"] != dispatch.headers["ETag"], other.is_error) == (True, True)
        hook = {"name": "cad", "url": receiver.url, "token": "t", "format": "have"}
        await broker.restart(webhooks=[hook])
        assert b"availableCount>4<" in (await receiver.next()).body
        await broker.restart(webhooks=[hook | {"view": "dispatch"}])
        for document in (dispatch.text, (await receiver.next()).body.decode()):
            found = [word in document for word in ("availableCount", ">normal<", ">closed<")]
            assert (found, "OVERDUE" in document) == ([False, False, True], True)
        await broker.restart(webhooks=[hook | {"view": "dispatch", "format": "json"}])
        facilities = (await receiver.next()).json["facilities"]
        traffic = [each["emergency_department"]["traffic"].get("status") for each in facilities]
        assert traffic == ["closed", None]
        assert not any("available" in each["services"][0]["beds"] for each in facilities)
