"""`send` and `listen`, run as a person runs them."""

import asyncio
import socket
import time
from contextlib import suppress

import pytest
import trustme

from broker.kit import sending
from broker.kit.client import Target
from broker.kit.validation import validate
from tests.support.forks import BROKER, launch
from tests.support.harness import client, run
from tests.support.peers import PATIENCE, Peer
from tests.support.samples import DATA, FULL_REPORT, facility, message, msh, oru, qsb, qsx, report


@pytest.fixture
async def listen():
    """`await listen(...)` gives the process and its port."""
    processes = []

    async def listen(*arguments):
        process = await launch(
            *(*BROKER, "listen", "--port=0", *map(str, arguments)),
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
        )
        processes.append(process)
        return process, int((await process.stderr.readline()).rpartition(b":")[2])

    yield listen
    for process in processes:
        with suppress(ProcessLookupError):
            process.kill()
        assert b"Traceback" not in (await process.communicate())[1]


async def send(url, *messages, timeout=PATIENCE, wait=0):
    replies, complaints = [], []
    named = [(str(number), data) for number, data in enumerate(messages, 1)]
    await sending.send(Target(url, timeout=timeout), named, wait, replies.append, complaints.append)
    return replies, complaints


async def test_send_prints_each_reply_with_its_cells_named(broker):
    named = facility(more="<remarks>A &amp; E\x9b2J</remarks>")
    saved = (oru(report(named)) + qsb(id="2") + qsx(id="3")).decode().replace("\r", "\r\n")
    status, out, err = await run(
        "send", "-", "--broker", broker.mllp_url, stdin=saved.encode("utf-16")
    )
    assert (status, err) == (0, "")
    assert [line for line in out.splitlines() if "AA for" in line] == [
        f"  AA for {n}" for n in "123"
    ]
    assert "bedCapacity-availableCount=1" in out
    assert "Comment: defaultText=A & E\ufffd2J" in out


async def test_send_unwraps_pasted_messages_and_names_the_one_refused(broker):
    pasted = DATA / "pasted.hl7"
    status, out, err = await run("send", pasted, "--broker", broker.mllp_url, "--format=hl7")
    assert (status, err.splitlines()[-1]) == (1, f"{pasted}:7: refused with AE")
    assert [s.subscription.query.tag for s in broker.core.subscriptions.active.values()] == [
        "FIRE-0203"
    ]
    assert (validate(out.encode()).contents, validate(out.encode()).errors) == (
        ["RTB^Z09", "ACK^Z09"],
        0,
    )


@pytest.mark.parametrize(
    ("data", "count", "complaints"),
    [
        (qsb(rcp="I|1^RD"), 2, []),
        (qsb(rcp="D|||2999"), 1, []),
        (qsb(acks="AL|AL"), 2, []),
        (oru(FULL_REPORT, acks="AL|AL"), 2, []),
        (oru(FULL_REPORT, acks="NE|NE"), 0, []),
        (message(msh("ACK^Z09^ACK"), "MSA|AA|1"), 0, []),
        (oru(report(facility(beds="x")), acks="AL|ER"), 2, ["1: refused with AE"]),
        (qsb(charset="EBCDIC"), 1, ["1: refused with AR"]),
        (qsb(id=""), 1, ["1: refused with AR"]),
    ],
    ids=range(9),
)
async def test_send_waits_for_exactly_the_replies_that_are_due(broker, data, count, complaints):
    await (await broker.connect()).publish(facility("A"), facility("B"))
    replies, complained = await send(broker.mllp_url, data)
    assert (len(replies), complained) == (count, complaints)


async def test_send_takes_no_wrong_reply_for_an_acceptance_and_reconnects(endpoint):
    await endpoint.start()
    sent = asyncio.create_task(send(endpoint.url, *(qsx(id=n) for n in "1234")))
    peer = await endpoint.accept()
    peer.send((await peer.receive()).ack(control_id="0"))
    await peer.receive()
    peer.send(b"hello")
    await peer.receive()
    peer.writer.write(b"HTTP/1.1 400")
    peer.close()
    peer = await endpoint.accept()
    peer.send((await peer.receive()).ack())
    _, (first, second, third) = await sent
    assert (first, second) == ("1: the reply is for message '0'", "2: the reply is not HL7")
    assert "'HTTP/1.1 400' came, which is not a whole MLLP frame" in third


@pytest.mark.parametrize(("name", "words"), [("draft.xml", "`publish`"), ("cancel.hl7", "refused")])
async def test_send_exits_with_2_when_it_cannot_send(name, words):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        url = f"mllp://127.0.0.1:{ours.getsockname()[1]}"
        status, out, err = await run("send", DATA / name, "--broker", url)
    assert (status, out, words in err, "Traceback" in err) == (2, "", True, False)


async def test_listen_is_an_endpoint_that_the_broker_delivers_to(start, listen):
    process, port = await listen("--count=1")
    ems = client("EMS", "subscribe", endpoint=f"mllp://127.0.0.1:{port}")
    broker = await start(clients=[ems, client("HIS", "publish")])
    await (await broker.connect()).ask(qsb())
    await (await broker.connect()).publish(
        facility(beds=7, more=f"<remarks>{'x' * 70_000}</remarks>")
    )
    out, _ = await process.communicate()
    assert (process.returncode, b"bedCapacity-availableCount=7" in out) == (0, True)


async def test_listen_refuses_late_on_request_and_answers_no_ack(listen):
    process, port = await listen("--answer=ae", "--delay=0.2")
    peer, start = await Peer.connect(port), time.monotonic()
    peer.send(message(msh("ACK^Z09^ACK", id="0"), "MSA|AA|1"))
    refusal, rejection = await peer.ask(qsx(id="5")), await peer.ask(b"junk")
    assert time.monotonic() - start >= 0.4
    assert (refusal["MSA-1"], refusal["MSA-2"], rejection["MSA-1"]) == ("AE", "5", "AR")
    assert validate(refusal.raw + rejection.raw).findings == []
    process.terminate()
    assert await process.wait() == 0
    peer.close()


async def test_listen_stays_silent_on_request(listen):
    process, port = await listen("--answer=none", "--count=1", "--format=hl7")
    peer = await Peer.connect(port)
    peer.send(qsx() + b"UAC|KERB|secret\r")
    assert await peer.is_closed()
    out, _ = await process.communicate()
    assert (b"QID|T|" in out, b"secret" in out) == (True, False)
    peer.close()


async def test_send_and_listen_meet_over_mutual_tls(listen, tmp_path):
    authority, ca, cert = trustme.CA(), tmp_path / "ca.pem", tmp_path / "cert.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    _, port = await listen("--ca", ca, "--cert", cert)
    command = ("send", DATA / "cancel.hl7", "--broker", f"mllps://127.0.0.1:{port}", "--ca", ca)
    assert (await run(*command))[0] != 0
    assert (await run(*command, "--cert", cert))[0] == 0
