"""Whoever fills the connections or the file descriptors, hospitals can still report."""

import resource
import sys

import pytest

from broker.config.settings import Limits
from broker.network.quotas import ConnectionQuota, Slot
from tests.support.harness import bearer, client
from tests.support.peers import Peer
from tests.support.samples import facility, qsb, report

CLIENTS = [
    client("HIS", "publish", "admin"),
    *(client(name, "subscribe") for name in ("EMS", "FIRE")),
]


async def http_peer(broker):
    peer = await Peer.connect(int(broker.http_url.rpartition(":")[2]))
    broker._stack.callback(peer.close)
    return peer


async def subscribe(broker, who, number):
    """The reason for the refusal, or nothing."""
    reply = await (await broker.connect()).ask(qsb(f"T{number}", app=who))
    return "" if reply["MSA-1"] == "AA" else reply["ERR-8"]


async def stream(broker, who, _):
    peer = await http_peer(broker)
    request = f"GET /board/events HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {who}-token"
    peer.writer.write(request.encode() + b"\r\n\r\n")
    answer = (await peer.reader.readuntil(b"}")).decode()
    return "" if answer.startswith("HTTP/1.1 200") else answer


async def reports_by_both_ports(broker):
    await (await broker.connect()).publish(facility("A", 1), app="HIS")
    posted = await broker.http("POST", "/api/reports", content=report(), headers=bearer("HIS"))
    metrics = await broker.http("GET", "/metrics", headers=bearer("HIS"))
    return posted.status_code == metrics.status_code == 200


@pytest.mark.parametrize("read", [subscribe, stream])
async def test_one_client_cannot_take_all_and_readers_leave_room_for_publishers(start, read):
    broker = await start(clients=CLIENTS, limits={"connections": 20})
    first = [await read(broker, "EMS", number) for number in range(17)]
    assert first.count("") == 15
    assert "EMS already has 15 connections" in first[-1]
    second = [await read(broker, "FIRE", number) for number in range(5)]
    assert second.count("") == 3
    assert "kept for publishers (limits.connections)" in second[-1]
    assert await reports_by_both_ports(broker)


async def test_a_publisher_gets_in_without_displacing_a_subscriber(start):
    broker = await start(limits={"connections": 2})
    subscribers = [await broker.connect() for _ in range(2)]
    for number, peer in enumerate(subscribers):
        await peer.ask(qsb(f"T{number}"))
    await (await broker.connect()).publish(facility("A", 4))
    assert [(await peer.receive()).beds for peer in subscribers] == [{"A": 4}] * 2


@pytest.mark.parametrize(("clients", "source"), [([], "127.0.0.1"), (CLIENTS, "127.0.0.2")])
async def test_silent_peers_make_way(start, clients, source):
    broker = await start(clients=clients, limits={"connections": 5, "handshake_timeout": "1h"})
    for _ in range(100):
        await broker.connect(source)
        await http_peer(broker)
    assert await reports_by_both_ports(broker)
    assert len(broker.broker.listener.connections) <= 5 + 64
    if clients:
        assert await subscribe(broker, "EMS", 1) == ""


async def test_one_publisher_cannot_take_all(start):
    clients = [*CLIENTS, client("LEAKY", "publish")]
    broker = await start(clients=clients, limits={"connections": 4})
    for _ in range(3):
        await (await broker.connect()).publish(facility("B"), app="LEAKY")
    with pytest.raises(AssertionError, match="LEAKY already has 3"):
        await (await broker.connect()).publish(facility("B"), app="LEAKY")
    assert await reports_by_both_ports(broker)


async def test_both_ports_together_leave_file_descriptors_for_publishers(spawn, tmp_path):
    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))

    broker = await spawn("serve", cwd=tmp_path, preexec_fn=few_files)
    refusals = [await read(broker, "EMS", n) for n in range(70) for read in (subscribe, stream)]
    assert (refusals[0], "ulimit -n" in refusals[-1]) == ("", True)
    for _ in range(100):
        await broker.connect()
        await http_peer(broker)
    assert await reports_by_both_ports(broker)
    assert not [line for line in broker.log if "cannot_accept" in line["action"]]


def test_the_default_holds_ten_thousand_subscribers_from_one_address():
    quota = ConnectionQuota(Limits().connections, "limits.connections")
    for _ in range(10_000):
        Slot([quota], "127.0.0.1", sys.exit).claim("reader", "")
    assert quota.taken == 10_000


def test_publishers_that_hold_many_connections_make_way_for_one_that_holds_none():
    quota, closed = ConnectionQuota(40, "limits.connections", overflow=0), []
    for name in ["A"] * 30 + ["B"] * 10 + ["C"]:
        Slot([quota], "127.0.0.1", lambda name=name: closed.append(name)).claim("publisher", name)
    assert (closed, quota.taken) == (["A"], 40)
