"""Whoever may no longer see a hospital is told so, and learns nothing more of it."""

import pytest

from tests.support.harness import client
from tests.support.peers import until
from tests.support.people import OPS, api, register
from tests.support.receiver import Receiver
from tests.support.samples import ago, facility, qsb

ED = "<emergencyDepartment><traffic><status>normal</status></traffic></emergencyDepartment>"
HIS = client("HIS", "publish")


async def publish(broker):
    hospitals = (facility(id, 4, updated=ago(minutes=1), more=ED) for id in "AB")
    await (await broker.connect()).publish(*hospitals, more="<remarks>Private</remarks>")


def withholds_b(push):
    words = [word in push.raw for word in (b"LEFT SCOPE", b"normal", b"Private", b"36.6")]
    return (push.beds, words) == ({"B": None}, [True, False, False, False])


async def test_a_hospital_that_moves_to_another_region_is_unknown_in_both_views(start):
    clients = [OPS, HIS, client("EMS", "subscribe", regions=["Coast"])]
    broker = await start(clients=clients)
    await register(broker)
    await publish(broker)
    plain, addressed, dispatch = [await broker.connect() for _ in range(3)]
    await plain.ask(qsb("PLAIN"))
    await addressed.ask(qsb("ADDRESSED", to="Coast"))
    await dispatch.ask(qsb("DISPATCH", "|||||DISPATCH"))
    feed = {"name": "county", "type": "upstream", "url": broker.mllp_url, "application": "EMS"}
    downstream = await start(feeds=[feed], organization={"id": "STATE"})

    async def downstream_says(state):
        held = downstream.core.facilities.by_id
        await until(lambda: "B" in held and held["B"].ambulances.state == state)

    await downstream_says("open")
    await register(broker, {"B": ["Inland"]})
    assert withholds_b(await plain.receive())
    assert withholds_b(await addressed.receive())
    full = await dispatch.receive()
    assert (full["ZSB-1"], full.beds) == ("FULL", {"A": 4})
    await downstream_says("unknown")
    assert await plain.is_quiet()
    await register(broker)
    await downstream_says("open")
    assert (await api(downstream, {}, "GET /api/facilities/B"))["availability"][0]["free"] == 4


async def test_one_that_was_away_is_told_in_the_answer_to_its_next_qsb(start):
    broker = await start(clients=[HIS, client("EMS", "subscribe")])
    await publish(broker)
    await (await broker.connect()).ask(qsb(filters="B"))
    await broker.restart(clients=[HIS, client("EMS", "subscribe", facilities=["A"])])
    ems = await broker.connect()
    assert withholds_b(await ems.ask(qsb(filters="B")))
    assert (await ems.ask(qsb(filters="B"))).beds == {}


@pytest.mark.parametrize("is_stopped", [False, True])
async def test_an_endpoint_is_told_even_across_a_restart(start, endpoint, is_stopped):
    ems = client("EMS", "subscribe", endpoint=endpoint.url, on_change="off")
    broker = await start(clients=[HIS, ems], push={"max_backoff": "50ms"})
    await publish(broker)
    await (await broker.connect()).ask(qsb(filters="B"))
    narrowed = [HIS, ems | {"facilities": ["A"]}]
    if not is_stopped:
        broker.reload(clients=narrowed)
    await broker.restart(clients=narrowed)
    await endpoint.start()
    listener = await endpoint.accept()
    listener.send((await listener.receive()).ack("AR"))
    push = await listener.receive()
    assert withholds_b(push)
    listener.send(push.ack())
    (subscriber,) = broker.core.subscriptions.active.values()
    await until(lambda: subscriber.snapshot(0, 0).withheld == ())


@pytest.mark.parametrize("form", ["json", "have", "safr"])
async def test_a_webhook_is_told(start, form):
    async with Receiver() as receiver:
        broker = await start()
        await publish(broker)
        hook = {"name": "cad", "url": receiver.url, "token": "t", "format": form}
        broker.reload(webhooks=[hook | {"facilities": ["B"]}])
        assert b"Hospital B" in (await receiver.next()).body
        (subscriber,) = broker.core.subscriptions.active.values()
        await until(lambda: subscriber.state.has_delivered_since_error)
        broker.reload(webhooks=[hook | {"facilities": ["NONE"]}])
        after = (await receiver.next()).body
        assert b"Hospital B" in after
        assert b"LEFT SCOPE" in after or b"left-scope" in after
        assert not any(word in after for word in (b"normal", b"burnUnit", b"count", b"Private"))
