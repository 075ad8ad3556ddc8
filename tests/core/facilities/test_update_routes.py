"""What may count as an update, and what a bad one is told."""

import json
import re

from broker.formats import inputs
from broker.rules import parts
from tests.core.facilities.test_updates import CLOSED, beds, patch
from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import facility, qsb, report

ED = "<emergencyDepartment><traffic><status>closed</status></traffic></emergencyDepartment>"


def service(**fields):
    return {"services": [{"code": "burnUnit", **fields}]}


def department(**fields):
    return {"emergency_department": fields}


# Each update, and the words that its error must hold.
BAD = [
    ({"servces": []}, "did you mean services"),
    (service(beds={"avaliable": 1}), "services[0].beds.avaliable"),
    (beds("many"), "services[0].beds.available"),
    (beds(1.5), "services[0].beds.available"),
    (beds(True), "services[0].beds.available"),
    (beds(10**400), "services[0].beds.available"),
    ({"operations_remarks": "All well"}, "operations"),
    ({"adult_trauma": {"remarks": "Ring first"}}, "adult_trauma.status"),
    (service(beds=3), "services[0].beds"),
    (service(beds={"available": 1, "was": "9"}), "services[0].beds.was"),
    (service(status={"is_ok": "no"}), "services[0].status.is_ok"),
    (service(), "services[0]"),
    (service(remarks="Shut"), "services[0]"),
    ({"services": [{"beds": {"available": 1}}]}, "services[0].code"),
    ({"services": [{"code": 7, "beds": None}]}, "services[0].code"),
    ({"services": [None]}, "services[0]"),
    ({"services": None}, "services"),
    ({"services": {"code": "burnUnit"}}, "services"),
    (department(traffic={"status": "clsoed"}), "emergency_department.traffic.status"),
    (department(traffic="closed"), "emergency_department.traffic"),
    (department(triage=[{"count": 1}]), "emergency_department.triage[0].code"),
    ({"emergency_department": "closed"}, "emergency_department"),
    ({"status": {"colour": "purple"}}, "status.colour"),
    ({"last_update": "yesterday", **CLOSED}, "last_update"),
    ({"last_update": 5, **CLOSED}, "last_update"),
    ({"location": {"point": {"pos": [200, 500]}}}, "pos"),
    ({"id": "B", **CLOSED}, "id"),
    ({}, "states nothing"),
    ([], "JSON object"),
]


async def test_a_bad_update_names_its_field_and_changes_nothing(broker):
    await (await broker.connect()).publish(facility("A", 5))
    before, wrong = await broker.get("/api/facilities/A"), []
    for update, words in BAD:
        if isinstance(update, dict) and update:
            update = {"remarks": "This much is good", **update}
        response = await broker.http("PATCH", "/api/facilities/A", json=update)
        if response.status_code not in (400, 422) or words not in response.json()["error"]:
            wrong.append((update, response.status_code, response.json().get("error")))
    assert wrong == []
    assert await broker.get("/api/facilities/A") == before
    assert len((await broker.get("/api/facilities/A/history"))["reports"]) == 1


async def test_a_number_that_cannot_be_a_count_is_unknown_as_in_any_report(broker):
    await patch(broker, {"name": "General", **beds(5)})
    answer = await patch(broker, beds(-999999))
    assert "cannot be a real count" in answer["warnings"][0]["message"]
    assert (await broker.get("/api/facilities/A"))["availability"][0]["state"] == "unknown"


async def test_a_comment_alone_does_not_end_a_closure(broker):
    await patch(broker, {"name": "General", "status": {"is_ok": False}, **CLOSED})
    for update, field in (
        (department(traffic={"reason": "CT is down"}), "emergency_department.traffic.status"),
        ({"status": {"comment": "Still evacuating"}}, "status.is_ok"),
        (service(status={"comment": "Still shut"}), "services[0].status.is_ok"),
    ):
        assert field in (await patch(broker, update, status=400))["error"]
    await patch(broker, department(traffic={"status": None, "reason": "Asking"}))
    assert (await broker.get("/api/facilities/A"))["ed"] == "not_ok"


async def test_the_parts_of_a_facility_are_limited_and_withdrawing_makes_room(broker):
    def wards(numbers, stated):
        return {"services": [{"code": f"ward{n}", "beds": stated} for n in numbers]}

    await patch(broker, {"name": "General", **wards(range(parts.MAX_PARTS - 1), {"available": 1})})
    answer = await patch(broker, beds(1), status=422)
    assert f"over {parts.MAX_PARTS} parts" in answer["error"]
    await patch(broker, beds(7, "ward0"))
    await patch(broker, wards(range(1, 100), None))
    await patch(broker, CLOSED)
    found = await broker.get("/api/facilities/A")
    assert (found["ed"], found["availability"][0]["free"]) == ("closed", 7)


async def test_a_client_with_updates_leaves_other_parts_alone_in_have_and_rtb(start):
    county = await start()
    await (await county.connect()).publish(facility("A", 7, code="dialysis"))
    rtb = (await (await county.connect()).ask(qsb())).raw
    broker = await start(clients=[client("HIS", "publish", "subscribe", updates=True)])
    his = await broker.connect()
    await his.publish(facility("A", 5, more=ED))
    await his.publish(facility("A", 2, code="surgery"))
    response = await broker.http("POST", "/api/reports", content=rtb, headers=bearer("HIS"))
    assert response.status_code == 200
    found = await broker.get("/api/facilities/A", "HIS")
    assert (found["ed"], [each["free"] for each in found["availability"]]) == ("closed", [5, 2, 7])


async def test_a_feed_with_updates_does_not_erase_what_a_whole_report_said(start, tmp_path):
    (folder := tmp_path / "in").mkdir()
    feed = {"name": "beds", "type": "folder", "path": str(folder), "settle": "50ms"}
    broker = await start(
        clients=[client("HIS", "publish", "subscribe", facilities=["A"])],
        feeds=[feed | {"updates": True, "facilities": ["A"]}],
    )
    his = await broker.connect()
    await his.publish(facility("A", 5, more=ED))
    (folder / "beds.xml").write_bytes(report(facility("A", 2, code="surgery")))
    await until(lambda: len(broker.core.facilities.by_id["A"].facility.services) == 2)
    found = await broker.get("/api/facilities/A", "HIS")
    sources = {part["part"]: part["source"] for part in found["parts"]}
    assert found["ed"] == "closed" and sources["services.surgery.beds"] == "beds"
    await his.publish(facility("A", 4))
    found = await broker.get("/api/facilities/A", "HIS")
    assert (found["ed"], [each["free"] for each in found["availability"]]) == ("unknown", [4, 2])


async def test_json_is_read_as_tools_write_it_and_its_text_breaks_no_format(broker):
    update = {"name": "Hôpital\x00", "remarks": "a\x1c\r\x0bMSH|\x1b\ufffe", **beds(2.0)}
    body = json.dumps(update, ensure_ascii=False).encode("utf-16")
    assert (await broker.http("PATCH", "/api/facilities/A", content=body)).status_code == 200
    push = await (await broker.connect()).ask(qsb())
    assert push.beds == {"A": 2} and len(push.segments("MSH")) == 1
    assert not re.search(rb"[\x00\x0b\x1b\x1c]", push.raw)
    (read,) = inputs.read((await broker.http("GET", "/api/have")).content).facilities
    assert read.name.text.startswith("Hôpital")
    await patch(broker, {"name": ""})
    assert (await broker.get("/api/facilities/A"))["name"] == {"text": "A"}


async def test_a_colour_alone_is_taken_unless_it_would_end_a_closure(broker):
    down, yellow = {"is_ok": False}, {"colour": "yellow"}
    await patch(broker, {"name": "General", "status": yellow})
    await patch(broker, {"status": down, **service(status=down), **CLOSED})
    before = await broker.get("/api/facilities/A")
    for part, update in {
        "status": {"status": yellow},
        "services.burnUnit.status": service(status=yellow),
        "emergency_department.traffic": department(traffic=yellow),
    }.items():
        response = await broker.http("PATCH", "/api/facilities/A", json=update)
        assert response.status_code == 422
        assert f"A: {part}: a colour alone" in response.json()["error"]
    assert await broker.get("/api/facilities/A") == before
    await patch(broker, {"status": {"is_ok": True, **yellow}, **department(status=yellow)})
    assert (await broker.get("/api/facilities/A"))["status"] == {"is_ok": True, **yellow}
