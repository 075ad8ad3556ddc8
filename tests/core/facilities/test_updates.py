"""Updates state some parts of a facility, and each part keeps its own age."""

from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import ago, facility, qsb

CLOSED = {"emergency_department": {"traffic": {"status": "Closed"}}}


def beds(available, code="burnUnit"):
    return {"services": [{"code": code, "beds": {"available": available}}]}


async def patch(broker, update, id="A", status=200, **options):
    response = await broker.http("PATCH", f"/api/facilities/{id}", json=update, **options)
    assert response.status_code == status, response.text
    return response.json()


async def test_a_bed_feed_does_not_reopen_an_ed(start, db):
    broker = await start(db=db)
    his = await broker.connect()
    await his.publish(facility("A", 5))
    await patch(broker, CLOSED)
    await his.publish(facility("A", 4))
    await patch(broker, beds(2, "BURNUNIT"))
    await broker.restart()
    found = await broker.get("/api/facilities/A")
    assert (found["ed"], found["availability"][0]["free"]) == ("closed", 2)
    assert found["services"][0]["name"] == {"text": "Ward"}
    assert [part["part"] for part in found["parts"]] == [
        "profile",
        "emergency_department.traffic",
        "services.burnUnit.beds",
        "services.burnUnit.status",
        "status",
    ]


async def test_an_older_update_is_history_and_a_withdrawn_part_stays_away(broker):
    await patch(broker, beds(1), status=404)
    await patch(broker, {"name": "General", "last_update": ago(minutes=1), **beds(1)})
    answer = await patch(broker, {"last_update": ago(minutes=2), **beds(9)})
    assert answer["changed"] == [] and "older" in answer["warnings"][0]["message"]
    assert len((await broker.get("/api/facilities/A/history"))["reports"]) == 2
    await patch(broker, {"services": [{"code": "burnUnit", "beds": None}]})
    await patch(broker, {"last_update": ago(seconds=30), **beds(7)})
    assert (await broker.get("/api/facilities/A"))["availability"] == []


async def test_stale_good_news_is_unknown_and_its_age_survives_a_relay(start):
    county = await start(overdue_after="1h")
    old = ago(hours=2)
    await (await county.connect()).publish(facility("A", 5, updated=old))
    await patch(county, {"last_update": old, **CLOSED})
    await patch(county, beds(3, "surgery"))
    push = await (await county.connect()).ask(qsb())
    assert b"\\X0A\\STALE: was 5 available" in push.raw and b"OVERDUE" not in push.raw
    for kind, url in (("upstream", county.mllp_url), ("http", f"{county.http_url}/api/have")):
        state = await start(feeds=[{"name": "county", "type": kind, "url": url}])
        await until(lambda state=state: state.core.facilities.by_id)
        for broker in (county, state):
            found = await broker.get("/api/facilities/A")
            since = old.replace("+00:00", "Z")
            assert found["services"][0]["beds"] == {"as_of": since, "was": "5 available"}
            assert found["status"] == {"as_of": since, "was": "OK"}
            assert found["emergency_department"]["traffic"] == {"status": "closed", "as_of": since}
            assert [each.get("free") for each in found["availability"]] == [None, 3]


async def test_a_coordinator_may_update_any_facility_in_its_bounds_and_owns_none(start):
    duty = client("DUTY", "coordinate", facilities=["A", "NEW"])
    broker = await start(clients=[client("HIS", "publish"), client("OTHER", "publish"), duty])
    his = await broker.connect()
    await his.publish(facility("A"), facility("B"))
    await patch(broker, CLOSED, status=409, headers=bearer("OTHER"))
    await patch(broker, CLOSED, "B", status=403, headers=bearer("DUTY"))
    await patch(broker, CLOSED, headers=bearer("DUTY"))
    await patch(broker, {"name": "Field hospital"}, "NEW", headers=bearer("DUTY"))
    await his.publish(facility("A"), facility("NEW"))
