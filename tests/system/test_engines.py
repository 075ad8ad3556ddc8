"""engines.md: its programs, and the broker's side of the how-tos that cannot be run here."""

import sys
import tomllib

import pytest

from tests.support.examples import examples
from tests.support.harness import client, run
from tests.support.samples import DATA, facility, report

((PUBLISHER, _),) = examples("engines.md", "python")
((SUBSCRIBER, _),) = examples("subscribe.md", "python")
((QSB, _),) = examples("engines.md", "hl7")
CLIENTS = [tomllib.loads(text)["clients"][0] for text, _ in examples("engines.md", "toml")]


def python(program, broker):
    return sys.executable, "-c", program, "127.0.0.1", str(broker.mllp_port)


async def test_a_subscriber_gets_what_the_python_hl7_publisher_sends(broker):
    status, _, warnings = await run(DATA / "full-report.xml", program=python(PUBLISHER, broker))
    assert (status, warnings.startswith("W facility COMM-HOSP: overdue")) == (0, True)
    ((query, _),) = examples("subscribe.md", "hl7")
    first = await (await broker.connect()).ask(query.replace("\n", "\r").encode())
    assert (first["ZSB-1"], first["ZST-1"], first["ZST-2"]) == ("FULL", "COMM-HOSP", "unknown")


async def test_the_python_hl7_programs_show_a_refusal(start, tmp_path):
    broker = await start(clients=[client("HIS", "publish")])
    (file := tmp_path / "bad.xml").write_bytes(report(facility("A", "many")))
    status, _, error = await run(file, program=python(PUBLISHER, broker))
    assert (status, error.startswith("E facility A")) == (1, True)
    status, out, error = await run(program=python(SUBSCRIBER, broker))
    assert (status, out, error.startswith("no client")) == (1, "{}\n", True)


@pytest.mark.parametrize("engine", CLIENTS, ids=lambda engine: engine["name"])
async def test_an_engine_gets_an_ack_and_then_every_rtb_at_its_listener(start, endpoint, engine):
    await endpoint.start()
    here = {**engine, "networks": ["127.0.0.1/32"], "endpoint": endpoint.url}
    broker = await start(clients=[here, client("HIS", "publish")])
    hospital, sender = await broker.connect(), await broker.connect()
    await hospital.publish(facility("A", 1))
    ack = await sender.ask(QSB.replace("\n", "\r").encode())
    assert (ack["MSH-9"], ack["MSA-1"], ack["MSA-2"]) == ("ACK^Z08^ACK", "AA", "1")
    sender.close()
    listener = await endpoint.accept()
    first = await listener.receive()
    assert (first.beds, bool(first.segments("MSA"))) == ({"A": 1}, engine.get("msa", True))
    assert first["ZSB-1"] == "FULL"
    listener.send(first.ack())
    await hospital.publish(facility("A", 2))
    assert (await listener.receive()).beds == {"A": 2}
