"""What registering and retiring do to reports, pushes and answers, on each store and two nodes."""

import json

import pytest

from broker import read
from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import ago, facility, oru, qsb, report

MERCY = {
    "name": "Mercy",
    "kind": "urgentCareClinic",
    "position": [10, 20],
    "address": {"lines": ["1 Main St"], "city": "Ayr", "state": "ND"},
    "phone": "555 0100",
}
ED = "<emergencyDepartment><status><isOK>true</isOK></status></emergencyDepartment>"


def burn_beds(count):
    return {"services": [{"code": "burnUnit", "beds": {"available": count}}]}


class Nodes:
    """The registry is changed at `office`, and all else happens at `desk`. They may be one."""

    def __init__(self, office, desk):
        self.office, self.desk = office, desk

    async def change(self, method, id, entry=None, who=None):
        headers = bearer(who) if who else {}
        answer = await self.office.http(method, f"/api/registry/{id}", json=entry, headers=headers)
        assert answer.status_code < 300, answer.text
        await self.desk.core.committer.refresh()

    async def register(self, id, who=None, **entry):
        await self.change("PUT", id, entry, who)

    async def retire(self, id):
        await self.change("DELETE", id)

    async def ids(self, query=""):
        return [
            each["id"] for each in (await self.desk.get(f"/api/facilities?{query}"))["facilities"]
        ]

    async def everything(self):
        """The text of each way to ask for the current status."""
        paths = ("/api/facilities", "/api/have", "/api/totals?by=county", "/fhir/Group")
        texts = [(await self.desk.http("GET", path)).text for path in paths]
        snapshot = await (await self.desk.connect()).ask(qsb("SNAPSHOT", app="OTHER"))
        return [*texts, snapshot.raw.decode()]


@pytest.fixture(params=["sqlite", "postgres", "two nodes"])
def nodes_with(request, start):
    async def nodes_with(**settings):
        if request.param != "sqlite":
            settings["db"] = request.getfixturevalue("postgres").new_database()
        office = desk = await start(**settings)
        if request.param == "two nodes":
            desk = await start(**settings)
        return Nodes(office, desk)

    return nodes_with


@pytest.fixture
async def nodes(nodes_with):
    return await nodes_with()


async def test_it_fills_in_what_reports_leave_out_and_overrides_nothing(nodes):
    desk, ems = nodes.desk, await nodes.desk.connect()
    await nodes.register("A", **MERCY)
    await desk.http("PATCH", "/api/facilities/A", json=burn_beds(2))
    push = await ems.ask(qsb())
    assert all(word in push.raw for word in (b"Mercy", b"1 Main St", b"Ayr", b"555 0100"))
    (exported,) = read((await desk.http("GET", "/api/have")).content).report.facilities
    assert (exported.name.text, exported.kind, exported.position) == (
        "Mercy",
        "urgentCareClinic",
        (10, 20),
    )
    assert await nodes.ids("near=10,20,1&state=nd") == ["A"]

    await nodes.register("A", **MERCY | {"name": "Renamed"})
    assert b"Renamed" in (await ems.receive()).raw
    await (await desk.connect()).publish(facility("A"))
    found = await desk.get("/api/facilities/A")
    assert (found["name"]["text"], found["kind"]) == ("Hospital A", "Hospital")
    assert found["organization"]["addresses"] == [MERCY["address"]]
    assert (await nodes.ids("near=10,20,1"), await nodes.ids("near=36.6,-121.9,1")) == ([], ["A"])


async def test_one_that_has_never_reported_is_in_no_push_or_export(nodes):
    ems = await nodes.desk.connect()
    await (await nodes.desk.connect()).publish(facility("A"))
    await nodes.register("A")
    await ems.ask(qsb())
    await nodes.register("SILENT", **MERCY)
    listed = {e["id"]: e["reported"] for e in await nodes.desk.get("/api/registry")}
    assert listed == {"A": True, "SILENT": False}
    assert not any("SILENT" in text or "Mercy" in text for text in await nodes.everything())
    assert (await nodes.desk.get("/api/totals"))["total"]["facilities"] == 1
    await nodes.retire("SILENT")
    assert await ems.is_quiet()


async def test_an_alias_stands_for_the_facility_by_every_route(nodes, start):
    desk, elsewhere = nodes.desk, await start()
    await nodes.register("A", aliases=["npi"])
    hospital, other = await desk.connect(), await elsewhere.connect()

    async def by_mllp(count):
        await hospital.publish(facility("npi", count))

    async def by_post(count):
        await desk.http("POST", "/api/reports", content=report(facility("npi", count)))

    async def by_patch(count):
        await desk.http("PATCH", "/api/facilities/npi", json=burn_beds(count))

    async def by_table(count):
        table = f"id,service,available\nnpi,burnUnit,{count}\n"
        await desk.http("POST", "/api/reports", content=table)

    async def by_rtb(count):
        await other.publish(facility("npi", count, updated=ago(seconds=-10)))
        await hospital.ask((await (await elsewhere.connect()).ask(qsb())).raw)

    async def by_fhir(count):
        await other.publish(facility("npi", count, updated=ago(seconds=-20)))
        groups = (await elsewhere.http("GET", "/fhir/Group")).content
        await desk.http("POST", "/api/reports", content=groups)

    for count, send in enumerate((by_mllp, by_post, by_patch, by_table, by_rtb, by_fhir), 1):
        await send(count)
        found = await desk.get("/api/facilities/npi")
        assert (found["id"], found["availability"][0]["free"]) == ("A", count), send.__name__
    assert await nodes.ids() == ["A"]
    assert len((await desk.get("/api/facilities/npi/history"))["reports"]) == 6


async def test_bounds_and_ownership_apply_to_the_id_that_an_alias_resolves_to(nodes_with):
    roles = ("publish", "subscribe")
    nodes = await nodes_with(
        clients=[
            client("admin", "admin"),
            client("owner", *roles, facilities=["A"]),
            client("alias-only", *roles, facilities=["npi"]),
            client("rival", *roles),
        ]
    )
    await nodes.register("A", who="admin", aliases=["npi"])

    async def statuses(who):
        asks = [
            ("POST", "/api/reports", report(facility("npi", 7), org=who)),
            ("PATCH", "/api/facilities/npi", json.dumps(burn_beds(len(who)))),
            ("GET", "/api/facilities/npi", None),
            ("GET", "/api/facilities/npi/history", None),
        ]
        return [
            (await nodes.desk.http(method, path, content=body, headers=bearer(who))).status_code
            for method, path, body in asks
        ]

    assert await statuses("owner") == [200, 200, 200, 200]
    assert await statuses("alias-only") == [403, 403, 404, 404]
    assert await statuses("rival") == [409, 409, 200, 200]
    found = await nodes.desk.get("/api/facilities/A", "owner")
    assert found["availability"][0]["free"] == len("owner")


async def test_regions_filter_total_and_address(nodes):
    desk = nodes.desk
    await nodes.register("A", regions=["North", "Coast"])
    await nodes.register("B", regions=["Coast"])
    north = await desk.connect()
    assert (await north.ask(qsb(to="North"))).beds == {}  # The region is known before any report.
    await (await desk.connect()).publish(facility("A", 1), facility("B", 2), facility("C", 4))
    assert (await north.receive()).beds == {"A": 1}
    assert (await nodes.ids("region=Coast"), await nodes.ids("region=South")) == (["A", "B"], [])
    exported = read((await desk.http("GET", "/api/have?region=North")).content)
    assert [each.id for each in exported.report.facilities] == ["A"]
    areas = (await desk.get("/api/totals?by=region"))["areas"]
    assert {area.get("region"): area["facilities"] for area in areas} == {
        "Coast": 2,
        "North": 1,
        None: 1,
    }
    await nodes.register("C", regions=["North"])
    assert (await north.receive()).beds == {"C": 4}
    await nodes.register("A")
    left = await north.receive()
    assert (list(left.beds), b"LEFT SCOPE" in left.raw) == (["A"], True)


async def test_a_facility_has_its_own_overdue_after(nodes):
    await nodes.register("QUICK", overdue_after="10m")
    await nodes.register("SLOW", overdue_after="7d")
    hospital, ems = await nodes.desk.connect(), await nodes.desk.connect()
    old = ago(days=2)
    await hospital.publish(facility("QUICK"), facility("SLOW", updated=old), facility("USUAL"))
    assert b"OVERDUE" not in (await ems.ask(qsb(filters="|||100000"))).raw
    for node in {nodes.office, nodes.desk}:
        node.clock.advance(601)
    await until(lambda: nodes.desk.core.facilities.by_id["QUICK"].overdue)
    assert b"OVERDUE" in (await ems.receive()).raw
    assert await nodes.ids("overdue=true") == ["QUICK"]
    await nodes.register("SLOW")
    await nodes.register("QUICK", overdue_after="1h")
    assert await nodes.ids("overdue=true") == ["SLOW"]


async def test_a_retired_facility_is_pushed_once_and_is_then_only_history(nodes):
    desk = nodes.desk
    hospital, ems = await desk.connect(), await desk.connect()
    await hospital.publish(facility("GONE", 5, more=ED), facility("A"))
    await ems.ask(qsb())
    await nodes.retire("GONE")
    push = await ems.receive()
    (last,) = read(push.raw).report.facilities
    assert (push.beds, last.status.is_ok) == ({"GONE": None}, False)
    assert last.emergency_department.traffic.status == "closed"
    assert ["RDT", "Comment", "RETIRED"] in [row[:3] for row in push.segments("RDT")]

    await nodes.retire("GONE")
    await nodes.office.http("POST", "/api/registry", json=[{"id": "GONE", "name": "Again"}])
    refused = await hospital.ask(oru(report(facility("GONE", 6))))
    assert (refused["MSA-1"], refused.errors[0][0]) == ("AE", "206")
    assert (await desk.http("PATCH", "/api/facilities/GONE", json=burn_beds(6))).status_code == 410
    assert await ems.is_quiet()
    assert not any("GONE" in text for text in await nodes.everything())
    assert (await desk.get("/api/totals"))["total"]["facilities"] == 1
    assert (await desk.http("GET", "/api/facilities/GONE")).status_code == 404
    history = (await desk.get("/api/facilities/GONE/history"))["reports"]
    assert [past["availability"][0]["free"] for past in history] == [5]

    await nodes.register("GONE")
    assert (await nodes.ids(), await ems.is_quiet()) == (["A"], True)  # Its old beds stay gone.
    await hospital.publish(facility("GONE", 2))
    push = await ems.receive()
    assert (push.beds, b"RETIRED" in push.raw) == ({"GONE": 2}, False)


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_subscriber_that_was_away_hears_of_a_retirement_once(nodes, restarts):
    desk = nodes.desk
    await (await desk.connect()).publish(facility("GONE"), facility("A"))
    ems = await desk.connect()
    await ems.ask(qsb())
    ems.close()

    async def is_detached():
        return (await desk.get("/api/subscriptions"))[0]["state"] == "detached"

    await until(is_detached)
    await nodes.retire("GONE")
    if restarts:
        await desk.restart()
    ems = await desk.connect()
    back = await ems.ask(qsb())
    assert (back.beds, b"RETIRED" in back.raw) == ({"A": 1, "GONE": None}, True)
    assert (await ems.ask(qsb())).beds == {"A": 1}


async def test_a_broker_downstream_retires_it_too_and_follows_it_back(nodes, start):
    desk = nodes.desk
    hospital = await desk.connect()
    await hospital.publish(facility("GONE"), facility("A"))
    down = await start(feeds=[{"name": "up", "type": "upstream", "url": desk.mllp_url}])
    await until(lambda: len(down.core.facilities.by_id) == 2)
    await down.http("PUT", "/api/registry/GONE", json={})
    ems = await down.connect()
    await ems.ask(qsb())
    await nodes.retire("GONE")
    push = await ems.receive()
    assert (push.beds, b"RETIRED" in push.raw) == ({"GONE": None}, True)
    await down.http("POST", "/api/registry", json=[{"id": "GONE", "name": "Imported"}])
    assert [entry["retired"] for entry in await down.get("/api/registry")] == [True]
    assert await Nodes(down, down).ids() == ["A"]
    assert (await down.http("PATCH", "/api/facilities/GONE", json=burn_beds(6))).status_code == 410

    await nodes.register("GONE")
    await hospital.publish(facility("GONE", 3))
    assert (await ems.receive()).beds == {"GONE": 3}


async def test_a_hospitals_own_remark_retires_nothing(start):
    up = await start()
    down = await start(feeds=[{"name": "up", "type": "upstream", "url": up.mllp_url}])
    shut = facility("A", more="<remarks>RETIRED</remarks>").replace("true", "false")
    await (await up.connect()).publish(shut)
    await until(lambda: down.core.facilities.by_id)
    for broker in (up, down):
        found = await broker.get("/api/facilities/A")
        assert (found["remarks"]["text"], "marks" in found) == ("RETIRED", False)


async def test_a_retired_id_can_become_its_successors_alias(nodes):
    desk = nodes.desk
    hospital = await desk.connect()
    await hospital.publish(facility("OLD", 1))
    await nodes.retire("OLD")
    await nodes.register("NEW", aliases=["OLD"])
    await hospital.publish(facility("OLD", 2))
    await nodes.retire("OLD")
    again = await desk.http("POST", "/api/registry", json=await desk.get("/api/registry"))
    assert again.json() == {"added": [], "changed": [], "retired": ["OLD"]}
    assert (await desk.http("PUT", "/api/registry/OLD", json={})).status_code == 400
    assert (await desk.get("/api/facilities/OLD"))["id"] == "NEW"
    history = (await desk.get("/api/facilities/OLD/history"))["reports"]
    assert [past["availability"][0]["free"] for past in history] == [1]


async def test_entries_and_retirements_survive_a_kill(spawn, db):
    broker = await spawn("serve", "--db", db)
    await (await broker.connect()).publish(facility("GONE"))
    await broker.http("PUT", "/api/registry/A", json={"aliases": ["npi"]})
    await broker.http("DELETE", "/api/registry/GONE")
    await broker.stop()
    await broker.start()
    hospital = await broker.connect()
    await hospital.publish(facility("npi", 2))
    assert (await hospital.ask(oru(report(facility("GONE")))))["MSA-1"] == "AE"
    assert (await hospital.ask(qsb())).beds == {"A": 2}
