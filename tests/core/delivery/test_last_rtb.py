"""No subscription dies in silence, and none begins with a silent slip."""

import asyncio

import pytest

from tests.support.harness import bearer, client
from tests.support.peers import is_last_rtb
from tests.support.samples import facility, qsb, qsx

HIS = client("HIS", "publish", "admin")
EMS = client("EMS", "subscribe")


async def cancel(broker, tag):
    await broker.core.committer.refresh()  # Another node may have taken the subscription.
    (id,) = [s["id"] for s in await broker.get("/api/subscriptions", "HIS") if s["tag"] == tag]
    response = await broker.http("DELETE", f"/api/subscriptions/{id}", headers=bearer("HIS"))
    assert response.status_code == 204


@pytest.mark.parametrize("view", ["stated", "dispatch"])
async def test_each_end_is_told_once_whichever_node_decides_it(start, postgres, view):
    settings = {"db": postgres.new_database(), "clients": [HIS, EMS | {"view": view, "msa": False}]}
    settings["push"] = {"heartbeat": "1000d"}
    one, two = await start(**settings), await start(**settings)
    ems, other = await one.connect(), await two.connect()
    for tag in ("CANCELLED", "TAKEN", "TAKEN", "OWN"):
        assert (await ems.ask(qsb(tag, id=tag)))["MSA-1"] == "AA"
    assert (await ems.ask(qsx("OWN")))["MSH-9"].startswith("ACK")
    assert await ems.is_quiet()
    await cancel(two, "CANCELLED")
    last = await ems.receive()
    assert is_last_rtb(last, "an admin cancelled")
    assert (last["MSA-2"], last["QAK-1"], last["QPD-2"]) == ("CANCELLED",) * 3
    await other.ask(qsb("TAKEN"))
    assert is_last_rtb(await ems.receive(), "another connection took over")
    soon = one.clock.now().strftime(f"{one.clock.now().year + 1}0101")
    await ems.ask(qsb("EXPIRES", f"||||{soon}+0000"))
    one.clock.advance(370 * 86400)
    assert is_last_rtb(await ems.receive(), "has expired")
    await one.core.expiries.expire_timed()
    assert await ems.is_quiet()


async def test_of_two_connections_that_subscribe_at_once_the_loser_is_told(broker):
    peers = [await broker.connect() for _ in range(2)]
    await asyncio.gather(*(peer.ask(qsb()) for peer in peers))
    await (await broker.connect()).publish(facility("A", 1))
    heard = [await peer.receive() for peer in peers]
    won, lost = sorted(heard, key=lambda message: message["MSA-1"])
    assert won.beds == {"A": 1}
    assert is_last_rtb(lost, "another connection took over")


async def test_an_endpoint_is_told_until_it_answers_but_never_of_a_takeover(start, endpoint):
    await endpoint.start()
    broker = await start(
        clients=[HIS, EMS | {"endpoint": endpoint.url}], push={"max_backoff": "50ms"}
    )
    first, second = await broker.connect(), await broker.connect()
    for peer, tag in ((first, "KEPT"), (second, "KEPT"), (first, "ENDED")):
        await peer.ask(qsb(tag))
    await cancel(broker, "ENDED")
    listener = await endpoint.accept()
    unanswered = await listener.receive()
    assert (is_last_rtb(unanswered, "an admin"), unanswered["QAK-1"]) == (True, "ENDED")
    listener.close()
    listener = await endpoint.accept()
    assert (await listener.receive()).raw == unanswered.raw
    listener.send(unanswered.ack())
    await first.publish(facility("A", 1))
    assert (await listener.receive()).beds == {"A": 1}
    assert await first.is_quiet()


async def test_an_idle_endpoint_is_told_that_its_client_was_removed(start, endpoint):
    await endpoint.start()
    broker = await start(clients=[HIS, EMS | {"endpoint": endpoint.url}])
    await (await broker.connect()).ask(qsb())
    broker.reload(clients=[HIS])
    listener = await endpoint.accept()
    assert is_last_rtb(await listener.receive(), "may no longer subscribe")
    assert await listener.is_closed()


async def test_only_the_first_rtb_warns_of_names_and_it_gives_no_hidden_one_away(start):
    broker = await start(clients=[HIS, EMS | {"facilities": ["A", "B", "NEW"]}])
    his, ems = await broker.connect(), await broker.connect()
    await his.publish(facility("A"), facility("B"), facility("HIDDEN", code="surgery"))
    await broker.http("PUT", "/api/registry/NEW", json={}, headers=bearer("HIS"))
    for to in ("", "HAVE-BROKER", "ORG", "A"):
        assert (await ems.ask(qsb(filters="A~NEW|BURNUNIT", to=to))).errors == []
    filters = "A~B~HIDDEN~X\\F\\Y|burnUnit~surgery||||DISPACH"
    first = await ems.ask(qsb(filters=filters, rcp="I|1^RD", to="HIDDEN"))
    assert [line[:3] for line in first.lines[:4]] == ["MSH", "MSA", "ERR", "QAK"]
    assert (first["MSA-1"], first["ERR-4"], first.beds) == ("AA", "W", {"A": 1})
    named = [part.rpartition(": ")[2] for part in (first["ERR-7"] or first["ERR-8"]).split("; ")]
    assert named == ["'HIDDEN', 'X\\F\\Y'", "'surgery'", "'HIDDEN'", "'DISPACH'"]
    rest = await ems.receive()
    assert (rest.errors, rest.beds) == ([], {"B": 1})
    await broker.http("DELETE", "/api/registry/NEW", headers=bearer("HIS"))
    for retired in (qsb(filters="NEW"), qsb(to="NEW")):
        assert (await ems.ask(retired))["ERR-8"] == "A retired facility is sent no more: 'NEW'"


async def test_a_subscriber_lists_only_its_own_subscriptions(start):
    broker = await start(clients=[HIS, EMS, client("CAD", "subscribe")])
    for name in ("EMS", "CAD"):
        await (await broker.connect()).ask(qsb(app=name))
    assert [each["client"] for each in await broker.get("/api/subscriptions", "CAD")] == ["CAD"]
    assert len(await broker.get("/api/subscriptions", "HIS")) == 2
