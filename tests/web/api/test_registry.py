"""The registry's routes: what they take, what they refuse, and who may call them."""

import pytest

from broker.formats.json.registry import MAX_ENTRIES, MAX_ENTRY_SIZE
from tests.support.harness import bearer, client

MERCY = {
    "name": "Mercy",
    "kind": "Hospital",
    "position": [36.6, -121.9],
    "address": {"lines": ["1 Main St"], "city": "Salinas", "state": "CA"},
    "phone": "831 555 0100",
    "regions": ["Coast"],
    "aliases": ["npi-1"],
}
LISTED = {"id": "A", **MERCY, "reported": False, "retired": False}


async def test_what_is_listed_can_be_put_back(broker):
    put = await broker.http("PUT", "/api/registry/A", json=MERCY | {"overdue_after": "2h"})
    assert (put.status_code, put.json()) == (201, LISTED | {"overdue_after": 7200})
    await broker.http("PUT", "/api/registry/B/1", json={"address": " 2  High St "})
    assert (await broker.http("DELETE", "/api/registry/B/1")).status_code == 204
    listed = await broker.get("/api/registry")
    assert listed[1] == {
        "id": "B/1",
        "address": {"lines": ["2 High St"]},
        "reported": False,
        "retired": True,
    }
    for entry in listed:
        again = await broker.http("PUT", f"/api/registry/{entry['id']}", json=entry)
        assert (again.status_code, again.json()) == (200, entry)
    bulk = await broker.http("POST", "/api/registry", json=listed)
    assert bulk.json() == {"added": [], "changed": [], "retired": ["B/1"]}


async def test_put_replaces_an_entry_and_post_changes_only_what_it_gives(broker):
    await broker.http("PUT", "/api/registry/A", json=MERCY)
    await broker.http("DELETE", "/api/registry/A")
    change = {"id": "A", "phone": None, "address": {"city": "Marina"}}
    answer = await broker.http("POST", "/api/registry", json=[change, {"id": "B"}])
    assert answer.json() == {"added": ["B"], "changed": ["A"], "retired": ["A"]}
    expected = LISTED | {"address": MERCY["address"] | {"city": "Marina"}, "retired": True}
    del expected["phone"]
    assert (await broker.get("/api/registry"))[0] == expected
    put = await broker.http("PUT", "/api/registry/A", json={"name": "New"})
    assert put.json() == {"id": "A", "name": "New", "reported": False, "retired": False}


async def test_a_bad_entry_is_refused_by_the_name_of_its_field(broker):
    await broker.http("PUT", "/api/registry/A", json=MERCY)
    for body, words in [
        ({"regoins": []}, "'regoins'; did you mean regions?"),
        ({"name": 5}, "name: expected text"),
        ({"name": "a\0b"}, "name: it has a control character"),
        ({"name": "x" * 257}, "name: it is over 256"),
        ({"kind": "castle"}, "kind is 'castle'; expected one of"),
        ({"position": [-121.9, 36.6]}, "position: -121.9, 36.6 is off the globe"),
        ({"position": [1]}, "position: expected [latitude, longitude]"),
        ({"address": {"town": "x"}}, "'address.town'"),
        ({"address": 7}, "address: expected one line"),
        ({"regions": "Coast"}, "regions: expected a list"),
        ({"regions": [" "]}, "regions[0]: a region needs a name"),
        ({"aliases": list(map(str, range(51)))}, "aliases: there are over 50"),
        ({"aliases": [1234]}, "aliases[0]: expected text"),
        ({"aliases": ["npi-1"]}, "aliases of 'B': 'npi-1' already belongs"),
        ({"aliases": ["A"]}, "aliases of 'B': 'A' is a facility's own id"),
        ({"overdue_after": "soon"}, "overdue_after: expected a duration"),
        ({"overdue_after": 0}, "overdue_after: expected a duration"),
        ({"retired": "no"}, "retired: expected true or false"),
    ]:
        one = await broker.http("PUT", "/api/registry/B", json=body)
        many = await broker.http("POST", "/api/registry", json=[{"id": "C"}, {"id": "B", **body}])
        for answer in (one, many):
            assert (answer.status_code, words in answer.json()["error"]) == (400, True), answer.text
    for method, path, content, status in [
        ("PUT", "/npi-1", "{}", 400),
        ("PUT", "/", "{}", 400),
        ("PUT", "/B", '{"id": "C"}', 400),
        ("PUT", "/B", " " * (MAX_ENTRY_SIZE + 1), 413),
        ("POST", "", "{}", 400),
        ("POST", "", '[{"id": "B"}, {"id": "B"}]', 400),
        ("POST", "", "[" + "{}," * MAX_ENTRIES + "{}]", 413),
        ("DELETE", "/B", "", 404),
        ("DELETE", "/npi-1", "", 404),
    ]:
        answer = await broker.http(method, f"/api/registry{path}", content=content)
        assert answer.status_code == status, answer.text
    assert await broker.get("/api/registry") == [LISTED]


@pytest.mark.parametrize("role", ["subscribe", "coordinate", "admin"])
async def test_bounds_hold(start, role):
    clients = [client("all", "admin"), client("some", role, facilities=["MINE*"])]
    broker = await start(clients=clients)
    both = [{"id": "MINE"}, {"id": "THEIRS"}]
    await broker.http("POST", "/api/registry", json=both, headers=bearer("all"))
    assert [entry["id"] for entry in await broker.get("/api/registry", "some")] == ["MINE"]
    answers = [
        await broker.http(method, f"/api/registry{path}", json=body, headers=bearer("some"))
        for method, path, body in [
            ("PUT", "/THEIRS", {"name": "x"}),
            ("POST", "", [{"id": "MINE-2"}, {"id": "THEIRS", "name": "x"}]),
            ("DELETE", "/THEIRS", None),
        ]
    ]
    assert [a.status_code for a in answers] == [403, 403, 404 if role == "admin" else 403]
    unchanged = [entry | {"reported": False, "retired": False} for entry in both]
    assert await broker.get("/api/registry", "all") == unchanged


async def test_a_drill_says_so_of_its_registry_and_its_beds(start):
    broker = await start(mode="drill")
    await broker.http("PUT", "/api/registry/A", json=MERCY)
    listed = await broker.get("/api/registry")
    assert listed == [LISTED | {"drill": True}]
    assert (await broker.http("PUT", "/api/registry/A", json=listed[0])).json() == listed[0]
    assert (await broker.get("/api/beds"))["drill"] is True
