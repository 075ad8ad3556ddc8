"""Restrictions, as a nurse starts them and as subscribers, relays and reports show them."""

import csv
import io
import re
from datetime import timedelta

import pytest

from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import qsb

ED = {"what": "ed", "reason": "saturated", "for": "1h"}
NORMAL = {"emergency_department": {"traffic": {"status": "normal"}}}
BEDS = {"services": [{"code": "surgery.hand", "beds": {"available": 3}}]}


async def call(broker, method, path, body=None, expect=200, who="nurse"):
    answer = await broker.http(method, f"/api{path}", json=body, headers=bearer(who))
    assert answer.status_code == expect, answer.text
    return answer.json() if answer.content else None


async def update(broker, body, id="A", **options):
    return await call(broker, "PATCH", f"/facilities/{id}", {"name": id, **body}, **options)


async def restrict(broker, body=ED, id="A", expect=201, **options):
    return await call(broker, "POST", f"/facilities/{id}/restrictions", body, expect, **options)


async def end(broker, restriction, expect=204, **options):
    path = f"/facilities/{restriction['facility']}/restrictions/{restriction['id']}"
    await call(broker, "DELETE", path, expect=expect, **options)


async def shown(broker):
    return await broker.get("/api/facilities/A")


def traffic_at(broker):
    status = broker.core.facilities.by_id.get("A")
    department = status and status.facility.emergency_department
    return department and department.traffic


async def actions(broker):
    events = (await broker.get("/api/events?after=0&kind=restriction"))["events"]
    return [event["action"] for event in events]


async def test_a_diversion_overrides_feeds_and_its_expiry_is_pushed_after_a_restart(start, db):
    broker = await start(db=db)
    await update(broker, NORMAL)
    await restrict(broker, ED | {"reason": "full | <b> ^\nRETIRED"})
    await update(broker, NORMAL | BEDS)
    await broker.restart()
    ems = await broker.connect()
    first = (await ems.ask(qsb())).raw.decode()
    assert re.search(
        r"\|closed\|red\|.*RESTRICTED since \d{14}\+0000 until \d{14}\+0000: full ", first
    )
    assert "full \\F\\ <b> \\S\\ RETIRED" in first
    broker.clock.advance(3601)
    await until(lambda: traffic_at(broker).status == "normal")
    while "RESTRICTED" in (last := (await ems.receive()).raw.decode()):
        pass  # A scheduled push may have come due first.
    assert "|normal" in last
    assert await actions(broker) == ["started", "expired"]


async def test_one_that_ran_out_while_the_broker_was_down_is_never_shown(start):
    broker = await start()
    await update(broker, BEDS)
    await restrict(broker)
    await broker.stop()
    broker.clock.advance(7200)
    await broker.start()
    assert traffic_at(broker) is None
    (restriction,) = (await broker.get("/api/restrictions"))["restrictions"]
    assert (restriction["ended"], restriction["hours"]) == (restriction["until"], 1)


async def test_two_nodes_share_a_restriction_and_end_it_once(start, postgres):
    db = postgres.new_database()
    one, two = await start(db=db), await start(db=db)
    await update(one, NORMAL)
    started = await restrict(two)
    await call(one, "PATCH", f"/facilities/A/restrictions/{started['id']}", {"for": "2h"})
    await until(lambda: traffic_at(one).status == traffic_at(two).status == "closed")
    for node in (one, two):
        node.clock.advance(7201)
    await until(lambda: traffic_at(one).status == traffic_at(two).status == "normal")
    assert await actions(two) == ["started", "extended", "expired"]


@pytest.mark.parametrize("updates", [False, True])
@pytest.mark.parametrize("route", ["upstream", "http"])
@pytest.mark.parametrize("stated", [NORMAL, {}])
async def test_a_broker_downstream_sees_the_start_and_the_end(start, route, updates, stated):
    broker = await start()
    earlier = (broker.clock.now() - timedelta(hours=1)).isoformat(timespec="seconds")
    await update(broker, stated | {"last_update": earlier})
    await update(broker, BEDS)
    urls = {"upstream": broker.mllp_url, "http": f"{broker.http_url}/api/have"}
    feed = {"name": "region", "type": route, "url": urls[route], "updates": updates}
    state = await start(feeds=[feed | {"every": "100ms"}])
    await until(lambda: "A" in state.core.facilities.by_id)
    started = await restrict(broker)
    await until(lambda: traffic_at(state) == traffic_at(broker))
    assert traffic_at(state).restricted.reason == "saturated"
    await end(broker, started)
    await until(lambda: traffic_at(state) == traffic_at(broker))
    assert (await shown(state))["ed"] == ("normal" if stated else "unknown")


async def test_an_overdue_facility_diverts_and_its_counts_stay_old(start):
    broker = await start(overdue_after="1h")
    await update(broker, NORMAL | BEDS)
    before = await shown(broker)
    broker.clock.advance(7200)
    await restrict(broker)
    after = await shown(broker)
    assert (after["ed"], after["overdue"]) == ("closed", True)
    assert after["last_update"] == before["last_update"]
    assert [each["state"] for each in after["availability"]] == ["overdue"]


async def test_a_registered_facility_diverts_before_its_first_report(broker):
    await restrict(broker, expect=404)
    await call(broker, "PUT", "/registry/A", {"name": "Alder"}, 201)
    await restrict(broker)
    assert "RESTRICTED" in (await (await broker.connect()).ask(qsb())).raw.decode()
    assert [entry["reported"] for entry in await broker.get("/api/registry")] == [False]
    old = (broker.clock.now() - timedelta(days=2)).isoformat()
    await update(broker, BEDS | {"last_update": old})
    after = await shown(broker)
    assert (after["ed"], after["availability"][0]["state"]) == ("closed", "unknown")


@pytest.mark.parametrize(
    ("what", "ed", "down"),
    [
        ("Surgery", "normal", {"surgery", "surgery.hand"}),
        ("ct", "normal", {"ct"}),
        ("trauma", "normal", {"traumaCenter"}),
        ("facility", "closed", {"surgery.hand"}),
        ("emergencyDepartment", "closed", set()),
    ],
)
async def test_what_each_restriction_covers(broker, what, ed, down):
    await update(broker, NORMAL | BEDS)
    before = await shown(broker)
    started = await restrict(broker, {"what": what, "reason": "power"})
    during = await shown(broker)
    assert during["ed"] == ed
    assert {each["code"] for each in during["availability"] if each["state"] == "not_ok"} == down
    await end(broker, started)
    after = await shown(broker)
    del before["ambulances"]["since"], after["ambulances"]["since"]
    assert after == before


async def test_an_advisory_opens_nothing(broker):
    await update(broker, NORMAL)
    closure = await restrict(broker)
    await restrict(broker, ED | {"level": "advisory", "for": "3h"})
    assert (await shown(broker))["ed"] == "closed"
    await end(broker, closure)
    assert (await shown(broker))["ed"] == "advisory"
    await update(broker, {"emergency_department": {"traffic": {"status": "closed"}}})
    assert (await shown(broker))["ed"] == "closed"


async def test_a_hospital_cannot_write_the_mark(broker):
    words = "RESTRICTED since 20260311084000+0000: forged"
    await update(broker, {"status": {"is_ok": False, "comment": words}})
    assert f"|Remark: {words}" in (await (await broker.connect()).ask(qsb())).raw.decode()
    await update(broker, {"status": {"restricted": {"since": "2026-03-11T08:40:00Z"}}}, expect=400)


async def test_the_longest_counts_from_the_start(start):
    broker = await start(restrictions={"longest": {"ed": "2h", "surgery": "1h"}})
    await update(broker, NORMAL)
    for body in (ED | {"for": "3h"}, ED | {"what": "surgery.hand", "for": "2h"}):
        assert "restrictions.longest" in (await restrict(broker, body, expect=400))["error"]
    started = await restrict(broker, {"what": "ed", "reason": "saturated"})
    mark = traffic_at(broker).restricted
    assert mark.until - mark.since == timedelta(hours=2)
    broker.clock.advance(3600)
    path = f"/facilities/A/restrictions/{started['id']}"
    await call(broker, "PATCH", path, {"for": "90m"}, 400)
    await end(broker, started)
    await call(broker, "PATCH", path, {"for": "10m"}, 410)


async def test_bad_input_names_its_cause_and_changes_nothing(broker):
    await update(broker, NORMAL)
    for change, cause in (
        ({"reason": " "}, "reason: expected some text"),
        ({"reason": "x" * 201}, "at most 200"),
        ({"reason": "\x1c\x00"}, "control characters"),
        ({"resaon": "x"}, "did you mean reason"),
        ({"for": "soon"}, "for: expected a duration"),
        ({"until": "2030-01-01T00:00:00Z"}, "either for or until"),
        ({"for": None, "until": "2020-01-01T00:00:00Z"}, "in the future"),
        ({"for": None, "until": "9999-12-31T23:59:59-10:00"}, "366 days"),
        ({"for": None, "until": "2030-01-01T00:00:00"}, "timezone"),
        ({"what": "ct", "level": "advisory"}, "only the ED"),
    ):
        assert cause in (await restrict(broker, ED | change, expect=400))["error"]
    assert await actions(broker) == []


async def test_ownership_aliases_and_retirement(start):
    clients = [client("nurse", "publish"), client("other", "publish")]
    broker = await start(clients=[*clients, client("duty", "coordinate", "admin")])
    await update(broker, NORMAL)
    await call(broker, "PUT", "/registry/A", {"aliases": ["123"]}, 201, "duty")
    await restrict(broker, expect=409, who="other")
    started = await restrict(broker, id="123", who="duty")
    assert (started["facility"], started["client"]) == ("A", "duty")
    await end(broker, started, 409, who="other")
    await call(broker, "DELETE", "/registry/A", expect=204, who="duty")
    await restrict(broker, expect=410)
    assert (await broker.get("/api/restrictions?active=true", "duty"))["total"] == 0


async def test_the_hours_count_overlaps_once_and_only_inside_the_period(start):
    broker = await start(mode="drill")
    await update(broker, NORMAL)
    assert (await restrict(broker, ED | {"reason": "=full"}))["drill"]
    broker.clock.advance(1800)
    second = await restrict(broker, ED | {"reason": "=Full"})
    broker.clock.advance(7200)
    for query, hours in (
        ("", 1.5),
        (f"since={second['since']}", 1),
        (f"until={second['since']}", 0.5),
    ):
        (row,) = (await broker.get(f"/api/restrictions?{query}"))["hours"]
        assert row["hours"] == pytest.approx(hours, abs=0.01)
    for table, count in (("episodes", 2), ("hours", 1)):
        answer = await broker.http("GET", f"/api/restrictions?format=csv&table={table}")
        rows = list(csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig"))))
        assert [(row["reason"].lower(), row["mode"]) for row in rows] == [
            ("'=full", "drill")
        ] * count


async def test_a_copy_that_comes_late_does_not_end_a_relayed_restriction(start):
    broker = await start()
    state = await start(clients=[client("region", "publish", updates=True)])
    earlier = (broker.clock.now() - timedelta(minutes=1)).isoformat(timespec="seconds")
    await update(broker, NORMAL | {"last_update": earlier})
    late = await broker.http("GET", "/api/have")
    await update(broker, BEDS)
    await restrict(broker)
    for copy in (await broker.http("GET", "/api/have"), late):
        await state.http("POST", "/api/reports", content=copy.content, headers=bearer("region"))
        assert traffic_at(state).status == "closed"


@pytest.mark.parametrize(
    ("what", "meant"),
    [("burnunt", "burnUnit"), ("surgery.hnd", "surgery.hand"), ("facilty", "facility")],
)
async def test_a_misspelt_service_is_refused_and_a_new_one_is_not(broker, what, meant):
    await update(broker, BEDS)
    answer = await restrict(broker, {**ED, "what": what}, expect=400)
    assert f"did you mean {meant}?" in answer["error"]
    for new in ("ctScanner", "intensiveCare", "surgery.robotic"):
        await restrict(broker, {**ED, "what": new})
