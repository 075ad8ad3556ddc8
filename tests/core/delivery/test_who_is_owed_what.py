"""A seeded model test of delivery: the real core and store, with the test as every subscriber.

The model knows only what each subscriber has been told and what is true. It checks that:
- one message is in flight at a time, its facilities are at their newest, and its parts add up;
- nothing outside the client's bounds is sent, and nothing after a cancel;
- a control id never stands for two contents;
- once all is acknowledged, each subscriber holds the latest of everything in its scope, and no
  old status of anything else, except for what it refused with AE.
"""

import random
from collections import Counter
from datetime import UTC

import pytest

from broker.app.core import Core
from broker.config.loading import load
from broker.core.clock import Clock
from broker.core.delivery.channel import _retry
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.z08.queries import read_query
from broker.store import open_store
from tests.support.harness import client
from tests.support.peers import Received
from tests.support.samples import facility, qsb, report

IDS = ["A1", "A2", "A3", "B1", "B2", "B3"]
CODES = ["burnUnit", "surgery", "surgery.hand", "dialysis"]
PLACES = ["10 10", "10.1 10", "12 10", "-10 179.95", "-10 -179.95"]
FILTERS = {
    "": lambda id, code, at: True,
    "A1~B2": lambda id, code, at: id in ("A1", "B2"),
    "|surgery": lambda id, code, at: code.startswith("surgery"),
    "||10^10^50": lambda id, code, at: at in PLACES[:2],
    "|burnUnit|-10^180^20": lambda id, code, at: code == "burnUnit" and at in PLACES[3:],
}
ANSWERS = {"AA": "accepted", "CA": "accepted", "AE": "refused", "AR": "retry"}
CLIENTS = [
    client("HIS", "publish"),
    client("ALL", "subscribe", endpoint="mllp://127.0.0.1:1"),
    client("ONLY-A", "subscribe", endpoint="mllp://127.0.0.1:1", facilities=["A*"]),
]


class Ems:
    """One client's endpoint, and the transport that the broker pushes to."""

    confirms = False

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.writable, self.inbox = True, None

    def send(self, made, message):
        world, control_id, received = self.world, message.id, Received(message.head + message.body)
        subscription = world.subscriptions[self.name, made.query.tag]
        assert self.inbox is None and self.writable
        assert world.contents.setdefault(control_id, received.raw) == received.raw
        assert all(beds == world.truth[id][0] for id, beds in received.beds.items())
        assert all(self.may_see(id) for id in received.beds)
        total, here, remaining = map(int, received.segments("QAK")[0][4:])
        assert len(received.beds) == here <= subscription["limit"] and here + remaining <= total
        self.inbox = (control_id, subscription, received.beds)
        world.events["parts"] += remaining > 0

    def may_see(self, id):
        return self.name == "ALL" or id.startswith("A")

    def answer(self, code):
        if self.inbox:
            (control_id, subscription, beds), self.inbox = self.inbox, None
            assert not self.channel.acknowledge("some other id", "accepted")
            assert self.channel.acknowledge(control_id, ANSWERS[code], code)
            if code != "AR":  # After AE the broker owes that content no more.
                subscription["held"] |= beds
            self.world.events[code] += 1

    def reconnect(self, kept):
        """The connection breaks. The message in flight may have arrived, but its ACK has not."""
        if self.inbox and kept:
            self.inbox[1]["held"] |= self.inbox[2]
        self.inbox = None
        self.channel.disconnect()
        self.channel.connect(self)


class World:
    def __init__(self, db, seed):
        self.chance = random.Random(seed)
        self.config = load(None, {"db": db, "clients": CLIENTS, "push": {"every": "off"}}, {})
        self.truth, self.past, self.subscriptions, self.contents = {}, {}, {}, {}
        self.events = Counter()
        self.peers = [Ems(self, name) for name in ("ALL", "ONLY-A")]

    async def start(self):
        self.store = await open_store(self.config.db, "live")
        self.core = Core(self.config, self.store, Clock())
        await self.core.start()
        # The test decides when a channel sends.
        self.core.subscriptions._dispatcher.enqueue = lambda *_, **__: None
        for peer in self.peers:
            peer.channel, peer.inbox = self.core.subscriptions.new_channel(), None
            peer.channel.connect(peer)
            self.core.subscriptions.add_endpoint(peer.name, peer.channel)

    async def stop(self, *, crash=False):
        if crash:
            for subscriber in self.core.subscriptions.active.values():
                subscriber.state.saving()  # The cursors since the last save are lost.
        await self.core.stop()
        await self.store.close()

    async def publish(self):
        facilities, news = [], {}
        for id in self.chance.sample(IDS, self.chance.choice((1, 1, 3))):
            self.events["changes"] += 1
            status = self.events["changes"], self.chance.choice(CODES), self.chance.choice(PLACES)
            news[id], self.past[status[0]] = status, status[1:]
            facilities.append(facility(id, status[0], code=status[1], at=status[2]))
        await self.core.inbox.receive(report(*facilities), self.core.access.principals["HIS"])
        self.truth |= news  # Not sooner, as the last change may still have been going out.

    async def subscribe(self, peer, tag):
        before = self.subscriptions.get((peer.name, tag))
        filters, limit = self.chance.choice(list(FILTERS)), self.chance.choice((1, 2, 9))
        query = read_query(er7.parse(qsb(tag, filters, f"I|{limit}^RD", app=peer.name)), UTC)
        subscriber = await self.core.subscription_requests.subscribe(
            query, self.core.access.principals[peer.name]
        )
        self.core.subscriptions.route(subscriber)
        # Whoever subscribes again starts its picture afresh.
        self.events["replaced"] += before is not None
        made = {"id": subscriber.id, "filters": filters, "limit": limit, "held": {}}
        self.subscriptions[peer.name, tag] = made

    async def step(self):
        peer, tag = self.chance.choice(self.peers), self.chance.choice("xyz")
        weights = dict(publish=6, send=12, answer=10, subscribe=2, cancel=0.3, reconnect=1)  # noqa: C408
        weights |= dict(stall=1, retry=1, save=1, restart=0.3, settle=1)  # noqa: C408
        (action,) = self.chance.choices(list(weights), list(weights.values()))
        self.events[action] += 1
        if action == "publish":
            await self.publish()
        elif action == "send":
            peer.channel.send_next()
        elif action == "answer":
            peer.answer(self.chance.choice(("AA", "AA", "CA", "AE", "AR")))
        elif action == "subscribe":
            await self.subscribe(peer, tag)
        elif action == "cancel" and (peer.name, tag) in self.subscriptions:
            await self.core.subscription_requests.cancel(
                self.subscriptions.pop((peer.name, tag))["id"]
            )
        elif action == "reconnect":
            peer.reconnect(kept=self.chance.random() < 0.5)
        elif action == "stall":
            peer.writable = not peer.writable
        elif action == "retry":
            self.retry()
        elif action == "save":
            await self.core.save()
        elif action == "restart":
            await self.stop(crash=self.chance.random() < 0.5)
            await self.start()
        elif action == "settle":
            self.settle()

    def retry(self):
        for subscriber in self.core.subscriptions.active.values():
            for retry in dict.fromkeys(subscriber.state._set_aside.values()):
                _retry(subscriber, retry)

    def settle(self):
        self.core.subscriptions.announce()
        self.retry()
        for peer in self.peers:
            peer.writable = True
            peer.channel.send_next()
            while peer.inbox:
                peer.answer("AA")
                peer.channel.send_next()
            for (name, tag), subscription in self.subscriptions.items():
                for id, (beds, code, at) in self.truth.items() if name == peer.name else ():
                    wanted = peer.may_see(id) and FILTERS[subscription["filters"]](id, code, at)
                    held = subscription["held"].get(id)
                    # It may hold a facility that left its scope, but only as it was after leaving.
                    if wanted or (held and self.matched(subscription, id, held)):
                        assert held == beds, (name, tag, id)
                        self.events["checked"] += 1

    def matched(self, subscription, id, beds):
        return FILTERS[subscription["filters"]](id, *self.past[beds])


@pytest.mark.parametrize("run", range(12))
async def test_every_subscriber_ends_on_the_latest(request, tmp_path, monkeypatch, run):
    if run % 2:  # As at the end of a long fan-out, where a change is noted and sent later.
        monkeypatch.setattr("broker.core.delivery.subscriptions.CHANGE_SLICE", 0)
    world = World(str(tmp_path / "model.db"), f"{request.config.option.seed}/{run}")
    await world.start()
    try:
        for _ in range(500):
            await world.step()
        world.settle()
    finally:
        await world.stop()
    assert all(world.events[e] for e in ("checked", "parts", "AE", "AR", "reconnect", "replaced"))
