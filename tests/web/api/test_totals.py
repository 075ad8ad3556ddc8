"""Ages, regions and surge figures in searches, totals and history."""

import csv
import io

from broker.core.facilities import trends
from tests.core.facilities.test_updates import CLOSED, beds, patch
from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, ward
from tests.support.samples import ago

OK, DOWN = {"is_ok": True}, {"is_ok": False}


async def add(broker, id, **update):
    await patch(broker, {"name": id, **update}, id)


async def register(broker, id, **registration):
    response = await broker.http("PUT", f"/api/registry/{id}", json={"name": id, **registration})
    assert response.is_success, response.text


async def ids(broker, query):
    return [each["id"] for each in (await broker.get(f"/api/facilities?{query}"))["facilities"]]


def utc(time):
    return time.replace("+00:00", "Z")


async def test_a_stale_count_is_told_from_one_that_was_never_given(start):
    broker = await start(overdue_after="1h")
    stale, old = ago(hours=2), ago(minutes=30)
    await add(broker, "A", last_update=stale, **beds(5))
    await patch(broker, {"last_update": old, **beds(2, "surgery")})
    await patch(broker, {"services": [{"code": "dialysis", "status": OK}]})
    await publish(broker, hospital("B", ward("burnUnit")))
    expected = [
        {"code": "burnUnit", "state": "unknown", "as_of": utc(stale), "stale": True},
        {"code": "surgery", "state": "counted", "free": 2, "as_of": utc(old)},
        {"code": "dialysis", "state": "unknown"},
    ]
    assert (await broker.get("/api/facilities/A"))["availability"] == expected
    assert (await broker.get("/api/facilities/A/history"))["reports"][0]["availability"] == expected
    total = (await broker.get("/api/totals"))["total"]
    burns = total["services"][0]
    assert (total["stale"], burns["unknown"], burns["stale"]) == (1, 2, 1) and "free" not in burns
    table = await broker.http("GET", "/api/facilities/A/history?format=csv&limit=1")
    rows = csv.DictReader(io.StringIO(table.content.decode("utf-8-sig")))
    assert [(row["available"], row["beds_as_of"], row["beds_were"]) for row in rows] == [
        ("", stale, "'5 available"),
        ("2", old, ""),
        ("", "", ""),
    ]


async def test_a_facility_counts_in_each_of_its_regions_and_in_none_once_retired(broker):
    for id, free, regions in (("A", 1, ["north"]), ("B", 2, ["north", "coast"]), ("C", 4, [])):
        await register(broker, id, regions=regions)
        await patch(broker, beds(free), id)
    await register(broker, "SILENT", regions=["south"])

    async def free(query=""):
        found = await broker.get(f"/api/totals?by=region{query}")
        areas = {area.get("region"): area["services"][0]["free"] for area in found["areas"]}
        return found["total"]["services"][0]["free"], areas

    assert await free() == (7, {None: 4, "coast": 2, "north": 3})
    assert await free("&region=coast") == (2, {"coast": 2})
    assert (await broker.http("DELETE", "/api/registry/B")).is_success
    assert await free() == (5, {None: 4, "north": 1})
    assert "\nhave_facilities 2.0\n" in (await broker.http("GET", "/metrics")).text
    points = (await broker.get("/api/totals/history"))["points"]
    assert points[-1]["facilities"] == 2


async def test_working_means_reported_ok_and_current(start):
    broker = await start(overdue_after="1h")
    lab = {"code": "cardiology.invasive", "status": OK}
    await add(broker, "WORKS", services=[lab], kind="hospital")
    await add(broker, "DOWN", services=[lab | {"status": DOWN}], kind="urgentCareClinic")
    await add(broker, "SILENT", **beds(3, lab["code"]))
    await add(broker, "PARENT", services=[lab, {"code": "cardiology", "status": DOWN}])
    await add(broker, "SHUT", services=[lab], status=DOWN)
    for id in ("OVERDUE", "STALE"):
        await add(broker, id, services=[lab], last_update=ago(hours=2))
    await patch(broker, beds(1), "STALE")
    assert await ids(broker, "working=Cardiology.Invasive") == ["WORKS"]
    assert await ids(broker, "working=cardiology") == []
    assert await ids(broker, "kind=Hospital") == ["WORKS"]
    assert await ids(broker, "kind=hospital&kind=urgentCareClinic") == ["DOWN", "WORKS"]
    for traffic in ("normal", "advisory", "closed"):
        department = {"status": OK, "traffic": {"status": traffic}}
        await add(broker, traffic, emergency_department=department)
    await add(broker, "TRAUMA", adult_trauma={"level": "level1", "status": OK})
    await add(broker, "NONE", adult_trauma={"level": "no trauma", "status": OK})
    assert await ids(broker, "working=emergencyDepartment") == ["normal"]
    assert await ids(broker, "working=traumaCenter&working=dialysis") == ["TRAUMA"]


async def test_filters_sorting_and_totals_repeat_the_answer_for_ambulances(start):
    broker = await start(overdue_after="1h")
    normal = {"emergency_department": {"traffic": {"status": "normal"}}}
    red = {"emergency_department": {"traffic": {"status": "normal", "colour": "red"}}}
    care = {"adult_trauma": {"level": "level1", "status": OK}, **beds(2)}
    await add(broker, "OPEN", **normal, **care)
    await add(broker, "RED", **red, **beds(0))
    await add(broker, "DOWN", **normal, **care, status=DOWN)
    await add(broker, "SHUT", **CLOSED, **care, last_update=ago(hours=2))
    await add(broker, "LATE", **normal, **care, last_update=ago(hours=2))
    await add(broker, "UNSAID", emergency_department={"status": OK}, **care)
    assert await ids(broker, "ambulances=closed&ambulances=advisory") == ["DOWN", "RED", "SHUT"]
    assert await ids(broker, "sort=ambulances") == ["DOWN", "SHUT", "RED", "LATE", "UNSAID", "OPEN"]
    assert await ids(broker, "care=emergencyDepartment") == ["OPEN", "RED"]
    for query in ("care=traumaCenter", "care=burnUnit", "working=emergencyDepartment"):
        assert await ids(broker, query) == ["OPEN"]
    page = await broker.get("/api/facilities?care=burnUnit&near=1,1,100")
    assert (page["total"], page["unplaced"]) == (0, [{"id": "OPEN", "name": "OPEN"}])
    found = await broker.get("/api/totals?by=region")
    counts = {"open": 1, "advisory": 1, "closed": 2, "unknown": 2}
    assert found["total"]["ambulances"] == found["areas"][0]["ambulances"] == counts
    causes = {each["name"]: each["ambulances"]["cause"] for each in found["closed"]}
    assert causes == {"DOWN": "not_ok", "SHUT": "reported"}


async def test_surge_figures_leave_out_what_is_closed_or_old_and_are_no_free_beds(start):
    broker = await start(overdue_after="1h")
    vents, nurses = ({"kind": {"value": kind}, "quantity": 2} for kind in ("ventilator", "nurse"))
    surge = {
        "emergency_department": {"triage": [{"code": "red", "count": 3}]},
        "future_services": [{"code": "burnUnit", "beds": {"available": n}} for n in (10, 30)],
        "resources": [{"offers": [vents]}],
        "staffing": [{"needs": [nurses]}],
    }
    for id, hours in (("A", 0), ("CLOSED", 0), ("OVERDUE", 2), ("STALE", 2)):
        await add(broker, id, last_update=ago(hours=hours), **surge)
    await patch(broker, CLOSED, "CLOSED")
    await patch(broker, beds(1), "STALE")
    total = (await broker.get("/api/totals"))["total"]
    assert total["triage"] == [{"code": "red", "counted": 1, "left_out": 3, "count": 3}]
    assert total["future"] == [{"code": "burnUnit", "counted": 2, "left_out": 2, "count": 60}]
    assert total["offers"] == [
        {"of": "resources", "kind": "ventilator", "facilities": 2, "quantity": 4}
    ]
    assert total["needs"] == [{"of": "staffing", "kind": "nurse", "facilities": 3, "quantity": 6}]
    assert [service["free"] for service in total["services"]] == [1]


async def test_totals_over_time_age_each_count_and_pass_over_a_late_update(start, db):
    broker = await start(db=db, overdue_after="2h")
    late = {"last_update": ago(minutes=-80), **beds(99)}
    for id, update, minutes in (
        ("A", beds(5), 60),
        ("A", CLOSED, 180),
        ("A", beds(2), 0),
        ("A", late, 60),
        ("B", beds(10), 30),
    ):
        await add(broker, id, **update)
        broker.clock.advance(minutes * 60)
    points = (await broker.get("/api/totals/history?hours=6&points=7"))["points"]
    assert [(p["ed"], [s.get("free") for s in p["services"]]) for p in points] == [
        ({}, []),
        ({"unknown": 1}, [5]),
        ({"closed": 1}, [5]),
        ({"closed": 1}, [None]),
        ({"overdue": 1}, [None]),
        ({"closed": 1}, [2]),
        ({"closed": 1, "unknown": 1}, [12]),
    ]
    assert [p["ambulances"] for p in points[1:]] == [
        {"unknown": 1},
        *[{"closed": 1}] * 4,
        {"closed": 1, "unknown": 1},
    ]
    assert points[3]["services"][0]["stale"] == 1
    history = (await broker.get("/api/facilities/A/history"))["reports"]
    assert [past.get("partial", False) for past in history] == [False, True, False, False]


async def test_a_restriction_shows_over_time_and_nothing_restricted_is_working(broker):
    await publish(broker, hospital("A", ward("burnUnit", 5)))
    broker.clock.advance(90 * 60)
    for what in ("ed", "burnUnit"):
        wish = {"what": what, "reason": "Flooded", "for": "1h"}
        assert (await broker.http("POST", "/api/facilities/A/restrictions", json=wish)).is_success
    assert await ids(broker, "working=burnUnit&working=emergencyDepartment") == []
    broker.clock.advance(150 * 60)
    points = (await broker.get("/api/totals/history?hours=3&points=4"))["points"]
    usual, restricted = ({"normal": 1}, 5), ({"closed": 1}, None)
    shown = [(point["ed"], point["services"][0].get("free")) for point in points]
    assert shown == [usual, restricted, usual, usual]


async def test_totals_over_time_keep_to_the_bounds_and_to_a_bounded_cost(start, monkeypatch):
    clients = [client("ALL", "publish", "subscribe"), client("ONE", "subscribe", facilities=["F0"])]
    broker = await start(clients=clients)
    hospitals = (hospital(f"F{n}", ward("burnUnit", 1), updated=ago(hours=2)) for n in range(60))
    await publish(broker, *hospitals, headers=bearer("ALL"))
    path = "/api/totals/history?hours=1&points=200"
    for who, length, free in (("ONE", 200, 1), ("ALL", 166, 60)):
        points = (await broker.get(path, who))["points"]
        assert [point["services"][0]["free"] for point in points] == [free] * length
    monkeypatch.setattr(trends, "MAX_FACILITIES", 59)
    response = await broker.http("GET", path, headers=bearer("ALL"))
    assert response.status_code == 400 and "the most is 59" in response.text
