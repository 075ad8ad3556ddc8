"""The commands that change a stored database."""

import time
from pathlib import Path

from msgspec.structs import replace

from broker.core.commit.store import MessageFilter
from broker.rules.messages import RecordedMessage
from broker.store import is_postgres, open_store
from broker.store.session import Session
from broker.store.sqlite.store import backup
from tests.support.harness import client, run
from tests.support.postgres import execute
from tests.support.samples import facility, oru, qsb, report

PID = b"PID|1||4711||ZYXWVU^JANE||19700101|F\r"
ADT = b"MSH|^~\\&|HIS|H|||20260101||ADT^A01|M1|P|2.5\r" + PID
ACK = b"MSH|^~\\&|B||HIS|H|20260101||ACK|A1|P|2.5\rMSA|AR|M1\r"


async def test_a_restore_marks_every_facility_and_keeps_what_it_replaced(broker, tmp_path):
    db, copy, peer = broker.settings["db"], tmp_path / "copy.db", await broker.connect()
    await peer.publish(facility("A", 5), facility("B", 1))
    backup(Path(db), copy)
    untouched = copy.read_bytes()
    await peer.publish(facility("A", 0))
    assert "in use by another broker" in (await run("restore", copy, "--db", db))[2]
    await broker.stop()
    status, out, err = await run("restore", copy, "--db", db)
    assert (status, err, copy.read_bytes()) == (0, "", untouched)
    assert "marked RESTORED until they report again: 2" in out
    await broker.start()
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 5, "B": 1}
    assert all(entry.marks.restored for entry in broker.core.facilities.by_id.values())
    (replaced,) = tmp_path.glob("*.replaced-*")
    await broker.restart(db=str(replaced))
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 0, "B": 1}


async def test_a_file_that_is_no_backup_replaces_nothing(broker, tmp_path):
    db = Path(broker.settings["db"])
    await broker.stop()
    (empty := tmp_path / "empty.db").touch()
    (text := tmp_path / "notes.txt").write_text("not a database\n" * 100)
    before = db.read_bytes(), set(tmp_path.iterdir())
    for file in (empty, text):
        status, _, err = await run("restore", file, "--db", db)
        assert (status, err.count("\n"), file.name in err) == (1, 1, True)
    assert (db.read_bytes(), set(tmp_path.iterdir())) == before


async def test_after_a_restore_by_other_tools_everyone_is_pushed_their_whole_scope(
    start, db, endpoint
):
    dialled = client("EMS", "subscribe", endpoint=endpoint.url, on_change="off")
    broker = await start(
        db=db, clients=[client("HIS", "publish"), dialled], push={"max_backoff": "50ms"}
    )
    await (await broker.connect()).publish(facility("A", 5), facility("B", 1))
    await (await broker.connect()).ask(qsb())
    assert "in use" in (await run("restore", "--db", db))[2]
    await broker.stop()
    store = await open_store(db, "live")
    (standing,) = await store.deliveries()
    await store.save_deliveries([replace(standing, full=False, cursor=standing.revision)])
    await store.close()
    status, out, _ = await run("restore", "--db", db)
    assert (status, "their whole scope: 1" in out) == (0, True)
    await broker.start()
    await endpoint.start()
    assert (await (await endpoint.accept()).receive()).beds == {"A": 5, "B": 1}
    assert all(entry.marks.restored for entry in broker.core.facilities.by_id.values())


def stored_files(db, request):
    if not is_postgres(db):
        return list(Path(db).parent.glob(f"{Path(db).name}*"))
    execute(db, "CHECKPOINT")
    ((oid,),) = execute(db, "SELECT oid FROM pg_database WHERE datname = current_database()")
    return list((request.getfixturevalue("postgres").folder / f"data/base/{oid}").iterdir())


async def test_scrub_leaves_no_trace_of_a_patient_and_keeps_the_rest(start, db, request):
    good = oru(report(facility("A", 5)))
    broker = await start(db=db)
    await (await broker.connect()).ask(good)
    await broker.stop()

    def record(direction, peer, reason, data):
        outcome = "refused" if direction == "in" else "sent"
        return RecordedMessage(
            time.time(), direction, peer, "", "", "M1", outcome, reason, "", 9, data
        )

    innocent = ACK + b"ERR|||207|E||||no such facility\r"
    store = await open_store(db, "live")
    await store.save_records(
        [
            record("in", "engine", "cannot read 'ZYXWVU'", ADT),
            record("out", "other", "", innocent),
            record("out", "engine", "", ACK + b"ERR|||207|E||||cannot read 'ZYXWVU'\r"),
            record("in", "pruned", "", ADT * 500),
        ]
    )
    await store.writer.run(Session.execute, "DELETE FROM messages WHERE peer = 'pruned'")
    with_patient = good.replace(b"\r", b"\r" + PID, 1)
    as_released = "UPDATE reports SET body = ?, packed = 0, base_id = NULL"
    await store.writer.run(lambda db: db.execute(as_released, [with_patient]))
    as_released = "UPDATE messages SET head = ?, report_id = NULL WHERE id = 1"
    await store.writer.run(lambda db: db.execute(as_released, [good]))
    await store.close()
    assert any(b"ZYXWVU" in file.read_bytes() for file in stored_files(db, request))

    assert await run("scrub", "--db", db) == (0, "messages: 2 scrubbed\nreports: 1 scrubbed\n", "")
    assert not any(b"ZYXWVU" in file.read_bytes() for file in stored_files(db, request))
    assert (await run("scrub", "--db", db))[1] == "messages: 0 scrubbed\nreports: 0 scrubbed\n"
    await broker.start()
    found = [await broker.core.store.records(MessageFilter(id=id)) for id in (1, 3, 4, 5)]
    kept, adt, *acks = [record.head for ((_, record),) in found]
    assert (kept, b"ADT^A01" in adt, acks) == (good, True, [innocent, ACK])
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 5}


async def test_a_mistyped_name_makes_no_database(tmp_path):
    for command in ("scrub", "restore"):
        assert "there is no database" in (await run(command, "--db", tmp_path / "typo.db"))[2]
    assert list(tmp_path.iterdir()) == []
