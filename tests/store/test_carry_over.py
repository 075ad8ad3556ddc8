"""A restore keeps what it would be unsafe to lose, and an upgrade leaves a way back."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from broker.store import copying, is_postgres, open_store
from broker.store.sqlite.store import backup
from tests.support import dumps
from tests.support.harness import run
from tests.support.sources import CLIENTS, Sources

NORMAL = {"name": "General", "emergency_department": {"traffic": {"status": "normal"}}}
CLOSED = {"emergency_department": {"traffic": {"status": "closed"}}}


@pytest.fixture
async def h(start, tmp_path):
    """A stopped broker at which much has happened since `monday.db` was taken."""
    h = Sources(await start(clients=CLIENTS))

    async def divert(id):
        path = f"/api/facilities/{id}/restrictions"
        return await h.call("DUTY", "POST", path, 201, json={"what": "ed", "reason": "Full"})

    for id in ("H", "SHUT", "GONE", "ENDED"):
        await h.patch(NORMAL, who="DUTY", id=id)
    ended = await divert("ENDED")
    backup(Path(h.broker.settings["db"]), tmp_path / "monday.db")
    await h.call("DUTY", "DELETE", f"/api/facilities/ENDED/restrictions/{ended['id']}", 204)
    await h.call("DUTY", "DELETE", "/api/registry/GONE", 204)
    await h.call("DUTY", "PUT", "/api/registry/NEW", 201, json={"name": "New"})
    await h.patch(CLOSED, who="DUTY", id="SHUT")
    await h.patch(NORMAL, who="DUTY", id="LATE")
    h.diversion = await divert("H")
    await divert("NEW")
    h.episodes = (await h.broker.get("/api/episodes?state=closed&facility=H", "DUTY"))["episodes"]
    await h.broker.stop()
    return h


def answers(h):
    statuses = h.broker.core.facilities.by_id.values()
    return {s.id: "retired" if s.marks.retired else s.ambulances.cause for s in statuses}


async def test_restrictions_retirements_and_episodes_are_carried_over(h, db, tmp_path):
    old, monday = h.broker.settings["db"], tmp_path / "monday.db"
    if is_postgres(db):
        await copying.copy(str(monday), db)
        status, out, err = await run("restore", "--db", db, "--replaced", old)
        h.broker.settings["db"] = db
    else:
        status, out, err = await run("restore", monday, "--db", old)
    assert (status, err) == (0, "")
    assert out.partition("carried over:\n")[2].splitlines() == [
        "  restrictions in force: H (ed), NEW (ed)",
        "  retirements: GONE",
        "undone:",
        "  EDs that were reported closed, and are now unknown; have them report again: SHUT",
        "  facilities that first reported since; their subscribers are not told: LATE",
        "  changes to the registry: NEW",
    ]
    await h.broker.start()
    assert answers(h) == {
        "H": "restriction",
        "NEW": "restriction",
        "GONE": "retired",
        "SHUT": "doubt",
        "ENDED": "doubt",
    }
    await h.patch(NORMAL, 410, "DUTY", "GONE")
    kept = await h.broker.get("/api/episodes?state=closed&facility=H", "DUTY")
    assert kept["episodes"] == h.episodes
    await h.call("DUTY", "DELETE", f"/api/facilities/H/restrictions/{h.diversion['id']}", 204)
    assert answers(h)["H"] == "doubt"


@pytest.mark.parametrize("fate", ["it is gone", "not a database"])
async def test_without_the_replaced_database_it_says_what_to_check(h, tmp_path, fate):
    db = Path(h.broker.settings["db"])
    db.unlink()
    if fate == "not a database":
        db.write_bytes(b"\x00damaged" * 999)
    status, out, _ = await run("restore", tmp_path / "monday.db", "--db", db)
    assert (status, fate in out, "whether it is on diversion" in out) == (0, True, True)
    await h.broker.start()
    assert answers(h) == {"H": "doubt", "SHUT": "doubt", "GONE": "doubt", "ENDED": "restriction"}
    after, before = (await h.broker.get("/api/episodes?facility=ENDED", "DUTY"))["episodes"]
    assert before["until"] < after["since"]  # What happened between the two is not recorded.


async def test_a_sqlite_database_is_copied_before_it_is_migrated(tmp_path, caplog):
    dumps.load("0002", db := str(tmp_path / "old.db"))
    with closing(sqlite3.connect(db)) as connection:
        released = set(connection.iterdump())
    for _ in range(2):
        await (await open_store(db, "live")).close()
    (copy,) = tmp_path.glob("old.db.before-upgrade-*")
    with closing(sqlite3.connect(copy)) as connection:
        assert set(connection.iterdump()) == released
    assert [record.msg for record in caplog.records].count("store.upgrading") == 1
