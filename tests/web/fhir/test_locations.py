"""Single beds as FHIR Locations, and who may use the routes for beds."""

import pytest

from tests.support.beds import BURN, A, B, C, clients, counts, location, states
from tests.support.harness import bearer, client
from tests.support.samples import ago

# Each route, with the one client here that may call it. The table of all routes includes these.
BED_ROUTES = {
    "POST /fhir/Location": "ADT",
    "PUT /fhir/Location/{id}": "ADT",
    "GET /api/beds": "ADM",
}


@pytest.fixture
async def broker(start, tmp_path):
    return await start(clients=clients(tmp_path))


def bundle(*resources):
    entries = [{"resource": r, "request": {"method": "POST", "url": "Location"}} for r in resources]
    return {"resourceType": "Bundle", "type": "batch", "entry": entries}


async def post(broker, path, body, method="POST"):
    return await broker.http(method, path, json=body, headers=bearer("ADT"))


@pytest.mark.parametrize("route", BED_ROUTES)
async def test_each_route_needs_its_role(start, tmp_path, route):
    others = [
        client("ADM", "admin"),
        client("rest", "publish", "subscribe", "coordinate", "manage"),
    ]
    broker = await start(clients=[clients(tmp_path)[0], *others])
    method, path = route.format(id="1").split()
    for who in ("stranger", "ADT", "ADM", "rest"):
        answer = await broker.http(method, path, json=location(A, "U"), headers=bearer(who))
        expected = {BED_ROUTES[route]: 200, "stranger": 401}.get(who, 403)
        assert answer.status_code == expected, who


async def test_every_route_takes_a_location(broker):
    for method, path, body in (
        ("POST", "/fhir/Location", location(A, "U")),
        ("PUT", "/fhir/Location/b", location(B, "U", id="b")),
        ("POST", "/fhir", bundle(location(C, "U"))),
        ("POST", "/api/reports", location(BURN, "U")),
        ("PUT", f"/fhir/Location?identifier={A}", location(A, "O")),
    ):
        assert (await post(broker, path, body, method)).status_code == 200, path
    assert counts(broker) == {"intensiveCare": 2, "burnUnit": 1}


@pytest.mark.parametrize(
    ("more", "status", "state"),
    [
        ({"status": "suspended"}, 200, "closed"),
        ({"operationalStatus": None}, 200, "unknown"),
        ({"modifierExtension": [{"url": "x"}]}, 200, "unknown"),
        ({"meta": {"lastUpdated": ago(hours=1)}}, 200, "occupied"),
        ({"meta": {"lastUpdated": "yesterday"}}, 422, "unknown"),
        ({"meta": {"security": [{"code": "HTEST"}]}}, 422, "occupied"),
        ({"meta": {"tag": [{"code": "TRAIN"}]}}, 422, "occupied"),
    ],
)
async def test_a_doubtful_location_frees_no_bed(broker, more, status, state):
    await post(broker, "/fhir/Location", location(A, "O"))
    answer = await post(broker, "/fhir/Location", location(A, "U", **more))
    assert (answer.status_code, (await states(broker))[A]) == (status, state)


async def test_each_entry_is_answered_and_nothing_about_a_patient_is_repeated(broker):
    home = {"resourceType": "Location", "name": "Home of Zyxwvu", "operationalStatus": {}}
    patient = {"resourceType": "Patient", "name": [{"family": "Zyxwvu"}]}
    body = bundle(location(A, "U"), location(B, 5), home, patient, location("HALL", "U"))
    answer = await post(broker, "/fhir", body)
    statuses = [entry["response"]["status"][:3] for entry in answer.json()["entry"]]
    assert statuses == ["200", "422", "200", "200", "200"]
    assert "'HALL' is not in the bed list" in answer.text
    assert "Zyxwvu" not in answer.text
    answer = await post(broker, "/fhir/Location", home)
    recorded, _ = await broker.get("/api/messages", "EMS")
    raw = await broker.http("GET", f"/api/messages/{recorded['id']}/raw", headers=bearer("EMS"))
    assert "Zyxwvu" not in answer.text + raw.text + str(await broker.get("/api/beds", "EMS"))
    assert counts(broker)["intensiveCare"] == 1
