"""The Source's search and read, and the Collector's batch."""

import asyncio

import pytest

from tests.support.harness import bearer, client, run
from tests.support.peers import until
from tests.support.samples import FULL_REPORT, facility, oru, qsb
from tests.support.saner_samples import bundle, counts, group, quantities, resources, valid

ICU, BURN = "intensiveCare.adult", "burnUnit"


async def fhir(broker, path, status=200, who=None, body=None):
    """Every answer, errors included, must be FHIR."""
    path, method = path.removeprefix(f"{broker.http_url}/fhir"), "GET" if body is None else "POST"
    headers = bearer(who) if who else {}
    response = await broker.http(method, f"/fhir{path}", headers=headers, content=body)
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/fhir+json"
    found = valid(response.content)
    assert (found["resourceType"] == "OperationOutcome") == (status != 200)
    return found


async def post(broker, *groups, status=200, who=None):
    return await fhir(broker, "", status, who, bundle(*groups))


async def pages(broker, path, who=None):
    while path:
        page = await fhir(broker, path, who=who)
        yield page
        path = next((link["url"] for link in page["link"] if link["relation"] == "next"), None)


def owners(page):
    return [each["managingEntity"]["identifier"]["value"] for each in resources(page)]


def statuses(answer):
    return [entry["response"]["status"][:3] for entry in answer["entry"]]


def held(broker, id="111"):
    return broker.core.facilities.by_id[id].facility


async def test_every_parameter_in_the_capability_statement_filters(broker):
    hospital = await broker.connect()
    await hospital.ask(oru(FULL_REPORT))
    await hospital.publish(facility("B", code="nursery", at="40 -100"))
    everything = await fhir(broker, "/Group")
    expected = {
        f"_id={resources(everything)[0]['id']}": 1,
        "_lastUpdated=gt2018-03-11": 5,
        "_lastUpdated=lt2018-03-11T17:40:01+01:00": 0,
        "type=person": 0,
        "actual=false": 0,
        "code=bd&type=device&actual=true&_format=json": 5,
        "characteristic=Device.type": 0,
        "value=ICU,NURSERY&value=U": 2,
        "value=urn:example|ICU": 0,
        "characteristic-value=Location.operationalStatus$O": 2,
        "managing-entity:identifier=B": 1,
        "near=40,-100,5": 1,
        "id=COMM-HOSP": 4,
    }
    for query, total in expected.items():
        found = await fhir(broker, f"/Group?{query}")
        assert (found["total"], len(resources(found))) == (total, total), query
    listed = (await fhir(broker, "/metadata"))["rest"][0]["resource"][0]
    tried = {query.partition("=")[0].partition(":")[0] for query in expected}
    assert {parameter["name"] for parameter in listed["searchParam"]} == tried - {"near", "id"}
    assert (await fhir(broker, "/Group?_summary=count")).keys() == everything.keys() - {"entry"}


@pytest.mark.parametrize(
    ("path", "body", "status", "reason"),
    [
        ("/Group?vaule=U", None, 400, "no search parameter 'vaule'"),
        ("/Group?_count=-1", None, 400, "_count"),
        ("/Group?_cursor=x", None, 400, "_cursor"),
        ("/Group?_lastUpdated=gtnoon", None, 400, "_lastUpdated: expected"),
        ("/Group?_format=xml", None, 406, "only JSON"),
        ("/Group/nothing", None, 404, "no Group has the id"),
        ("/Patient", None, 404, "Not Found"),
        ("/Group", b"{}", 405, "Method Not Allowed"),
        ("", b"", 400, "empty"),
        ("", b"<Bundle/>", 400, "not well-formed JSON"),
        ("", bundle(group(), type="transaction"), 400, "type batch"),
        ("", bundle(group(quantity=-1)), 422, "facility 111: entry 1: its quantity"),
        ("", bundle(group(meta={"security": [{"code": "HTEST"}]})), 422, "this broker is live"),
    ],
    ids=range(13),
)
async def test_errors_are_operation_outcomes(broker, path, body, status, reason):
    assert reason in (await fhir(broker, path, status, body=body))["issue"][0]["diagnostics"]
    assert broker.core.facilities.by_id == {}


async def test_a_group_is_read_by_its_id_until_its_bed_type_is_no_longer_reported(broker):
    hospital = await broker.connect()
    await hospital.publish(facility(beds=1))
    (first,) = resources(await fhir(broker, "/Group"))
    await hospital.publish(facility(beds=2))
    assert quantities([await fhir(broker, f"/Group/{first['id']}")]) == {"BURNU U": 2}
    await hospital.publish(facility(code="nursery"))
    await fhir(broker, f"/Group/{first['id']}", 404)


async def test_pages_keep_a_facility_together_and_skip_nothing_while_reports_arrive(broker):
    hospital = await broker.connect()
    await hospital.ask(oru(FULL_REPORT))
    await hospital.publish(facility("B &amp; C"), facility("D"))
    found = []
    async for page in pages(broker, "/Group?_count=3"):
        found.append(owners(page))
        await hospital.publish(facility(f"A{len(found)}"))
    assert found == [["B & C"], ["COMM-HOSP"] * 3, ["COMM-HOSP", "D"]]


async def test_roles_and_bounds_hold_on_search_read_paging_and_totals(start):
    north = client("north", "subscribe", facilities=["N*"])
    broker = await start(clients=[client("HIS", "publish"), client("all", "subscribe"), north])
    await (await broker.connect()).publish(*map(facility, ("A", "N1", "N2", "S")))
    hidden, mine, *_ = resources(await fhir(broker, "/Group", who="all"))
    for path in ("/Group", f"/Group/{mine['id']}"):
        await fhir(broker, path, 401)
        await fhir(broker, path, 403, "HIS")
        await fhir(broker, path, 200, "north")
    await fhir(broker, f"/Group/{hidden['id']}", 404, "north")
    found = [(p["total"], owners(p)) async for p in pages(broker, "/Group?_count=1", "north")]
    assert found == [(2, ["N1"]), (2, ["N2"])]
    for query in (f"_id={hidden['id']}", "id=A", "managing-entity:identifier=A&_summary=count"):
        assert (await fhir(broker, f"/Group?{query}", who="north"))["total"] == 0
    assert owners(await fhir(broker, "/Group?_cursor=0.S", who="north")) == []
    await post(broker, group(), status=401)
    await post(broker, group(), status=403, who="all")
    await fhir(broker, "/metadata")


async def test_each_entry_of_a_batch_is_answered_within_the_senders_bounds(start):
    source = client("source", "publish", id_prefix="X-", facilities=["X-1*", "X-X-1"])
    broker = await start(clients=[client("HIS", "publish"), source])
    await (await broker.connect()).publish(facility("X-100"))
    groups = [group(npi=npi) for npi in ("111", "222", "100", "X-1")]
    groups += [group(npi="X-111", quantity=-1), {"resourceType": "Patient"}]
    groups += [group(managingEntity=None, characteristic=[])]
    answer = await post(broker, *groups, who="source")
    assert statuses(answer) == ["200", "403", "409", "200", "422", "422", "422"]
    assert sorted(broker.core.facilities.by_id) == ["X-100", "X-111", "X-X-1"]
    await post(broker, group(npi="222"), status=403, who="source")


async def test_a_batch_becomes_an_rtb_push_and_an_empty_one_is_taken(broker):
    ems = await broker.connect()
    await ems.ask(qsb())
    assert "entry" not in await post(broker)
    assert statuses(await post(broker, group(), group(quantity=7, state="O"))) == ["200", "200"]
    assert (await ems.receive()).beds == {"111": 3}


async def test_batches_that_arrive_together_lose_nothing(broker):
    kinds = ("ICU", "BURNU", "HU", "ER", "OR", "PEDU")
    await asyncio.gather(*(post(broker, group(kind)) for kind in kinds))
    assert [count for _, count in counts(held(broker))] == [3] * len(kinds)


async def test_a_drill_broker_marks_every_group(start):
    drill = await start(mode="drill")
    await (await drill.connect()).publish()
    found = await fhir(drill, "/Group")
    for each in (found, await fhir(drill, f"/Group/{resources(found)[0]['id']}")):
        assert each["meta"]["security"][0]["code"] == "HTEST"


async def test_publish_and_the_drop_folder_take_fhir(start, tmp_path):
    drop, file = tmp_path / "drop", tmp_path / "beds.json"
    feed = {"name": "drop", "type": "folder", "path": str(drop), "settle": "50ms"}
    broker = await start(feeds=[feed])
    (drop / "beds.json").write_bytes(bundle(group(npi="222")))
    file.write_bytes(bundle(group()))
    status, out, err = await run("publish", file, "--broker", broker.mllp_url)
    assert (status, "does not go over MLLP" in out + err) == (1, True)
    assert (await run("publish", file, "--broker", broker.http_url))[0] == 0
    await until(lambda: sorted(broker.core.facilities.by_id) == ["111", "222"])
