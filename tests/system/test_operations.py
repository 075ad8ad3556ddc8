"""What an operator sees and does: records, metrics, logs, a full disk, backups."""

import asyncio
import json
import logging
import re
import resource
import sqlite3
from contextlib import closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

from broker import logs
from broker.errors import ConfigError
from tests.support.harness import run
from tests.support.peers import until
from tests.support.samples import ROOT, facility, oru, qsb, report


async def test_the_record_has_each_message_with_its_bytes_and_outlives_a_restart(broker):
    peer = await broker.connect()
    await peer.publish()
    bad = oru(report(facility(beds="x")), id="BAD")
    await peer.ask(bad)
    push = await peer.ask(qsb())
    await broker.restart()
    records = await broker.get("/api/messages")
    assert [(r["direction"], r["type"], r["outcome"]) for r in reversed(records)] == [
        *(("in", "ORU^R01", "accepted"), ("out", "ACK", "sent")),
        *(("in", "ORU^R01", "refused"), ("out", "ACK", "sent")),
        *(("in", "QSB^Z08", "accepted"), ("out", "RTB^Z09", "sent")),
    ]
    (refused,) = await broker.get("/api/messages?control_id=BAD")
    assert "<availableCount> has 'x'" in refused["reason"]
    for record, raw in ((refused, bad), (records[0], push.raw)):
        assert (await broker.http("GET", f"/api/messages/{record['id']}/raw")).content == raw


async def test_the_alert_rules_use_only_metrics_that_exist(start, tmp_path):
    broker = await start(feeds=[{"name": "drop", "type": "folder", "path": str(tmp_path / "drop")}])
    peer = await broker.connect()
    await peer.publish(facility("A"), facility("B", updated="2018-01-01T00:00:00Z"))
    await peer.ask(qsb())
    await until(lambda: broker.core.leased_tasks.health["drop"].state == "ok")
    families = list(text_string_to_metric_families((await broker.http("GET", "/metrics")).text))
    values = {family.name: "no samples" for family in families}
    values |= {sample.name: sample.value for family in families for sample in family.samples}
    used = set(re.findall(r"have_\w+", (ROOT / "config/alerts.yml").read_text()))
    assert {name: values.get(name) for name in used} == {
        "have_subscriptions": 1,
        "have_oldest_undelivered_seconds": 0,
        "have_facilities_overdue": 1,
        "have_store_up": 1,
        "have_feed_up": 1,
        "have_alert_up": "no samples",
        "have_certificate_expiry_timestamp_seconds": "no samples",
    }


@pytest.mark.parametrize("format", ["text", "json"])
def test_a_peers_text_cannot_forge_a_log_line(capsys, monkeypatch, format):
    monkeypatch.setattr(logging.root, "handlers", [])
    logs.configure(format, "info")
    tag = 'a\nb \x1b[2J\u2028"'
    logs.info("subscription.opened", tag=tag)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.isprintable()
    assert (
        json.loads(line)["tag"] if format == "json" else json.loads(line.split("tag=")[1])
    ) == tag


async def test_log_lines_keep_their_order_and_a_warning_never_waits(capsys, monkeypatch):
    def written():
        return [json.loads(line)["tag"] for line in capsys.readouterr().err.splitlines()]

    monkeypatch.setattr(logging.root, "handlers", [])
    logs.configure("json", "info")
    logs.info("subscription.opened", tag="a")
    logs.warning("push.refused", tag="b")
    assert written() == ["a", "b"]
    for tag in "cd":
        logs.info("subscription.opened", tag=tag)
    await asyncio.sleep(0)
    assert written() == ["c", "d"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
async def test_a_full_disk_gives_ar_or_503_and_the_broker_recovers_by_itself(spawn, tmp_path):
    broker = await spawn("serve", cwd=tmp_path)
    hospital, ems = await broker.connect(), await broker.connect()
    await hospital.publish(facility("A", 1))
    await ems.ask(qsb())
    unlimited = resource.prlimit(broker.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(broker.process.pid, resource.RLIMIT_FSIZE, (1, unlimited[1]))
    refused = report(facility("A", 2))
    for request, code in (
        (oru(refused), "AR"),
        (oru(refused, acks="AL|AL"), "CE"),
        (qsb("2"), "AR"),
    ):
        assert (await hospital.ask(request))["MSA-1"] == code
    assert (await broker.http("POST", "/api/reports", content=refused)).status_code == 503
    assert (await broker.http("GET", "/readyz")).status_code == 503
    assert await ems.is_quiet()
    resource.prlimit(broker.process.pid, resource.RLIMIT_FSIZE, unlimited)
    await broker.logged("store.recovered")
    assert await broker.get("/readyz")
    doubted = await ems.receive()  # A newer report could not be stored, so the old one is marked.
    assert doubted.beds == {"A": 1} and b"NEWER REPORT REFUSED" in doubted.raw
    await hospital.publish(facility("A", 3))
    cleared = await ems.receive()
    assert cleared.beds == {"A": 3} and b"NEWER REPORT REFUSED" not in cleared.raw
    assert [line["action"] for line in broker.log].count("store.failing") == 1
    assert len(await broker.get("/api/messages?outcome=refused")) == 5


async def test_a_backup_taken_while_running_restores_to_a_working_broker(broker, start, tmp_path):
    peer = await broker.connect()
    await peer.publish(facility("A", 1))
    before = await peer.ask(qsb())
    command = ("backup", tmp_path / "copy.db", "--db", broker.settings["db"])
    assert (await run(*command))[0] == 0
    assert "never overwrites" in (await run(*command))[2]
    await (await broker.connect()).publish(facility("A", 2))
    restored = await start(db=str(tmp_path / "copy.db"))
    assert [s["tag"] for s in await restored.get("/api/subscriptions")] == ["T"]
    after = await (await restored.connect()).ask(qsb())
    assert after.lines[1:] == before.lines[1:]


async def test_a_file_that_is_in_use_newer_or_foreign_is_refused_and_untouched(
    broker, start, tmp_path
):
    db = broker.settings["db"]
    with pytest.raises(ConfigError, match="in use by another broker"):
        await start(db=db)
    await broker.stop()
    foreign, text = tmp_path / "foreign.db", tmp_path / "notes.txt"
    newer = "INSERT INTO _sqlite_migrations (migration_set, name) VALUES ('have-broker', '9999')"
    for file, sql in ((db, newer), (foreign, "CREATE TABLE patients (id)")):
        with closing(sqlite3.connect(file)) as connection, connection:
            connection.execute(sql)
    text.write_text("not a database\n" * 100)
    before = foreign.read_bytes()
    for file, cause in (
        (db, "newer version"),
        (foreign, "other program"),
        (text, "not a database"),
    ):
        with pytest.raises(ConfigError, match=cause):
            await start(db=str(file))
    assert foreign.read_bytes() == before


async def test_sqlite_syncs_every_commit(broker):
    def pragmas(db):
        return [db.execute(f"PRAGMA {name}")[0][0] for name in ("journal_mode", "synchronous")]

    assert await broker.core.store.writer.run(pragmas) == ["wal", 2]
