import json

from tests.support import beds
from tests.support.harness import bearer, client
from tests.support.measure_samples import encoded, safr
from tests.support.samples import facility, oru, report
from tests.support.saner_samples import bundle, group


async def test_a_bounded_admin_adds_only_aliases_within_its_bounds(start):
    county = client("county", "admin", facilities=["A*", "npi-1"])
    broker = await start(clients=[client("state", "admin"), county])

    async def put(who, id, *aliases):
        entry = {"aliases": aliases}
        return await broker.http("PUT", f"/api/registry/{id}", json=entry, headers=bearer(who))

    await put("state", "B1", "B2")
    await put("state", "A", "permit-7")
    answers = {id: await put("county", "A", id) for id in ("B1", "B2", "B3")}
    (alike,) = {(each.status_code, each.text.replace(id, "")) for id, each in answers.items()}
    assert alike[0] == 403
    assert (await put("county", "A", "permit-7", "npi-1")).json()["aliases"] == [
        "permit-7",
        "npi-1",
    ]
    assert broker.core.registry.resolve("B3") == "B3"


async def test_no_route_tells_a_bounded_client_whose_alias_it_wrote_to(start, tmp_path):
    (tmp_path / "beds.csv").write_text("location,facility,service\nICU^1^A,npi,intensiveCare\n")
    roles = ("publish", "subscribe", "coordinate", "admin")
    bounded = client("ADT", *roles, facilities=["MINE", "npi"], beds=str(tmp_path / "beds.csv"))
    broker = await start(clients=[client("state", *roles), bounded])

    async def call(route, body=None, who="ADT"):
        content = json.dumps(body) if isinstance(body, dict) else body
        return await broker.http(*route.split(), content=content, headers=bearer(who))

    await call("PUT /api/registry/SECRET", {"aliases": ["npi"]}, "state")
    await call("POST /api/reports", report(facility("SECRET")), "state")
    await call("POST /api/reports", report(facility("MINE")))
    question = {"title": "Crash", "ask": ["ed"], "facilities": ["SECRET", "MINE"]}
    asked = (await call("POST /api/requests", question, "state")).json()["id"]
    theirs, measure = report(facility("npi")), safr(id="npi", BurnUnoccupied=1)
    writes = [
        ("POST /api/reports", theirs),
        ("POST /api/reports/preview", theirs),
        ("PATCH /api/facilities/npi", {"status": {"is_ok": False}}),
        ("POST /api/facilities/npi/restrictions", {"what": "ed", "reason": "Full"}),
        ("DELETE /api/facilities/npi/restrictions/1", None),
        ("POST /api/requests", question | {"facilities": ["npi"]}),
        (f"POST /api/requests/{asked}/acknowledge", {"facility": "npi"}),
        (f"POST /api/requests/{asked}/sent", {"facility": "npi", "sent": {"red": 1}}),
        ("POST /fhir", bundle(group(npi="npi"))),
        ("POST /fhir/Bundle", bundle(measure, type="collection")),
        ("POST /fhir/MeasureReport", encoded(measure)),
        ("POST /fhir/Location", beds.location(beds.A, "U")),
        ("PUT /api/registry/npi", {}),
        ("DELETE /api/registry/npi", None),
    ]
    for route, body in writes:
        answer = await call(route, body)
        assert answer.status_code in (400, 403, 404, 409), (route, answer.text)
        assert "SECRET" not in answer.text, route
    peer = await broker.connect()
    for message in (oru(theirs, app="ADT"), beds.adt("A01", beds.A)):
        ack = await peer.ask(message)
        assert (ack["MSA-1"], b"SECRET" in ack.raw) == ("AE", False), ack.raw
    await call("PATCH /api/facilities/MINE", {"parent_id": "npi"})
    messages = [f"messages/{each['id']}" for each in await broker.get("/api/messages", "ADT")]
    assert len(messages) > 8
    for path in (*messages, "beds", "events", "registry", "facilities/npi", "facilities/MINE"):
        assert "SECRET" not in (await call(f"GET /api/{path}")).text, path
