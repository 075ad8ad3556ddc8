"""What goes before what: the publisher's ACK, a small change, and a long push."""

import asyncio

import pytest

from broker.core.clock import Clock
from broker.core.delivery.dispatcher import Dispatcher, Outbox
from broker.mllp.connection import Connection
from broker.outputs import rtb_bodies
from tests.support.harness import client
from tests.support.samples import facility, qsb, report

MANY = [f"F{number:03}" for number in range(150)]


@pytest.fixture
def written(monkeypatch):
    """The MSH-9.1 of each message that the broker writes, in order."""
    kinds, write = [], Connection._write

    def noting(connection, data, control_id):
        kinds.append(data.split(b"|")[8][:3].decode())
        write(connection, data, control_id)

    monkeypatch.setattr(Connection, "_write", noting)
    return kinds


async def test_the_publisher_is_answered_before_any_subscriber_is_looked_at(
    start, written, monkeypatch
):
    broker = await start()
    hospital, peers = await broker.connect(), [await broker.connect() for _ in range(3)]
    for number, peer in enumerate(peers):
        await peer.ask(qsb(f"T{number}"))
    index = broker.core.subscriptions._index
    concerned = index.concerned

    def noting(*arguments):
        written.append("looked")
        return concerned(*arguments)

    monkeypatch.setattr(index, "concerned", noting)
    written.clear()
    await hospital.publish(facility("A", 4))
    assert [(await peer.receive()).beds for peer in peers] == [{"A": 4}] * 3
    assert written == ["ACK", "looked", "RTB", "RTB", "RTB"]


async def test_a_cursor_saved_just_after_a_commit_still_owes_its_change(start):
    broker = await start(clients=[client("HIS", "publish"), client("EMS", "subscribe")])
    await (await broker.connect()).ask(qsb())
    core = broker.core
    (subscriber,) = core.subscriptions.active.values()
    subscriber.detach()
    await core.inbox.receive(report(facility("A", 4)), core.access.principals["HIS"])
    await core.cursors._save([subscriber])
    (saved,) = await core.store.deliveries()
    assert subscriber.select(saved.cursor, saved.full) == ("A",)


@pytest.fixture
async def rendered_in_each_turn(monkeypatch):
    """How many facilities were rendered in each turn of the event loop that rendered any."""
    counts, turn, render = {}, [0], rtb_bodies.rendered

    def counting(*arguments, **options):
        counts[turn[0]] = counts.get(turn[0], 0) + 1
        return render(*arguments, **options)

    async def count_turns():
        while True:
            turn[0] += 1
            await asyncio.sleep(0)

    monkeypatch.setattr(rtb_bodies, "rendered", counting)
    monkeypatch.setattr("broker.core.delivery.dispatcher._BULK_SLICE", 0)
    ticking = asyncio.create_task(count_turns())
    yield counts.values()
    ticking.cancel()


@pytest.mark.parametrize("is_reply", [True, False])
async def test_a_long_message_is_rendered_a_little_at_a_time(
    start, rendered_in_each_turn, is_reply
):
    broker = await start()
    hospital, ems = await broker.connect(), await broker.connect()
    if not is_reply:
        await ems.ask(qsb())
    await hospital.publish(*(facility(id, 2) for id in MANY))
    if is_reply:
        ems.send(qsb())
    assert (await ems.receive()).beds == dict.fromkeys(MANY, 2)
    assert await ems.is_quiet()
    assert sum(rendered_in_each_turn) == len(MANY)
    assert max(rendered_in_each_turn) <= 50


async def test_a_message_that_is_never_ready_is_sent_all_the_same(start, monkeypatch):
    monkeypatch.setattr(rtb_bodies.BodyRenderer, "prepare", lambda *_: False)
    broker = await start()
    hospital, ems = await broker.connect(), await broker.connect()
    await hospital.publish(*(facility(id, 1) for id in MANY))
    assert (await ems.ask(qsb())).beds == dict.fromkeys(MANY, 1)
    await hospital.publish(*(facility(id, 2) for id in MANY))
    assert (await ems.receive()).beds == dict.fromkeys(MANY, 2)


async def test_changes_go_first_but_never_keep_bulk_back_for_good(monkeypatch):
    monkeypatch.setattr("broker.core.delivery.dispatcher.CHANGE_SLICE", 0)
    dispatcher, order, done = Dispatcher(Clock()), [], asyncio.Event()

    def change():
        order.append("change")
        if len(order) < 4:
            dispatcher.enqueue(change)
        else:
            done.set()

    dispatcher.enqueue(lambda: order.append("bulk"), bulk=True)
    dispatcher.enqueue(change)
    await done.wait()
    assert order == ["change", "bulk", "change", "change"]


def test_a_group_never_gives_a_transport_more_than_it_can_take():
    class TakesOne(list):
        __hash__ = object.__hash__
        writable = property(lambda self: not self)

        def send(self, subscription, message):
            self.append(message)

    outbox, one, other = Outbox(), TakesOne(), TakesOne()
    with outbox.grouping():
        for message, transport in enumerate((one, one, other)):
            if outbox.is_writable(transport):
                outbox.send(transport, None, message)
        assert other == []
    assert (one, other) == ([0], [2])
