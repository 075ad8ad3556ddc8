"""Orders, recent changes, names and land, without a browser."""

from datetime import datetime, timedelta
from itertools import pairwise

import pytest

from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, region, ward


@pytest.mark.parametrize(
    ("sort", "expected"),
    [
        ("-beds.BURNUNIT", "FAR NEAR FULL OVER EVACUATING SHUT OLD SILENT"),
        ("beds.burnUnit", "EVACUATING SHUT OVER FULL NEAR FAR OLD SILENT"),
        ("-ed", "EVACUATING NEAR OVER FULL FAR SHUT OLD SILENT"),
        ("-name", "SILENT SHUT OVER OLD NEAR FULL FAR EVACUATING"),
        ("warnings", "FAR SILENT FULL OVER EVACUATING NEAR OLD SHUT"),
        ("-offload", "FULL FAR EVACUATING NEAR OLD OVER SHUT SILENT"),
        ("-triage.red", "FULL FAR EVACUATING NEAR OLD OVER SHUT SILENT"),
    ],
)
async def test_an_order_holds_across_pages_with_the_unknown_last(start, sort, expected):
    broker = await start()
    await publish(broker, *region())
    for id, number in (("FAR", 1), ("FULL", 2)):
        department = {
            "offloads": [{"kind": "land", "minutes": number}],
            "triage": [{"code": "red", "count": number}],
        }
        await broker.http(
            "PATCH", f"/api/facilities/{id}", json={"emergency_department": department}
        )
    closed = {"emergency_department": {"triage": [{"code": "red", "count": 9}]}}
    await broker.http("PATCH", "/api/facilities/NEAR", json=closed)
    ids, page = [], {"next": ""}
    while "next" in page:
        page = await broker.get(f"/api/facilities?sort={sort}&limit=3&after={page['next']}")
        ids += [each["id"] for each in page["facilities"]]
    assert " ".join(ids) == expected


async def test_an_order_keeps_distances_and_an_unknown_one_is_refused(start):
    broker = await start()
    await publish(broker, *region())
    page = await broker.get("/api/facilities?sort=updated&near=36,-121,500")
    assert (page["facilities"][0]["id"], round(page["facilities"][0]["distance_km"])) == ("OLD", 11)
    refused = await broker.http("GET", "/api/facilities?sort=beds")
    assert (refused.status_code, "beds.CODE" in refused.text) == (400, True)


async def test_a_dispatcher_sees_changes_and_names_within_its_bounds_and_not_who_made_them(start):
    clients = [client("sender", "publish"), client("ems", "subscribe", facilities=["A*"])]
    broker = await start(clients=clients)
    sender = bearer("sender")
    await publish(broker, *map(hospital, ("A1", "A2", "B")), headers=sender)
    known = (await broker.get("/board/changes", "ems"))["latest"]
    wish = {"what": "ed", "reason": "Full", "by": "Charge nurse", "for": "1h"}
    for id in ("A1", "B"):
        await broker.http("POST", f"/api/facilities/{id}/restrictions", json=wish, headers=sender)
    await publish(broker, hospital("A2", ward("burnUnit", 2)), headers=sender)

    response = await broker.http("GET", f"/board/changes?known={known}", headers=bearer("ems"))
    told = {(each["name"], each["text"]) for each in response.json()["changes"]}
    assert told == {("Hospital A1", "Full"), ("Hospital A1", "ED is closed; it was normal")}
    assert "sender" not in response.text
    assert "Charge nurse" not in response.text
    own = await broker.get("/board/changes?id=A1", "ems")
    assert {(each["name"], each["text"]) for each in own["changes"]} >= told
    assert {each["facility"] for each in own["changes"]} == {"A1"}
    assert (await broker.get("/board/changes?id=B", "ems"))["changes"] == []
    assert await broker.get("/board/names?id=A1&id=B&id=A9", "ems") == [["A1", "Hospital A1"]]
    for path in ("changes", "names?id=A1", "land?west=0&south=0&east=1&north=1"):
        assert (await broker.http("GET", f"/board/{path}")).status_code == 401
    assert (await broker.http("GET", "/board/changes", headers=sender)).status_code == 403


async def test_an_overdue_ed_is_never_normal_and_counts_push_out_no_closure(start):
    broker = await start(overdue_after="1h")
    await publish(broker, hospital("A", ed="normal"))
    diversion = {"what": "ed", "reason": "Full", "for": "2h"}
    await broker.http("POST", "/api/facilities/A/restrictions", json=diversion)
    broker.clock.advance(7300)
    await broker.core.ageing.catch_up()
    for count in range(31):
        beds = {"services": [{"code": "burnUnit", "beds": {"available": count}}]}
        await broker.http("PATCH", "/api/facilities/A", json=beds)
    changes = (await broker.get("/board/changes?id=A"))["changes"]
    assert [each["action"] for each in changes if each["kind"] == "ed"] == ["unknown", "closed"]
    assert "beds" not in {each["kind"] for each in changes}


async def test_of_too_many_changes_the_newest_are_given(start):
    broker = await start()
    await publish(broker, *(hospital(f"{n}", ed="closed") for n in range(40)))
    await publish(broker, hospital("LAST", ed="closed"))
    changes = (await broker.get("/board/changes?known=0"))["changes"]
    assert (len(changes), changes[0]["facility"]) == (30, "LAST")


def is_inside(shape, x, y):
    points = list(zip(shape[::2], shape[1::2], strict=True))
    crossings = [
        (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1)
        for (x1, y1), (x2, y2) in pairwise([*points, points[0]])
    ]
    return sum(crossings) % 2 == 1


async def test_land_is_where_land_is(start):
    broker = await start()
    view = await broker.get("/board/land?west=-124&south=36&east=-118&north=40")
    fresno, pacific, tahoe = (-119.8, 36.7), (-123.5, 36.5), (-120.03, 39.1)
    assert any(is_inside(shape, *fresno) for shape in view["land"])
    assert not any(is_inside(shape, *pacific) for shape in view["land"])
    assert any(is_inside(shape, *tahoe) for shape in view["water"])
    assert view["states"]
    backwards = await broker.http("GET", "/board/land?west=1&south=0&east=0&north=1")
    assert backwards.status_code == 400


async def test_a_timeline_is_right_at_its_edges_and_its_csv_has_the_registrys_name(start):
    clients = [client("his", "publish", "admin"), client("ems", "subscribe", facilities=["A"])]
    broker = await start(clients=clients)
    his, now = bearer("his"), broker.clock.now()
    entry = {"name": "Valley", "overdue_after": "3h"}
    await broker.http("PUT", "/api/registry/A", json=entry, headers=his)
    await publish(broker, hospital("B"), headers=his)
    # The last comes late, and says nothing of the burn unit.
    for hours, code, free in (
        (7, "burnUnit", 5),
        (2.8, "burnUnit", -2),
        (2, "surgery", 1),
        (2.5, "surgery", 9),
    ):
        time = (now - timedelta(hours=hours)).isoformat()
        update = {"last_update": time, "services": [{"code": code, "beds": {"available": free}}]}
        response = await broker.http("PATCH", "/api/facilities/A", json=update, headers=his)
        assert response.status_code == 200, response.text
    broker.clock.advance(1800)
    wish = {"what": "surgery", "reason": "Leak", "for": "1h"}
    await broker.http("POST", "/api/facilities/A/restrictions", json=wish, headers=his)
    broker.clock.advance(1800)

    def hours_of(time):
        return round((datetime.fromisoformat(time) - now) / timedelta(hours=1), 1)

    timeline = await broker.get("/board/timeline?id=A&hours=6", "ems")
    spans = {
        each["code"]: [
            (hours_of(span["since"]), hours_of(span["until"]), span.get("free", span["state"]))
            for span in each["spans"]
        ]
        for each in timeline["services"]
    }
    assert spans == {
        "burnUnit": [(-5, -4, 5), (-4, -2.8, "unknown"), (-2.8, 0.2, -2), (0.2, 1, "unknown")],
        "surgery": [(-2, 0.5, 1), (0.5, 1, "not_ok")],
    }
    hidden = await broker.http("GET", "/board/timeline?id=B", headers=bearer("ems"))
    assert hidden.status_code == 404
    table = await broker.http("GET", "/api/facilities/A/history?format=csv", headers=bearer("ems"))
    assert {line.split(",")[4] for line in table.text.splitlines()[1:]} == {'"Valley"'}
