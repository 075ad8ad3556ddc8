"""The JSON API, its OpenAPI document, and the commands that use it."""

import asyncio
import csv
import io
import json
from urllib.parse import quote

import msgspec
import pytest

from broker.formats import inputs
from tests.support import people
from tests.support.harness import bearer, client, run
from tests.support.hospitals import hospital, publish, region, ward
from tests.support.samples import FULL_REPORT, ago, facility, message, msh, oru, qsb, report


@pytest.fixture
async def broker(start):
    broker = await start()
    await publish(broker, *region())
    return broker


async def ids(broker, query, who=None):
    page = await broker.get(f"/api/facilities?{query}", who)
    return " ".join(each["id"] for each in page["facilities"])


async def total(broker, code, query="", who=None):
    services = (await broker.get(f"/api/totals?{query}", who))["total"]["services"]
    return next(each for each in services if each["code"] == code)


async def test_a_facility_is_the_model_with_what_the_broker_knows(start):
    broker = await start(mode="drill")
    await broker.http("POST", "/api/reports", content=FULL_REPORT)
    found = await broker.get("/api/facilities/COMM-HOSP")
    (reported,) = inputs.read(FULL_REPORT).facilities
    assert json.loads(msgspec.json.encode(reported)).items() <= found.items()
    assert (found["overdue"], found["ed"], found["drill"]) == (True, "overdue", True)
    assert found["availability"][0] == {"code": "burnUnit", "state": "overdue"}
    assert found["report"]["remarks"] == {"text": "Morning report"}


async def test_each_filter_narrows_the_list(broker):
    for query, expected in {
        "": "EVACUATING FAR FULL NEAR OLD OVER SHUT SILENT",
        "service=burnUnit&free=1&near=36,-121,500": "NEAR FAR",
        "service=BURNUNIT&free=2": "FAR",
        "service=surgery": "FAR NEAR",
        "service=surgery&free=1": "",  # A bed for hand surgery is not one for surgery.
        "free=4": "NEAR",
        "near=36,-121,40": "OLD SHUT EVACUATING",
        "ed=normal": "FAR SHUT",
        "ed=closed&ed=not_ok": "EVACUATING NEAR",
        "ed=other&ed=unknown": "OVER SILENT",
        "overdue=true": "OLD",
        "county=valley": "FAR NEAR",
        "state=CA&county=Valley": "NEAR",
        "state=": "",
        "q=anytown+FU": "FULL",
        "id=FAR&id=NOWHERE": "FAR",
    }.items():
        assert await ids(broker, query) == expected, query
    (far,) = (await broker.get("/api/facilities?id=FAR&near=36,-121,500"))["facilities"]
    assert far["distance_km"] == pytest.approx(111.2, abs=0.1)


async def test_bad_parameters_are_named(broker):
    for path, reason in {
        "facilities?fre=1": "unknown parameter 'fre'",
        "totals?limit=1": "unknown parameter 'limit'",
        "facilities?free=0": "free:",
        "facilities?ed=open": "ed:",
        "facilities?near=91,0,1": "near:",
        "facilities?after=é": "after:",
        "facilities?after=W10=": "after:",
        "totals?by=town": "by:",
        "facilities/FAR/history?since=2026-01-01T00:00:00": "since:",
    }.items():
        response = await broker.http("GET", f"/api/{path}")
        assert (response.status_code, reason in response.json()["error"]) == (400, True), path


async def test_a_change_between_pages_hides_no_other_facility(broker):
    first = await broker.get("/api/facilities?overdue=false&limit=3")
    await publish(broker, hospital("AAA"), hospital("OLD"))
    assert (first["total"], len(first["facilities"])) == (7, 3)
    rest = f"overdue=false&limit=5&after={first['next']}"
    assert await ids(broker, rest) == "NEAR OLD OVER SHUT SILENT"
    assert "next" not in await broker.get(f"/api/facilities?{rest}")


async def test_totals_add_only_what_is_free_now_and_count_the_rest(broker):
    assert await total(broker, "burnUnit") == {
        "code": "burnUnit",
        "free": 4,
        "baseline": 22,
        "over_capacity": 2,
        "counted": 4,
        "unknown": 1,
        "not_ok": 2,
        "overdue": 1,
    }
    assert (await total(broker, "surgery"))["free"] == 0
    assert (await total(broker, "surgery.hand"))["free"] == 4
    assert "free" not in await total(broker, "burnUnit", "id=SILENT&id=OLD")


async def test_totals_narrow_by_state_and_county(broker):
    await publish(broker, hospital("NOWHERE", area=("", "")))
    for query, expected in {
        "by=state": [(None, None, 1), ("ca", None, 7), ("NV", None, 1)],
        "by=county&county=Valley": [("ca", "Valley", 1), ("NV", "Valley", 1)],
        "by=county&state=": [(None, None, 1)],
    }.items():
        areas = (await broker.get(f"/api/totals?{query}"))["areas"]
        assert [(a.get("state"), a.get("county"), a["facilities"]) for a in areas] == expected


async def test_wards_of_one_code_are_added_unless_they_are_not_ok(broker):
    closed = ward("yurt", 9, ok=False, name="Annex")
    wards = [ward("Yurt", 2, 4), ward("yurt", -1, name="East"), closed, ward("yurt")]
    await publish(broker, hospital("X", *wards, ward("emergencyDepartment", 5), ed="closed"))
    assert (await broker.get("/api/facilities/X"))["availability"] == [
        {"code": "Yurt", "state": "counted", "free": 2, "over_capacity": 1},
        {"code": "emergencyDepartment", "state": "not_ok"},
    ]


async def test_a_failing_store_is_told_and_does_not_keep_old_beds_on_offer(broker):
    core = broker.core
    await core.scheduler.stop()  # Nothing marks facilities as overdue any more.
    core.committer.failure = "the disk is full"
    broker.clock.advance(2 * 86400)
    page = await broker.get("/api/facilities?free=1")
    assert page == {"facilities": [], "total": 0, "store_failing": True}
    assert not core.facilities.by_id["FAR"].overdue


async def test_formats_with_no_flag_for_a_failing_store_are_not_served(broker):
    group = (await broker.get("/fhir/Group"))["entry"][0]["resource"]["id"]
    held = {"If-None-Match": (await broker.http("GET", "/api/have")).headers["ETag"]}
    await broker.core.scheduler.stop()
    for path in ("/api/have", "/fhir/Group", f"/fhir/Group/{group}"):
        broker.core.committer.failure = "the disk is full"
        response = await broker.http("GET", path, headers=held)
        assert (response.status_code, "cannot store" in response.text) == (503, True)


async def test_no_list_ignores_a_misspelt_filter(broker):
    for path in ("have", "messages", "subscriptions", "feeds", "facilities/FAR"):
        response = await broker.http("GET", f"/api/{path}?servce=x")
        assert (response.status_code, "'servce'" in response.text) == (400, True), path


async def test_any_id_can_be_read(broker):
    odd = ["a/b", "a", "a/history", "/x/../y/", "St. Mary #2?", "50%2F", "é.json"]
    await publish(broker, *map(hospital, odd))
    for id in odd:
        path = f"/api/facilities/{quote(id, safe='')}"
        assert (await broker.get(path))["id"] == id
        assert (await broker.get(f"{path}/history"))["reports"][0]["facility"]["id"] == id


async def test_history_is_newest_first_and_says_when_there_is_more(broker):
    for hours in (5, 1, 3):
        await publish(broker, hospital("H", ward("burnUnit", hours), updated=ago(hours=hours)))
    for query, expected in {
        "": ([1, 3, 5], False),
        "limit=2": ([1, 3], True),
        f"since={quote(ago(hours=4))}": ([1, 3], False),
    }.items():
        history = await broker.get(f"/api/facilities/H/history?{query}")
        beds = [each["availability"][0]["free"] for each in history["reports"]]
        assert (beds, history["more"]) == expected


async def test_history_as_csv_keeps_text_as_text_and_counts_as_numbers(broker):
    await publish(broker, hospital("0412", ward("@code", -2), ward("é", 0), name='=1+1,"x"'))
    response = await broker.http("GET", "/api/facilities/0412/history?format=csv")
    assert response.content.startswith(b"\xef\xbb\xbf")
    names = ("facility_id", "facility_name", "service_code", "available", "baseline")
    text = io.StringIO(response.content.decode("utf-8-sig"))
    rows = csv.DictReader(text, quoting=csv.QUOTE_NONNUMERIC)
    assert [[row[name] for name in names] for row in rows] == [
        ["'0412", '\'=1+1,"x"', "'@code", -2, ""],
        ["'0412", '\'=1+1,"x"', "é", 0, ""],
    ]


async def newest_message(broker, query):
    (found,) = await broker.get(f"/api/messages?limit=1&{query}")
    return await broker.get(f"/api/messages/{found['id']}")


async def test_a_message_is_decoded_however_broken_it_is(broker):
    peer = await broker.connect()
    await peer.ask(qsb(filters="FAR"))
    push = await newest_message(broker, "direction=out")
    service = next(row for row in push["rows"] if row["table"] == "Service")
    assert {"column": "bedCapacity-availableCount", "value": "3"} in service["cells"]
    await peer.ask(message(msh("RTB^Z09"), "RDF|2|tableLabel~ID", "RDT|Facility|A\\T\\B|7"))
    (row,) = (await newest_message(broker, "direction=in"))["rows"]
    assert row["cells"] == [{"column": "ID", "value": "A&B"}, {"column": "RDT-3", "value": "7"}]
    assert "past its last column" in row["fault"]
    await peer.ask(oru(report(facility(beds="many"))))
    refused = await newest_message(broker, "direction=in")
    assert "many" in refused["reason"] and ">many<" in refused["documents"][0]
    await peer.ask(b"\xff\x81 noise")
    assert "bytes are not kept" in (await newest_message(broker, "direction=in"))["text"]


async def test_a_message_that_was_cut_shows_no_half_row(broker):
    rows = [f"RDT|Service|{'1' * 1000}"] * 1100
    data = message(msh("RTB^Z09"), "RDF|2|tableLabel~Name", *rows)
    await broker.http("POST", "/api/reports", content=data)
    cut = await newest_message(broker, "direction=in")
    assert cut["partial"] and {len(row["cells"][0]["value"]) for row in cut["rows"]} == {1000}


async def test_roles_and_bounds_hold_on_every_route(start):
    roles = ("publish", "subscribe", "admin")
    bounded = client("bounded", "subscribe", "admin", facilities=["F*"])
    broker = await start(clients=[bounded, *(client(role, role) for role in roles)])
    await publish(broker, *region(), headers=bearer("publish"))
    (posted,) = await broker.get("/api/messages", "admin")
    reading = ("facilities", "facilities/NEAR", "facilities/NEAR/history", "totals?by=county")
    routes = {f"/api/{path}": "subscribe" for path in reading} | {"/board/map": "subscribe"}
    for path, needed in (routes | {f"/api/messages/{posted['id']}": "admin"}).items():
        assert (await broker.http("GET", path)).status_code == 401
        for role in roles:
            response = await broker.http("GET", path, headers=bearer(role))
            assert response.status_code == (200 if role == needed else 403), (path, role)
        assert "NEAR" not in (await broker.http("GET", path, headers=bearer("bounded"))).text
    at_once = await asyncio.gather(
        *(ids(broker, "free=1", who) for who in ("bounded", "subscribe") * 9)
    )
    assert await ids(broker, "", "bounded") == "FAR FULL"
    assert at_once == ["FAR", "FAR NEAR"] * 9
    assert await ids(broker, "id=NEAR", "bounded") == ""
    assert (await total(broker, "burnUnit", who="bounded"))["free"] == 3
    assert (await broker.get("/board/map", "bounded"))["marks"] == "na"
    for tail in ("", "/history", "/history?format=csv"):
        for id in ("NEAR", "NOWHERE", "FICTION"):
            path = f"/api/facilities/{id}{tail}"
            response = await broker.http("GET", path, headers=bearer("bounded"))
            assert (response.status_code, response.json()) == (404, {"error": "no such facility"})


def fits(value, schema, components):
    """JSON Schema as far as msgspec uses it, except that an undeclared property is a misfit."""
    if "$ref" in schema:
        return fits(value, components[schema["$ref"].rpartition("/")[2]], components)
    if "anyOf" in schema:
        return any(fits(value, option, components) for option in schema["anyOf"])
    if "enum" in schema:
        return value in schema["enum"]
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean", float: "number"}
    kinds |= {int: "number" if schema.get("type") == "number" else "integer", type(None): "null"}
    if kinds[type(value)] != schema.get("type"):
        return False
    if isinstance(value, dict):
        properties, other = schema.get("properties", {}), schema.get("additionalProperties", {})
        whole = value.keys() >= set(schema.get("required", ()))
        return whole and all(
            fits(v, properties.get(k, other), components) for k, v in value.items()
        )
    return not isinstance(value, list) or all(fits(v, schema["items"], components) for v in value)


async def test_openapi_describes_what_every_route_really_answers(start, tmp_path):
    broker = await start(feeds=[{"name": "drop", "type": "folder", "path": str(tmp_path / "in")}])
    api = await broker.get("/openapi.json")

    def check(response, path):
        responses = api["paths"][path][response.request.method.lower()]["responses"]
        described = responses.get(str(response.status_code), responses["default"])["content"]
        kind = response.headers["content-type"].partition(";")[0]
        schema = described[kind]["schema"]
        value = response.json() if kind == "application/json" else response.text
        assert value or path == "/api/logins", path  # An open broker has no logins.
        assert fits(value, schema, api["components"]["schemas"]), (path, value)

    await (await broker.connect()).ask(qsb())
    for content in (FULL_REPORT, report(*region()), report(facility(beds="many")), b"junk"):
        check(await broker.http("POST", "/api/reports", content=content), "/api/reports")
    await broker.http("PUT", "/api/registry/COMM-HOSP", json={"name": "Community"})
    ask = {"title": "Crash", "ask": ["triage"], "due": "10m", "facilities": ["COMM-HOSP"]}
    asked = (await broker.http("POST", "/api/requests", json=ask)).json()
    ids = {"facilities": "COMM-HOSP", "registry": "COMM-HOSP", "requests": asked["id"]}
    ids["updatable"] = "COMM-HOSP"
    queries = {"/api/totals": "?by=county", "/api/facilities": "?near=36,-121,500&limit=8"}
    paths = [p for p, methods in api["paths"].items() if "get" in methods and "/fhir" not in p]
    of_accounts = [path for path in paths if path.startswith(("/api/users", "/api/clients"))]
    assert len(paths) > 10 and of_accounts
    closed, ops = await start(clients=[people.OPS]), bearer("ops")
    nurse = people.user("nurse", "publish", facilities=["A"])
    made = await people.api(closed, ops, "POST /api/users", 201, json=nurse)
    for path in of_accounts:
        check(await closed.http("GET", path.format(id=made["id"], name="ops"), headers=ops), path)
    for path in sorted(set(paths).difference(of_accounts), key=paths.index):
        id = next((id for part, id in ids.items() if part in path), 2)
        url = path.format(id=id) + queries.get(path, "")
        response = await broker.http("GET", url)
        assert response.status_code == 200, path
        check(response, path)
    check(await broker.http("GET", "/api/facilities?free=0"), "/api/facilities")


async def test_the_facilities_command_shows_a_search(broker):
    search = ("--service", "burnUnit", "--free", 1, "--near", "36,-121,500")
    code, out, _ = await run("facilities", "--broker", broker.http_url, *search)
    assert code == 0 and out.index("77.8") < out.index("NEAR") < out.index("111.2")
    assert "SHUT" not in out and "2 of 2" in out
    code, out, err = await run("facilities", "--broker", broker.http_url, "--near", "here")
    assert (code, out) == (1, "") and "near: expected latitude,longitude,km" in err


async def test_the_facilities_command_follows_pages_and_tells_of_a_drill(start):
    broker = await start(mode="drill")
    await publish(broker, *(hospital(f"H{number}") for number in range(1003)))
    _, out, err = await run("facilities", "--broker", broker.http_url, "--format", "json")
    assert len({each["id"] for each in json.loads(out)["facilities"]}) == 1003
    assert "DRILL" in err


async def test_the_subscriptions_command_lists_and_cancels(start):
    broker = await start(clients=[client("EMS", "subscribe"), client("ops", "admin")])
    await (await broker.connect()).ask(qsb("[bold]WATCH"))
    (id,) = broker.core.subscriptions.active
    where = ("--broker", broker.http_url, "--token", "ops-token")
    _, out, _ = await run("subscriptions", *where)
    assert all(word in out for word in (id, "[bold]WATCH", "attached"))
    assert await run("subscriptions", "cancel", id, *where) == (0, f"{id}: cancelled\n", "")
    assert not broker.core.subscriptions.active
    code, _, err = await run("subscriptions", "cancel", id, *where)
    assert code == 1 and "no such subscription" in err


async def test_a_csv_history_that_is_cut_short_says_so_in_its_name(broker):
    hospital = await broker.connect()
    for beds in (1, 2):
        await hospital.publish(facility("A", beds))
    for limit, name in ((1, "history-newest-1-only.csv"), (2, "history.csv")):
        response = await broker.http("GET", f"/api/facilities/A/history?format=csv&limit={limit}")
        assert response.headers["content-disposition"] == f'attachment; filename="{name}"'
