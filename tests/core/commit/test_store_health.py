"""The store is failing until a write like the failed one succeeds, and no loss is acknowledged."""

import base64
import os
import resource
import secrets
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from broker.core.commit import failed_writes
from broker.errors import ConfigError, Unavailable
from broker.store import is_postgres, open_store
from broker.store.sqlite.store import backup
from tests.support.peers import until
from tests.support.postgres import Postgres, execute
from tests.support.samples import facility, oru, qsb, report


def sql(db, statement):
    if is_postgres(db):
        return execute(db, statement)
    with closing(sqlite3.connect(db, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def padded(id, beds, size):
    """It takes about `size` bytes to store, as the padding is random."""
    padding = base64.b64encode(secrets.token_bytes(size)).decode()
    return oru(report(facility(id, beds), more=f"<!--{padding}-->"))


async def readiness(broker):
    return (await broker.http("GET", "/readyz")).status_code


async def checked(broker):
    """The readiness after a whole check of the store."""
    committer = broker.core.committer
    committer._next_trial = 0
    try:
        await committer.check_store()
    except Unavailable:
        assert committer.failure
    return await readiness(broker)


@pytest.fixture
def limit_files():
    """Limits the size of every file that this process writes, as a disk that fills would."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda size=before[0]: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)


async def test_room_for_a_small_write_is_not_room_for_a_report(broker, limit_files):
    hospital, ems = await broker.connect(), await broker.connect()
    await hospital.publish(facility("A", 1))
    await broker.core.scheduler.stop()
    limit_files(500_000)
    assert (await hospital.ask(padded("A", 2, 600_000)))["MSA-1"] == "AR"
    assert (await ems.ask(qsb())).beds == {"A": 1}
    await hospital.publish(facility("B", 1))
    assert (await readiness(broker), await checked(broker)) == (503, 503)
    limit_files()
    assert await checked(broker) == 200
    await broker.restart()
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 1, "B": 1}


async def test_the_dispatch_view_hears_of_a_full_disk_and_of_the_report_lost(broker, limit_files):
    hospital, ems = await broker.connect(), await broker.connect()
    await hospital.publish(facility("A", 1), facility("B", 1))
    await ems.ask(qsb(filters="|||||DISPATCH"))
    limit_files(500_000)
    assert (await hospital.ask(padded("A", 0, 600_000)))["MSA-1"] == "AR"
    assert (await ems.receive())["ZSB-1"] == "FAILING"
    limit_files()
    full = await ems.receive()
    assert (full["ZSB-1"], full.beds) == ("FULL", {"A": None, "B": 1})
    assert full["ZST-6"] == "NEWER REPORT REFUSED"


async def test_an_oversize_report_is_given_up_and_its_facility_marked(
    broker, limit_files, monkeypatch
):
    hospital = await broker.connect()
    await hospital.publish(facility("A", 1), facility("B", 1))
    await broker.core.scheduler.stop()
    limit_files(2_000_000)
    for id in "AB":
        assert (await hospital.ask(padded(id, 0, 3_000_000)))["MSA-1"] == "AR"
    await hospital.publish(facility("B", 2))
    assert await checked(broker) == 503
    monkeypatch.setattr(failed_writes, "OVERSIZE_FOR", 0)
    limit_files(900_000)
    assert await checked(broker) == 503
    limit_files(2_000_000)
    assert await checked(broker) == 200
    entries = broker.core.facilities.by_id
    assert [id for id, entry in entries.items() if entry.marks.refused] == ["A"]


@pytest.mark.parametrize("table", ["reports", "history", "subscriptions"])
async def test_a_damaged_table_fails_the_store_until_it_is_mended(start, db, table):
    broker = await start(db=db)
    peer = await broker.connect()
    await broker.core.scheduler.stop()
    sql(db, f"ALTER TABLE {table} RENAME TO damaged")
    request = qsb() if table == "subscriptions" else oru(report(facility("A")))
    assert (await peer.ask(request))["MSA-1"] == "AR"
    assert await checked(broker) == 503
    sql(db, f"ALTER TABLE damaged RENAME TO {table}")
    assert await checked(broker) == 200
    assert sql(db, f"SELECT count(*) FROM {table}") == [(0,)]


async def test_a_value_that_the_database_rejects_does_not_keep_it_failing(start, postgres):
    broker = await start(db=(url := postgres.new_database()))
    execute(url, "ALTER TABLE facilities ALTER id TYPE varchar(3)")
    assert (await (await broker.connect()).ask(oru(report(facility("LONG")))))["MSA-1"] == "AR"
    assert await checked(broker) == 200


HARMS = {
    "deleted": lambda db, copy: db.unlink(),
    "replaced": lambda db, copy: copy.replace(db),
    "overwritten": lambda db, copy: shutil.copyfile(copy, db),
    "emptied": lambda db, copy: os.truncate(db, 0),
    "log deleted": lambda db, copy: Path(f"{db}-wal").unlink(),
    "index deleted": lambda db, copy: Path(f"{db}-shm").unlink(),
    "folder deleted": lambda db, copy: shutil.rmtree(db.parent),
}


@pytest.mark.parametrize("harm", HARMS)
async def test_nothing_is_acknowledged_into_a_file_that_is_gone(start, tmp_path, caplog, harm):
    db, copy = tmp_path / "data" / "have.db", tmp_path / "copy.db"
    db.parent.mkdir()
    broker = await start(db=str(db))
    hospital = await broker.connect()
    await hospital.publish(facility("A", 1))
    backup(db, copy)
    await hospital.publish(facility("A", 2))
    HARMS[harm](db, copy)
    assert (await hospital.ask(oru(report(facility("A", 3)))))["MSA-1"] == "AR"
    assert (await broker.http("POST", "/api/reports", content=report())).status_code == 503
    assert await checked(broker) == 503
    (logged,) = [r.details["reason"] for r in caplog.records if r.msg == "store.failing"]
    assert "have.db" in logged
    db.parent.mkdir(exist_ok=True)
    await broker.restart()
    left = {"replaced": 1, "overwritten": 1, "log deleted": 2, "index deleted": 2}
    assert (await (await broker.connect()).ask(qsb())).beds.get("A") == left.get(harm)


async def test_an_idle_broker_notices_a_moved_file_and_its_return(broker, tmp_path):
    db = Path(broker.settings["db"])
    db.rename(tmp_path / "away")
    await until(lambda: broker.core.committer.failure)
    (tmp_path / "away").rename(db)
    await until(lambda: not broker.core.committer.failure)
    await (await broker.connect()).publish()


async def test_another_programs_checkpoint_is_no_harm_but_its_restore_is(broker, tmp_path):
    db, hospital = broker.settings["db"], await broker.connect()
    await hospital.publish(facility("A", 1))
    with closing(sqlite3.connect(db)) as live, closing(sqlite3.connect(":memory:")) as copy:
        live.backup(copy)
        live.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        await hospital.publish(facility("A", 2))
        copy.backup(live)
    assert "gone back in time" in (await hospital.ask(oru(report())))["ERR-8"]


async def test_a_standby_is_a_failing_store_and_a_writable_server_is_preferred(start):
    with Postgres() as server, Postgres() as primary:
        broker = await start(db=(url := server.new_database()))
        server.crash()
        (server.folder / "data" / "standby.signal").touch()
        server.start()
        await until(lambda: "read-only" in broker.core.committer.failure)
        assert await checked(broker) == 503
        with pytest.raises(ConfigError, match="read-only"):
            await open_store(url, "live")
        either = f"postgresql://broker@127.0.0.1:{server.port},127.0.0.1:{primary.port}/postgres"
        other = await start(db=either)
        await (await other.connect()).publish()
        await other.stop()
        execute(url, "SELECT pg_promote()")
        await until(lambda: not broker.core.committer.failure)
        await (await broker.connect()).publish()
        await broker.stop()


async def test_a_lease_that_cannot_be_renewed_is_a_failing_store(start, postgres):
    broker = await start(db=(url := postgres.new_database()))
    execute(url, "ALTER TABLE leases RENAME TO damaged")
    await until(lambda: broker.core.committer.failure)
    await (await broker.connect()).publish()
    assert await checked(broker) == 503
    execute(url, "ALTER TABLE damaged RENAME TO leases")
    await until(lambda: not broker.core.committer.failure)


async def test_a_failing_prune_is_logged_as_an_error(db, caplog):
    store = await open_store(db, "live")
    sql(db, "DROP TABLE history")
    with pytest.raises(Unavailable):
        await store.prune(datetime.now(UTC), 1, 1)
    await store.close()
    assert [(r.levelname, r.msg) for r in caplog.records] == [("ERROR", "store.prune_failed")]
