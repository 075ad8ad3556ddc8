"""Framing and acknowledgements, as other interfaces have got them wrong."""

from socket import SO_KEEPALIVE, SOL_SOCKET

import pytest
from hl7apy.consts import VALIDATION_LEVEL
from hl7apy.parser import parse_message, parse_segment

from broker.formats.hl7v2.oru import write_oru
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.queries import write_cancel, write_query
from broker.rules.query import Header, Query
from tests.support.peers import Received, until
from tests.support.samples import (
    CANCEL,
    FULL_REPORT,
    SUBSCRIBE,
    facility,
    message,
    msh,
    oru,
    qsb,
    qsx,
    report,
)


def framed(data):
    return b"\x0b" + data + b"\x1c\r"


@pytest.fixture
async def peer(broker):
    return await broker.connect()


@pytest.mark.parametrize("size", [1, 7, 10**6])
async def test_the_same_answers_come_in_order_wherever_reads_split(broker, peer, size):
    requests = [oru(report(), id="1"), qsb(id="2"), qsx(id="3"), qsx("unknown", id="4")]
    stream = b"\n\0 a log line\n".join(map(framed, requests))
    connection = await until(lambda: next(iter(broker.broker.listener.connections), None))
    for start in range(0, len(stream), size):
        connection.data_received(stream[start : start + size])  # TCP would join the pieces again.
    replies = [await peer.receive() for _ in requests]
    assert [(r["MSA-2"], r["MSA-1"]) for r in replies] == [
        *(("1", "AA"), ("2", "AA"), ("3", "AA"), ("4", "AE"))
    ]
    assert "have_stray_bytes_total 42.0" in (await broker.http("GET", "/metrics")).text


async def test_many_requests_sent_at_once_are_all_answered_after_the_sender_half_closes(peer):
    for number in range(200):
        peer.send(oru(report(facility(beds=number)), id=number))
    peer.writer.write_eof()
    assert [(await peer.receive())["MSA-2"] for _ in range(200)] == [str(n) for n in range(200)]
    assert await peer.is_closed()


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"", "100"),
        (b"hello", "100"),
        (b"MSH|^~\\&|EMS", "101"),
        (message(msh("")), "101"),
        (message(msh("ADT^A01")), "200"),
        (message(msh("QSB^Q16")), "201"),
        (qsb(mode="X"), "202"),
        (qsb(version="2.3"), "203"),
        (qsb(id=""), "101"),
        (qsb(acks="MAYBE|"), "103"),
        (qsb(charset="EBCDIC"), "103"),
        (message(msh("QSB^Z08")), "100"),
        (message(msh("QSX^J02")), "100"),
    ],
    ids=range(13),
)
async def test_a_malformed_message_gets_ar_and_the_connection_stays(peer, data, code):
    reply = await peer.ask(data)
    assert (reply["MSH-9"][:3], reply["MSA-1"], reply.errors[0][:2]) == ("ACK", "AR", (code, "E"))
    assert (await peer.ask(qsb()))["MSA-1"] == "AA"


@pytest.mark.parametrize("kind", ["ACK", "ACK^Z09^ACK", "", "RTB^Z09"])
async def test_an_ack_gets_no_answer(peer, kind):
    peer.send(message(msh(kind), "MSA|AA|whatever"))
    peer.send(b"\x06")
    assert await peer.is_quiet()


async def test_a_nak_for_a_push_is_shown_though_none_is_awaited(broker, peer):
    first = await peer.ask(qsb())
    peer.send(first.ack("AE", "ERR|||207|E||||Cannot file it"))
    assert await peer.is_quiet()
    assert "Cannot file it" in (await broker.get("/api/subscriptions"))[0]["last_error"]


GOOD, BAD = report(), report(facility(beds="x"))


@pytest.mark.parametrize(
    ("request_", "answers"),
    [
        (oru(GOOD, acks="AL|AL"), ["CA", "AA"]),
        (oru(GOOD, acks="AL|NE"), ["CA"]),
        (oru(GOOD, acks="NE|SU"), ["AA"]),
        (oru(GOOD, acks="ER|ER"), []),
        (oru(BAD, acks="AL|ER"), ["CA", "AE"]),
        (oru(BAD, acks="AL|NE"), ["CE"]),
        (oru(BAD, acks="SU|SU"), []),
        (oru(GOOD, acks="AL|AL", version="2.1"), ["CR"]),
        (oru(GOOD, acks="NE|AL", version="2.1"), ["AR"]),
        (qsb(acks="AL|AL"), ["CA", "RTB AA"]),
        (qsb(acks="NE|NE"), ["RTB AA"]),
        (qsb("", acks="NE|NE"), ["RTB AE"]),
        (qsb("", acks="AL|AL"), ["CA", "RTB AE"]),
        (message(msh("ACK", acks="AL|NE"), "MSA|AA|1"), ["CA"]),
        (message(msh("ACK", acks="AL|AL"), "MSA|CA|1"), []),
    ],
    ids=range(15),
)
async def test_enhanced_mode(peer, request_, answers):
    peer.send(request_)
    replies = [await peer.receive() for _ in answers]
    assert [("RTB " if "RTB" in r["MSH-9"] else "") + r["MSA-1"] for r in replies] == answers
    assert all(reply["MSH-15"] == reply["MSH-16"] == "" for reply in replies)
    assert await peer.is_quiet()


async def test_a_field_of_more_than_64_kib_is_accepted(peer):
    await peer.publish(facility(more=f"<remarks>{'x' * 600_000}</remarks>"))
    assert b"x" * 600_000 in (await peer.ask(qsb())).raw


async def test_a_load_balancers_checks_are_counted_and_not_logged(broker, caplog):
    caplog.clear()
    for _ in range(5):
        (await broker.connect()).close()
    await until(lambda: broker.broker.counts.empty_connections == 5)
    assert (caplog.records, await broker.get("/api/messages")) == ([], [])


async def test_a_closed_connection_is_released_and_an_open_one_has_keep_alive(broker, peer):
    await peer.ask(qsb())
    (connection,) = broker.broker.listener.connections
    assert connection.transport.get_extra_info("socket").getsockopt(SOL_SOCKET, SO_KEEPALIVE)
    peer.close()
    await until(lambda: not broker.broker.listener.connections)
    assert (await broker.get("/api/subscriptions"))[0]["state"] == "detached"


async def test_an_unframed_message_is_shown_to_the_operator(broker, peer):
    peer.writer.write(SUBSCRIBE)
    (record,) = await until(lambda: broker.get("/api/messages?outcome=refused"))
    assert "outside any MLLP frame" in record["reason"]


async def test_a_web_page_cannot_post_a_frame_to_the_mllp_port(broker, peer):
    peer.writer.write(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n" + framed(report()))
    assert await peer.is_closed()
    assert broker.core.facilities.by_id == {}


def validate(received):
    """hl7apy's strict v2.8 checks. It lacks RTB_Z09 and misgroups ORU_R01: those go by segment."""
    strict = {"validation_level": VALIDATION_LEVEL.STRICT}
    if received["MSH-9"].startswith(("ACK", "QSX", "QSB")):
        assert parse_message("\r".join(received.lines), **strict).validate()
    for line in received.lines:
        if not line.startswith("RDT"):
            assert parse_segment(line, version="2.8", **strict).validate()


async def test_hl7apy_accepts_every_kind_of_message_that_the_broker_sends(peer):
    kinds = {}
    requests = [
        *(SUBSCRIBE, qsb("later", rcp="D|||2999"), qsb(rcp="X"), CANCEL, qsx("unknown")),
        *(oru(FULL_REPORT), SUBSCRIBE, CANCEL, oru(BAD), oru(GOOD, acks="AL|NE"), GOOD, b"junk"),
        *(oru(BAD, acks="AL|NE"), message(msh("ADT^A01", acks="AL|AL"))),
    ]
    for request in requests:
        reply = await peer.ask(request)
        validate(reply)
        kinds.setdefault(reply["MSH-9"][:3], set()).add(reply["MSA-1"])
    assert kinds == {"ACK": {"AA", "AE", "AR", "CA", "CE", "CR"}, "RTB": {"AA", "AE"}}


def test_hl7apy_accepts_the_requests_that_our_commands_send():
    sender, to = Sender("CLI"), Header()
    validate(Received(write_query(sender, Query(to, "T"))))
    validate(Received(write_cancel(sender, to, "T")))
    validate(Received(write_oru(sender, to, b"<HAVE/>")))  # hl7apy holds any ST to 199.


def test_the_validation_can_fail():
    with pytest.raises(Exception, match="MSA_2"):
        validate(Received(message(msh("ACK^R01^ACK").rstrip("|"), "MSA|AA")))
