"""Searches as FHIR clients send them, links behind a proxy, and the OpenAPI document."""

import gzip
import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from broker.formats.fhir.search import date_matcher
from tests.support.measure_samples import encoded, safr
from tests.support.samples import FULL_REPORT, facility, oru
from tests.support.saner_samples import NPI, bundle, group, resources, valid
from tests.web.api.test_api import fits
from tests.web.fhir.test_saner_routes import fhir, owners, post

FORM = "application/x-www-form-urlencoded"


async def search(broker, body, query="", **headers):
    headers = {"Content-Type": FORM} | {k.replace("_", "-"): v for k, v in headers.items()}
    return await broker.http("POST", f"/fhir/Group/_search{query}", content=body, headers=headers)


def links(page):
    return {link["relation"]: link["url"] for link in page["link"]}


async def test_a_search_by_post_joins_the_form_to_the_query_and_pages_by_get(broker):
    await (await broker.connect()).publish(*map(facility, "ABCD"))
    first = valid((await search(broker, "id=B&id=C&value=U", "?_count=1")).content)
    assert first == await fhir(broker, "/Group?_count=1&id=B&id=C&value=U")
    assert (owners(first), owners(await fhir(broker, links(first)["next"]))) == (["B"], ["C"])
    assert (await search(broker, None)).json()["total"] == 4
    packed = await search(broker, gzip.compress(b"id=D"), Content_Encoding="gzip")
    assert owners(packed.json()) == ["D"]


async def test_a_form_is_read_in_its_charset(broker):
    await post(broker, group(npi="Łódź"), group())
    found = await search(broker, "id=%A3%F3d%BC", Content_Type=f"{FORM}; charset=ISO-8859-2")
    assert owners(found.json()) == ["Łódź"]


async def test_a_bad_form_is_refused_with_its_cause(broker):
    for body, kind, status, cause in (
        ("vaule=U", FORM, 400, "no search parameter 'vaule'"),
        ("_count=-1", FORM, 400, "_count"),
        ("id=%FF", FORM, 400, "cannot be read as 'utf-8'"),
        ("id=A", f"{FORM}; charset=none", 400, "cannot be read as 'none'"),
        ("id=A&" * 4000, FORM, 413, "over 16384 bytes"),
        ("{}", "application/json", 415, f"expected {FORM}"),
    ):
        response = await search(broker, body, Content_Type=kind)
        assert response.status_code == status
        assert cause in valid(response.content)["issue"][0]["diagnostics"]


def test_dates_as_clients_send_them():
    times = {"1": "2018-03-11T08:40:30.25Z", "2": "2018-12-31T23:59:59Z"}
    expected = {
        "2018": "12",
        "2018-12": "2",
        "2018-03-11": "1",
        "eq2018-03-11T08:40Z": "1",
        "2018-03-11T09:40:30+01:00": "1",
        "2018-03-11T09:40:30": "1",
        "2018-03-11T08:40:30.3Z": "",
        "2018-03-11T08:40:31Z": "",
        "ne2018-03": "2",
        "gt2018-03-11T08:40:30Z": "12",
        "sa2018-03-11T08:40:30Z": "2",
        "eb2018-04": "1",
        "le2018": "12",
    }
    for text, ids in expected.items():
        matches = date_matcher(text.replace("+", " "), ZoneInfo("Europe/Warsaw"))
        assert "".join(id for id in times if matches(datetime.fromisoformat(times[id]))) == ids, (
            text
        )


async def test_parameters_as_clients_send_them(start):
    broker = await start(timezone="Pacific/Honolulu")
    await post(broker, group(npi="1"), group(npi="2"))
    soon = datetime.now(ZoneInfo("Pacific/Honolulu")) + timedelta(hours=1)
    expected = {
        f"_lastUpdated=lt{soon:%Y-%m-%dT%H:%M}": "12",
        "managing-entity=2": "2",
        "managing-entity=Organization/1": "1",
        "managing-entity=https://example.org/fhir/Organization/1,3": "1",
        "managing-entity:Organization=2": "2",
        f"managing-entity.identifier={NPI}|2": "2",
        "_totalMethod=count&_total=accurate&_elements=quantity&_summary=data": "12",
    }
    for query, ids in expected.items():
        assert "".join(owners(await fhir(broker, f"/Group?{query}"))) == ids, query
    for value in ("ap2018", "2018-13", "9999-12-31"):
        await fhir(broker, f"/Group?_lastUpdated={value}", 400)


@pytest.mark.parametrize("slash", ["", "/"])
async def test_links_start_with_the_public_url(start, slash):
    root = "https://beds.example.org/region"
    broker = await start(public_url=root + slash)
    await post(broker, group(npi="1"), group(npi="2"))
    page = await fhir(broker, f"/Group{slash}?_count=1")
    assert links(page) == {
        "self": f"{root}/fhir/Group?_count=1",
        "next": f"{root}/fhir/Group?_count=1&_cursor=0.2",
    }
    assert page["entry"][0]["fullUrl"] == f"{root}/fhir/Group/{resources(page)[0]['id']}"
    assert (await fhir(broker, "/metadata"))["implementation"]["url"] == f"{root}/fhir"
    assert (await broker.get("/openapi.json"))["servers"] == [{"url": root}]


async def test_openapi_describes_what_the_fhir_routes_take_and_answer(broker):
    api = await broker.get("/openapi.json")
    schemas, tried = api["components"]["schemas"], set()

    async def check(method, path, url, status, body=None):
        response = await broker.http(method, url, content=body)
        assert response.status_code == status, url
        responses = api["paths"][path][method.lower()]["responses"]
        content = responses.get(str(status), responses["default"])["content"]
        ((kind, described),) = content.items()
        assert kind == response.headers["content-type"]
        assert fits(response.json(), described["schema"], schemas), url
        tried.add(path)
        return response.json()

    await (await broker.connect()).ask(oru(FULL_REPORT))
    batch = bundle(group(), group(npi="2", quantity=-1))
    taken = api["paths"]["/fhir"]["post"]["requestBody"]["content"]["application/fhir+json"]
    assert fits(json.loads(batch), taken["schema"], schemas)
    await check("POST", "/fhir", "/fhir", 200, batch)
    await check("POST", "/fhir", "/fhir", 400, b"junk")
    await check("GET", "/fhir/metadata", "/fhir/metadata", 200)
    page = await check("GET", "/fhir/Group", "/fhir/Group", 200)
    await check("GET", "/fhir/Group", "/fhir/Group?_count=x", 400)
    await check("POST", "/fhir/Group/_search", "/fhir/Group/_search", 200, "_count=1")
    await check("GET", "/fhir/Group/{id}", f"/fhir/Group/{resources(page)[0]['id']}", 200)
    await check("GET", "/fhir/Group/{id}", "/fhir/Group/none", 404)
    reports = "/fhir/MeasureReport"
    await check("POST", reports, reports, 200, encoded(safr(id="M", BurnUnoccupied=1)))
    (report,) = resources(await broker.get(f"{reports}?subject=M"))
    await check("GET", reports, reports, 200)
    await check("GET", f"{reports}/{{id}}", f"{reports}/{report['id']}", 200)
    await check("POST", f"{reports}/_search", f"{reports}/_search", 200, "_count=1")
    collection = bundle(safr(id="M", BurnUnoccupied=1), type="collection")
    await check("POST", "/fhir/Bundle", "/fhir/Bundle", 201, collection)
    await check("PUT", "/fhir/Bundle/{id}", "/fhir/Bundle/1", 200, collection)
    for method, path in (("POST", "/fhir/Location"), ("PUT", "/fhir/Location/{id}")):
        await check(method, path, path.format(id="1"), 403, b"{}")
    assert tried == {path for path in api["paths"] if path.startswith("/fhir")}
    described = {each["name"] for each in api["paths"]["/fhir/Group"]["get"]["parameters"]}
    listed = (await fhir(broker, "/metadata"))["rest"][0]["resource"][0]
    assert described > {parameter["name"] for parameter in listed["searchParam"]}
