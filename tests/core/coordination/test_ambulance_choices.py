"""One choice takes the place of all that said whether ambulances may come."""

import pytest

from tests.support.harness import bearer, client

CLIENTS = [
    client("nurse", "publish", facilities=["X-A"], id_prefix="X-"),
    client("feed", "publish", facilities=["X-A"]),
    client("duty", "coordinate", "subscribe"),
]
DOWN = {"is_ok": False}
REPORTS = [
    {"emergency_department": {"traffic": {"status": "closed"}}},
    {"emergency_department": {"status": {"is_ok": True, "colour": "red"}}},
    {"emergency_department": {"status": DOWN}, "status": DOWN},
    {"services": [{"code": "emergencyDepartment", "status": DOWN}]},
]


@pytest.fixture
async def broker(start, db):
    broker = await start(db=db, clients=CLIENTS, restrictions={"longest": {"ed": "2h"}})
    await report(broker, {"name": "Alder", "remarks": "Hello"})
    return broker


async def report(broker, update):
    answer = await broker.http("PATCH", "/api/facilities/X-A", json=update, headers=bearer("feed"))
    assert answer.status_code == 200, answer.text


async def choose(broker, choice, **more):
    body = {"choice": choice, "reason": "" if choice == "open" else "Why", **more}
    path = "/api/updatable/X-A/ambulances"
    answer = await broker.http("POST", path, json=body, headers=bearer("nurse"))
    return answer.json()["ambulances"]["state"] if answer.is_success else answer.status_code


async def test_each_choice_is_what_dispatch_then_sees(broker):
    for update in REPORTS:
        for choice in ("open", "advisory"):
            await report(broker, update)
            assert await choose(broker, "emergency") == "closed"
            assert await choose(broker, choice) == choice, update

    refused = "id,facility_status\nX-A,clsoed\n"
    await broker.http("POST", "/api/reports", content=refused, headers=bearer("feed"))
    assert (await broker.get("/api/updatable/X-A", "nurse"))["ambulances"]["cause"] == "doubt"
    assert await choose(broker, "open") == "open"

    # One closure gives way to another without a moment in which the ED is open.
    before = len((await broker.get("/api/episodes", "duty"))["episodes"])
    for choice in ("diversion", "emergency", "diversion"):
        assert await choose(broker, choice) == "closed"
    assert len((await broker.get("/api/episodes", "duty"))["episodes"]) == before + 1
    await broker.restart()
    own = await broker.get("/api/updatable/X-A", "nurse")
    assert [each["what"] for each in own["restrictions"]] == ["ed"]
    assert (own["reported"]["state"], own["longest_diversion"]) == ("open", 7200)


async def test_a_refused_choice_leaves_the_closure_that_stood(broker):
    seen = (await broker.get("/api/updatable/X-A", "nurse"))["seen"]
    await report(broker, REPORTS[0])
    assert await choose(broker, "open", seen=seen) == 409
    assert await choose(broker, "emergency", seen=seen) == "closed"  # A first closure never waits.
    assert await choose(broker, "diversion", seen=seen) == 409
    assert await choose(broker, "diversion", **{"for": "3h"}) == 400
    assert await choose(broker, "advisory", reason="") == 400
    hold = {"facilities": ["X-A"], "reason": "Surge", "for": "1h"}
    await broker.http("POST", "/api/holds", json=hold, headers=bearer("duty"))
    assert await choose(broker, "diversion") == 409
    own = await broker.get("/api/updatable/X-A", "nurse")
    assert [each["what"] for each in own["restrictions"]] == ["facility"]
    assert (own["ambulances"]["state"], own["hold"]["reason"]) == ("closed", "Surge")
