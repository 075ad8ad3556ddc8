"""Past a limit comes a quick refusal that names it, in bounded memory."""

import asyncio
import itertools
import sys
import threading

import pytest

from broker.formats import inputs
from broker.network import liveness
from tests.support.harness import client
from tests.support.peers import Peer, until
from tests.support.samples import FULL_REPORT, facility, oru, qsb, qsx, report


async def test_an_oversize_message_is_refused_before_it_ends_and_the_connection_stays(start):
    broker = await start(limits={"message_size": "64KiB"})
    peer = await broker.connect()
    peer.writer.write(b"\x0b" + oru(b"x" * 2**20, id="BIG"))
    refusal = await peer.receive()
    assert (refusal["MSA-1"], refusal["MSA-2"], refusal.errors[0][0]) == ("AR", "BIG", "104")
    assert "limits.message_size" in refusal["ERR-8"]
    peer.writer.write(b"x" * 2**22 + b"\x1c\r")
    await peer.publish()
    assert broker.broker.buffers.used == 0

    async def chunks():
        for _ in range(3):
            yield b"x" * 2**15

    for content in (b"x" * 2**17, chunks()):
        response = await broker.http("POST", "/api/reports", content=content)
        assert (response.status_code, "limits.message_size" in response.text) == (413, True)


async def test_large_messages_share_one_budget_and_small_ones_always_pass(start):
    broker = await start(limits={"message_size": "1MiB", "read_buffers": "1MiB"})
    first, second = await broker.connect(), await broker.connect()
    large = oru(report(facility(more=f"<remarks>{'x' * 600_000}</remarks>")))
    first.writer.write(b"\x0b" + large)
    await until(lambda: broker.broker.buffers.used == len(large))
    assert "limits.read_buffers" in (await second.ask(large))["ERR-8"]
    await second.publish()
    first.close()
    await until(lambda: broker.broker.buffers.used == 0)
    assert (await second.ask(large))["MSA-1"] == "AA"


async def test_a_frame_that_never_ends_is_timed_out_and_shown(start):
    broker = await start(limits={"frame_timeout": "200ms"})
    peer = await broker.connect()
    peer.writer.write(b"\x0b" + qsb(id="SLOW"))
    assert (await peer.receive())["MSA-2"] == "SLOW"
    assert await peer.is_closed()
    (record,) = await broker.get("/api/messages?outcome=refused")
    assert "limits.frame_timeout" in record["reason"]
    raw = await broker.http("GET", f"/api/messages/{record['id']}/raw")
    assert raw.content == qsb(id="SLOW")


async def test_an_http_request_that_never_ends_is_closed(start):
    broker = await start(limits={"handshake_timeout": "200ms", "frame_timeout": "200ms"})
    headers, body = (
        await Peer.connect(broker.broker.http_port),
        await Peer.connect(broker.broker.http_port),
    )
    headers.writer.write(b"POST /api/reports HTTP/1.1\r\n")
    body.writer.write(
        b"POST /api/reports HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n<"
    )
    assert await headers.is_closed()
    assert await body.reader.readuntil(b"limits.frame_timeout")
    headers.close()
    body.close()


async def test_one_connection_too_many_is_told_why(start):
    broker = await start(limits={"connections": 2})
    first, second, third = [await broker.connect() for _ in range(3)]
    assert "limits.connections" in (await third.ask(qsb()))["ERR-8"]
    assert await third.is_closed()
    assert (await second.ask(qsb()))["MSA-1"] == "AA"
    first.close()
    await until(lambda: len(broker.broker.listener.connections) == 1)
    assert (await (await broker.connect()).ask(qsb()))["MSA-1"] == "AA"


async def test_subscriptions_per_client_holds_for_requests_that_share_a_commit(start):
    broker = await start(limits={"subscriptions_per_client": 3, "min_interval": "10s"})
    peers = [await broker.connect() for _ in range(8)]
    replies = await asyncio.gather(*(peer.ask(qsb(f"T{n}")) for n, peer in enumerate(peers)))
    tags = [reply["QAK-1"] for reply in replies if reply["MSA-1"] == "AA"]
    assert len(tags) == 3
    assert "limits.subscriptions_per_client" in (await peers[0].ask(qsb("more")))["ERR-8"]
    assert (await peers[0].ask(qsb(tags[0])))["MSA-1"] == "AA"
    await peers[0].ask(qsx(tags[0]))
    assert "limits.min_interval" in (await peers[0].ask(qsb("more", "|||9")))["ERR-8"]
    assert (await peers[0].ask(qsb("more", "|||10")))["MSA-1"] == "AA"


async def test_a_subscriber_that_stops_reading_delays_nobody_and_then_gets_the_newest(broker):
    hospital, quick, stalled = [await broker.connect() for _ in range(3)]
    await stalled.ask(qsb("stalled"))
    await quick.ask(qsb("quick"))
    stalled.writer.transport.pause_reading()
    padding = f"<remarks>{'x' * 200_000}</remarks>"
    for count in range(150):
        await hospital.publish(facility("A", count, more=padding))
        assert (await quick.receive()).beds == {"A": count}
    limit = broker.broker.config.limits.write_buffer
    assert max(s.backlog for s in broker.broker.listener.connections) < limit + 210_000
    stalled.writer.transport.resume_reading()
    seen = []
    while seen[-1:] != [149]:
        seen.append((await stalled.receive()).beds["A"])
    assert seen == sorted(seen)
    assert len(seen) < 75


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what a peer has taken")
async def test_a_subscriber_that_stops_reading_is_unreachable_until_it_reads(broker, monkeypatch):
    monkeypatch.setattr(liveness, "CHECK_EVERY", 0.05)
    hospital, stalled = await broker.connect(), await broker.connect()
    await stalled.ask(qsb())
    stalled.writer.transport.pause_reading()
    (subscriber,) = broker.core.subscriptions.active.values()
    counts = itertools.count()

    async def is_noticed():
        padding = f"<remarks>{'x' * 20_000}</remarks>"
        await hospital.publish(facility("A", next(counts), more=padding))
        return subscriber.state.connection == "unreachable"

    await until(is_noticed)
    assert (await broker.get("/api/subscriptions"))[0]["last_error"] == "it has stopped reading"
    stalled.writer.transport.resume_reading()
    await until(lambda: subscriber.state.connection == "attached")


async def test_a_peer_that_asks_and_never_reads_piles_up_no_replies(broker):
    peer = await broker.connect()
    await peer.publish(facility(more=f"<remarks>{'x' * 500_000}</remarks>"))
    peer.writer.transport.pause_reading()
    for number in range(100):
        peer.send(qsb(id=number))
    (connection,) = broker.broker.listener.connections
    await until(lambda: connection._drained and not connection._drained.done())
    assert connection.backlog < 3 * 2**20
    peer.writer.transport.resume_reading()
    assert [(await peer.receive())["MSA-2"] for _ in range(100)] == [str(n) for n in range(100)]


async def test_others_are_served_while_a_report_of_8000_facilities_is_read(broker, monkeypatch):
    start, end = FULL_REPORT.index(b"<facility "), FULL_REPORT.index(b"</facility>") + 11
    copies = (FULL_REPORT[start:end].replace(b"COMM-HOSP", b"F%d" % n) for n in range(8000))
    reading, may_finish = threading.Event(), threading.Event()
    read_xml = inputs.read_xml

    def held(data, context):
        if len(data) > 2**20:
            reading.set()
            assert may_finish.wait(30)
        read_xml(data, context)

    monkeypatch.setattr(inputs, "read_xml", held)
    nation, hospital, ems = [await broker.connect() for _ in range(3)]
    await ems.ask(qsb(filters="A"))
    nation.send(oru(FULL_REPORT[:start] + b"".join(copies) + FULL_REPORT[end:]))
    await until(reading.is_set)
    await hospital.publish(facility("A", 5))
    assert (await ems.receive()).beds == {"A": 5}
    may_finish.set()
    assert (await nation.receive(patience=150))["MSA-1"] == "AA"
    assert len(broker.core.facilities.by_id) == 8001


async def test_a_burst_of_refused_frames_does_not_keep_others_waiting(broker):
    flood, other = await broker.connect(), await broker.connect()
    flood.writer.write(b"\x0b\x1c\r" * 10_000)
    await flood.receive()
    await other.ask(qsx("unknown", id="OTHER").replace(b"QID", b"ZZZ"))
    assert broker.core.record.counts["in", "refused"] < 5000
    flood.writer.transport.abort()


async def test_a_silent_peer_that_would_be_refused_is_not_kept(start):
    limits = {"connections": 1, "handshake_timeout": "100ms"}
    broker = await start(clients=[client("HIS", "publish")], limits=limits)
    stranger = await broker.connect("127.0.0.2")
    assert await stranger.is_closed()
    await until(lambda: not broker.broker.listener.connections)
    hospital = await broker.connect()
    await hospital.publish(facility("A"), app="HIS")
    one_too_many = await broker.connect()
    assert "limits.connections" in (await one_too_many.receive())["ERR-8"]
    assert await one_too_many.is_closed()
    await hospital.publish(facility("A", 2), app="HIS")
