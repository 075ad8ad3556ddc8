"""Another source's Groups as updates, and the ages and marks of the Groups that we serve."""

import json

import pytest

from tests.support.harness import client
from tests.support.samples import ago, facility
from tests.support.saner_samples import ICU, bundle, concept, counts, group, quantities, resources
from tests.web.fhir.test_polling import count_time
from tests.web.fhir.test_saner_routes import BURN, fhir, held, post, statuses


async def delete(broker, id, *groups, who=None):
    batch = json.loads(bundle(*groups))
    batch["entry"].append({"request": {"method": "DELETE", "url": f"Group/{id}"}})
    return statuses(await fhir(broker, "", who=who, body=json.dumps(batch)))[-1]


async def patch(broker, **body):
    response = await broker.http("PATCH", "/api/facilities/111", json=body)
    assert response.status_code == 200, response.text


@pytest.mark.parametrize("is_resent", [False, True])
async def test_a_late_count_does_not_undo_a_newer_one_while_another_is_older_still(
    broker, is_resent
):
    burn = group("BURNU", 2, at=ago(seconds=120))
    await post(broker, burn)
    await post(broker, group(quantity=0, at=ago(seconds=10)))
    answer = await post(broker, group(quantity=4, at=ago(seconds=60)), *[burn] * is_resent)
    assert dict(counts(held(broker))) == {ICU: 0, BURN: 2}
    assert "as it is older" in json.dumps(answer)


async def test_a_batch_leaves_other_parts_alone_and_each_group_has_its_own_time(broker):
    first, later = ago(minutes=60), ago(minutes=1)
    await post(broker, group(at=first), group("BURNU", 2, at=first))
    await patch(broker, last_update=first, emergency_department={"traffic": {"status": "closed"}})
    await post(broker, group(quantity=1, at=later))
    assert held(broker).emergency_department.traffic.status == "closed"
    served = resources(await fhir(broker, "/Group"))
    assert [(g["quantity"], count_time(g)) for g in served] == [(1, later), (2, first)]
    await post(broker, group("BURNU", 5, active=False))
    assert counts(held(broker)) == [(ICU, 1), (BURN, None)]


async def test_a_stale_count_is_not_served(broker):
    await post(broker, group(at=ago(minutes=1)), group("BURNU", 2, at=ago(days=2)))
    assert quantities(resources(await fhir(broker, "/Group"))) == {"ICU U": 3}


async def test_a_delete_withdraws_the_count_also_after_a_restart(broker):
    active = {"code": concept("", "Device.status"), "valueCodeableConcept": concept("", "active")}
    cots = group(id="cots", code=concept("urn:example:kit", "Cot"), characteristic=[active])
    await post(broker, group(id="icu"), group("BURNU", 2, id="burn"), cots)
    await broker.restart()
    assert await delete(broker, "icu") == "204"
    assert counts(held(broker)) == [(BURN, 2)]
    assert await delete(broker, "icu") == "404"
    assert await delete(broker, "burn", group("HU", 7, at=ago(minutes=9))) == "204"
    assert counts(held(broker)) == [("medicalSurgical", 7)]
    assert held(broker).services[0].beds.as_of
    assert held(broker).resources[0].offers[0].quantity == 3
    assert (await delete(broker, "cots"), held(broker).resources) == ("204", ())


async def test_a_delete_touches_only_its_senders_groups(start):
    broker = await start(
        clients=[client("one", "publish", id_prefix="X-"), client("two", "publish")]
    )
    await post(broker, group(id="1"), who="one")
    assert await delete(broker, "1", who="two") == "404"
    assert counts(held(broker, "X-111")) == [(ICU, 3)]
    assert await delete(broker, "1", who="one") == "204"
    assert counts(held(broker, "X-111")) == []


async def test_groups_in_service_end_their_own_closure_and_no_other(broker):
    await post(broker, group(status="suspended"))
    assert held(broker).services[0].status.is_ok is False
    await post(broker, group())
    assert quantities(resources(await fhir(broker, "/Group"))) == {"ICU U": 3}
    await patch(broker, services=[{"code": ICU, "status": {"is_ok": False}}])
    await post(broker, group(quantity=4))
    assert quantities(resources(await fhir(broker, "/Group"))) == {"ICU U": 0}


async def test_a_refused_newer_report_is_a_tag(broker):
    await (await broker.connect()).publish(facility("111"))
    await post(broker, group(quantity=-1), status=422)
    for path in ("/Group", "/MeasureReport"):
        (found,) = resources(await fhir(broker, path))
        assert [tag["code"] for tag in found["meta"]["tag"]] == ["newer-report-refused"]
