"""MeasureReports in and out over HTTP."""

import pytest

from tests.support.harness import bearer, client, run
from tests.support.measure_samples import beds, encoded, figures, safr
from tests.support.samples import ago, facility, qsb
from tests.support.saner_samples import ICU, bundle, resources, valid
from tests.web.fhir.test_saner_routes import BURN, fhir, held, pages, statuses


async def send(broker, *reports, status=200, who=None):
    body, headers = bundle(*reports, type="collection"), bearer(who) if who else {}
    response = await broker.http("POST", "/fhir/MeasureReport", content=body, headers=headers)
    assert response.status_code == status, response.text
    return valid(response.content)


def subjects(page):
    return [each["subject"]["identifier"]["value"] for each in resources(page)]


@pytest.mark.parametrize("path", ["/fhir/MeasureReport", "/fhir", "/api/reports"])
async def test_a_report_updates_a_facility_and_reaches_a_subscriber(broker, path):
    await (await broker.connect()).publish(facility("A", 2))
    ems = await broker.connect()
    await ems.ask(qsb())
    report = safr(AdultICUUnoccupied=3, AdultICUOccupied=17)
    assert (await broker.http("POST", path, content=encoded(report))).status_code == 200
    assert beds(held(broker, "A")) == {BURN: (2, None), ICU: (3, 20)}
    assert b"|intensiveCare.adult|" in (await ems.receive()).raw


async def test_publish_sends_a_report(broker, tmp_path):
    file = tmp_path / "beds.json"
    file.write_bytes(encoded(safr(BurnUnoccupied=1)))
    assert (await run("publish", file, "--broker", broker.http_url))[0] == 0
    assert beds(held(broker, "A")) == {BURN: (1, None)}


async def test_refusals_are_answered_and_bounds_hold(start):
    north = client("north", "publish", "subscribe", facilities=["N*"])
    broker = await start(clients=[north, client("all", "publish")])
    mine, other = safr(id="N1", BurnUnoccupied=1), safr(id="S1", BurnUnoccupied=1)
    answer = await fhir(broker, "", who="north", body=bundle(mine, other, safr(id="N2", Other=1)))
    assert statuses(answer) == ["200", "403", "422"]
    assert "facility S1" in str(await send(broker, mine, other, status=403, who="north"))
    await fhir(broker, "", 400, "north", bundle(mine, type="transaction"))
    drill = mine | {"meta": {"security": [{"code": "HTEST"}]}}
    assert "this broker is live" in str(await send(broker, drill, status=422, who="north"))
    await send(broker, other, who="all")
    found = await fhir(broker, "/MeasureReport", who="north")
    assert (found["total"], subjects(found)) == (1, ["N1"])


async def test_a_search_has_only_current_counts_and_each_parameter_filters(broker):
    await send(
        broker,
        safr(at=ago(days=2), BurnUnoccupied=2),
        safr(at=ago(hours=2), AdultICUUnoccupied=3),
        safr(id="B", BurnUnoccupied=1),
        safr(id="OVERDUE", at=ago(days=2), BurnUnoccupied=1),
    )
    assert [subjects(p) async for p in pages(broker, "/MeasureReport?_count=1")] == [["A"], ["B"]]
    first, _ = resources(await fhir(broker, "/MeasureReport"))
    assert figures(await fhir(broker, f"/MeasureReport/{first['id']}")) == {"112574-9": 3}
    expected = {
        f"_id={first['id']}": ["A"],
        f"_lastUpdated=lt{ago(hours=1)}": [],
        f"date=lt{ago(hours=1)}": ["A"],
        "measure=urn:other": [],
        "reporter=Organization/A,B": ["A", "B"],
        "status=pending": [],
        "subject=Location/B": ["B"],
    }
    for query, ids in expected.items():
        assert subjects(await fhir(broker, f"/MeasureReport?{query}")) == ids, query
    listed = (await fhir(broker, "/metadata"))["rest"][0]["resource"][1]["searchParam"]
    assert [each["name"] for each in listed] == [query.partition("=")[0] for query in expected]
    await fhir(broker, "/MeasureReport?patient=1", 400)
    await fhir(broker, "/MeasureReport/nothing", 404)


async def test_no_patient_reaches_the_database_or_an_answer(broker, tmp_path):
    personal = safr(BurnUnoccupied=1) | {
        "subject": {"reference": "Patient/1", "display": "Quixote"}
    }
    answers = [await send(broker, personal, status=400)]
    answers.append(await send(broker, personal, safr(id="Kept", BurnUnoccupied=1)))
    await broker.restart()
    stored = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert b"Hospital Kept" in stored
    assert b"Quixote" not in stored + str(answers).encode()


def collection(id, free):
    return bundle(safr(BurnUnoccupied=free), type="collection", id=id)


async def test_a_bundle_is_created_and_updated_and_a_report_is_updated(broker):
    created = await broker.http("POST", "/fhir/Bundle", content=collection("any", 1))
    assert (created.status_code, valid(created.content)["resourceType"]) == (
        201,
        "OperationOutcome",
    )
    path = created.headers["Location"].removeprefix(broker.http_url)
    assert beds(held(broker, "A")) == {BURN: (1, None)}
    report = safr(BurnUnoccupied=3) | {"id": "r1"}
    for address, body, status, free in (
        (path, collection(path.removeprefix("/fhir/Bundle/"), 2), 200, 2),
        (path, collection("other", 9), 400, 2),
        ("/fhir/MeasureReport/r1", encoded(report), 200, 3),
        ("/fhir/MeasureReport/r2", encoded(safr(BurnUnoccupied=9) | {"id": "r1"}), 400, 3),
        ("/fhir/MeasureReport/r1", collection("r1", 9), 400, 3),
        ("/fhir/Bundle/r1", encoded(report), 400, 3),
    ):
        response = await broker.http("PUT", address, content=body)
        assert (response.status_code, beds(held(broker, "A"))) == (status, {BURN: (free, None)})
        assert valid(response.content)["resourceType"] == "OperationOutcome"
    assert (
        await broker.http("POST", "/fhir/Bundle", content=collection("x", -1))
    ).status_code == 422


async def test_a_search_may_be_posted(broker):
    await send(broker, safr(BurnUnoccupied=1), safr(id="B", BurnUnoccupied=1))
    found = await broker.http("POST", "/fhir/MeasureReport/_search", data={"subject": "B"})
    assert valid(found.content) == await fhir(broker, "/MeasureReport?subject=B")
    assert subjects(found.json()) == ["B"]


@pytest.mark.parametrize("kind", ["Group", "MeasureReport"])
async def test_a_lenient_search_passes_over_unknown_parameters_and_says_so(broker, kind):
    await send(broker, safr(BurnUnoccupied=1), safr(id="B", BurnUnoccupied=1))

    async def search(query, prefer):
        return await broker.http("GET", f"/fhir/{kind}?{query}", headers={"Prefer": prefer})

    found = await search("_sort=date&id=B", 'return=minimal, handling="lenient"')
    assert found.json() == await fhir(broker, f"/{kind}?id=B")
    assert (await search("_sort=date", "handling=strict")).status_code == 400
    assert (await search("_lastUpdated=noon", "handling=lenient")).status_code == 400


async def test_an_entry_under_an_alias_is_answered_with_its_facilitys_refusal(start):
    broker = await start(clients=[client("a", "publish", "admin"), client("b", "publish")])
    await broker.http("PUT", "/api/registry/A", json={"aliases": ["npi"]}, headers=bearer("a"))
    await send(broker, safr(BurnUnoccupied=1), who="a")
    body = bundle(safr(id="npi", BurnUnoccupied=9), safr(id="B", BurnUnoccupied=1))
    assert statuses(await fhir(broker, "", who="b", body=body)) == ["409", "200"]
