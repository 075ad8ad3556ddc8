"""engines.md: its programs, and the broker's side of the how-tos that cannot be run here."""

import asyncio
import sys
import tomllib

import pytest

from tests.support.examples import examples
from tests.support.harness import client, run
from tests.support.peers import PATIENCE
from tests.support.samples import DATA, facility, report

(SUBSCRIBER, PRINTED), (PUBLISHER, _) = examples("engines.md", "python")
((QSB, _),) = examples("engines.md", "hl7")
CLIENTS = [tomllib.loads(text)["clients"][0] for text, _ in examples("engines.md", "toml")]


def python(program, broker):
    return sys.executable, "-c", program, "127.0.0.1", str(broker.mllp_port)


async def test_the_python_hl7_subscriber_prints_what_the_publisher_sends(broker):
    status, _, warnings = await run(DATA / "full-report.xml", program=python(PUBLISHER, broker))
    assert (status, warnings.startswith("W facility COMM-HOSP: overdue")) == (0, True)
    subscriber = await asyncio.create_subprocess_exec(
        *python(SUBSCRIBER, broker), stdout=asyncio.subprocess.PIPE
    )
    try:
        async with asyncio.timeout(PATIENCE):
            for line in PRINTED.splitlines(keepends=True):
                assert (await subscriber.stdout.readline()).decode() == line
            many = (facility(f"H{number:03}", 0) for number in range(100))  # Over 64 KiB.
            await (await broker.connect()).publish(*many)
            pushed = [(await subscriber.stdout.readline()).decode() for _ in range(100)]
        assert (pushed[-1][:4], pushed[-1].endswith(" burnUnit: 0, OK\n")) == ("H099", True)
    finally:
        subscriber.kill()
        await subscriber.wait()


async def test_the_python_hl7_programs_show_a_refusal(start, tmp_path):
    broker = await start(clients=[client("HIS", "publish")])
    (file := tmp_path / "bad.xml").write_bytes(report(facility("A", "many")))
    status, _, error = await run(file, program=python(PUBLISHER, broker))
    assert (status, error.startswith("E facility A")) == (1, True)
    status, _, error = await run(program=python(SUBSCRIBER, broker))
    assert (status, error.startswith("refused: no client")) == (1, True)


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
    listener.send(first.ack())
    await hospital.publish(facility("A", 2))
    assert (await listener.receive()).beds == {"A": 2}
