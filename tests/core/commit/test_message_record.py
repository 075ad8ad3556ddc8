"""A fan-out is one row, and each of its messages is found as if it had its own."""

import asyncio
import random
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from broker.core.clock import Clock
from broker.core.commit import message_record
from broker.core.commit.message_record import KEPT_BYTES, MessageRecord
from broker.core.commit.store import MessageFilter
from broker.rules.messages import PushMessage, RecordedMessage
from broker.store import open_store
from broker.store.session import Session


@pytest.fixture
async def store(db):
    store = await open_store(db, "live")
    yield store
    await store.close()


def record_for(store):
    return MessageRecord(store, Clock(), lambda data, _, has_beds: data)


def push(record, number, body=b"RDT|1\r"):
    message = PushMessage(f"P{number}", b"MSH|%d\r" % number, body, 1)
    record.add_push("peer", "EMS", f"S{number}", message, "RTB^Z09")


async def test_every_filter_and_page_finds_what_was_recorded(store, monkeypatch):
    monkeypatch.setattr(message_record, "_FAN_OUT", 7)
    record, chance, expected = record_for(store), random.Random(1), []
    for number in range(400):
        client, tag, id = chance.choice(["A", "AB", "é"]), f"S{number % 5}", f"C{number // 2}"
        head, body, kind = b"MSH|%d" % number, chance.choice([b"", b"one", b"two"]), chance.random()
        if kind < 0.45:
            record.add_push("p", client, tag, PushMessage(id, head, body, 1), "RTB^Z09")
            details = ("out", "p", client, "RTB^Z09", id, "sent", "", tag)
        elif kind < 0.85:
            record.add_acceptance("p", client, tag, id, head)
            details, body = ("in", "p", client, "ACK", id, "accepted", "", tag), b""
        else:
            outcome = chance.choice(["accepted", "refused"])
            record.add("in", "p", head, outcome, client=client, control_id=id)
            details, body = ("in", "p", client, "", id, outcome, "", ""), b""
        expected.insert(0, (number + 1, RecordedMessage(0, *details, len(head + body), head, body)))
        if chance.random() < 0.05:
            await record.save()
    for id, message in expected:
        ((_, found),) = await record.find(MessageFilter(id=id, client=message.client))
        assert replace(found, at=0) == message
        assert await record.find(MessageFilter(id=id, client="other")) == []
    assert await record.find(MessageFilter(id=401)) == []
    for wanted in (
        *({}, {"direction": "in"}, {"client": "A"}, {"client": "é"}, {"control_id": "C1"}),
        *({"outcome": outcome} for outcome in ("sent", "accepted", "refused", "ignored")),
        *({"subscription": "S1", "direction": "out"}, {"subscription": ""}),
    ):
        found, before = [], None
        while page := await record.find(MessageFilter(before=before, limit=9, **wanted)):
            found, before = found + page, page[-1][0]
        assert [(id, replace(each, at=0)) for id, each in found] == [
            (id, replace(each, head=b"", body=b""))
            for id, each in expected
            if all(getattr(each, name) == value for name, value in wanted.items())
        ]


async def test_a_fan_out_is_one_row_and_retention_counts_its_messages(store):
    record, long = record_for(store), b"x" * (KEPT_BYTES + 5)
    for number in range(2500):
        push(record, number, long)
    ((_, last),) = await record.find(MessageFilter(id=2500))
    assert (last.body, last.size) == (long[:KEPT_BYTES], len(last.head + long))
    assert await store.reader.run(Session.execute, "SELECT count(*) FROM messages") == [(3,)]
    await store.prune(datetime(2000, 1, 1, tzinfo=UTC), 2000, 2**30)
    kept = await record.find(MessageFilter(limit=9999))
    assert [id for id, _ in kept] == list(range(2500, 500, -1))
    assert (await record.find(MessageFilter(id=501)))[0][1].body == long[:KEPT_BYTES]
    assert await record.find(MessageFilter(id=500)) == []


async def test_pushes_are_dropped_and_counted_while_too_much_waits(store, monkeypatch):
    monkeypatch.setattr(message_record, "_BUFFER_BYTES", 1000)
    record = record_for(store)
    for number in range(1200):
        push(record, number)
    await record.save()
    push(record, 1200)
    assert (len(await record.find(MessageFilter(limit=9999))), record.dropped) == (1001, 200)


async def test_two_nodes_never_take_the_same_id(postgres):
    url = postgres.new_database()
    stores = [await open_store(url, "live") for _ in range(2)]

    async def work(record):
        for number in range(300):
            push(record, number)
            if number % 5 == 4:
                await record.save()

    await asyncio.gather(*(work(record_for(store)) for store in stores))
    found = await stores[0].records(MessageFilter(limit=999))
    assert [id for id, _ in found] == list(range(600, 0, -1))
    for store in stores:
        await store.close()


async def test_long_bodies_of_one_length_are_each_recorded_as_they_were(store):
    record, letters = record_for(store), b"ABAC"
    for number, letter in enumerate(letters):
        push(record, number, bytes([letter]) * 100_000)
    for id, letter in enumerate(letters, 1):
        ((_, found),) = await record.find(MessageFilter(id=id))
        assert found.body == bytes([letter]) * 100_000
