"""Doubt belongs to the part, and lasts until that part is settled."""

import csv
from contextlib import asynccontextmanager

import pytest

from broker.errors import Unavailable
from broker.store.restoring import mark_restored
from tests.support import dumps
from tests.support.harness import bearer
from tests.support.peers import until
from tests.support.samples import qsb, report
from tests.support.sources import CLIENTS, Sources

TRAFFIC = "emergency_department.traffic"


@pytest.fixture
async def h(start, db):
    h = Sources(await start(db=db, clients=CLIENTS, overdue_after="1h"))
    await h.report(minutes=-10, burnUnit=4)
    return h


async def in_doubt(h):
    return {name for name, part in (await h.parts()).items() if part.get("in_doubt")}


@asynccontextmanager
async def failing_store(broker):
    dumps.query(broker.settings["db"], "ALTER TABLE facilities RENAME TO damaged")
    yield
    dumps.query(broker.settings["db"], "ALTER TABLE damaged RENAME TO facilities")
    await until(lambda: not broker.core.committer.failure)


async def test_a_refused_row_leaves_the_ed_in_doubt_whoever_reports_beds(h):
    await h.table(422, ed_status="clsoed")
    await h.table(who="NURSE", service="burnUnit", available=2)
    await h.table(service="burnUnit", available=3)
    await h.report(minutes=-5, burnUnit=4)  # It was said before the row, and came late.
    await h.broker.restart()
    assert (await h.marks(), await in_doubt(h)) == ({"refused"}, {TRAFFIC})
    await h.table(ed_status="closed")
    assert await h.marks() == set()


async def test_a_row_is_in_doubt_with_the_good_rows_that_were_refused_with_it(h):
    rows = "id,ed_status,service,available\nH,closed,surgery,1\nH,,burnUnit,many\n"
    await h.call("SHEET", "POST", "/api/reports", 422, content=rows)
    assert await in_doubt(h) == {TRAFFIC, "services.burnUnit.beds"}


async def test_a_refused_row_casts_doubt_on_the_service_that_its_everyday_name_means(h):
    await h.table(service="intensiveCare.adult", available=2)
    await h.table(422, service="Adult ICU", available="none left")
    assert await in_doubt(h) == {"services.intensiveCare.adult.beds"}
    table = await h.broker.http("GET", "/api/table", headers=bearer("DUTY"))
    rows = csv.DictReader(table.content.decode("utf-8-sig").splitlines())
    assert {row["service"]: row["available"] for row in rows}["intensiveCare.adult"] == ""
    await h.table(service="Adult ICU", available=0)
    assert await h.marks() == set()


async def test_a_lost_restriction_of_the_facility_leaves_its_ed_in_doubt(h):
    async with failing_store(h.broker):
        await h.restrict("facility", 503)
    await until(lambda: h.broker.core.facilities.by_id["H"].doubts)
    assert TRAFFIC in await in_doubt(h)


async def test_care_offers_no_service_that_is_in_doubt(h):
    async def is_offered(code):
        page = await h.call("DUTY", "GET", f"/api/facilities?care={code}")
        return page["total"] == 1

    await h.table(ed_status="normal", service="burnUnit", available=2)
    await h.table(service="surgery", available=2)
    assert await is_offered("burnUnit")
    await h.table(422, service="burnUnit", available="none left")
    assert not await is_offered("burnUnit")
    assert await is_offered("surgery") and await is_offered("emergencyDepartment")
    async with failing_store(h.broker):
        await h.restrict("surgery", 503)
    await until(lambda: "services.surgery.status" in h.broker.core.facilities.by_id["H"].in_doubt())
    assert not await is_offered("surgery")


async def test_one_triage_colour_is_listed_as_in_doubt(h):
    await h.table(triage_red=2, triage_yellow=3)
    await h.table(422, triage_yellow="none left")
    assert await in_doubt(h) == {"emergency_department.triage.yellow"}


async def test_a_late_report_that_is_lost_casts_doubt_on_an_update_that_is_older_still(h):
    await h.table(service="surgery", available=3, updated=h.time(-30).isoformat())
    async with failing_store(h.broker):
        await h.report("closed", minutes=-20, expect=503, surgery=0)
    await until(lambda: h.broker.core.facilities.by_id["H"].doubts)
    assert await in_doubt(h) == {"services.surgery.beds"}


async def test_an_older_row_does_not_settle_a_lost_closure_that_had_no_time(h):
    async with failing_store(h.broker):
        await h.table(503, ed_status="closed")
    await until(lambda: h.broker.core.facilities.by_id["H"].doubts)
    await h.table(ed_status="normal", updated=h.time(-5).isoformat())
    assert await in_doubt(h) == {TRAFFIC}


async def test_a_count_that_a_report_garbles_is_in_doubt_whoever_stated_it_before(h):
    await h.table(service="surgery", available=3)
    document = report("""<facility ID="H"><name>General</name><services><service>
        <name>Ward</name><code>surgery</code>
        <bedCapacity><availableCount>none left</availableCount></bedCapacity>
        </service></services></facility>""")
    await h.call("HIS", "POST", "/api/reports", 422, content=document)
    assert "services.surgery.beds" in await in_doubt(h)


async def test_a_status_that_was_never_stated_can_be_in_doubt(h):
    await h.table(422, facility_status="evacauting")
    await h.report(burnUnit=4)
    assert await h.marks() == {"refused"}
    await h.confirm(TRAFFIC)
    assert await h.marks() == set()


async def test_an_older_refusal_and_a_refused_patch_cast_none(h):
    await h.table(422, ed_status="clsoed", updated=h.time(-20).isoformat())
    await h.traffic("clsoed", 400)
    assert await h.marks() == set()


async def test_a_restore_is_settled_part_by_part(h):
    await h.broker.stop()
    await mark_restored(h.broker.settings["db"])
    await h.broker.start()
    await h.patch({"name": "St Anne", "remarks": "Back"})
    await h.table(service="burnUnit", available=2)
    assert await in_doubt(h) == {TRAFFIC, "services.burnUnit.status"}
    await h.confirm(TRAFFIC)
    assert (await h.marks(), await in_doubt(h)) == ({"restored"}, {"services.burnUnit.status"})
    h.wait(55)
    await h.broker.core.ageing.catch_up()
    assert (await h.marks(), await h.ed()) == (set(), "normal")


@pytest.mark.parametrize("route", ["patch", "report", "table", "restriction"])
async def test_a_closure_that_could_not_be_stored_leaves_the_ed_in_doubt(h, route):
    ems = await h.broker.connect()
    await ems.ask(qsb(app="DUTY"))
    close = {
        "patch": lambda: h.traffic("closed", 503),
        "report": lambda: h.report("closed", expect=503, burnUnit=4),
        "table": lambda: h.table(503, ed_status="closed"),
        "restriction": lambda: h.restrict("ed", 503),
    }
    async with failing_store(h.broker):
        for _ in range(3):
            await close[route]()
        assert len(h.broker.core.committer._after_lost_writes) == 1
    assert b"NEWER REPORT REFUSED" in (await ems.receive()).raw
    assert TRAFFIC in await in_doubt(h)
    await h.report("closed", burnUnit=4)
    assert await h.marks() == set()


async def test_a_lost_write_that_another_node_has_since_taken_casts_no_doubt(start, postgres):
    url = postgres.new_database()
    one, other = [Sources(await start(db=url, clients=CLIENTS)) for _ in range(2)]
    await one.report(minutes=-10)
    row = {"ed_status": "closed", "updated": one.time(-1).isoformat()}
    committer, store = one.broker.core.committer, one.broker.core.store

    async def unreachable(*_):
        raise Unavailable("no route to the database")

    store.commit, commit = unreachable, store.commit
    await one.table(503, **row)
    await other.table(**row)
    store.commit = commit
    await until(lambda: not committer.failure)
    assert (await one.ed(), await one.marks()) == ("closed", set())
