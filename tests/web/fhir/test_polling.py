"""A client that polls with `_lastUpdated` hears of every change."""

import pytest

from tests.support.measure_samples import figures
from tests.support.peers import until
from tests.support.samples import ago, facility, report
from tests.support.saner_samples import resources
from tests.web.fhir.test_saner_routes import fhir

KINDS = ("Group", "MeasureReport")


async def send(broker, method, path, **body):
    response = await broker.http(method, path, **body)
    assert response.status_code < 300, response.text
    return response


async def poll(broker, kind, since):
    return resources(await fhir(broker, f"/{kind}?_lastUpdated=gt{since}"))


def tags(resource):
    return [tag["code"] for tag in resource["meta"].get("tag", [])]


def count_time(resource):
    if resource["resourceType"] == "MeasureReport":
        return resource["date"]
    (snapshot,) = (each for each in resource["extension"] if each["url"].endswith("/snapshot"))
    return next(each["valueString"] for each in snapshot["extension"] if each["url"] == "asOf")


@pytest.mark.parametrize("kind", KINDS)
async def test_each_change_is_found_once_and_makes_no_count_younger(broker, kind):
    counted, late = ago(minutes=30), ago(minutes=20)
    await send(broker, "POST", "/api/reports", content=report(facility(beds=4, updated=counted)))
    since = ago(minutes=1)

    async def changed():
        nonlocal since
        (found,) = await until(lambda: poll(broker, kind, since))
        since = found["meta"]["lastUpdated"]
        assert await poll(broker, kind, since) == []
        return found

    assert count_time(await changed()) == counted
    await send(broker, "PUT", "/api/registry/A", json={"regions": ["North"]})
    assert count_time(await changed()) == counted
    await send(broker, "POST", "/api/reports", content=report(facility(beds=3, updated=late)))
    assert count_time(await changed()) == late
    closure = {"what": "facility", "reason": "Fire"}
    await send(broker, "POST", "/api/facilities/A/restrictions", json=closure)
    closed = await changed()
    assert (closed["quantity"] if kind == "Group" else figures(closed)["112515-2"]) == 0
    await broker.http("POST", "/api/reports", content=report(facility(beds="x")))
    assert tags(await changed()) == ["newer-report-refused"]
    broker.clock.advance(2 * 86400)
    assert "overdue" in tags(await changed())
    await send(broker, "DELETE", "/api/registry/A")
    retired = await changed()
    assert "retired" in tags(retired)
    assert not {"quantity", "group"} & retired.keys()
    assert resources(await fhir(broker, f"/{kind}")) == []
    assert resources(await fhir(broker, f"/{kind}?id=B&_lastUpdated=gt2020")) == []


async def test_the_time_is_the_same_on_another_node_and_after_a_restart(start, postgres):
    db = postgres.new_database()
    one, other = await start(db=db), await start(db=db)
    await send(one, "POST", "/api/reports", content=report(facility(updated=ago(minutes=30))))
    (before,) = await poll(one, "Group", "2020")
    closure = {"what": "burnUnit", "reason": "Fire"}
    await send(one, "POST", "/api/facilities/A/restrictions", json=closure)
    since = before["meta"]["lastUpdated"]
    found = [await poll(one, kind, since) for kind in KINDS]
    assert all(found)
    assert [await until(lambda kind=kind: poll(other, kind, since)) for kind in KINDS] == found
    await one.restart()
    assert [await poll(one, kind, since) for kind in KINDS] == found
