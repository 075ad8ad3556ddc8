"""Roles and facility bounds, on every route and message type."""

import json
import signal

import pytest

from broker.formats.fhir.groups.summaries import group_id
from tests.core.accounts.test_roles import ACCOUNT_ROUTES
from tests.core.coordination.test_roles import COORDINATION_ROUTES
from tests.support.harness import bearer, client
from tests.support.measure_samples import safr
from tests.support.peers import is_last_rtb, until
from tests.support.samples import facility, message, msh, oru, qsb, qsx, report
from tests.support.saner_samples import bundle
from tests.web.fhir.test_locations import BED_ROUTES

ROLES = ("publish", "subscribe", "admin", "manage")
# A client named for each role, and one with all of them that is bounded to facility MINE.
CLIENTS = [*(client(role, role) for role in ROLES), client("bounded", *ROLES, facilities=["MINE"])]
ANYONE = None

# Each route, with the role that it needs. The facility and subscription in them are `publish`'s.
ROUTES = {
    "POST /api/reports": "publish",
    "POST /api/reports/preview": "publish",
    "GET /api/table": "subscribe",
    "POST /fhir": "publish",
    "PATCH /api/facilities/{id}": "publish",
    "GET /api/have": "subscribe",
    "GET /api/facilities": "subscribe",
    "GET /api/facilities/{id}": "subscribe",
    "GET /api/facilities/{id}/history": "subscribe",
    "GET /api/totals": "subscribe",
    "GET /api/totals/history": "subscribe",
    "GET /fhir/Group": "subscribe",
    "POST /fhir/Group/_search": "subscribe",
    "GET /fhir/Group/{id}": "subscribe",
    "GET /fhir/MeasureReport": "subscribe",
    "GET /fhir/MeasureReport/{id}": "subscribe",
    "POST /fhir/MeasureReport/_search": "subscribe",
    "POST /fhir/MeasureReport": "publish",
    "PUT /fhir/MeasureReport/{id}": "publish",
    "POST /fhir/Bundle": "publish",
    "PUT /fhir/Bundle/{id}": "publish",
    "GET /fhir/metadata": ANYONE,
    "GET /api/messages/{id}": "admin",
    "GET /api/subscriptions": ("subscribe", "admin"),
    "DELETE /api/subscriptions/{id}": "admin",
    "GET /api/feeds": "admin",
    "GET /api/messages": "admin",
    "GET /api/messages/{id}/raw": "admin",
    "GET /api/logins": "admin",
    "DELETE /api/logins/{id}": "admin",
    "GET /api/updatable": "publish",
    "GET /api/updatable/{id}": "publish",
    "GET /metrics": "admin",
    "GET /api/registry": ("subscribe", "admin"),
    "POST /api/registry": "admin",
    "PUT /api/registry/{id}": "admin",
    "DELETE /api/registry/{id}": "admin",
    "GET /healthz": ANYONE,
    "GET /readyz": ANYONE,
}
RTB = ("RDF|2|tableLabel~ID", "RDT|Facility|HIDDEN")
MESSAGES = {
    "ORU": ("publish", lambda app: oru(report(facility("HIDDEN")), app=app)),
    "RTB": ("publish", lambda app: message(msh("RTB^Z09", app=app), *RTB)),
    "QSB": ("subscribe", lambda app: qsb(app=app, to="HIDDEN")),
    "QSX": ("subscribe", lambda app: qsx("HIDDEN", app=app)),
}


@pytest.fixture
async def broker(start):
    broker = await start(clients=CLIENTS)
    peer = await broker.connect()
    await peer.publish(facility("HIDDEN"), app="publish", more="<remarks>HIDDEN</remarks>")
    await peer.publish(facility("MINE"), app="bounded")
    await peer.ask(qsb("HIDDEN", app="subscribe"))
    return broker


async def call(broker, route, who):
    method, path = route.split()
    (subscription,) = broker.core.subscriptions.active or ["gone"]
    groups = await broker.get("/fhir/Group", "subscribe")
    (group,) = [e["resource"] for e in groups["entry"] if "HIDDEN" in str(e)] or [{"id": "gone"}]
    ids = {
        "subscriptions": subscription,
        "messages": 1,
        "Group": group["id"],
        "MeasureReport": group_id("HIDDEN", "MeasureReport"),
    }
    path = path.format(id=next((id for part, id in ids.items() if part in path), "HIDDEN"))
    content = report(facility("HIDDEN", 9)) if ROUTES[route] == "publish" else None
    if method == "PATCH":
        content = json.dumps({"services": [{"code": "burnUnit", "beds": {"available": 9}}]})
    if route in ("POST /api/registry", "PUT /api/registry/{id}"):
        content = "[]" if method == "POST" else "{}"
    if route in ("POST /fhir/MeasureReport", "PUT /fhir/MeasureReport/{id}"):
        content = json.dumps(safr(id="HIDDEN", BurnUnoccupied=9))
    if "/fhir/Bundle" in route:
        content = bundle(safr(id="HIDDEN", BurnUnoccupied=9), type="collection")
    if route == "POST /fhir":
        group = {key: value for key, value in group.items() if key not in ("id", "meta")}
        entry = {"resource": group | {"quantity": 9}, "request": {"method": "POST", "url": "Group"}}
        content = json.dumps({"resourceType": "Bundle", "type": "batch", "entry": [entry]})
    return await broker.http(method, path, content=content, headers=bearer(who) if who else {})


async def test_the_table_has_every_route(broker):
    paths = broker.broker.web.openapi()["paths"]
    assert {f"{m.upper()} {path}" for path in paths for m in paths[path]} == {
        *ROUTES,
        *COORDINATION_ROUTES,
        *BED_ROUTES,
        *ACCOUNT_ROUTES,
    }


@pytest.mark.parametrize("route", ROUTES)
async def test_each_route_needs_its_role_and_keeps_to_the_bounds(broker, route):
    needed = ROUTES[route]
    bounded = await call(broker, route, "bounded")
    if needed == "publish" and not route.startswith("GET"):
        assert broker.core.facilities.by_id["HIDDEN"].known.facility.services[0].beds.available == 1
        assert bounded.status_code == 403
    else:
        # A refusal may repeat the id that it was asked about.
        assert "HIDDEN" not in bounded.text or bounded.status_code == 403
    assert len(broker.core.subscriptions.active) == 1
    for who in (None, "stranger", *ROLES):
        status = (await call(broker, route, who)).status_code
        allowed = needed in (ANYONE, who) or (isinstance(needed, tuple) and who in needed)
        assert status < 300 if allowed else status == (403 if who in ROLES else 401), who


@pytest.mark.parametrize("kind", MESSAGES)
async def test_each_message_needs_its_role_and_keeps_to_the_bounds(broker, kind):
    needed, make = MESSAGES[kind]
    peer = await broker.connect()
    bounded = await peer.ask(make("bounded"))
    assert (bounded["MSA-1"], bounded.beds) == (
        ("AA", {"MINE": 1}) if kind == "QSB" else ("AE", {})
    )
    for who in ("stranger", *ROLES):
        reply = await (await broker.connect()).ask(make(who))
        assert reply["MSA-1"] == ("AA" if who == needed else "AR"), who


async def test_bare_xml_needs_a_client_that_names_no_application(broker, start):
    assert (await (await broker.connect()).ask(report()))["MSA-1"] == "AR"
    other = await start(clients=[client("engine", "publish", application="")])
    assert (await (await other.connect()).ask(report()))["MSA-1"] == "AA"


async def test_a_change_outside_the_bounds_is_not_pushed(broker):
    ems, hospital = await broker.connect(), await broker.connect()
    await ems.ask(qsb(filters="HIDDEN~MINE", app="bounded"))
    await hospital.publish(facility("HIDDEN", 2), app="publish")
    assert await ems.is_quiet()


async def test_a_peer_from_another_network_is_told_once_and_closed(broker):
    stranger = await broker.connect("127.0.0.2")
    assert "no client is configured" in (await stranger.ask(qsb(app="subscribe")))["ERR-8"]
    assert await stranger.is_closed()


async def test_the_most_specific_client_is_chosen(start):
    wide = client("wide", "subscribe", application="", networks=["127.0.0.0/8"])
    narrow = client("narrow", "subscribe", application="", networks=["127.0.0.2"])
    broker = await start(clients=[wide, narrow])
    for source in ("127.0.0.1", "127.0.0.2"):
        await (await broker.connect(source)).ask(qsb(source))
    subscriptions = (s.subscription for s in broker.core.subscriptions.active.values())
    assert [s.client for s in subscriptions] == ["wide", "narrow"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 403),
    ],
)
async def test_an_open_broker_refuses_other_sites(start, headers, status):
    broker = await start()
    response = await broker.http("POST", "/api/reports", content=report(), headers=headers)
    assert (response.status_code, len(broker.core.facilities.by_id)) == (status, status == 200)


async def test_a_narrowed_client_stops_receiving_at_once_and_a_widened_one_catches_up(broker):
    ems, hospital = await broker.connect(), await broker.connect()
    await ems.ask(qsb(app="subscribe"))
    broker.reload(clients=[CLIENTS[0], client("subscribe", "subscribe", facilities=["MINE"])])
    assert (await ems.receive()).beds == {"HIDDEN": None}
    await hospital.publish(facility("HIDDEN", 2), app="publish")
    assert await ems.is_quiet()
    broker.reload(clients=CLIENTS)
    assert (await ems.receive()).beds == {"HIDDEN": 2, "MINE": 1}


@pytest.mark.parametrize("change", [{"roles": ["admin"]}, {"application": "other"}])
async def test_a_client_that_loses_its_right_is_disconnected(broker, change):
    ems, hospital = await broker.connect(), await broker.connect()
    await ems.ask(qsb(app="subscribe"))
    broker.reload(clients=[CLIENTS[0], CLIENTS[1] | change])
    await hospital.publish(facility("HIDDEN", 2), app="publish")
    assert is_last_rtb(await ems.receive(), "may no longer subscribe")
    assert await ems.is_closed()


async def test_a_removed_clients_stored_subscription_is_no_longer_dialled(start, endpoint):
    await endpoint.start()
    clients = [client("HIS", "publish", "admin"), client("EMS", "subscribe", endpoint=endpoint.url)]
    broker = await start(clients=clients)
    hospital = await broker.connect()
    await (await broker.connect()).ask(qsb())
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    await ems.receive()
    broker.reload(clients=clients[:1])
    assert is_last_rtb(await ems.receive(), "may no longer subscribe")
    assert await ems.is_closed()
    await broker.restart()
    await (await broker.connect()).publish(facility("A", 2))
    assert [s["state"] for s in await broker.get("/api/subscriptions", "HIS")] == ["suspended"]
    broker.reload(clients=clients)
    assert (await (await endpoint.accept()).receive()).beds == {"A": 2}


async def test_sighup_drops_a_removed_client_keeps_the_others_and_survives_a_bad_file(
    spawn, tmp_path
):
    config = tmp_path / "broker.toml"

    def write(*clients):
        tables = ("".join(f"{k} = {json.dumps(v)}\n" for k, v in c.items()) for c in clients)
        config.write_text("".join(f"[[clients]]\n{table}" for table in tables))

    write(*CLIENTS)
    broker = await spawn("serve", "--config", config, cwd=tmp_path)
    stays, leaves = await broker.connect(), await broker.connect()
    await stays.ask(qsb(app="subscribe"))
    await leaves.ask(qsb(app="bounded"))
    config.write_text("[[clients]\n")
    broker.process.send_signal(signal.SIGHUP)
    assert "TOML" in (await broker.logged("broker.reload_refused"))["reason"]
    write(*CLIENTS[:3])
    broker.process.send_signal(signal.SIGHUP)
    assert is_last_rtb(await leaves.receive(), "may no longer subscribe")
    assert await leaves.is_closed()
    assert (await broker.http("GET", "/api/have", headers=bearer("bounded"))).status_code == 401
    await (await broker.connect()).publish(facility("MINE", 4), app="publish")
    assert (await stays.receive()).beds == {"MINE": 4}


async def test_secrets_reach_no_log_record_error_or_database(start, tmp_path, caplog):
    broker = await start(clients=CLIENTS)
    peer = await broker.connect()

    def with_secrets(data):
        return data.replace(b"+0000||", b"+0000|s3cret|").replace(b"\r", b"\rUAC|KERB|s3cret\r", 1)

    requests = (oru(report(), app="publish"), qsb(app="subscribe"), qsb(app="x"), qsb(charset="?"))
    replies = [(await peer.ask(with_secrets(request))).raw for request in requests]
    peer.writer.write(with_secrets(qsb()))
    (await broker.connect()).writer.write(b"GET /?s3cret HTTP/1.1\r\nAuthorization: s3cret\r\n\r\n")
    await broker.http(
        "POST", "/api/reports", content=with_secrets(oru(b"<x")), headers=bearer("publish")
    )
    refused = await broker.http("GET", "/api/have", headers={"Authorization": "Bearer s3cret"})
    await until(lambda: broker.core.record.counts["in", "refused"] == 5)
    await broker.stop()
    stored = b"".join(file.read_bytes() for file in tmp_path.iterdir())
    everything = repr((replies, refused.text, [vars(r) for r in caplog.records])).encode() + stored
    assert b"|***|" in stored
    assert b"s3cret" not in everything
    assert b"publish-token" not in everything
