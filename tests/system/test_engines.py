"""engines.md: its programs, and the broker's side of the how-tos that cannot be run here."""

import asyncio
import json
import sqlite3
import sys
import tomllib
from contextlib import closing

import pytest

from tests.support.examples import examples
from tests.support.harness import client, ended_afterwards, run
from tests.support.peers import until
from tests.support.samples import DATA, facility, oru, report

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


async def test_only_a_passing_refusal_has_the_sign_and_the_publisher_retries_on_it(broker):
    def rename(old, new):
        with closing(sqlite3.connect(broker.settings["db"])) as db:
            db.execute(f"ALTER TABLE {old} RENAME TO {new}")

    his, sign = await broker.connect(), "RETRY^Try again^L"
    for lasting in (oru(report(facility("A", "many"))), oru(report(), mode="T", version="2.3")):
        ack = await his.ask(lasting)
        assert (ack["MSA-1"] in ("AE", "AR"), b"RETRY" in ack.raw) == (True, False)
    rename("reports", "away")
    for version, place in (("2.3", "MSA-6"), ("2.4", "MSA-6"), ("2.5", "ERR-5"), ("2.8", "ERR-5")):
        for acks, code in (("|", "AR"), ("AL|AL", "CE"), ("NE|ER", "AR")):
            ack = await his.ask(oru(report(), version=version, acks=acks))
            assert (ack["MSA-1"], ack[place], b"207" in ack.raw) == (code, sign, True)
    words = (*python(PUBLISHER, broker), DATA / "full-report.xml")
    async with ended_afterwards(asyncio.create_subprocess_exec(*words, stderr=-1)) as publisher:
        assert b"the store is failing" in await publisher.stderr.readline()
        rename("away", "reports")
        assert (await publisher.wait(), list(broker.core.facilities.by_id)) == (0, ["COMM-HOSP"])


async def test_a_broker_on_port_0_writes_its_addresses_while_it_serves(spawn, tmp_path):
    file, db = tmp_path / "addresses.json", tmp_path / "x.db"
    file.write_text('{"mllp": "from a broker that was killed"}')
    served = await spawn("serve", "--db", db, "--address-file", file)
    await until(file.exists)
    assert json.loads(file.read_text()) == {"mllp": served.mllp_url, "http": served.http_url}
    assert (await served.stop(kill=False), file.exists()) == (0, False)
    ports = ("--mllp-port=0", "--http-port=0")
    status, _, err = await run("serve", "--db", db, *ports, "--address-file", db)
    assert (status, "holds something else" in err, db.exists()) == (1, True, True)
