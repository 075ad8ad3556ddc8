"""The dispatch view on the wire: its conclusions, its heartbeat, and when it starts afresh."""

from datetime import datetime

import hl7

from broker.core.commit.store import MessageFilter
from broker.outputs import rtb_bodies
from tests.support.harness import client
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
    views, render = [], rtb_bodies._rendered

    def noting(status, view="stated", **more):
        views.append(view)
        return render(status, view, **more)

    monkeypatch.setattr(rtb_bodies, "_rendered", noting)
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
