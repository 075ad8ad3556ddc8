"""One contract, on both stores."""

import asyncio
import re
import threading
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import asdict, replace

from broker.core.access import Principal
from broker.core.commit.changes import Changes
from broker.core.commit.store import MessageFilter
from broker.errors import ConfigError, Unavailable
from broker.formats import inputs
from broker.rules.marks import Marks
from broker.rules.subscription import SavedDelivery
from broker.store import open_store
from broker.store.copying import TABLES
from broker.store.postgres.schema import MIGRATIONS
from broker.store.report_rows import INPUT, input_of
from broker.store.sqlite.schema import migrations
from tests.support.harness import run
from tests.support.postgres import execute
from tests.support.samples import FULL_REPORT, ROOT, ago, facility, oru, qsb, qsx, report


@pytest.fixture
async def broker(start, db):
    return await start(db=db)


def state(broker):
    entries = broker.core.facilities.by_id.values()
    subscriptions = broker.core.subscriptions
    entries = [replace(e, known=replace(e.known, outline=None)) for e in entries]  # Only a cache.
    return (
        [asdict(e) | {"source": asdict(e.source), "as_of": str(e.as_of)} for e in entries],
        {id: subscriber.subscription for id, subscriber in subscriptions.active.items()},
        subscriptions.ended,
        broker.core.committer.revision,
    )


async def populate(broker):
    peer = await broker.connect()
    await peer.ask(oru(FULL_REPORT))
    for beds, code in enumerate(("burnUnit", "dialysis", "surgery")):
        await peer.publish(facility("O'Neil %s ?", beds, code=code, updated=ago(minutes=9 - beds)))
    await peer.publish(facility("B"), more="<remarks>漢 \\ 😀</remarks>")
    await peer.ask(qsb("kept", "A~B|surgery|1^2^3|3600|2999", "D|5^RD||2998", charset="8859/1"))
    await peer.ask(qsb("ended\\X01\\", id="\0"))
    await peer.ask(qsx("ended\\X01\\"))
    await peer.ask(b"\xff\0 junk")


async def rows(broker, sql):
    return await broker.core.store.reader.run(lambda db: db.execute(sql))


async def test_everything_comes_back_after_a_restart(broker):
    await populate(broker)
    before = state(broker)
    await broker.restart()
    assert state(broker) == before
    first, *_ = await rows(broker, f"SELECT {INPUT} FROM reports ORDER BY id")
    assert input_of(*first) == oru(FULL_REPORT)


async def test_marks_come_back_after_a_restart(broker):
    await (await broker.connect()).publish(facility("A"))
    marks = Marks(refused=datetime(2026, 1, 2, tzinfo=UTC))
    marked = replace(broker.core.facilities.by_id["A"], marks=marks)
    await broker.core.committer.submit(lambda batch: batch.put(marked))
    await broker.restart()
    assert broker.core.facilities.by_id["A"].marks == marks


async def test_changes_are_those_after_a_revision_in_order(broker):
    peer = await broker.connect()
    await peer.publish(facility("A"), facility("B"), facility("C"))
    since = broker.core.committer.revision
    await peer.publish(facility("C", 2))
    await peer.publish(facility("A", 2))
    changes = await broker.core.store.changes(since)
    assert (list(changes.facilities), changes.revision) == (
        ["C", "A"],
        broker.core.committer.revision,
    )
    assert await broker.core.store.changes(changes.revision) == Changes(changes.revision)


async def test_a_commit_that_fails_leaves_nothing_behind(broker):
    await (await broker.connect()).publish(facility("A"))
    store, (entry,) = broker.core.store, broker.core.facilities.by_id.values()
    revision = broker.core.committer.revision
    batch = Changes(revision, reports=[(entry.source, b"its id is taken")])
    batch.put(entry)
    await broker.core.scheduler.stop()
    with pytest.raises(Unavailable):
        await store.commit(revision, lambda _: batch)
    assert (await store.changes(0)).revision == revision
    await (await broker.connect()).publish(facility("A", 2))


async def test_history_is_newest_first_within_its_bounds(broker):
    await populate(broker)

    async def beds(*bounds):
        history = await broker.core.store.history("O'Neil %s ?", *bounds)
        return [past.facility.services[0].beds.available for past in history]

    assert await beds(None, 9) == [2, 1, 0]
    assert await beds(None, 1) == [2]
    assert await beds(datetime.now(UTC) - timedelta(minutes=8, seconds=45), 9) == [2, 1]


async def test_an_older_delivery_does_not_replace_a_newer(broker):
    for revision, cursor in ((5, 1), (5, 2), (4, 3)):
        await broker.core.store.save_deliveries(
            [SavedDelivery("id", revision, "attached", 0, cursor)]
        )
    assert [saved.cursor for saved in await broker.core.store.deliveries()] == [2]


async def test_retention_never_drops_a_latest_report_or_a_live_subscription(broker):
    await populate(broker)
    await broker.core.save()
    entries, live, _, revision = state(broker)
    await broker.core.store.prune(datetime.now(UTC) + timedelta(days=1), 10, 2**30)
    counts = [(await rows(broker, f"SELECT count(*) FROM {table}"))[0][0] for table in TABLES]
    assert dict(zip(TABLES, counts, strict=True)) == {
        "broker": 1,
        "reports": 3,
        "facilities": 3,
        "history": 3,
        "input_bases": 3,
        "history_bases": 1,
        "subscriptions": 1,
        "standings": 1,
        "documents": 0,
        "episodes": 3,
        "tallies": 0,
        "messages": 0,
        "message_bodies": 0,
    }
    await broker.restart()
    assert state(broker) == (entries, live, {}, revision)


async def test_an_input_of_many_reports_is_stored_once_and_kept_while_any_is(broker):
    def read(data, options):
        readings = [inputs.read(report(facility(f"F{n}")), options) for n in range(600)]
        readings[0].reports.extend(each.reports[0] for each in readings[1:])
        return readings[0]

    async def stored():
        await broker.core.store.prune(datetime.now(UTC) + timedelta(days=1), 10, 2**30)
        return [input_of(*row) for row in await rows(broker, f"SELECT {INPUT} FROM reports")]

    data, peer = report(facility("WHOLE")), await broker.connect()
    await broker.core.inbox.receive(data, Principal(name="HIS"), read)
    assert await stored() == [data] + [b""] * 599
    for kept, ids in ((2, range(599)), (0, [599])):
        await peer.publish(*(facility(f"F{n}", 9) for n in ids))
        await stored()
        (first,) = await rows(broker, "SELECT count(*) FROM reports WHERE sender = 'HIS'")
        assert first == (kept,)
    assert await rows(broker, "SELECT id FROM reports WHERE body_in IS NOT NULL") == []


def test_the_sql_that_sqlite_runs_needs_nothing_after_3_34():
    later = r"RETURNING|DROP COLUMN|MATERIALIZED|\bSTRICT\b|->>|(RIGHT|FULL) JOIN"
    later += "|DISTINCT FROM|unixepoch"
    for file in (ROOT / "broker" / "store").rglob("*.py"):
        assert file.parent.name == "postgres" or not re.search(later, file.read_text()), file


@pytest.mark.parametrize("bounds", [(3, 2**30), (1000, 7000)])
async def test_routine_traffic_does_not_push_refusals_out_of_the_record(broker, bounds):
    peer = await broker.connect()
    await peer.publish()
    await peer.ask(report(facility(beds="x")))
    pushes = [await peer.ask(qsb()) for _ in range(20)]
    await broker.core.save()
    await broker.core.store.prune(datetime(2000, 1, 1, tzinfo=UTC), *bounds)
    *routine, (_, refused) = await broker.core.store.records(MessageFilter())
    assert refused.outcome == "refused"
    assert 0 < len(routine) <= bounds[0]
    assert sum(record.size for _, record in routine) <= bounds[1]
    ((_, newest),) = await broker.core.store.records(MessageFilter(id=routine[0][0]))
    assert newest.head + newest.body == pushes[-1].raw


async def test_drill_data_cannot_be_opened_live(start, db):
    await (await start(db=db, mode="drill")).stop()
    with pytest.raises(ConfigError, match="holds drill data"):
        await start(db=db)


async def test_both_stores_have_the_same_migrations_and_columns(start, postgres):
    lite, full = await start(), await start(db=postgres.new_database())
    applied = await rows(lite, f"SELECT name FROM {migrations.migrations_table} ORDER BY id")
    assert [name for (name,) in applied] == list(MIGRATIONS)
    ours = "SELECT name FROM sqlite_master WHERE type = 'table' AND substr(name, 1, 1) <> '_'"
    assert {name for (name,) in await rows(lite, ours)} == set(TABLES)
    for table in TABLES:
        theirs = f"""SELECT column_name FROM information_schema.columns
                     WHERE table_name = '{table}' ORDER BY ordinal_position"""
        assert await rows(lite, f"SELECT name FROM pragma_table_info('{table}')") == await rows(
            full, theirs
        )


async def test_a_node_that_stops_while_it_gives_up_its_leases_leaves_none(postgres):
    store = await open_store(url := postgres.new_database(), "live")
    assert await store.lease(["feed"], 600) == {"feed"}
    go_on = threading.Event()
    busy = asyncio.create_task(store._leases.run(lambda _: go_on.wait()))
    giving_up = asyncio.create_task(store.lease([], 600))
    await asyncio.sleep(0)
    giving_up.cancel()
    await asyncio.wait([giving_up])
    go_on.set()
    await busy
    await store.close()
    assert execute(url, "SELECT name FROM leases") == []


async def test_copy_moves_everything_to_an_empty_postgresql_database(start, postgres):
    old, url = await start(mode="drill"), postgres.new_database()
    await populate(old)
    before, records = state(old), await old.get("/api/messages")
    assert "in use by another broker" in (await run("copy", old.settings["db"], url))[2]
    await old.stop()
    status, out, _ = await run("copy", old.settings["db"], url)
    assert (status, "history: 5 rows copied and checked" in out) == (0, True)
    assert "already holds data" in (await run("copy", old.settings["db"], url))[2]
    new = await start(db=url, mode="drill")
    assert (state(new), await new.get("/api/messages")) == (before, records)
    await (await new.connect()).publish()
    assert len(await new.get("/api/messages")) == len(records) + 2


async def test_copy_keeps_nothing_when_a_row_arrives_changed(start, postgres):
    old, url = await start(), postgres.new_database()
    await populate(old)
    await old.stop()
    await (await start(db=url)).stop()
    execute(url, "ALTER TABLE history ALTER as_of TYPE real")
    assert "table history differs" in (await run("copy", old.settings["db"], url))[2]
    assert execute(url, "SELECT count(*) FROM facilities") == [(0,)]
