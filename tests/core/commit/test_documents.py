"""A registered kind of stored thing works on both stores, on every node, in copy and backup."""

from datetime import timedelta

import pytest
from msgspec import Struct

from broker.app import core as app
from broker.core.commit.store import LogFilter
from tests.support.harness import run
from tests.support.peers import until

DAY = 86400


class Note(Struct):
    text: str


ODD = Note("O'Neil %s ? \0 漢")


@pytest.fixture(autouse=True)
def kinds(monkeypatch):
    class Core(app.Core):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.notes = self.documents.collection("notes", Note)
            self.drafts = self.documents.collection("drafts", Note)
            self.diary = self.documents.log("diary", Note)

    monkeypatch.setattr(app, "Core", Core)


@pytest.fixture
async def broker(start_core, db):
    return await start_core(db=db)


def commit(broker, method, *arguments):
    return broker.core.committer.submit(lambda batch: method(batch, *arguments))


async def diary(broker, **wanted):
    return [note.text for _, note in await broker.core.diary.find(LogFilter(**wanted))]


async def populate(broker):
    core = broker.core
    for id, note in (("a", Note("first")), ("a", ODD), ("gone", Note("soon"))):
        await commit(broker, core.notes.put, id, note)
    await commit(broker, core.notes.delete, "gone")
    await commit(broker, core.drafts.put, "a", Note("draft"))
    return [
        await commit(broker, core.diary.append, Note(text), text[0]) for text in ("A1", "B1", "A2")
    ]


async def assert_populated(broker):
    assert (broker.core.notes.by_id, broker.core.drafts.by_id) == ({"a": ODD}, {"a": Note("draft")})
    assert await diary(broker) == ["A2", "B1", "A1"]


async def test_puts_deletes_and_logs_outlast_a_restart(broker):
    await populate(broker)
    await assert_populated(broker)
    await broker.restart()
    await assert_populated(broker)


async def test_a_decision_sees_its_batch_and_nobody_else_does_until_the_commit(broker):
    notes = broker.core.notes
    await commit(broker, notes.put, "old", ODD)

    def decide(batch):
        notes.put(batch, "new", ODD)
        notes.delete(batch, "old")
        return (
            notes.get(batch, "new"),
            notes.get(batch, "old"),
            notes.pending(batch),
            [*notes.by_id],
        )

    assert await commit(broker, decide) == (ODD, None, {"new": ODD, "old": None}, ["old"])


async def test_a_log_is_searched_by_subject_number_and_time(broker):
    first, _, last = await populate(broker)
    assert await diary(broker, subject="A") == ["A2", "A1"]
    assert await diary(broker, before=last, limit=1) == ["B1"]
    assert await diary(broker, after=first) == ["B1", "A2"]
    broker.clock.advance(2)
    await commit(broker, broker.core.diary.append, Note("late"))
    assert await diary(broker, since=broker.clock.now() - timedelta(seconds=1.9)) == ["late"]


async def test_another_node_is_told_of_each_change(start_core, postgres):
    one, two = await start_core(db=(url := postgres.new_database())), await start_core(db=url)
    told = []
    two.core.notes.listen(told.append)
    await populate(one)
    await until(lambda: two.core.committer.revision == one.core.committer.revision)
    await assert_populated(two)
    await commit(one, one.core.notes.delete, "a")
    await until(lambda: told[-1] == {"a": None})
    assert two.core.notes.by_id == {}


async def test_retention_drops_only_what_finished_long_ago(broker):
    core, now = broker.core, broker.clock.now()
    await populate(broker)
    await commit(broker, core.notes.put, "recent", ODD, now + timedelta(days=2))
    for id in ("old", "reopened"):
        await commit(broker, core.notes.put, id, ODD, now)
    await commit(broker, core.notes.put, "reopened", ODD)
    broker.clock.advance(31 * DAY)
    await until(lambda: core.leases.holds("housekeeping"))
    await core.forget_old()
    await core.prune()
    assert (set(core.notes.by_id), await diary(broker)) == ({"a", "recent", "reopened"}, [])
    rows = await core.store.reader.run(lambda db: db.execute("SELECT kind, id FROM documents"))
    assert set(rows) == {("drafts", "a"), *(("notes", id) for id in core.notes.by_id)}


async def test_backup_and_copy_carry_every_kind(start_core, postgres, tmp_path):
    broker, file, url = await start_core(), str(tmp_path / "backup.db"), postgres.new_database()
    await populate(broker)
    assert (await run("backup", file, "--db", broker.settings["db"]))[0] == 0
    assert (await run("copy", file, url))[0] == 0
    for db in (file, url):
        await assert_populated(await start_core(db=db))
