"""A host that vanishes is found, and a living one that has stopped reading is not dropped."""

import ctypes
import socket
import struct
import sys

import pytest

from broker.network import liveness
from tests.support.harness import client
from tests.support.peers import Peer, until
from tests.support.samples import facility, qsb

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it takes Linux's TCP_INFO")
SO_ATTACH_FILTER, BPF_RETURN = 26, 6


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(liveness, "SILENCE", 0.3)
    monkeypatch.setattr(liveness, "CHECK_EVERY", 0.05)


def vanish(peer):
    """The kernel drops every packet for this socket before TCP sees it, and so answers none."""
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", BPF_RETURN, 0, 0, 0))
    program = struct.pack("HP", 1, ctypes.addressof(drop_all))
    peer.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)


async def test_a_subscriber_that_vanishes_with_a_push_on_its_way_is_detached(broker, caplog):
    hospital, ems = await broker.connect(), await broker.connect()
    await ems.ask(qsb())
    (subscriber,) = broker.core.subscriptions.active.values()
    vanish(ems)
    await hospital.publish(facility("A", 1))
    await until(lambda: subscriber.state.reported_state == "detached")
    assert liveness.GONE in repr([vars(record) for record in caplog.records])


async def test_an_endpoint_that_vanishes_is_unreachable(start, endpoint):
    await endpoint.start()
    ems = client("EMS", "publish", "subscribe", endpoint=endpoint.url, ack="none")
    broker = await start(clients=[ems])
    peer = await broker.connect()
    await peer.ask(qsb())
    await peer.publish(facility("A", 1), app="EMS")
    dialled = await endpoint.accept()
    await dialled.receive()
    vanish(dialled)
    await peer.publish(facility("A", 2), app="EMS")
    (subscriber,) = broker.core.subscriptions.active.values()
    await until(lambda: subscriber.state.reported_state == "unreachable")
    assert subscriber.snapshot(0, 0).last_error == liveness.GONE


async def test_an_event_stream_ends_when_its_screen_vanishes(broker):
    screen = await Peer.connect(broker.broker.http_port)
    screen.writer.write(b"GET /board/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
    await screen.reader.readuntil(b"data:")
    vanish(screen)
    await (await broker.connect()).publish()
    await until(lambda: not broker.core.facilities._watchers)
    screen.close()


async def test_a_stalled_reader_stays_until_its_host_vanishes(broker):
    hospital, stalled = await broker.connect(), await broker.connect()
    await stalled.ask(qsb())
    (subscriber,) = broker.core.subscriptions.active.values()
    link = subscriber.channel._transport
    stalled.writer.transport.pause_reading()
    while link.writable:
        await hospital.publish(facility("A", more=f"<remarks>{'x' * 200_000}</remarks>"))
        await hospital.publish(facility("A"))

    def silent_ms():
        ours = link.transport.get_extra_info("socket")
        return struct.unpack("56xI", ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 60))[0]

    await until(lambda: silent_ms() > 2000 * liveness.SILENCE)
    assert subscriber.state.is_attached
    vanish(stalled)
    await until(lambda: subscriber.state.reported_state == "detached")
